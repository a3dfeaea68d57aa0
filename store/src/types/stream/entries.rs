//! Reading a stream's entries and counters, while one of its groups may be changing.

use super::node::{Entry, Node};
use super::sealed::Sealed;
use super::{Group, Id};

#[derive(Clone, Copy)]
pub(crate) struct Entries<'a> {
    pub(super) sealed: &'a Sealed,
    pub(super) tail: &'a Node,
    pub(crate) len: usize,
    pub(crate) last_id: Id,
    /// How many entries the stream has ever had.
    pub(crate) added: i64,
    /// The highest ID that `XDEL` has removed.
    pub(crate) max_deleted: Id,
}

impl<'a> Entries<'a> {
    pub(crate) fn node_count(self) -> usize {
        self.sealed.node_count() + self.len.min(1)
    }

    /// The entries of each node. Every node has at least one.
    pub(crate) fn by_node(self) -> impl Iterator<Item = impl Iterator<Item = Entry<'a>>> {
        let tail = (self.len > 0).then_some(self.tail);
        self.sealed.starting_at(Id::ZERO).chain(tail).map(Node::iter)
    }

    /// The entries from `first` up.
    #[inline]
    pub(crate) fn starting_at(self, first: Id) -> impl Iterator<Item = Entry<'a>> {
        let sealed = (first < self.tail.base()).then(|| self.sealed.starting_at(first));
        let tail = (first <= self.last_id).then_some(self.tail);
        let nodes = sealed.into_iter().flatten().chain(tail);
        nodes.flat_map(Node::iter).skip_while(move |entry| entry.id < first)
    }

    /// The entries above `id`.
    #[inline]
    pub(crate) fn after(self, id: Id) -> impl Iterator<Item = Entry<'a>> {
        id.next().into_iter().flat_map(move |first| self.starting_at(first))
    }

    /// The entries from `last` down.
    pub(crate) fn back_from(self, last: Id) -> impl Iterator<Item = Entry<'a>> {
        let sealed = self.sealed.back_from(last);
        [self.tail].into_iter().chain(sealed).flat_map(move |node| node.iter_back(last))
    }

    pub(crate) fn get(self, id: Id) -> Option<Entry<'a>> {
        self.starting_at(id).next().filter(|entry| entry.id == id)
    }

    pub(crate) fn first(self) -> Option<Entry<'a>> {
        self.sealed.first().unwrap_or(self.tail).iter().next()
    }

    pub(crate) fn last(self) -> Option<Entry<'a>> {
        self.tail.iter().last()
    }

    /// The first entry's ID, or zero if there is no entry.
    pub(crate) fn first_id(self) -> Id {
        self.first().map_or(Id::ZERO, |entry| entry.id)
    }

    pub(crate) fn tally(self) -> Tally {
        let Self { len, last_id, added, max_deleted, .. } = self;
        Tally { len: len as i64, first_id: self.first_id(), last_id, added, max_deleted }
    }
}

/// The stream's counters, from which a group's progress and lag follow. Clients can set them to
/// anything, so sums wrap.
#[derive(Clone, Copy)]
pub(crate) struct Tally {
    len: i64,
    first_id: Id,
    last_id: Id,
    added: i64,
    max_deleted: Id,
}

impl Tally {
    /// Whether an entry from `id` on may have been deleted.
    fn has_gaps_from(self, id: Id) -> bool {
        self.len > 0 && self.max_deleted != Id::ZERO && self.max_deleted >= id
    }

    /// How many entries had been added up to `id`, where the counters tell.
    pub(crate) fn added_up_to(self, id: Id) -> Option<i64> {
        if self.added == 0 {
            Some(0)
        } else if id == self.last_id || self.len == 0 && id < self.last_id {
            Some(self.added)
        } else if id > self.first_id
            || self.has_gaps_from(self.first_id)
            || id != Id::ZERO && id < self.max_deleted
        {
            None
        } else {
            Some(self.added.wrapping_sub(self.len).wrapping_add((id == self.first_id).into()))
        }
    }

    /// How many entries the group has yet to read, if that is known.
    pub(crate) fn lag(self, group: &Group) -> Option<i64> {
        if self.added == 0 {
            return Some(0);
        }
        let counted = group.entries_read.filter(|_| !self.has_gaps_from(group.last_id));
        Some(self.added.wrapping_sub(counted.or_else(|| self.added_up_to(group.last_id))?))
    }

    /// Moves the group on to the next entry, whose ID is `id`.
    #[inline]
    pub(crate) fn advance(self, group: &mut Group, id: Id) {
        let is_unbroken = group.last_id >= self.first_id && !self.has_gaps_from(group.last_id);
        match group.entries_read {
            Some(read) if is_unbroken => group.entries_read = Some(read.wrapping_add(1)),
            _ if self.added != 0 => group.entries_read = self.added_up_to(id),
            _ => {}
        }
        group.last_id = id;
    }
}
