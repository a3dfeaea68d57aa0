//! A large sorted set's order: a B+ tree whose branches count what lies below each child.
//!
//! Ranks and bounds take one descent. All nodes of a kind have one size and never grow. A full node
//! hands entries to a neighbour and splits only if neither has room, which keeps the leaves well
//! filled in whatever order members arrive. No node below the root is under two fifths full.

use std::ops::Range;

use super::precedes;
use crate::memory::prefetch;
use crate::table::compact::CompactKey;

/// A full leaf, like a full branch, fills one of the allocator's size classes. Tests use narrow
/// nodes to get a deep tree.
const LEAF_WIDTH: usize = if cfg!(test) { 8 } else { 64 };
const BRANCH_WIDTH: usize = if cfg!(test) { 6 } else { 32 };

pub(super) struct Item {
    pub(super) score: f64,
    pub(super) member: CompactKey,
}

impl Item {
    #[inline(always)]
    pub(super) fn pair(&self) -> (&[u8], f64) {
        (self.member.bytes(), self.score)
    }

    fn share(&self) -> Self {
        Self { score: self.score, member: self.member.share() }
    }
}

enum Node {
    Leaf(Vec<Item>),
    Branch(Vec<Child>),
}

struct Child {
    /// The least item in this child's subtree.
    first: Item,
    /// The number of items in this child's subtree.
    len: usize,
    node: Node,
}

/// What to remove.
#[derive(Clone, Copy)]
enum Target<'a> {
    Item(&'a [u8], f64),
    /// Up to `count` items from `rank` on, but only those in the first one's leaf.
    Run {
        rank: usize,
        count: usize,
    },
}

pub(super) struct Tree {
    root: Node,
    len: usize,
}

impl Default for Tree {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

impl Tree {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Adds an item whose member is not in the tree.
    pub(super) fn insert(&mut self, item: Item) {
        if self.root.room() == 0 {
            let branch = Node::Branch(Vec::with_capacity(BRANCH_WIDTH));
            let old = std::mem::replace(&mut self.root, branch);
            if let Node::Branch(children) = &mut self.root {
                children.push(Child::new(old));
            }
        }
        self.root.insert(item);
        self.len += 1;
    }

    /// Takes out an item that is in the tree.
    pub(super) fn remove(&mut self, member: &[u8], score: f64) -> Item {
        let mut taken = None;
        self.cut(Target::Item(member, score), &mut |item| taken = Some(item));
        taken.expect("the tree holds every member of the table")
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>, mut removed: impl FnMut(Item)) {
        let mut count = ranks.len();
        while count > 0 {
            count -= self.cut(Target::Run { rank: ranks.start, count }, &mut removed);
        }
    }

    fn cut(&mut self, target: Target, removed: &mut impl FnMut(Item)) -> usize {
        let (count, _) = self.root.cut(target, removed);
        self.len -= count;
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = children.remove(0).node;
        }
        count
    }

    /// The number of leading items that are `before` something, which need not be in the tree.
    #[inline]
    pub(super) fn partition_point(&self, before: impl Fn(&[u8], f64) -> bool) -> usize {
        let before = |item: &Item| before(item.member.bytes(), item.score);
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + search(items, before),
                Node::Branch(children) => {
                    let index = child_for(children, before);
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf that holds this rank, and the rank's index in it.
    #[inline]
    pub(super) fn leaf_at(&self, mut rank: usize) -> (&[Item], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => node = &children[child_at(children, &mut rank)].node,
            }
        }
    }

    /// The bytes of all nodes. It visits no leaf.
    pub(super) fn memory(&self) -> usize {
        self.root.memory()
    }
}

/// A leaf is seldom cached. Loading all its lines at once beats missing at each step of the search.
#[inline(always)]
fn search(items: &[Item], before: impl Fn(&Item) -> bool) -> usize {
    for offset in (0..size_of_val(items)).step_by(64) {
        prefetch(items.as_ptr().wrapping_byte_add(offset));
    }
    items.partition_point(before)
}

/// The last child that starts `before` something, or else the first.
#[inline(always)]
fn child_for(children: &[Child], before: impl Fn(&Item) -> bool) -> usize {
    children.iter().for_each(|child| prefetch(child));
    children[1..].partition_point(|child| before(&child.first))
}

/// The child that holds `rank`, which becomes the rank within it.
#[inline(always)]
fn child_at(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

impl Node {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn max_width(&self) -> usize {
        if matches!(self, Self::Leaf(_)) { LEAF_WIDTH } else { BRANCH_WIDTH }
    }

    fn room(&self) -> usize {
        self.max_width() - self.width()
    }

    fn is_sparse(&self) -> bool {
        self.width() * 5 < self.max_width() * 2
    }

    fn first(&self) -> &Item {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Branch(children) => &children[0].first,
        }
    }

    fn count(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.iter().map(|child| child.len).sum(),
        }
    }

    fn memory(&self) -> usize {
        match self {
            Self::Leaf(items) => items.capacity() * size_of::<Item>(),
            Self::Branch(children) => {
                let below: usize = children.iter().map(|child| child.node.memory()).sum();
                below + children.capacity() * size_of::<Child>()
            }
        }
    }

    /// Adds an item below this node, which must have room. Returns whether the item is now its
    /// first.
    fn insert(&mut self, item: Item) -> bool {
        let before = |other: &Item| precedes(other.pair(), item.pair());
        match self {
            Self::Leaf(items) => {
                let index = search(items, before);
                items.insert(index, item);
                index == 0
            }
            Self::Branch(children) => {
                let mut index = child_for(children, before);
                if children[index].node.room() == 0 {
                    make_room(children, index);
                    index = child_for(children, before);
                }
                let child = &mut children[index];
                child.len += 1;
                let is_first = child.node.insert(item);
                if is_first {
                    child.first = child.node.first().share();
                }
                is_first
            }
        }
    }

    /// Returns how many items it removed, and whether the node's first was among them.
    fn cut(&mut self, mut target: Target, removed: &mut impl FnMut(Item)) -> (usize, bool) {
        match self {
            Self::Leaf(items) => {
                let (start, count) = match target {
                    Target::Item(member, score) => {
                        (search(items, |item| precedes(item.pair(), (member, score))), 1)
                    }
                    Target::Run { rank, count } => (rank, count.min(items.len() - rank)),
                };
                items.drain(start..start + count).for_each(removed);
                (count, start == 0)
            }
            Self::Branch(children) => {
                let index = match &mut target {
                    Target::Item(member, score) => {
                        child_for(children, |item| !precedes((member, *score), item.pair()))
                    }
                    Target::Run { rank, .. } => child_at(children, rank),
                };
                let child = &mut children[index];
                let (count, was_first) = child.node.cut(target, removed);
                child.len -= count;
                if child.node.is_sparse() {
                    refill(children, index);
                } else if was_first {
                    child.first = child.node.first().share();
                }
                (count, was_first && index == 0)
            }
        }
    }

    /// Moves entries between this node and its right sibling until this one has `width`.
    fn trade(&mut self, right: &mut Self, width: usize) {
        fn trade<T>(left: &mut Vec<T>, right: &mut Vec<T>, width: usize) {
            if width > left.len() {
                left.extend(right.drain(..width - left.len()));
            } else {
                right.splice(..0, left.drain(width..));
            }
        }
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => trade(left, right, width),
            (Self::Branch(left), Self::Branch(right)) => trade(left, right, width),
            _ => unreachable!("siblings are on one level"),
        }
    }
}

impl Child {
    fn new(node: Node) -> Self {
        Self { first: node.first().share(), len: node.count(), node }
    }

    fn refresh(&mut self) {
        (self.first, self.len) = (self.node.first().share(), self.node.count());
    }
}

/// Shares the entries of child `left` and the next one equally.
fn even_out(children: &mut [Child], left: usize) {
    let [left, right] = children.get_disjoint_mut([left, left + 1]).expect("both exist");
    let width = (left.node.width() + right.node.width()) / 2;
    left.node.trade(&mut right.node, width);
    left.refresh();
    right.refresh();
}

/// Leaves room in a full child, and in whichever sibling takes some of its entries.
fn make_room(children: &mut Vec<Child>, index: usize) {
    let room = |index: usize| children.get(index).map_or(0, |child| child.node.room());
    let (left, right) = (room(index.wrapping_sub(1)), room(index + 1));
    if left.max(right) >= 2 {
        return even_out(children, index - usize::from(left > right));
    }
    let full = &mut children[index];
    let mut sibling = match full.node {
        Node::Leaf(_) => Node::Leaf(Vec::with_capacity(LEAF_WIDTH)),
        Node::Branch(_) => Node::Branch(Vec::with_capacity(BRANCH_WIDTH)),
    };
    full.node.trade(&mut sibling, full.node.width() / 2);
    full.refresh();
    children.insert(index + 1, Child::new(sibling));
}

/// Merges a sparse child with a sibling, or evens them out if one node cannot hold both.
fn refill(children: &mut Vec<Child>, index: usize) {
    let left = index.saturating_sub(1);
    if children[left + 1].node.width() > children[left].node.room() {
        return even_out(children, left);
    }
    let mut right = children.remove(left + 1).node;
    let left = &mut children[left];
    let width = left.node.width() + right.width();
    left.node.trade(&mut right, width);
    left.refresh();
}

#[cfg(test)]
impl Tree {
    /// Asserts the invariants, and returns the share of the leaves' room that is in use.
    pub(super) fn check(&self) -> f64 {
        /// Returns the node's height and its number of leaves.
        fn check(node: &Node) -> (usize, usize) {
            assert!(node.width() <= node.max_width());
            let Node::Branch(children) = node else { return (0, 1) };
            let below = Vec::from_iter(children.iter().map(|child| {
                assert!(!child.node.is_sparse());
                assert_eq!(child.first.pair(), child.node.first().pair());
                assert_eq!(child.len, child.node.count());
                check(&child.node)
            }));
            assert!(below.len() > 1 && below.iter().all(|(height, _)| *height == below[0].0));
            (below[0].0 + 1, below.iter().map(|(_, leaves)| leaves).sum())
        }
        assert_eq!(self.len, self.root.count());
        self.len as f64 / (check(&self.root).1 * LEAF_WIDTH) as f64
    }
}
