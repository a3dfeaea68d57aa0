//! A consumer group: how far it has read, and which consumer has yet to acknowledge what.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Id;

/// A consumer's name, shared with its deliveries.
pub(crate) type Name = Arc<[u8]>;

#[derive(Clone)]
pub(crate) struct Group {
    pub(crate) last_id: Id,
    pub(crate) entries_read: Option<i64>,
    /// The entries that await acknowledgement. Each is also among the pending IDs of its consumer,
    /// and of no other.
    pending: BTreeMap<Id, Delivery>,
    consumers: BTreeMap<Name, Consumer>,
}

#[derive(Clone)]
pub(crate) struct Delivery {
    pub(crate) consumer: Name,
    /// When the entry was last delivered. All times here are in Unix milliseconds.
    pub(crate) time: i64,
    pub(crate) count: u64,
}

#[derive(Clone)]
pub(crate) struct Consumer {
    /// When the consumer last tried to read or claim.
    pub(crate) seen: i64,
    /// When the consumer last got an entry.
    pub(crate) active: Option<i64>,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub(crate) fn pending(&self) -> &BTreeSet<Id> {
        &self.pending
    }
}

impl Group {
    pub(crate) fn new(last_id: Id, entries_read: Option<i64>) -> Self {
        Self { last_id, entries_read, pending: BTreeMap::new(), consumers: BTreeMap::new() }
    }

    pub(crate) fn pending(&self) -> &BTreeMap<Id, Delivery> {
        &self.pending
    }

    pub(crate) fn consumers(&self) -> &BTreeMap<Name, Consumer> {
        &self.consumers
    }

    pub(crate) fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// The shared name of a consumer, and whether it has had to be created.
    pub(crate) fn enrol(&mut self, name: &[u8], now: i64) -> (Name, bool) {
        if let Some((name, _)) = self.consumers.get_key_value(name) {
            return (name.clone(), false);
        }
        let (name, pending) = (Name::from(name), BTreeSet::new());
        self.consumers.insert(name.clone(), Consumer { seen: now, active: None, pending });
        (name, true)
    }

    /// Removes a consumer, and returns how many pending entries have gone with it.
    pub(crate) fn dismiss(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| drop(self.pending.remove(id)));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for an enrolled consumer, whoever had it before.
    pub(crate) fn deliver(&mut self, id: Id, consumer: &Name, time: i64, count: u64) {
        match self.pending.insert(id, Delivery { consumer: consumer.clone(), time, count }) {
            Some(earlier) if Arc::ptr_eq(&earlier.consumer, consumer) => return,
            Some(earlier) => self.release(id, &earlier),
            None => {}
        }
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.insert(id);
        }
    }

    /// Returns whether the entry was pending.
    pub(crate) fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).map(|delivery| self.release(id, &delivery)).is_some()
    }

    fn release(&mut self, id: Id, delivery: &Delivery) {
        if let Some(consumer) = self.consumers.get_mut(&delivery.consumer) {
            consumer.pending.remove(&id);
        }
    }

    /// Estimates the group's bytes: trees that grow at one end are about half full, and names are
    /// short.
    pub(super) fn memory(&self) -> usize {
        2 * (self.pending.len() * size_of::<(Id, Delivery, Id)>()
            + self.consumers.len() * size_of::<(Name, Consumer)>()
            + size_of::<Self>())
    }
}
