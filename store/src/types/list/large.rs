//! A list that has outgrown one chunk.

use std::ops::Range;

use super::End;
use super::chunk::{Block, Chunk, ChunkMut, Sizing};
use super::deque::{Deque, SECTION, locate};
use super::element::{Element, Packed};
use super::saving::{Change, Owed};
use crate::types::Large;
use crate::types::litter::Litter;
use crate::types::saving::Saving;
use crate::types::tuning::ListLimits;
use crate::types::value::{Kind, Value};

/// From this many nodes on, the room at a list's ends is a small share of its memory.
const MANY_NODES: usize = 16;

#[inline(always)]
fn may_share_a_node(element: Element, limits: ListLimits) -> bool {
    !matches!(element, Element::Bytes(bytes) if bytes.len() >= limits.plain_from as usize)
}

/// A run of one or more of the list's elements.
enum Node {
    /// The length is repeated here, so that seeking an index reads no chunk on the way.
    Chunk { len: u16, block: Block },
    /// One element that is too long for a chunk.
    Plain(Box<[u8]>),
}

impl Node {
    fn new(element: Element, limits: ListLimits) -> Self {
        let mut block = Value::empty(Kind::List).0;
        if may_share_a_node(element, limits)
            && ChunkMut(&mut block).push(End::Right, element, Sizing::Tight, limits)
        {
            Self::chunk(block)
        } else {
            Self::Plain(Box::from(&*element.text()))
        }
    }

    fn chunk(block: Block) -> Self {
        Self::Chunk { len: Chunk::of(&block).len as u16, block }
    }

    fn copy_of(chunk: Chunk) -> Self {
        let mut block = Value::empty(Kind::List).0;
        let fits = ChunkMut(&mut block).append(chunk, ListLimits::WIDEST);
        assert!(fits, "what fits one chunk fits an empty one");
        Self::chunk(block)
    }

    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Chunk { len, .. } => usize::from(*len),
            Self::Plain(_) => 1,
        }
    }

    /// Runs `change` if this is a chunk.
    #[inline(always)]
    fn edit<T>(&mut self, change: impl FnOnce(&mut ChunkMut) -> T) -> Option<T> {
        let Self::Chunk { len, block } = self else { return None };
        let result = change(&mut ChunkMut(block));
        *len = Chunk::of(block).len as u16;
        Some(result)
    }

    fn as_chunk(&self) -> Option<Chunk<'_>> {
        match self {
            Self::Chunk { block, .. } => Some(Chunk::of(block)),
            Self::Plain(_) => None,
        }
    }

    #[inline]
    fn iter_from(&self, index: usize) -> impl DoubleEndedIterator<Item = Element<'_>> {
        let (packed, plain) = match self {
            Self::Chunk { block, .. } => (Chunk::of(block).starting_at(index).iter(), None),
            Self::Plain(bytes) => (Packed::default(), Some(Element::Bytes(bytes))),
        };
        packed.chain(plain)
    }

    fn memory(&self) -> usize {
        match self {
            Self::Chunk { block, .. } => block.heap_size(),
            Self::Plain(bytes) => bytes.len(),
        }
    }
}

impl Clone for Node {
    fn clone(&self) -> Self {
        match self {
            Self::Chunk { block, .. } => Self::copy_of(Chunk::of(block)),
            Self::Plain(bytes) => Self::Plain(bytes.clone()),
        }
    }
}

#[derive(Clone)]
pub(crate) struct LargeList {
    nodes: Deque<Node>,
    len: usize,
    pub(super) saving: Saving<Owed>,
}

impl Large for LargeList {
    #[inline]
    fn len(&self) -> usize {
        self.len
    }

    fn memory(&self, samples: usize) -> usize {
        // A node's size is read without following a pointer, so a wide sample is cheap.
        let all = self.nodes.len();
        let sampled = if samples == 0 { all } else { samples.max(1024).min(all) };
        let sum: usize = self.nodes.iter().take(sampled).map(Node::memory).sum();
        self.nodes.memory() + sum + sum / sampled.max(1) * (all - sampled)
    }
}

impl LargeList {
    pub(super) fn empty() -> Self {
        Self { nodes: Deque::new(), len: 0, saving: Saving::NONE }
    }

    pub(super) fn new(first: Block) -> Self {
        let mut list = Self::empty();
        list.len = Chunk::of(&first).len;
        if list.len > 0 {
            list.nodes.insert(0, Node::chunk(first));
        }
        list
    }

    /// Gives up its only chunk, once that is no more than half full and no save needs the list.
    #[inline]
    pub(super) fn take_small_chunk(&mut self, limits: ListLimits) -> Option<Block> {
        if self.nodes.len() != 1
            || self.saving.is_running()
            || self.len > usize::from(limits.elements) / 2
            || self.nodes.end(End::Left)?.as_chunk()?.size() > usize::from(limits.bytes) / 2
        {
            return None;
        }
        let Node::Chunk { mut block, .. } = self.nodes.remove(0) else { return None };
        ChunkMut(&mut block).fit();
        self.len = 0;
        Some(block)
    }

    /// The node that holds element `index`, and the element's index in it.
    fn locate(&self, index: usize) -> (usize, usize) {
        locate(self.nodes.iter().map(Node::len), self.nodes.len(), self.len, index)
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> {
        self.nodes.iter().flat_map(|node| node.iter_from(0))
    }

    pub(super) fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        let (node, mut at) = self.locate(index);
        self.nodes.iter_from(node).flat_map(move |node| node.iter_from(std::mem::take(&mut at)))
    }

    #[inline]
    pub(super) fn peek(&self, end: End) -> Option<Element<'_>> {
        match self.nodes.end(end)? {
            Node::Chunk { block, .. } => end.next(&mut Chunk::of(block).iter()),
            Node::Plain(bytes) => Some(Element::Bytes(bytes)),
        }
    }

    #[inline]
    fn sizing(&self) -> Sizing {
        if self.nodes.len() < MANY_NODES { Sizing::Tight } else { Sizing::Roomy }
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: Element, limits: ListLimits) {
        self.prepare(Change::Insert(if end == End::Left { 0 } else { self.len }));
        let sizing = self.sizing();
        self.len += 1;
        let node = self.nodes.end_mut(end).filter(|_| may_share_a_node(element, limits));
        let push = |chunk: &mut ChunkMut| chunk.push(end, element, sizing, limits);
        if node.and_then(|node| node.edit(push)) != Some(true) {
            self.push_node(end, element, limits);
        }
    }

    #[inline(never)]
    fn push_node(&mut self, end: End, element: Element, limits: ListLimits) {
        if let Some(full) = self.nodes.end_mut(end) {
            full.edit(|chunk| chunk.fit());
        }
        let index = if end == End::Left { 0 } else { self.nodes.len() };
        self.nodes.insert(index, Node::new(element, limits));
    }

    /// Drops `count` of its elements.
    #[inline]
    pub(super) fn trim(&mut self, end: End, mut count: usize) {
        self.prepare(Change::Trim(end, count));
        let sizing = self.sizing();
        self.len -= count;
        while let Some(node) = self.nodes.end_mut(end).filter(|_| count > 0) {
            if count < node.len() {
                node.edit(|chunk| chunk.trim(end, count, sizing));
                return;
            }
            count -= node.len();
            self.nodes.remove(end.index(0, self.nodes.len()));
        }
    }

    /// Takes whole sections of nodes that hold up to `most` elements. Returns how many they held.
    pub(super) fn trim_sections(&mut self, end: End, most: usize, litter: &mut Litter) -> usize {
        let mut left = most;
        // Counting a section's elements is worth it only beside freeing as many nodes.
        while left >= 16 * SECTION && !self.saving.is_running() {
            let Some(section) = self.nodes.take_section_if(end, |nodes| {
                let len = nodes.iter().map(Node::len).sum();
                left.checked_sub(len).map(|rest| left = rest).is_some()
            }) else {
                break;
            };
            let bytes = section.iter().map(Node::memory).sum();
            litter.add(section, bytes);
        }
        self.len -= most - left;
        most - left
    }

    /// Puts `element` in place of `range`, which starts at an element and spans at most that one.
    pub(super) fn replace(&mut self, range: Range<usize>, element: Element, limits: ListLimits) {
        let change = if range.is_empty() { Change::Insert } else { Change::Overwrite };
        self.prepare(change(range.start));
        let (index, at) = self.locate(range.start);
        self.len = self.len + 1 - range.len();
        let node = self.nodes.get_mut(index);
        let replace = |chunk: &mut ChunkMut| chunk.replace(at..at + range.len(), element, limits);
        if may_share_a_node(element, limits) && node.edit(replace) == Some(true) {
            return;
        }
        let (len, after) = (node.len(), at + range.len());
        let mut place = index;
        if after > 0 {
            let tail = node.as_chunk().filter(|_| after < len);
            let tail = tail.map(|chunk| Node::copy_of(chunk.starting_at(after)));
            if at == 0 {
                self.nodes.remove(index);
            } else {
                node.edit(|chunk| {
                    chunk.trim(End::Right, len - at, Sizing::Roomy);
                    chunk.fit();
                });
                place += 1;
            }
            if let Some(tail) = tail {
                self.nodes.insert(place, tail);
            }
        }
        self.nodes.insert(place, Node::new(element, limits));
        for second in (index..=place + 2).rev() {
            self.merge_with_previous(second, limits);
        }
    }

    /// Merges node `index` into the one before it if both are small. Returns whether it did.
    fn merge_with_previous(&mut self, index: usize, limits: ListLimits) -> bool {
        if index == 0 || index >= self.nodes.len() {
            return false;
        }
        let mut pair = self.nodes.iter_from(index - 1).map(Node::as_chunk);
        let (Some(Some(first)), Some(Some(second))) = (pair.next(), pair.next()) else {
            return false;
        };
        // Neighbours merge only if that leaves room, so that they do not split again at once.
        if first.size() + second.size() > usize::from(limits.bytes) * 3 / 4
            || first.len + second.len > limits.elements.into()
        {
            return false;
        }
        drop(pair);
        let second = self.nodes.remove(index);
        let append =
            |first: &mut ChunkMut| second.as_chunk().is_some_and(|it| first.append(it, limits));
        assert_eq!(self.nodes.get_mut(index - 1).edit(append), Some(true), "their sizes fit");
        true
    }

    /// See [`ChunkMut::remove`].
    pub(super) fn remove(
        &mut self,
        end: End,
        unwanted: Element,
        most: usize,
        limits: ListLimits,
    ) -> usize {
        self.prepare(Change::Remove(end, unwanted, most));
        let (mut removed, mut passed) = (0, 0);
        while removed < most && passed < self.nodes.len() {
            let index = end.index(passed, self.nodes.len());
            let node = self.nodes.get_mut(index);
            let len = node.len();
            let gone = node.edit(|chunk| chunk.remove(end, unwanted, most - removed));
            let gone =
                gone.unwrap_or_else(|| node.iter_from(0).filter(|&it| it == unwanted).count());
            removed += gone;
            if gone == len {
                self.nodes.remove(index);
            } else if removed == 0
                || !self
                    .merge_with_previous(if end == End::Left { index } else { index + 1 }, limits)
            {
                passed += 1;
            }
        }
        self.len -= removed;
        removed
    }
}
