//! One shard's share of a snapshot.

use crate::keyspace::Store;
use crate::keyspace::database::Database;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SnapshotState {
    Running,
    Complete,
    /// A table was rebuilt under a new salt during the snapshot, so keys may be missing.
    Spoilt,
}

impl Store {
    /// Fixes the snapshot's instant, its *cut*: [`Store::continue_snapshot`] gives the keys as they
    /// are now, whatever changes later.
    pub fn begin_snapshot(&mut self, compresses: bool) {
        self.flushed = Some(Vec::new());
        for (number, database) in self.databases.iter_mut().enumerate() {
            database.begin_dump(number, compresses);
        }
    }

    #[inline(always)]
    pub fn is_in_snapshot(&self) -> bool {
        self.flushed.is_some()
    }

    fn dumping(&mut self) -> impl Iterator<Item = &mut Database> {
        let all = self.flushed.iter_mut().flatten().chain(&mut self.databases);
        all.filter(|database| database.dump.is_some())
    }

    /// Saves more keys for `steps` steps of some tens of microseconds each. Appends their RDB
    /// records to `out`, with those of the keys that were saved early because a write reached them.
    /// The snapshot has ended unless the state is [`SnapshotState::Running`].
    pub fn continue_snapshot(&mut self, steps: usize, out: &mut Vec<u8>) -> SnapshotState {
        if let Some(database) = self.dumping().next() {
            (0..steps).for_each(|_| database.walk_dump());
        }
        let state = if !self.dumping().all(|database| database.drain_dump(out)) {
            SnapshotState::Spoilt
        } else if self.dumping().next().is_none() {
            SnapshotState::Complete
        } else {
            return SnapshotState::Running;
        };
        self.end_snapshot();
        state
    }

    pub fn end_snapshot(&mut self) {
        self.dumping().for_each(|database| database.dump = None);
        for database in self.flushed.take().into_iter().flatten() {
            self.journal.free_elsewhere(database);
        }
    }
}

#[test]
fn a_snapshot_holds_the_keys_of_its_cut_whatever_happens_meanwhile() {
    use crate::commands::harness::Shards;
    use crate::rdb;
    let records = |shards: &mut Shards, mut meanwhile: Box<dyn FnMut(&mut Shards)>| {
        let mut writer = rdb::Writer::new(Vec::new(), 0, false).unwrap();
        shards.stores().for_each(|store| store.begin_snapshot(false));
        let mut out = Vec::new();
        while shards.stores().next().unwrap().continue_snapshot(1, &mut out)
            == SnapshotState::Running
        {
            meanwhile(shards);
        }
        writer.records(&out).unwrap();
        let options =
            rdb::ReadOptions { databases: 16, skip_unsupported: false, drop_expired_before: None };
        let keys =
            rdb::read(&mut &writer.finish().unwrap()[..], &options, &mut |_| ()).unwrap().keys;
        let count = |text: &[u8]| out.windows(text.len()).filter(|window| window == &text).count();
        (keys, count(b"before"), count(b"after"))
    };
    for seed in 0..6 {
        let (mut shards, mut random) = (Shards::new(1), fastrand::Rng::with_seed(seed));
        (0..5000)
            .for_each(|key| drop(shards.run(&format!("set {key} before PX {}", 10 + key % 90))));
        let change = move |shards: &mut Shards| {
            for _ in 0..100 {
                let key = random.u32(..9000);
                shards.run(&match random.u32(..2000) {
                    0 if seed > 3 => "flushall".into(),
                    0..10 => "swapdb 0 1".into(),
                    10..500 => format!("del {key}"),
                    500..900 => format!("append {key} after"),
                    _ => format!("set {key} after"),
                });
            }
            shards.now += 2;
            let (now, store) = (shards.now, shards.stores().next().unwrap());
            store.begin_tick(now);
            while store.step(now) {}
        };
        assert_eq!(records(&mut shards, Box::new(change)), (5000, 5000, 0), "seed {seed}");
    }
}
