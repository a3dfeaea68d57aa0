//! `WATCH`: one flag that the shards of all the watched keys share with the client's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::base::hash::Key;
use crate::keyspace::{Keyspace, Store, Sweep};

/// Whether any of a client's watched keys has changed. The flag is read only with the stores of all
/// those keys at hand, which orders the read after their writes.
#[derive(Default)]
pub struct Watch {
    broken: AtomicBool,
}

impl Watch {
    /// Marks the watch as broken. Call it also when a client stops watching, so that a `WATCH`
    /// still on its way to a shard registers nothing.
    pub fn break_off(&self) {
        self.broken.store(true, Relaxed);
    }

    pub fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }
}

impl Keyspace<'_> {
    /// Registers `watch`, so that any change to the key breaks it.
    pub fn watch(&mut self, key: Key, watch: &Arc<Watch>) {
        // A key or field that has expired already must not count as changing when it is removed.
        self.slot(key).swept(Sweep::Step);
        if !watch.is_broken() {
            let database = self.database;
            self.store_of(key).journal.observers.add(database, key).watches.push(watch.clone());
        }
    }

    /// Breaks the watch if the key or one of its fields has expired, and stops watching the key.
    pub fn settle_watch(&mut self, database: usize, key: Key, watch: &Arc<Watch>) {
        self.slot_in(database, key).swept(Sweep::Step);
        self.store_of(key).unwatch(database, key, watch);
    }
}

impl Store {
    pub fn unwatch(&mut self, database: usize, key: Key, watch: &Arc<Watch>) {
        self.journal.observers.remove(database, key, |interest| {
            interest.watches.retain(|other| !Arc::ptr_eq(other, watch));
        });
    }
}

#[test]
fn swapping_an_expired_key_in_breaks_no_watch() {
    for (elapsed, broken) in [(5, true), (50, false)] {
        let mut shards = crate::commands::harness::Shards::new(1);
        shards.run("set key value PX 10");
        let watch = Arc::<Watch>::default();
        let observers = &mut shards.stores().next().unwrap().journal.observers;
        observers.add(1, Key::new(b"key")).watches.push(watch.clone());
        shards.now += elapsed;
        shards.run("swapdb 0 1");
        let now = shards.now;
        crate::keyspace::Slot::open(shards.stores().next().unwrap(), 1, Key::new(b"key"), now);
        assert_eq!(watch.is_broken(), broken);
    }
}
