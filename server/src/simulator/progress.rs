//! Background work goes on while the stores are lent without a break.

use std::sync::Arc;

use super::cluster::{connect, engines, flush};
use super::world::World;
use crate::base::host::{MILLISECOND, SECOND};

#[test]
fn keys_expire_under_steady_borrowing() {
    for (shards, seed) in
        [2, 4, 16].into_iter().flat_map(|shards| (0..3).map(move |it| (shards, it)))
    {
        let (world, mut random) = (World::new(seed, 0), fastrand::Rng::with_seed(seed));
        let mut engines = engines(&world, shards, 32);
        let sets = String::from_iter((0..500).map(|key| format!("SET {key} x PX 100\n")));
        let writer = connect(&mut engines[0]);
        engines[0].received(writer, Arc::new(sets.into()));
        // A flush borrows every store. Each shard has a few clients that never stop sending one.
        let flushes = || Arc::new(b"SELECT 1\nFLUSHDB\n".to_vec());
        for engine in &mut engines {
            for _ in 0..4 {
                let id = connect(engine);
                engine.received(id, flushes());
            }
        }
        let (mut next_look, mut keys) = (world.time.get() + SECOND, None);
        let mut stored = 0;
        while keys.as_deref() != Some(":0\r\n") {
            assert!(
                world.time.get() < 60 * SECOND,
                "{shards} shards, seed {seed}: {keys:?} are left"
            );
            world.time.set(world.time.get() + MILLISECOND / shards as u64);
            let (shard, mut answered) = (random.usize(..shards), Vec::new());
            engines[shard].turn();
            flush(&mut engines[shard], |id, bytes| match (shard, id) == (0, writer) {
                true => {
                    let replies = String::from_utf8_lossy(bytes);
                    stored += replies.matches("+OK").count();
                    keys = Some(replies.into_owned());
                }
                false => answered.push(id),
            });
            answered.into_iter().for_each(|id| engines[shard].received(id, flushes()));
            if world.time.get() > next_look {
                next_look += SECOND;
                engines[0].received(writer, Arc::new(b"DBSIZE\n".into()));
            }
        }
        assert_eq!(stored, 500, "there were keys to expire");
    }
}
