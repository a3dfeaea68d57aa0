//! A copy of a key on its way to another server. The key stays here, and may change, until the copy
//! has arrived.

use std::sync::Arc;

use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::changes::observers::Watch;
use crate::keyspace::{Keyspace, Sweep};
use crate::rdb;
use crate::types::value::Kind;

pub struct Parcel {
    pub key: Box<[u8]>,
    /// As `DUMP` gives it.
    pub payload: Vec<u8>,
    /// In milliseconds, or 0 without a deadline.
    pub time_to_live: i64,
    watch: Arc<Watch>,
}

impl Keyspace<'_> {
    /// Copies the key, if it exists. If it `watches`, a call of [`Keyspace::settle`] must follow.
    pub fn pack(&mut self, name: &[u8], watches: bool) -> Option<Parcel> {
        let (key, now, watch) = (Key::new(name), self.now, Arc::default());
        let dialect = self.own_store().dialect;
        let slot = self.slot(key).swept(Sweep::All).counted();
        let payload = rdb::dump_in(dialect, slot.value()?);
        let time_to_live = slot.deadline().map_or(0, |deadline| (deadline - now).max(1));
        if watches {
            self.watch(key, &watch);
        }
        Some(Parcel { key: name.into(), payload, time_to_live, watch })
    }

    /// Stops watching the key. If the copy `has_arrived` and is still true, it removes the key and
    /// returns true.
    pub fn settle(&mut self, parcel: &Parcel, has_arrived: bool) -> bool {
        let key = Key::new(&parcel.key);
        self.settle_watch(self.database, key, &parcel.watch);
        if !has_arrived || parcel.watch.is_broken() {
            return false;
        }
        let mut slot = self.slot(key);
        // A change to a stream's groups breaks no watch.
        let is_true = slot.value().is_some_and(|value| {
            value.kind() != Kind::Stream || rdb::dump(value) == parcel.payload
        });
        if is_true {
            slot.delete(Event::DEL);
            self.log_effect(&[b"DEL", key.bytes]);
        }
        is_true
    }
}
