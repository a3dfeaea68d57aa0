//! Saving a stream's nodes in steps, oldest first. Its counters and groups are written at the start.

use std::collections::{BTreeMap, VecDeque};

use super::node::Node;
use super::sealed::{Sealed, Section};
use super::{Extras, Id, Stream};
use crate::types::saving::{ELEMENT_COST, Record, STEP_COST, Saving, Stepwise};

/// The nodes in `originals`, and the others whose bases are above `reached` and below `end`.
pub(super) struct Owed {
    reached: Option<Id>,
    /// Never above the tail's base, so that no node that is sealed later lies below it.
    end: Id,
    /// By base, copies of the nodes that have been changed or removed, or have been the tail.
    originals: BTreeMap<Id, Node>,
    /// The nodes of sections that have been trimmed away, with the `end` of that time.
    trimmed: VecDeque<(VecDeque<(Id, Node)>, Id)>,
}

impl Owed {
    fn spans(&self, base: Id, end: Id) -> bool {
        Some(base) > self.reached && base < end
    }

    /// Call before a sealed node changes, goes or becomes the tail.
    #[cold]
    pub(super) fn preserve(&mut self, node: &Node) {
        if self.spans(node.base(), self.end) {
            self.originals.entry(node.base()).or_insert_with(|| node.clone());
        }
    }

    pub(super) fn follow_tail(&mut self, tail: &Node) {
        self.end = self.end.min(tail.base());
    }

    pub(super) fn keep_trimmed(&mut self, section: Section) {
        self.trimmed.push_back((section.into_nodes(), self.end));
    }

    /// Writes the next node, or frees a trimmed one. Returns the cost, or None if nothing is left.
    fn advance(&mut self, sealed: &Sealed, record: &mut dyn Record) -> Option<usize> {
        let unchanged = match self.trimmed.front() {
            Some((nodes, end)) if self.spans(nodes[0].0, *end) => Some(&nodes[0].1),
            Some(_) => {
                self.trimmed[0].0.pop_front();
                self.trimmed.pop_front_if(|(nodes, _)| nodes.is_empty());
                return Some(4 * ELEMENT_COST);
            }
            None => {
                let nodes = sealed.starting_at(self.reached.unwrap_or(Id::ZERO));
                nodes.take(2).find(|node| self.spans(node.base(), self.end))
            }
        };
        let is_next = |base: &Id| unchanged.is_none_or(|node| *base <= node.base());
        let original = self.originals.first_entry().filter(|first| is_next(first.key()));
        let original = original.map(|first| first.remove());
        let node = original.as_ref().or(unchanged)?;
        record.stream_node(&Vec::from_iter(node.iter()));
        self.reached = Some(node.base());
        Some(node.used() + 2 * ELEMENT_COST * node.len())
    }
}

impl Stepwise for Stream {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        let end = self.tail.base();
        let originals =
            BTreeMap::from_iter((self.tail.len() > 0).then(|| (end, self.tail.clone())));
        let owed = Owed { reached: None, end, originals, trimmed: VecDeque::new() };
        self.extras_mut().saving = Saving::new(record, owed);
    }

    fn is_being_saved(&self) -> bool {
        self.extras().saving.is_running()
    }

    fn save_step(&mut self) {
        let Some(Extras { saving, sealed, .. }) = self.extras.as_deref_mut() else { return };
        saving.step(|owed, record| {
            let mut costs = std::iter::from_fn(|| owed.advance(sealed, record));
            costs.try_fold(STEP_COST, usize::checked_sub).is_none()
        });
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.finish_save();
    }
}
