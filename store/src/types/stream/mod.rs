//! Streams: packed nodes of entries in the order of their IDs, and consumer groups.
//!
//! Entries are appended to the tail node. Full nodes go into a tree, so that seeking, growing and
//! trimming each take logarithmic time. A stream of one node and no group is two allocations.

mod entries;
mod group;
mod id;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) use entries::Entries;
pub(crate) use group::{Delivery, Group, Name};
pub(crate) use id::Id;
pub(crate) use node::Entry;
use node::Node;
use pinion_protocol::Arg;

use super::Large;
use crate::base::error::{Error, Result};
use crate::types::value::{Object, Value};

/// Redis's limit on an entry's size, which keeps a node within what a file can hold.
const MAX_ENTRY_BYTES: usize = 1 << 30;

static HAVE_EXISTED: AtomicBool = AtomicBool::new(false);
static NO_EXTRAS: Extras = Extras::NONE;

/// Whether this process has ever made a stream, so that a snapshot may hold one.
pub fn streams_have_existed() -> bool {
    HAVE_EXISTED.load(SeqCst)
}

#[derive(Clone)]
pub(crate) struct Stream {
    /// The newest node. It has a live entry unless the stream is empty.
    tail: Node,
    /// The ID that a new entry must exceed. No live entry is above it.
    last_id: Id,
    added: i64,
    extras: Option<Box<Extras>>,
}

const _: () = assert!(size_of::<Stream>() <= 64);

/// The parts of a stream that are allocated only once it needs them.
#[derive(Clone)]
struct Extras {
    /// The nodes before the tail, by their base. Each has a live entry.
    sealed: BTreeMap<Id, Node>,
    sealed_entries: usize,
    sealed_bytes: usize,
    max_deleted: Id,
    groups: BTreeMap<Box<[u8]>, Group>,
}

impl Extras {
    const NONE: Self = Self {
        sealed: BTreeMap::new(),
        sealed_entries: 0,
        sealed_bytes: 0,
        max_deleted: Id::ZERO,
        groups: BTreeMap::new(),
    };

    fn unseal(&mut self, base: Id) -> Option<Node> {
        let node = self.sealed.remove(&base)?;
        self.sealed_entries -= node.len();
        self.sealed_bytes = self.sealed_bytes.saturating_sub(node.memory());
        Some(node)
    }
}

/// Which entries trimming keeps.
#[derive(Clone, Copy)]
pub(crate) enum Keep {
    Newest(usize),
    From(Id),
}

#[derive(Clone, Copy)]
pub(crate) struct Trim {
    pub(crate) keep: Keep,
    /// If given, only whole nodes go, and no more than this many entries.
    pub(crate) rough_limit: Option<usize>,
}

impl Trim {
    pub(crate) const DEFAULT_LIMIT: usize = 100 * node::MAX_ENTRIES;
}

impl Stream {
    pub(crate) fn new() -> Self {
        // Loading first keeps the flag's cache line shared between the cores.
        if !streams_have_existed() {
            HAVE_EXISTED.store(true, SeqCst);
        }
        Self { tail: Node::default(), last_id: Id::ZERO, added: 0, extras: None }
    }

    #[inline]
    pub(crate) fn of(value: &Value) -> Result<&Self> {
        match value.as_object() {
            Some(Object::Stream(stream)) => Ok(stream),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    #[inline]
    pub(crate) fn of_mut(value: &mut Value) -> Result<&mut Self> {
        match value.0.boxed_mut() {
            Some(Object::Stream(stream)) => Ok(stream),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    pub(crate) fn into_value(self) -> Value {
        Value::object(Object::Stream(self))
    }

    #[inline]
    fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(&NO_EXTRAS)
    }

    fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_with(|| Box::new(Extras::NONE))
    }

    #[inline]
    pub(crate) fn last_id(&self) -> Id {
        self.last_id
    }

    #[inline]
    pub(crate) fn entries(&self) -> Entries<'_> {
        let (Self { tail, last_id, added, .. }, Extras { sealed, max_deleted, .. }) =
            (self, self.extras());
        let (last_id, added, max_deleted) = (*last_id, *added, *max_deleted);
        Entries { sealed, tail, len: self.len(), last_id, added, max_deleted }
    }

    /// Overwrites the counters, as `XSETID` does. `last_id` must not be below any entry.
    pub(crate) fn set_counters(&mut self, last_id: Id, added: i64, max_deleted: Id) {
        (self.last_id, self.added) = (last_id, added);
        if max_deleted != self.extras().max_deleted {
            self.extras_mut().max_deleted = max_deleted;
        }
    }

    /// Adds one pair or more under an ID above the last. Returns false if they are too large.
    #[inline]
    pub(crate) fn append(&mut self, id: Id, fields: &[Arg]) -> bool {
        let fits = self.tail.push(id, fields) || self.start_node(id, fields);
        if fits {
            (self.last_id, self.added) = (id, self.added.wrapping_add(1));
        }
        fits
    }

    #[inline(never)]
    fn start_node(&mut self, id: Id, fields: &[Arg]) -> bool {
        if node::stored_len(fields.iter()) > MAX_ENTRY_BYTES {
            return false;
        }
        // The next node is likely to be much like the last.
        let capacity = self.tail.used() + self.tail.used() / 16;
        let mut full = std::mem::replace(&mut self.tail, Node::new(id, fields, capacity));
        if full.len() > 0 {
            full.seal();
            let extras = self.extras_mut();
            extras.sealed_entries += full.len();
            extras.sealed_bytes += full.memory();
            extras.sealed.insert(full.base(), full);
        }
        true
    }

    /// Returns whether the entry was there.
    pub(crate) fn remove(&mut self, id: Id) -> bool {
        let base = self.node_for(id);
        let removed = self.shrink_node(base, |node| node.remove(id).into()) == 1;
        if removed && id > self.extras().max_deleted {
            self.extras_mut().max_deleted = id;
        }
        removed
    }

    /// The base of the sealed node that would hold `id`, or None for the tail.
    fn node_for(&self, id: Id) -> Option<Id> {
        let before = self.extras().sealed.range(..=id).next_back();
        before.filter(|_| id < self.tail.base()).map(|(&base, _)| base)
    }

    /// Has `shrink` remove and count entries of a sealed node or the tail, which goes if it empties.
    fn shrink_node(&mut self, base: Option<Id>, shrink: impl FnOnce(&mut Node) -> usize) -> usize {
        let sealed = base.and_then(|base| self.extras.as_mut()?.sealed.get_mut(&base));
        let node = sealed.unwrap_or(&mut self.tail);
        let (removed, left) = (shrink(node), node.len());
        if base.is_some() {
            self.extras_mut().sealed_entries -= removed;
        }
        if left == 0 {
            self.drop_node(base);
        }
        removed
    }

    fn drop_node(&mut self, base: Option<Id>) {
        let extras = self.extras.as_deref_mut();
        match base {
            Some(base) => drop(extras.and_then(|extras| extras.unseal(base))),
            None => {
                let last = |extras: &mut Extras| extras.unseal(*extras.sealed.last_key_value()?.0);
                self.tail = extras.and_then(last).unwrap_or_default();
            }
        }
    }

    /// Removes the oldest entries, and returns how many have gone.
    pub(crate) fn trim(&mut self, Trim { keep, rough_limit }: Trim) -> usize {
        let mut removed = 0;
        loop {
            let excess = match keep {
                Keep::Newest(count) => self.len().saturating_sub(count),
                Keep::From(_) => self.len(),
            };
            if excess == 0 {
                return removed;
            }
            let oldest = self.extras().sealed.first_key_value();
            let (base, node) = oldest.map_or((None, &self.tail), |(&id, node)| (Some(id), node));
            let goes_whole = match keep {
                Keep::Newest(_) => node.len() <= excess,
                Keep::From(first) => node.ends_before(first),
            };
            if rough_limit.is_some_and(|limit| !goes_whole || removed + node.len() > limit) {
                return removed;
            }
            if goes_whole {
                removed += node.len();
                self.drop_node(base);
                continue;
            }
            let goes = |id, gone| match keep {
                Keep::Newest(_) => gone < excess,
                Keep::From(first) => id < first,
            };
            let len = node.len();
            let gone = self.shrink_node(base, |node| node.remove_while(goes));
            removed += gone;
            if gone < len {
                return removed;
            }
        }
    }

    pub(crate) fn groups(&self) -> &BTreeMap<Box<[u8]>, Group> {
        &self.extras().groups
    }

    /// Adds a consumer group, or returns false if the name is taken.
    pub(crate) fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        !self.groups().contains_key(name)
            && self.extras_mut().groups.insert(name.into(), group).is_none()
    }

    pub(crate) fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        self.extras.as_mut()?.groups.remove(name)
    }

    /// A group to change, and the entries to read meanwhile.
    pub(crate) fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, Entries<'_>)> {
        let (len, tail, last_id, added) = (self.len(), &self.tail, self.last_id, self.added);
        let Extras { sealed, groups, max_deleted, .. } = self.extras.as_deref_mut()?;
        let entries = Entries { sealed, tail, len, last_id, added, max_deleted: *max_deleted };
        Some((groups.get_mut(name)?, entries))
    }
}

impl Large for Stream {
    #[inline]
    fn len(&self) -> usize {
        self.extras().sealed_entries + self.tail.len()
    }

    fn memory(&self, samples: usize) -> usize {
        let Some(extras) = &self.extras else { return self.tail.memory() };
        let count = extras.groups.len();
        let sampled = if samples == 0 { count } else { samples.min(count) };
        let groups = extras.groups.iter().take(sampled);
        let of_sampled: usize = groups.map(|(name, group)| name.len() + group.memory()).sum();
        self.tail.memory()
            + size_of::<Extras>()
            + extras.sealed_bytes
            + 2 * extras.sealed.len() * size_of::<(Id, Node)>()
            + of_sampled / sampled.max(1) * count
    }
}
