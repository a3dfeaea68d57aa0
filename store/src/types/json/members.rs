//! An object's members, in the order in which they were added.
//!
//! Closing the gap that a removed member leaves would move all later ones. So gaps stay until they
//! outnumber the members, and are then closed together. A member's *position* counts the gaps.

use std::hash::{Hash, Hasher};

use indexmap::{Equivalent, IndexMap};

use super::Node;

#[derive(Clone, PartialEq, Eq)]
enum Label {
    Name(Box<str>),
    /// The place of a removed member. It holds its position, to differ from the other gaps.
    Gap(usize),
}

impl Label {
    fn name(&self) -> Option<&str> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }
}

/// A name hashes as its text does, so that the text finds it.
impl Hash for Label {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Name(name) => name.hash(state),
            Self::Gap(position) => position.hash(state),
        }
    }
}

impl Equivalent<Label> for str {
    fn equivalent(&self, label: &Label) -> bool {
        label.name() == Some(self)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Members {
    entries: IndexMap<Label, Node>,
    gaps: usize,
}

impl Members {
    pub(crate) fn len(&self) -> usize {
        self.entries.len() - self.gaps
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Node)> {
        self.entries.iter().filter_map(|(label, value)| Some((label.name()?, value)))
    }

    /// A member's position and value.
    pub(super) fn find(&self, name: &str) -> Option<(usize, &Node)> {
        self.entries.get_full(name).map(|(position, _, value)| (position, value))
    }

    /// One more than the last position.
    pub(super) fn end(&self) -> usize {
        self.entries.len()
    }

    /// The value at a position, or None in a gap.
    pub(super) fn at(&self, position: usize) -> Option<&Node> {
        self.named_at(position).map(|(_, value)| value)
    }

    pub(super) fn named_at(&self, position: usize) -> Option<(&str, &Node)> {
        let (label, value) = self.entries.get_index(position)?;
        Some((label.name()?, value))
    }

    pub(super) fn at_mut(&mut self, position: usize) -> &mut Node {
        &mut self.entries[position]
    }

    /// Adds or replaces a member. A name that is there already keeps its position.
    pub(super) fn insert(&mut self, name: Box<str>, value: Node) {
        self.entries.insert(Label::Name(name), value);
    }

    /// Removes a member. The others keep their positions until [`Members::tidy`].
    pub(super) fn take(&mut self, position: usize) -> (Box<str>, Node) {
        let Ok(Label::Name(name)) = self.entries.replace_index(position, Label::Gap(position))
        else {
            unreachable!("a member's position holds no gap")
        };
        self.gaps += 1;
        (name, std::mem::replace(&mut self.entries[position], Node::Null))
    }

    /// Drops the gaps at the end, and all others if they are many. Gives spare memory back.
    pub(super) fn tidy(&mut self) {
        while let Some((Label::Gap(_), _)) = self.entries.last() {
            self.entries.pop();
            self.gaps -= 1;
        }
        if self.gaps > self.len() {
            self.entries.retain(|label, _| label.name().is_some());
            self.gaps = 0;
        }
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to(self.entries.len() * 2);
        }
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
    }
}

#[test]
fn members_stay_in_order_and_findable_among_gaps() {
    let (mut members, mut model) = (Members::default(), Vec::<String>::new());
    let mut random = fastrand::Rng::with_seed(1);
    for step in 0..20_000 {
        let name = random.u8(..60).to_string();
        let is_shrinking = step / 500 % 2 == 1;
        match members.find(&name) {
            Some((position, value)) => {
                assert_eq!(value.as_str(), Some(&*name));
                assert_eq!(*members.take(position).0, name);
                members.tidy();
                model.retain(|kept| *kept != name);
            }
            None if is_shrinking => {}
            None => {
                members.insert(name.as_str().into(), Node::String(name.clone()));
                model.push(name);
            }
        }
        assert_eq!(Vec::from_iter(members.iter().map(|(name, _)| name)), model);
        assert_eq!(members.len(), model.len());
        assert!(members.end() <= 2 * model.len());
    }
}
