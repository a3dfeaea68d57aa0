//! The keys that tracking clients have read, each with its readers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Tracker;
use crate::base::hash::Key;
use crate::table::Table;

/// The names may take this many bytes for each key that the limit allows, so that long ones cannot
/// use up memory.
const BYTES_PER_KEY: usize = 1024;
/// However low the limit is, they may take this many.
const MIN_BYTES: usize = 1 << 20;
/// From this many readers on, a key drops those that have gone whenever it has twice as many.
const MANY_READERS: usize = 16;

enum Readers {
    One(Arc<Tracker>),
    Several(Box<Several>),
}

struct Several {
    by_client: BTreeMap<u64, Arc<Tracker>>,
    /// The number at which those that have gone are dropped.
    next_purge: usize,
}

impl Readers {
    fn len(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Several(several) => several.by_client.len(),
        }
    }

    fn add(&mut self, tracker: &Arc<Tracker>) {
        match self {
            Self::One(only) if Arc::ptr_eq(only, tracker) => {}
            Self::One(only) => {
                let by_client = [&*only, tracker].map(|it| (it.home.client, it.clone())).into();
                *self = Self::Several(Box::new(Several { by_client, next_purge: MANY_READERS }));
            }
            Self::Several(several) => {
                several.by_client.entry(tracker.home.client).or_insert_with(|| tracker.clone());
                if several.by_client.len() >= several.next_purge {
                    several.by_client.retain(|_, reader| reader.recipient().is_some());
                    several.next_purge = MANY_READERS.max(2 * several.by_client.len());
                }
            }
        }
    }
}

#[derive(Default)]
pub(super) struct ReadKeys {
    table: Table<Readers>,
    /// The most keys.
    pub(super) limit: Option<usize>,
    items: usize,
    name_bytes: usize,
}

impl ReadKeys {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn items(&self) -> usize {
        self.items
    }

    pub(super) fn remember(&mut self, key: Key, tracker: &Arc<Tracker>) {
        let Some(place) = self.table.find(key) else {
            self.table.insert(key, Readers::One(tracker.clone()));
            self.items += 1;
            self.name_bytes += key.bytes.len();
            return;
        };
        let readers = self.table.value_mut(place);
        self.items -= readers.len();
        readers.add(tracker);
        self.items += readers.len();
    }

    /// Removes the key, and calls `tell` with each of its readers.
    pub(super) fn forget(&mut self, key: Key, mut tell: impl FnMut(Arc<Tracker>)) {
        let Some(place) = self.table.find(key) else { return };
        let readers = self.table.remove(place).value;
        self.items -= readers.len();
        self.name_bytes -= key.bytes.len();
        match readers {
            Readers::One(only) => tell(only),
            Readers::Several(several) => several.by_client.into_values().for_each(tell),
        }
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
            assert!(keys.items() < MANY_READERS);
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
