//! Who cares about a key: transactions that watch it, and blocked commands that wait for it.

mod positions;
mod waiter;
mod watch;

use std::collections::VecDeque;
use std::sync::Arc;

pub use waiter::{Served, Waiter, WaiterAddress};
pub use watch::Watch;

use crate::base::hash::Key;
use crate::table::Table;

#[derive(Default)]
struct Interest {
    watches: Vec<Arc<Watch>>,
    /// The commands that are blocked on the key, oldest first.
    waiters: VecDeque<Arc<Waiter>>,
    /// Whether an `XREADGROUP` has waited here. No other waiter needs to hear that the key has
    /// gone.
    has_had_consumers: bool,
    is_ready: bool,
}

/// A key with waiters that has changed.
pub(crate) struct Ready {
    /// The place of the change among those of its round, on any shard.
    pub(crate) order: u64,
    pub(crate) database: usize,
    pub(crate) key: Box<[u8]>,
}

/// How many keys are observed in each way.
#[derive(Clone, Copy, Default)]
pub struct ObservedKeys {
    pub watched: usize,
    pub awaited: usize,
    /// Those that an `XREADGROUP` waits for, which fails if the key goes.
    pub awaited_by_consumers: usize,
}

#[derive(Default)]
pub(crate) struct Observers {
    /// The observed keys of each database. A flush or swap leaves them under the same number.
    interests: Vec<Table<Interest>>,
    keys: usize,
    pub(crate) ready: VecDeque<Ready>,
}

impl Observers {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.keys == 0
    }

    fn interest(&mut self, database: usize, key: Key) -> Option<&mut Interest> {
        let table = self.interests.get_mut(database)?;
        table.find(key).map(|place| table.value_mut(place))
    }

    fn add(&mut self, database: usize, key: Key) -> &mut Interest {
        if self.interests.len() <= database {
            self.interests.resize_with(database + 1, Table::default);
        }
        let table = &mut self.interests[database];
        let place = table.find(key).unwrap_or_else(|| {
            self.keys += 1;
            table.insert(key, Interest::default())
        });
        table.value_mut(place)
    }

    fn remove(&mut self, database: usize, key: Key, remove: impl FnOnce(&mut Interest)) {
        let Some(table) = self.interests.get_mut(database) else { return };
        let Some(place) = table.find(key) else { return };
        let interest = table.value_mut(place);
        remove(interest);
        if interest.watches.is_empty() && interest.waiters.is_empty() {
            table.remove(place);
            self.keys -= 1;
        }
    }

    pub(crate) fn changed(&mut self, database: usize, key: Key, order: u64) {
        let Some(interest) = self.interest(database, key) else { return };
        // A watch breaks only once, so later changes need not visit it.
        interest.watches.drain(..).for_each(|watch| watch.break_off());
        if !interest.waiters.is_empty() && !interest.is_ready {
            self.wake(database, key, order);
        }
    }

    /// Queues the key to be offered to its waiters, without breaking any watch.
    pub(crate) fn wake(&mut self, database: usize, key: Key, order: u64) {
        let Some(interest) = self.interest(database, key) else { return };
        if !interest.waiters.is_empty() && !std::mem::replace(&mut interest.is_ready, true) {
            self.ready.push_back(Ready { order, database, key: key.bytes.into() });
        }
    }

    /// The keys of a database that are watched or waited for.
    pub(crate) fn keys(&self, database: usize) -> Vec<Vec<u8>> {
        let observed = self.interests.get(database).into_iter().flat_map(Table::iter);
        observed.map(|entry| entry.key.bytes().into()).collect()
    }

    /// For a flush or swap: treats every observed key for which `exists` holds as changed.
    pub(crate) fn replaced(&mut self, database: usize, exists: impl Fn(Key) -> bool) {
        for key in self.keys(database).into_iter().filter(|key| exists(Key::new(key))) {
            // Redis leaves the order open. By hash, it does not depend on the number of shards.
            let key = Key::new(&key);
            self.changed(database, key, key.hash.slot_bits() >> 8);
        }
        self.ready.make_contiguous().sort_by_key(|ready| ready.order);
    }

    pub(crate) fn count(&self) -> ObservedKeys {
        let mut keys = ObservedKeys::default();
        for entry in self.interests.iter().flat_map(Table::iter) {
            let Interest { watches, waiters, has_had_consumers, .. } = &entry.value;
            keys.watched += watches.len().min(1);
            keys.awaited += waiters.len().min(1);
            keys.awaited_by_consumers +=
                usize::from(*has_had_consumers && waiters.iter().any(|it| it.is_consumer()));
        }
        keys
    }
}
