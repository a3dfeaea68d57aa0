//! The same commands on one shard, one at a time.

use std::sync::Arc;

use super::cluster::{History, connect, engines, flush};
use super::world::World;

/// What each client receives if the commands run in the order, and at the times, of their stamps.
pub(super) fn replay(history: &History) -> Vec<Vec<u8>> {
    let mut done = vec![0; history.clients.len()];
    let mut steps = Vec::new();
    let mut trace = history.trace.clone();
    trace.sort_by_key(|run| run.sequence);
    for run in trace {
        let place = (run.origin, run.connection);
        let client = history.clients.iter().position(|c| (c.shard, c.connection) == place).unwrap();
        done[client] += run.commands;
        steps.push((run, client, done[client]));
    }
    steps.sort_by_key(|(run, ..)| run.place);
    // Whatever the shards never ran comes last, and shows up as missing replies.
    let end = steps.last().unwrap().0;
    steps.extend(
        history.clients.iter().enumerate().map(|(index, c)| (end, index, c.commands.len())),
    );

    let world = World::new(0, 0);
    let engine = &mut engines(&world, 1, 1).remove(0);
    let mut received: Vec<Vec<u8>> = history.clients.iter().map(|_| Vec::new()).collect();
    (0..received.len()).for_each(|index| assert_eq!(connect(engine), index));
    done.fill(0);
    for (run, client, up_to) in steps {
        world.time.set(run.place.0);
        while done[client] < up_to {
            engine
                .received(client, Arc::new(history.clients[client].commands[done[client]].clone()));
            done[client] += 1;
            while engine.has_work() {
                engine.turn();
                flush(engine, |client, bytes| received[client].extend(bytes));
            }
        }
    }
    received
}
