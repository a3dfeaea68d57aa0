//! The one place that learns of every change to a shard's keys.

use crate::base::hash::Key;
use crate::changes::effects::Removal;
use crate::changes::event::{Class, Event};
use crate::changes::observers::Observers;
use crate::changes::pubsub::Notifications;
use crate::changes::tracking::Tracking;
use crate::keyspace::database::Database;
use crate::memory::Unfreed;
use crate::types::value::Value;

/// Something that takes too long to free on a shard's core.
pub type Garbage = Box<dyn Send>;

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
    pub changes: u64,
    /// Values and databases that were left to another thread to free.
    pub freed_elsewhere: u64,
}

#[derive(Default)]
pub(crate) struct Journal {
    pub(crate) counters: Counters,
    pub(crate) garbage: Vec<Garbage>,
    /// Whether a value may be in the middle of its save, apart from those of a running walk.
    pub(crate) has_unfinished_saves: bool,
    pub(crate) observers: Observers,
    pub(crate) effects: crate::changes::effects::Effects,
    pub(crate) notifications: Notifications,
    pub(crate) tracking: Tracking,
    /// The place of the current change among those of its round, on any shard.
    pub(crate) order: u64,
    #[cfg(test)]
    pub(crate) events: Vec<(Vec<u8>, &'static str)>,
}

impl Journal {
    /// Whether anybody needs to hear of changes.
    #[inline(always)]
    pub(crate) fn is_followed(&self) -> bool {
        !self.observers.is_empty()
            | self.notifications.recording
            | self.effects.recording
            | self.tracking.is_active
    }

    #[inline(always)]
    pub(crate) fn changed(&mut self, database: usize, key: Key, event: Event) {
        #[cfg(test)]
        self.events.push((key.bytes.into(), event.name));
        self.counters.changes += 1;
        self.counters.expired += u64::from(event.class == Class::Expired);
        self.counters.evicted += u64::from(event.class == Class::Evicted);
        if self.is_followed() {
            self.tell_followers(database, key, event);
        }
    }

    #[inline(never)]
    fn tell_followers(&mut self, database: usize, key: Key, event: Event) {
        if self.effects.recording
            && [Event::EXPIRED, Event::EVICTED].iter().any(|e| e.class == event.class)
        {
            self.effects.removed.push(Removal { database, key: key.bytes.into(), fields: None });
        } else {
            self.effects.changed = true;
        }
        self.observers.changed(database, key, self.order);
        if self.tracking.is_active {
            self.tracking.changed(key, !event.is_spontaneous(), self.order);
        }
        self.mention(database, key, event);
    }

    /// Records that `count` fields of a hash have expired. Their `names` are for the log.
    pub(crate) fn fields_expired(
        &mut self,
        database: usize,
        key: Key,
        count: u64,
        names: Vec<Box<[u8]>>,
        were_last: bool,
    ) {
        // This is no change by the running command, which may not even be a write.
        let command_has_changed = self.effects.changed;
        self.counters.expired_fields += count;
        self.changed(database, key, Event::FIELDS_EXPIRED);
        if were_last {
            self.changed(database, key, Event::DEL);
        }
        self.effects.changed = command_has_changed;
        if self.effects.recording {
            let fields = (!were_last).then_some(names);
            self.effects.removed.push(Removal { database, key: key.bytes.into(), fields });
        }
    }

    /// Tells subscribers of an event without counting it as a change, as for a miss.
    #[inline(always)]
    pub(crate) fn mention(&mut self, database: usize, key: Key, event: Event) {
        if self.notifications.recording {
            self.notifications.record(database, key, event, self.order);
        }
    }

    /// Records that a flush or swap has replaced all the contents of a database.
    pub(crate) fn replaced(&mut self, database: usize, old: &Database, new: &Database) {
        self.counters.changes += old.table.len() as u64;
        let affected = |key: Key| old.table.find(key).or(new.table.find(key)).is_some();
        self.observers.replaced(database, affected);
        if let Some(forgotten) = self.tracking.flushed() {
            self.free_elsewhere(forgotten);
        }
    }

    #[inline]
    pub(crate) fn discard(&mut self, value: Value) {
        if value.is_costly_to_drop() {
            self.free_elsewhere(value);
        }
    }

    pub(crate) fn free_elsewhere(&mut self, garbage: impl Send + 'static) {
        self.counters.freed_elsewhere += 1;
        self.garbage.push(Box::new((garbage, Unfreed::new())));
    }
}
