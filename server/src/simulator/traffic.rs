//! The messages between shards follow the keys, and not the number of shards.

use std::sync::Arc;

use pinion_store::KeyHash;

use super::cluster::{connect, engines, flush};
use super::world::World;
use crate::base::ShardSet;
use crate::base::host::SECOND;
use crate::engine::Engine;

const SHARDS: usize = 64;

#[test]
fn a_round_costs_one_message_for_each_owner_and_needs_no_other_thread() {
    let (world, mut random) = (World::new(0, 0), fastrand::Rng::with_seed(1));
    let mut engines = engines(&world, SHARDS, 32);
    let sent =
        |engines: &[Engine]| engines.iter().map(|engine| engine.messages_sent()).sum::<u64>();
    // Returns the number of clients that were answered.
    let turn_all = |engines: &mut [Engine], pause| {
        let mut answered = 0;
        for engine in engines {
            world.time.set(world.time.get() + pause);
            engine.turn();
            flush(engine, |_, _| answered += 1);
        }
        answered
    };
    for clients in [1, 2, 5, 30, 200] {
        let (origin, mut owners) = (random.usize(..SHARDS), ShardSet::default());
        for _ in 0..clients {
            let key = format!("key{}", random.u16(..));
            owners.insert(KeyHash::of(key.as_bytes()).shard(SHARDS));
            let command =
                if random.bool() { format!("GET {key}\n") } else { format!("SET {key} v\n") };
            let connection = connect(&mut engines[origin]);
            engines[origin].received(connection, Arc::new(command.into()));
        }
        let (before, mut answered) = (sent(&engines), 0);
        while engines[origin].has_work() {
            answered += turn_all(&mut engines[origin..=origin], 1);
        }
        let after = sent(&engines);
        assert_eq!((answered, after - before), (clients, owners.iter().count() as u64));

        // The second pause is long enough for each shard's upkeep to run.
        for pause in [1, SECOND] {
            turn_all(&mut engines, pause);
            assert_eq!(sent(&engines), after, "idle after {clients} clients");
        }
    }
}
