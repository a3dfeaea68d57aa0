//! Giving up keys when memory is short. The server decides when.

use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Store;
use crate::keyspace::hot_keys::HotKeys;
use crate::table::{Entry, MAX_HEAT};
use crate::types::value::Value;

/// The table regions that one step of eviction visits, which takes some tens of microseconds.
const REGIONS_PER_STEP: usize = 16;
const SIZE_SAMPLES: usize = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    NoEviction,
    AllKeys(Victims),
    /// Only keys with a deadline.
    Volatile(Victims),
}

impl Policy {
    pub(crate) fn victims(self) -> Option<Victims> {
        match self {
            Self::NoEviction => None,
            Self::AllKeys(victims) | Self::Volatile(victims) => Some(victims),
        }
    }
}

/// How a key has been used, as `RESTORE` tells it.
#[derive(Clone, Copy)]
pub(crate) enum History {
    IdleSeconds(u64),
    Frequency(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victims {
    LeastRecent,
    LeastFrequent,
    Random,
    /// Those that are nearest to their deadlines. Only for [`Policy::Volatile`].
    Soonest,
}

/// The heat that a key starts with, and that it gains by each use. Heat runs from 0 to 7, and
/// eviction takes the coldest keys.
#[derive(Clone, Copy, Default)]
pub(crate) struct Warming {
    pub(crate) new: u8,
    pub(crate) used: u8,
}

impl Store {
    pub fn set_policy(&mut self, policy: Policy) {
        self.policy = policy;
        self.warming = match policy.victims() {
            Some(Victims::LeastRecent) => Warming { new: 1, used: 7 },
            Some(Victims::LeastFrequent) => Warming { new: 0, used: 4 },
            Some(Victims::Random | Victims::Soonest) | None => Warming::default(),
        };
        let hot_keys = self.hot_keys.take();
        if policy.victims() == Some(Victims::LeastFrequent) {
            self.hot_keys = hot_keys.or_else(|| Some(HotKeys::new(self.random.fork())));
        }
    }

    /// How much an existing key is used, from 0 to 255: its heat, and beyond that its count among the
    /// hot keys. None unless the policy is LFU.
    pub(crate) fn frequency(&self, index: usize, key: Key, now: i64) -> Option<u8> {
        let (hot_keys, table) = (self.hot_keys.as_ref()?, &self.databases[index].table);
        let heat = table.heat(table.find(key)?);
        // A key that is not fully warm is a new one under an old name, or is no longer used.
        Some(if heat < MAX_HEAT { heat } else { hot_keys.count(index, key, now).max(heat) })
    }

    /// Gives a key the past that it had on another server, if the policy goes by that measure.
    pub(crate) fn set_history(&mut self, index: usize, key: Key, history: History, now: i64) {
        let table = &mut self.databases[index].table;
        let Some(place) = table.find(key) else { return };
        match (history, &mut self.hot_keys) {
            (History::Frequency(count), Some(hot_keys)) => {
                table.set_heat(place, count);
                hot_keys.set_count(index, key, count, now);
            }
            (History::IdleSeconds(seconds), _)
                if self.policy.victims() == Some(Victims::LeastRecent) =>
            {
                // One degree less for each factor of eight.
                table.set_heat(place, MAX_HEAT.saturating_sub((seconds.max(1).ilog2() / 3) as u8));
            }
            _ => {}
        }
    }

    #[inline]
    pub fn evictable_keys(&self) -> usize {
        if self.policy == Policy::NoEviction {
            return 0;
        }
        self.databases.iter().map(|database| database.evictable_keys(self.policy)).sum()
    }

    /// Does a short step towards freeing `wanted` bytes. Returns about how many the evicted keys
    /// took, which may be none yet, or `None` if the policy leaves nothing to evict.
    pub fn evict(&mut self, wanted: usize) -> Option<usize> {
        let mut rank = self.random.choice(0..self.evictable_keys())?;
        let index = self.databases.iter().position(|database| {
            let keys = database.evictable_keys(self.policy);
            rank.checked_sub(keys).map(|rest| rank = rest).is_none()
        })?;
        Some(self.evict_from(index, wanted))
    }

    fn evict_from(&mut self, index: usize, wanted: usize) -> usize {
        let (database, mut freed) = (&mut self.databases[index], 0);
        // A small table is passed over once at most, so that its keys cool no faster than others.
        for _ in 0..REGIONS_PER_STEP.min(1 << database.table.first_region().bits) {
            database.evict(self.policy, &mut self.random, |Entry { key, value }| {
                freed += Entry::<Value>::SLOT_SIZE + key.heap_size() + value.memory(SIZE_SAMPLES);
                self.journal.changed(index, Key::new(key.bytes()), Event::EVICTED);
                self.journal.discard(value);
            });
            if freed >= wanted {
                break;
            }
        }
        database.tighten();
        freed
    }

    /// Keeps a table that is about to grow from taking more than `room` bytes: it grows by less, or
    /// loses keys instead. Returns whether it did a step of that.
    pub fn restrain_growth(&mut self, room: usize) -> bool {
        let crowded = self.databases.iter().enumerate().find_map(|(index, database)| {
            Some((index, database.table.crowded_size().filter(|size| size / 4 > room)?))
        });
        let Some((index, size)) = crowded else { return false };
        let (database, least) = (&mut self.databases[index], size / 16);
        if room < least && database.evictable_keys(self.policy) > database.table.len() / 16 {
            self.evict_from(index, usize::MAX);
        } else {
            database.table.grow_by(room.max(least));
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::Victims::*;
    use super::*;

    const NOW: i64 = 1_000_000;

    fn slot<'a>(store: &'a mut Store, name: &'a [u8; 8]) -> crate::keyspace::Slot<'a> {
        crate::keyspace::Slot::open(store, 0, Key::new(name), NOW)
    }

    fn fill(store: &mut Store, keys: std::ops::Range<i64>, deadline: fn(i64) -> Option<i64>) {
        for key in keys {
            let name = key.to_le_bytes();
            slot(store, &name).set_string(&[key as u8; 40], deadline(key), Event::string("set"));
        }
    }

    /// Uses the keys, and counts those that hold what `fill` stored.
    fn survivors(store: &mut Store, keys: impl Iterator<Item = i64>) -> usize {
        keys.filter(|&key| {
            let name = key.to_le_bytes();
            let value = slot(store, &name).into_value();
            value.is_some_and(|value| value.text().is_ok_and(|text| *text == [key as u8; 40]))
        })
        .count()
    }

    fn store_with(policy: Policy) -> Store {
        let mut store = Store::new(2);
        store.set_policy(policy);
        store
    }

    fn evict_down_to(store: &mut Store, keys: usize) {
        while store.evictable_keys() > keys {
            store.evict(1).unwrap();
        }
    }

    #[test]
    fn used_keys_outlast_a_scan_and_the_resizes_that_it_causes() {
        for victims in [LeastRecent, LeastFrequent] {
            let mut store = store_with(Policy::AllKeys(victims));
            fill(&mut store, 0..500, |_| None);
            survivors(&mut store, (0..500).chain(0..500));
            fill(&mut store, 500..20_000, |_| None);
            evict_down_to(&mut store, 1000);
            assert_eq!(survivors(&mut store, 0..500), 500);
        }
    }

    #[test]
    fn volatile_policies_take_every_key_with_a_deadline_and_no_other() {
        for victims in [LeastRecent, LeastFrequent, Random, Soonest] {
            let mut store = store_with(Policy::Volatile(victims));
            fill(&mut store, 0..5000, |key| (key % 50 == 0).then_some(2 * NOW + key));
            evict_down_to(&mut store, 0);
            assert_eq!((store.evict(1), store.counters().evicted), (None, 100));
            assert_eq!(survivors(&mut store, (0..5000).filter(|key| key % 50 != 0)), 4900);
        }
    }

    #[test]
    fn the_nearest_deadlines_go_first() {
        let mut store = store_with(Policy::Volatile(Soonest));
        fill(&mut store, 0..5000, |key| Some(2 * NOW + 1000 * key));
        evict_down_to(&mut store, 2500);
        assert_eq!(survivors(&mut store, 0..1000), 0);
        assert_eq!(survivors(&mut store, 4000..5000), 1000);
    }

    #[test]
    fn a_table_without_room_loses_keys_instead_of_growing() {
        let mut store = store_with(Policy::AllKeys(LeastRecent));
        fill(&mut store, 0..5000, |_| None);
        let homes = store.databases[0].table.homes();
        for key in 5000..20_000 {
            fill(&mut store, key..key + 1, |_| None);
            while store.restrain_growth(0) {}
        }
        assert_eq!(store.databases[0].table.homes(), homes);
        assert!(store.evictable_keys() > homes * 7 / 10);
    }

    #[test]
    fn defragmentation_changes_no_key() {
        let mut store = store_with(Policy::NoEviction);
        fill(&mut store, 0..5000, |key| (key % 2 == 0).then_some(2 * NOW));
        let mut pass = crate::Defrag::default();
        while store.defrag(&mut pass) {}
        assert_eq!(survivors(&mut store, 0..5000), 5000);
        assert_eq!(slot(&mut store, &[0; 8]).deadline(), Some(2 * NOW));
    }
}
