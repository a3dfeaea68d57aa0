//! What a handler sees of the data: the stores at hand, as one keyspace at one instant. A store is
//! *at hand* if it is the running shard's own, or has been lent to that shard.

use crate::base::error::Result;
use crate::base::hash::{Key, KeyHash};
use crate::changes::event::Event;
use crate::keyspace::database::{Database, has_expired};
use crate::keyspace::slot::Lookup;
use crate::keyspace::{Slot, Store};
use crate::types::shared_string::{SharedBuffer, SharedString};
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Value};

const ROUTED: &str = "a command runs where the shards of its declared keys are at hand";

pub struct Keyspace<'a> {
    /// The stores at hand, indexed by shard.
    stores: &'a mut [Option<Box<Store>>],
    /// The running shard or, while a command visits each shard in turn, the one being visited. Its
    /// store is at hand.
    pub(crate) shard: usize,
    /// The selected database.
    pub database: usize,
    pub in_script: bool,
    /// Whether writes are paused, so that reads leave expired keys in place. No write may run then:
    /// replayed from the log, it would find such a key alive.
    pub is_paused: bool,
    /// Whether `GET` may leave a long string's bytes out of a RESP reply. It then puts them in
    /// `shared_value`, for the caller to take.
    pub shares_values: bool,
    pub shared_value: Option<SharedString>,
    /// The buffers of long requests. A key may keep the one that its new value lies in, and so
    /// avoid a copy.
    pub long_frames: &'a [SharedBuffer],
    /// The time in Unix milliseconds, which is the same for a whole round.
    pub(crate) now: i64,
    /// The running op's number in its round, above 32 bits that count the op's lookups. It lets
    /// changes on different shards be put in the order that one shard would have made them in.
    order: u64,
}

impl<'a> Keyspace<'a> {
    #[inline]
    pub fn new(stores: &'a mut [Option<Box<Store>>], shard: usize, now: i64) -> Self {
        Self {
            stores,
            shard,
            database: 0,
            in_script: false,
            is_paused: false,
            shares_values: false,
            shared_value: None,
            long_frames: &[],
            now,
            order: 0,
        }
    }

    /// Starts op number `op` of the round, with `database` selected.
    #[inline(always)]
    pub fn begin(&mut self, op: u32, database: usize) {
        (self.order, self.database) = (u64::from(op) << 32, database);
    }

    /// The place of the latest lookup among all those of the round.
    pub fn order(&self) -> u64 {
        self.order
    }

    /// Continues an op that began in another `Keyspace`, from that one's [`Keyspace::order`].
    pub fn resume(&mut self, order: u64, database: usize) {
        (self.order, self.database) = (order, database);
    }

    /// Whether files are being loaded, which happens at time 1.
    pub(crate) fn is_replay(&self) -> bool {
        self.now == 1
    }

    /// The Unix millisecond from which a time to live counts. A round that has waited behind a slow
    /// command still judges expiry at its own time, but its keys get their whole lifetimes.
    #[inline(always)]
    pub(crate) fn lifetime_start(&mut self) -> i64 {
        self.now.max(self.own_store().late_clock)
    }

    /// The limits on packed values, which are the same in every store.
    #[inline(always)]
    pub(crate) fn tuning(&mut self) -> &Tuning {
        &self.own_store().tuning
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.stores.len()
    }

    /// A shard's store, if it is at hand.
    #[inline(always)]
    pub fn store(&mut self, shard: usize) -> Option<&mut Store> {
        self.stores.get_mut(shard)?.as_deref_mut()
    }

    pub fn stores_at_hand(&mut self) -> impl Iterator<Item = &mut Store> {
        self.stores.iter_mut().flatten().map(Box::as_mut)
    }

    /// The store of every shard.
    pub(crate) fn stores(&mut self) -> impl Iterator<Item = &mut Store> {
        self.stores.iter_mut().map(|store| store.as_deref_mut().expect(ROUTED))
    }

    /// The store of [`Keyspace::shard`].
    #[inline(always)]
    pub fn own_store(&mut self) -> &mut Store {
        self.store(self.shard).expect(ROUTED)
    }

    #[inline(always)]
    pub(crate) fn store_of(&mut self, key: Key) -> &mut Store {
        // Unlike an index, a branch does not make the lookup wait for the arithmetic.
        let owner = key.hash.shard(self.stores.len());
        if owner == self.shard { self.own_store() } else { self.borrowed_store(owner) }
    }

    #[inline(never)]
    fn borrowed_store(&mut self, shard: usize) -> &mut Store {
        self.store(shard).expect(ROUTED)
    }

    #[inline(always)]
    pub(crate) fn owner(&self, hash: KeyHash) -> &Store {
        self.stores[hash.shard(self.stores.len())].as_deref().expect(ROUTED)
    }

    /// The key's place in the selected database, for changing it. An expired key is gone by then.
    #[inline(always)]
    pub(crate) fn slot<'s>(&'s mut self, key: Key<'s>) -> Slot<'s> {
        self.slot_in(self.database, key)
    }

    #[inline(always)]
    pub(crate) fn slot_in<'s>(&'s mut self, database: usize, key: Key<'s>) -> Slot<'s> {
        self.look_up(Lookup::USE, database, key)
    }

    #[inline(always)]
    fn look_up<'s>(&'s mut self, lookup: Lookup, database: usize, key: Key<'s>) -> Slot<'s> {
        self.order += 1;
        let Self { now, order, long_frames, .. } = *self;
        let store = self.store_of(key);
        store.journal.order = order;
        Slot::open_as(lookup, store, database, key, now).sharing(long_frames)
    }

    /// Looks a key up for a client to read, which counts as a hit or a miss.
    #[inline(always)]
    pub(crate) fn read<'s>(&'s mut self, key: Key<'s>) -> Option<&'s Value> {
        self.slot_to_read(key).counted().into_value()
    }

    /// Nothing may be stored through it.
    #[inline(always)]
    pub(crate) fn slot_to_read<'s>(&'s mut self, key: Key<'s>) -> Slot<'s> {
        self.look_up(Lookup { warms: true, keeps_expired: self.is_paused }, self.database, key)
    }

    /// Looks a key up to tell something about it. That is no use of the key, and must not change it.
    #[inline(always)]
    pub(crate) fn inspect<'s>(&'s mut self, key: Key<'s>) -> Slot<'s> {
        self.look_up(Lookup { warms: false, keeps_expired: self.is_paused }, self.database, key)
    }

    /// [`Keyspace::read`], with the wrong-type error for a value of another kind.
    #[inline(always)]
    pub(crate) fn read_kind<'s>(
        &'s mut self,
        key: Key<'s>,
        kind: Kind,
    ) -> Result<Option<&'s Value>> {
        self.read(key).map(|value| value.of_kind(kind)).transpose()
    }

    /// [`Keyspace::read`] for keys that are needed at the same time.
    pub(crate) fn read_all(&mut self, keys: &[Key]) -> Vec<Option<&Value>> {
        for &key in keys {
            self.read(key);
        }
        keys.iter().map(|&key| self.peek(key)).collect()
    }

    /// Looks again at a key that this command has read.
    pub(crate) fn peek(&self, key: Key) -> Option<&Value> {
        self.stored(key).filter(|value| !has_expired(value, self.now))
    }

    /// What the table holds for the key, even if that has expired.
    pub(crate) fn stored(&self, key: Key) -> Option<&Value> {
        let table = &self.owner(key.hash).databases[self.database].table;
        table.find(key).map(|place| &table.entry(place).value)
    }

    /// The selected database on [`Keyspace::shard`]. It may still hold expired keys.
    pub(crate) fn own_database(&mut self) -> &Database {
        let database = self.database;
        &self.own_store().databases[database]
    }

    /// A live key of [`Keyspace::own_database`], drawn at random.
    pub(crate) fn random_key(&mut self) -> Option<&[u8]> {
        /// Past this many expired draws, one pass over the table is the cheaper way to an answer.
        const DRAWS: usize = 100;
        let (index, now, is_paused) = (self.database, self.now, self.is_paused);
        let Store { databases, journal, random, .. } = self.own_store();
        let database = &mut databases[index];
        for _ in 0..DRAWS {
            let place = database.table.random(random)?;
            let entry = database.table.entry(place);
            if !has_expired(&entry.value, now) {
                return Some(database.table.entry(place).key.bytes());
            }
            if !is_paused {
                journal.changed(index, Key::new(entry.key.bytes()), Event::EXPIRED);
                journal.discard(database.remove(place));
            }
        }
        let live = database.table.iter().find(|entry| !has_expired(&entry.value, now));
        live.map(|entry| entry.key.bytes())
    }
}
