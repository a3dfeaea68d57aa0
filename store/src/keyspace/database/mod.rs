//! One numbered database of one shard: a table of values, and their deadlines.

mod deadlines;
mod dump;
#[cfg(test)]
mod tests;
mod timed_hashes;
mod victims;

use deadlines::{Deadlines, FAR};

use crate::base::hash::Key;
use crate::table::{Entry, Place, Region, Table};
use crate::types::value::Value;

/// A pass over the index of deadlines is spread over at most this many ticks.
const TICKS_PER_PASS: usize = 10;
const MIN_REGIONS_PER_TICK: usize = 4096;
/// The regions that one step checks for expired keys. That takes about 50 µs, as does a step of
/// resizing.
const REGIONS_PER_STEP: usize = 16;
const SLOTS_PER_STEP: usize = 2048;

#[derive(Default)]
pub(crate) struct Database {
    pub(crate) table: Table<Value>,
    deadlines: Deadlines,
    pub(crate) timed_hashes: timed_hashes::TimedHashes,
    /// This database's share of a running snapshot.
    pub(crate) dump: Option<Box<dump::Dump>>,
    unfinished: dump::Unfinished,
    /// How many more regions expiry may look at in this tick.
    reach: usize,
    shuffles_seen: u8,
    /// The next region that eviction looks at.
    hand: Region,
    /// How many keys eviction has passed over since it last took one.
    spared: u32,
}

/// A key lives through the millisecond of its deadline.
#[inline(always)]
pub(crate) fn has_expired(value: &Value, now: i64) -> bool {
    value.0.deadline().wrapping_sub(1) < (now - 1) as u64
}

impl Database {
    pub(crate) fn keys_with_deadline(&self) -> usize {
        self.deadlines.count
    }

    pub(crate) fn sum_of_deadlines(&self) -> u128 {
        self.deadlines.sum
    }

    /// See [`crate::Store::overheads`].
    pub(crate) fn overheads(&self) -> [usize; 2] {
        let entries = self.table.len() * size_of::<Entry<Value>>();
        [self.table.size_of_slots() - entries, self.deadlines.index_size()]
    }

    pub(crate) fn deadline(&self, entry: &Entry<Value>) -> Option<i64> {
        self.deadlines.of(entry)
    }

    /// Makes `now` the origin of the times in the index of deadlines, and has all its regions
    /// checked.
    pub(crate) fn restart_deadlines(&mut self, now: i64) {
        self.deadlines.restart(now);
    }

    /// Records a change of `key`'s deadline in the totals and the index. Returns what its value has
    /// to store in place of `old`.
    #[inline]
    pub(crate) fn rebook(&mut self, key: Key, old: u64, new: Option<i64>, now: i64) -> u64 {
        unbook(&mut self.deadlines, key.bytes, old);
        let Some(new) = new else { return 0 };
        let stored = (new.max(1) as u64).min(FAR);
        self.deadlines.count += 1;
        self.deadlines.sum += u128::from(stored);
        if stored == FAR {
            self.deadlines.far.insert(key.bytes.into(), new);
        }
        // What the index says of the old deadline holds for a later one too.
        if !(1..=stored).contains(&old) {
            let position = self.table.position(key.hash.slot_bits());
            self.deadlines.note(position, stored as i64, self.table.len() + 1, now);
        }
        stored
    }

    /// Takes a key out. The value keeps no deadline.
    pub(crate) fn remove(&mut self, place: Place) -> Value {
        let mut entry = self.table.remove(place);
        if let Some(dump) = &mut self.dump {
            dump.save_removed(&mut entry, self.table.salt(), &self.deadlines);
        }
        let Entry { key, mut value } = entry;
        unbook(&mut self.deadlines, key.bytes(), value.0.deadline());
        self.timed_hashes.forget(&value);
        value.0.set_deadline(0);
        value
    }

    /// When [`Database::begin_tick`] is next worth calling.
    pub(crate) fn next_work(&self, now: i64) -> Option<i64> {
        let shuffled = self.deadlines.count > 0 && self.shuffles_seen != self.table.shuffles();
        if shuffled || self.table.is_untidy() {
            return Some(now);
        }
        self.deadlines.next_due().into_iter().chain(self.timed_hashes.next_due()).min()
    }

    pub(crate) fn begin_tick(&mut self, now: i64) {
        self.fit_timed_hashes();
        if self.deadlines.count == 0 {
            (self.deadlines, self.reach) = (Deadlines::default(), 0);
            return;
        }
        self.deadlines.fit(self.table.len(), now);
        if std::mem::replace(&mut self.shuffles_seen, self.table.shuffles()) != self.shuffles_seen {
            self.deadlines.suspect_all();
        }
        let regions = self.deadlines.region_count();
        self.reach = (regions / TICKS_PER_PASS).max(MIN_REGIONS_PER_TICK).min(regions);
    }

    /// Does a short step of the tick's resizing and expiry. Returns whether more remains.
    pub(crate) fn step(&mut self, now: i64, mut expired: impl FnMut(Entry<Value>)) -> bool {
        if self.table.tidy(SLOTS_PER_STEP) {
            return true;
        }
        let mut found_any = false;
        for _ in 0..REGIONS_PER_STEP {
            let Some(region) = self.deadlines.take_due(now, &mut self.reach) else {
                return found_any;
            };
            let (deadlines, mut earliest) = (&mut self.deadlines, u64::MAX);
            let condemn = |entry: &Entry<Value>| {
                let gone = has_expired(&entry.value, now);
                if !gone && entry.value.0.deadline() != 0 {
                    earliest = earliest.min(entry.value.0.deadline());
                }
                gone
            };
            let salt = self.table.salt();
            self.table.extract_region(region, condemn, |mut entry| {
                if let Some(dump) = &mut self.dump {
                    dump.save_removed(&mut entry, salt, deadlines);
                }
                unbook(deadlines, entry.key.bytes(), entry.value.0.deadline());
                self.timed_hashes.forget(&entry.value);
                found_any = true;
                expired(entry);
            });
            if earliest != u64::MAX {
                deadlines.raise(region.index as usize, deadlines.urgency(earliest as i64));
            }
        }
        true
    }
}

#[inline]
fn unbook(deadlines: &mut Deadlines, key: &[u8], stored: u64) {
    if stored != 0 {
        deadlines.count -= 1;
        deadlines.sum -= u128::from(stored);
        if stored == FAR {
            deadlines.far.remove(key);
        }
    }
}
