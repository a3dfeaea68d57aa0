//! One shard's data.

use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::changes::journal::{Counters, Garbage, Journal};
use crate::changes::observers::ObservedKeys;
use crate::changes::pubsub::{NotifyFlags, PubSub};
use crate::keyspace::database::Database;
use crate::keyspace::eviction::{Policy, Warming};
use crate::keyspace::hot_keys::HotKeys;
use crate::keyspace::{Slot, Sweep, field_expiry};
use crate::rdb::Dialect;
use crate::types::tuning::Tuning;

/// A flushed database with fewer keys is freed on the spot.
const COSTLY_KEYS: usize = 256;

pub struct Store {
    pub(crate) databases: Box<[Database]>,
    pub(crate) journal: Journal,
    /// Databases that were flushed before the running snapshot had saved them. None if no snapshot
    /// is running.
    pub(crate) flushed: Option<Vec<Database>>,
    pub pubsub: PubSub,
    pub(crate) random: fastrand::Rng,
    pub(crate) policy: Policy,
    pub(crate) warming: Warming,
    /// Only under an LFU policy.
    pub(crate) hot_keys: Option<Box<HotKeys>>,
    /// The longest string that a command may build.
    pub max_string_len: usize,
    pub tuning: Tuning,
    /// The form in which `DUMP` gives a hash with deadlines.
    pub dialect: Dialect,
    /// The real time in Unix milliseconds, if commands are running well after their round's time;
    /// otherwise 0. See [`crate::Keyspace::lifetime_start`].
    pub late_clock: i64,
    /// The database that background work has reached in this tick.
    upkeep: usize,
    pub suspended: Suspended,
}

/// The background work that `DEBUG` has turned off.
#[derive(Clone, Copy, Default)]
pub struct Suspended {
    pub expiry: bool,
    pub all: bool,
}

#[derive(Clone, Copy, Default)]
pub struct DatabaseSize {
    pub keys: usize,
    pub keys_with_deadline: usize,
    /// In Unix milliseconds.
    pub sum_of_deadlines: u128,
    /// The hashes in which some field has a deadline.
    pub timed_hashes: usize,
}

impl Store {
    pub fn new(databases: usize) -> Self {
        Self {
            databases: (0..databases).map(|_| Database::default()).collect(),
            journal: Journal::default(),
            flushed: None,
            pubsub: PubSub::default(),
            random: fastrand::Rng::new(),
            policy: Policy::default(),
            warming: Warming::default(),
            hot_keys: None,
            max_string_len: 512 << 20,
            tuning: Tuning::DEFAULT,
            dialect: Dialect::default(),
            late_clock: 0,
            upkeep: databases,
            suspended: Suspended::default(),
        }
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.journal.counters
    }

    pub fn sizes(&self) -> impl Iterator<Item = DatabaseSize> {
        self.databases.iter().map(|database| DatabaseSize {
            keys: database.table.len(),
            keys_with_deadline: database.keys_with_deadline(),
            sum_of_deadlines: database.sum_of_deadlines(),
            timed_hashes: database.timed_hashes.count(),
        })
    }

    /// For each database, the bytes that are no key or value: in its table, and for its deadlines.
    pub fn overheads(&self) -> impl Iterator<Item = [usize; 2]> {
        self.databases.iter().map(Database::overheads)
    }

    pub fn observed_keys(&self) -> ObservedKeys {
        self.journal.observers.count()
    }

    pub fn set_notify_flags(&mut self, flags: NotifyFlags) {
        self.journal.notifications.flags = flags;
    }

    /// Starts or stops keeping keyspace events for [`crate::Keyspace::publish_notifications`].
    #[inline]
    pub fn record_notifications(&mut self, record: bool) {
        self.journal.notifications.recording = record;
    }

    /// Runs `work`, which expires or evicts keys, and orders its events just before those of op
    /// number `op` in the round. Between rounds `op` is 0. `notifies` says whether anybody listens
    /// to the events.
    pub fn before_op<T>(
        &mut self,
        op: u32,
        notifies: bool,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let was_recording = std::mem::replace(&mut self.journal.notifications.recording, notifies);
        self.journal.order = u64::from(op) << 32;
        let result = work(self);
        self.journal.notifications.recording = was_recording;
        result
    }

    pub fn is_recording_notifications(&self) -> bool {
        self.journal.notifications.recording
    }

    /// Leaves the events so far for another round to publish. Returns whether there are any.
    pub fn leave_notifications(&mut self) -> bool {
        self.journal.notifications.leave_behind();
        self.has_notifications()
    }

    pub fn has_notifications(&self) -> bool {
        self.journal.notifications.has_pending()
    }

    /// Takes one value or database that is too costly to free here, for another thread to drop.
    #[inline]
    pub fn take_garbage(&mut self) -> Option<Garbage> {
        self.journal.garbage.pop()
    }

    /// The Unix millisecond from which [`Store::begin_tick`] will find background work.
    pub fn next_work(&self, now: i64) -> Option<i64> {
        self.databases.iter().filter_map(|database| database.next_work(now)).min()
    }

    /// Plans a tenth of a second's background work: expiring keys and fields, and finishing resizes.
    pub fn begin_tick(&mut self, now: i64) {
        self.databases.iter_mut().for_each(|database| database.begin_tick(now));
        if self.upkeep == self.databases.len() {
            self.upkeep = 0;
        } else {
            // Behind schedule: one busy database must not starve the others.
            self.upkeep = (self.upkeep + 1) % self.databases.len();
        }
    }

    /// Does some tens of microseconds of the planned work. Returns whether more remains.
    pub fn step(&mut self, now: i64) -> bool {
        if self.suspended.all {
            return false;
        }
        // Nothing has expired at time 1.
        let now = if self.suspended.expiry { 1 } else { now };
        while let Some(database) = self.databases.get_mut(self.upkeep) {
            let more = database.step(now, |entry| {
                self.journal.changed(self.upkeep, Key::new(entry.key.bytes()), Event::EXPIRED);
                self.journal.discard(entry.value);
            });
            if more | field_expiry::step(database, &mut self.journal, self.upkeep, now) {
                return true;
            }
            self.upkeep += 1;
        }
        false
    }

    pub fn flush_all(&mut self) {
        (0..self.databases.len()).for_each(|index| self.flush(index));
    }

    pub(crate) fn flush(&mut self, index: usize) {
        let old = std::mem::take(&mut self.databases[index]);
        self.journal.replaced(index, &old, &self.databases[index]);
        if let Some(flushed) = self.flushed.as_mut().filter(|_| old.dump.is_some()) {
            flushed.push(old);
        } else if old.table.len() > COSTLY_KEYS
            || old.table.iter().any(|entry| entry.value.is_costly_to_drop())
        {
            self.journal.free_elsewhere(old);
        }
    }

    pub(crate) fn swap(&mut self, first: usize, second: usize, now: i64) {
        // A key that has expired must not arrive, or its removal would break a watch later.
        for (from, to) in [(first, second), (second, first)] {
            for key in self.journal.observers.keys(to) {
                Slot::open(self, from, Key::new(&key), now).swept(Sweep::Step);
            }
        }
        self.databases.swap(first, second);
        let [one, other] = [first, second].map(|index| &self.databases[index]);
        if first != second {
            self.journal.replaced(first, other, one);
            self.journal.replaced(second, one, other);
        }
    }
}
