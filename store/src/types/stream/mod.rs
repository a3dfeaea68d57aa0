//! Streams: packed nodes of entries in the order of their IDs, and consumer groups.
//!
//! Entries are appended to the tail node. Full nodes are sealed into sections, so that seeking takes
//! logarithmic time and trimming little more. A stream of one node and no group is two allocations.

mod entries;
mod group;
mod id;
mod node;
mod references;
mod saving;
mod sealed;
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
pub(crate) use references::References;
use saving::Owed;
use sealed::{Place, Sealed, Section};

use super::Large;
use super::litter::Litter;
use super::saving::Saving;
use super::tuning::NodeLimits;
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
    sealed: Sealed,
    max_deleted: Id,
    groups: BTreeMap<Box<[u8]>, Group>,
    saving: Saving<Owed>,
}

impl Extras {
    const NONE: Self = Self {
        sealed: Sealed::EMPTY,
        max_deleted: Id::ZERO,
        groups: BTreeMap::new(),
        saving: Saving::NONE,
    };

    /// Lets a running save keep a sealed node as it is now.
    #[inline]
    fn preserve(&mut self, place: Place) {
        if let Some(save) = &mut self.saving.0 {
            save.owed.preserve(self.sealed.get(place));
        }
    }

    fn unseal(&mut self, place: Place) -> Node {
        self.preserve(place);
        self.sealed.remove(place)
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
    pub(crate) fn append(&mut self, id: Id, fields: &[Arg], limits: NodeLimits) -> bool {
        let fits = self.tail.push(id, fields, limits) || self.start_node(id, fields, limits);
        if fits {
            (self.last_id, self.added) = (id, self.added.wrapping_add(1));
        }
        fits
    }

    #[inline(never)]
    fn start_node(&mut self, id: Id, fields: &[Arg], limits: NodeLimits) -> bool {
        if node::stored_len(fields.iter()) > MAX_ENTRY_BYTES {
            return false;
        }
        // The next node is likely to be much like the last.
        let capacity = (self.tail.used() + self.tail.used() / 16).min(limits.bytes.into());
        let mut full = std::mem::replace(&mut self.tail, Node::new(id, fields, capacity));
        if full.len() > 0 {
            full.seal();
            self.extras_mut().sealed.push(full);
        }
        true
    }

    /// Returns whether the entry was there.
    pub(crate) fn remove(&mut self, id: Id) -> bool {
        let place = self.extras().sealed.find(id).filter(|_| id < self.tail.base());
        let removed = self.shrink_node(place, |node| node.remove(id).into()) == 1;
        if removed && id > self.extras().max_deleted {
            self.extras_mut().max_deleted = id;
        }
        removed
    }

    /// Has `shrink` remove and count entries of a sealed node or the tail, which goes if it empties.
    fn shrink_node(
        &mut self,
        place: Option<Place>,
        shrink: impl FnOnce(&mut Node) -> usize,
    ) -> usize {
        let (removed, left) = match place {
            Some(place) => {
                let extras = self.extras_mut();
                extras.preserve(place);
                (extras.sealed.shrink(place, shrink), extras.sealed.get(place).len())
            }
            None => (shrink(&mut self.tail), self.tail.len()),
        };
        if left == 0 {
            self.take_node(place);
        }
        removed
    }

    /// Takes out a sealed node, or for None the tail.
    fn take_node(&mut self, place: Option<Place>) -> Node {
        let Some(extras) = self.extras.as_deref_mut() else {
            return std::mem::take(&mut self.tail);
        };
        if let Some(place) = place {
            return extras.unseal(place);
        }
        let tail = extras.sealed.last_place().map(|last| extras.unseal(last)).unwrap_or_default();
        extras.saving.0.iter_mut().for_each(|save| save.owed.follow_tail(&tail));
        std::mem::replace(&mut self.tail, tail)
    }

    /// Removes the oldest section if all of it is to go, and it has at most `most` entries. Returns
    /// how many that were.
    #[inline]
    fn trim_section(&mut self, keep: Keep, most: usize, litter: &mut Litter) -> Option<usize> {
        let extras = self.extras.as_deref_mut()?;
        let goes = |section: &Section| match keep {
            _ if section.entries() > most => false,
            Keep::Newest(_) => true,
            Keep::From(first) => section.ends_before(first),
        };
        let section = extras.sealed.take_first_section_if(goes)?;
        let (entries, bytes) = (section.entries(), section.bytes());
        match &mut extras.saving.0 {
            Some(save) => save.owed.keep_trimmed(section),
            None => litter.add(section, bytes),
        }
        Some(entries)
    }

    /// Removes the oldest entries, and returns how many have gone.
    pub(crate) fn trim(&mut self, Trim { keep, rough_limit }: Trim, litter: &mut Litter) -> usize {
        let mut removed = 0;
        loop {
            let excess = match keep {
                Keep::Newest(count) => self.len().saturating_sub(count),
                Keep::From(_) => self.len(),
            };
            if excess == 0 {
                return removed;
            }
            let most = rough_limit.map_or(excess, |limit| excess.min(limit - removed));
            if let Some(entries) = self.trim_section(keep, most, litter) {
                removed += entries;
                continue;
            }
            let oldest = self.extras().sealed.first();
            let (place, node) =
                oldest.map_or((None, &self.tail), |node| (Some(Place::FIRST), node));
            let goes_whole = match keep {
                Keep::Newest(_) => node.len() <= excess,
                Keep::From(first) => node.ends_before(first),
            };
            if rough_limit.is_some_and(|limit| !goes_whole || removed + node.len() > limit) {
                return removed;
            }
            if goes_whole {
                removed += node.len();
                let bytes = node.memory();
                litter.add(self.take_node(place), bytes);
                continue;
            }
            let goes = |id, gone| match keep {
                Keep::Newest(_) => gone < excess,
                Keep::From(first) => id < first,
            };
            let len = node.len();
            let gone = self.shrink_node(place, |node| node.remove_while(goes));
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
        self.extras().sealed.entries() + self.tail.len()
    }

    fn memory(&self, samples: usize) -> usize {
        let Some(extras) = &self.extras else { return self.tail.memory() };
        let count = extras.groups.len();
        let sampled = if samples == 0 { count } else { samples.min(count) };
        let groups = extras.groups.iter().take(sampled);
        let of_sampled: usize = groups.map(|(name, group)| name.len() + group.memory()).sum();
        self.tail.memory()
            + size_of::<Extras>()
            + extras.sealed.memory()
            + of_sampled / sampled.max(1) * count
    }
}
