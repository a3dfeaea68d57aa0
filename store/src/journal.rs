//! The one place that learns of every change to a shard's keys.

use crate::event::{Class, Event};
use crate::hash::Key;
use crate::value::Value;

/// Something that takes too long to free on a shard's core.
pub type Garbage = Box<dyn Send>;

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub changes: u64,
}

#[derive(Default)]
pub(crate) struct Journal {
    pub(crate) counters: Counters,
    pub(crate) garbage: Vec<Garbage>,
    #[cfg(test)]
    pub(crate) events: Vec<(Vec<u8>, &'static str)>,
}

impl Journal {
    #[inline]
    pub(crate) fn changed(&mut self, _database: usize, _key: Key, event: Event) {
        #[cfg(test)]
        self.events.push((_key.bytes.into(), event.name));
        self.counters.changes += 1;
        self.counters.expired += u64::from(event.class == Class::Expired);
    }

    /// All `keys` keys of a database have gone, or have been swapped for others.
    pub(crate) fn replaced(&mut self, _database: usize, keys: usize) {
        self.counters.changes += keys as u64;
    }

    #[inline]
    pub(crate) fn discard(&mut self, value: Value) {
        if value.is_costly_to_drop() {
            self.garbage.push(Box::new(value));
        }
    }
}
