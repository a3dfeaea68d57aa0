//! The keys that tracking clients have read, each with its readers.

use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

use super::Tracker;
use super::number_set::NumberSet;
use crate::base::hash::Key;
use crate::table::Table;

/// The names may take this many bytes for each key that the limit allows, so that long ones cannot
/// use up memory.
const BYTES_PER_KEY: usize = 1024;
/// However low the limit is, they may take this many.
const MIN_BYTES: usize = 1 << 20;

/// Gives each reader of a store's keys a small number, so that a key needs one bit for it.
#[derive(Default)]
struct Roster {
    /// Each with the count of its keys. At 0 its number is free again.
    readers: Slab<(Arc<Tracker>, usize)>,
    by_client: BTreeMap<u64, u32>,
    /// The sum of those counts.
    items: usize,
}

impl Roster {
    fn number_of(&mut self, tracker: &Arc<Tracker>) -> u32 {
        let enrol = || self.readers.insert((tracker.clone(), 0)) as u32;
        *self.by_client.entry(tracker.home.client).or_insert_with(enrol)
    }

    fn tracker(&self, number: u32) -> &Arc<Tracker> {
        &self.readers[number as usize].0
    }

    fn add_key(&mut self, number: u32) {
        self.readers[number as usize].1 += 1;
        self.items += 1;
    }

    fn remove_key(&mut self, number: u32) {
        let keys = &mut self.readers[number as usize].1;
        (*keys, self.items) = (*keys - 1, self.items - 1);
        if *keys == 0 {
            self.by_client.remove(&self.readers.remove(number as usize).0.home.client);
        }
    }
}

#[derive(Default)]
pub(super) struct ReadKeys {
    table: Table<NumberSet>,
    roster: Roster,
    /// The most keys.
    pub(super) limit: Option<usize>,
    name_bytes: usize,
}

impl ReadKeys {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn items(&self) -> usize {
        self.roster.items
    }

    pub(super) fn remember(&mut self, key: Key, tracker: &Arc<Tracker>) {
        let number = self.roster.number_of(tracker);
        let Some(place) = self.table.find(key) else {
            self.table.insert(key, NumberSet::of(number));
            self.name_bytes += key.bytes.len();
            return self.roster.add_key(number);
        };
        let readers = self.table.value_mut(place);
        if readers.insert(number) {
            self.roster.add_key(number);
        }
        // A key that never changes must not collect readers that have gone.
        if readers.has_doubled() {
            readers.retain(|number| {
                let is_there = self.roster.tracker(number).recipient().is_some();
                if !is_there {
                    self.roster.remove_key(number);
                }
                is_there
            });
        }
    }

    /// Removes the key, and calls `tell` with each of its readers.
    pub(super) fn forget(&mut self, key: Key, mut tell: impl FnMut(Arc<Tracker>)) {
        let Some(place) = self.table.find(key) else { return };
        self.name_bytes -= key.bytes.len();
        self.table.remove(place).value.retain(|number| {
            tell(self.roster.tracker(number).clone());
            self.roster.remove_key(number);
            false
        });
    }

    /// A key drawn at random, if there are too many.
    #[inline]
    pub(super) fn surplus(&self, random: &mut fastrand::Rng) -> Option<Arc<[u8]>> {
        let limit = self.limit?;
        let max_bytes = limit.saturating_mul(BYTES_PER_KEY).max(MIN_BYTES);
        if self.len() <= limit && self.name_bytes <= max_bytes {
            return None;
        }
        Some(self.table.entry(self.table.random(random)?).key.bytes().into())
    }

    pub(super) fn take_all(&mut self) -> Option<Self> {
        let empty = || Self { limit: self.limit, ..Self::default() };
        (self.len() > 0).then(empty).map(|empty| std::mem::replace(self, empty))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changes::tracking::Recipient;

    fn tracker(client: u64) -> Arc<Tracker> {
        let tracker = Tracker::new(Recipient { client, shard: 0 }, 0);
        tracker.set_recipient(Some(tracker.home));
        Arc::new(tracker)
    }

    #[test]
    fn a_key_that_never_changes_does_not_keep_the_readers_that_have_gone() {
        let (mut keys, key) = (ReadKeys::default(), Key::new(b"constant"));
        keys.remember(key, &tracker(1));
        for client in 2..10_000 {
            let passing = tracker(client);
            keys.remember(key, &passing);
            passing.set_recipient(None);
            assert!(keys.items() <= 256);
        }
        let mut told = Vec::new();
        keys.forget(key, |tracker| told.extend(tracker.recipient().map(|it| it.client)));
        assert_eq!((told, keys.items(), keys.name_bytes), (vec![1], 0, 0));
    }

    #[test]
    fn long_names_count_against_the_limit() {
        let mut keys = ReadKeys { limit: Some(100), ..ReadKeys::default() };
        let random = &mut fastrand::Rng::with_seed(1);
        keys.remember(Key::new(&vec![b'a'; MIN_BYTES]), &tracker(1));
        assert!(keys.surplus(random).is_none());
        keys.remember(Key::new(b"b"), &tracker(1));
        assert!(keys.surplus(random).is_some());
    }
}
