//! `kill -9` at random moments. `KILL_ROUNDS` sets how many.

use std::thread;
use std::time::Duration;

use super::writer::Writer;
use crate::support::*;

/// Keys that only give a snapshot something to do.
const BALLAST: usize = 2000;

#[test]
fn a_killed_server_comes_back_with_a_prefix_of_the_writes() {
    let rounds = std::env::var("KILL_ROUNDS").map_or(12, |rounds| rounds.parse().unwrap());
    let (data, writers) = (DataDir::default(), Writer::team());
    let mut random = fastrand::Rng::with_seed(1);
    data.start(2, super::ALWAYS).client().fill_strings("ballast", BALLAST);
    let (mut shards, mut durable) = (2, [0; 3]);
    // The extra round checks the last kill.
    for round in 0..=rounds {
        let policy = ["always", "everysec", "always", "no"][round % 4];
        shards = (shards + random.usize(..4)) % 5 + 1;
        println!("round {round}: {shards} shards, appendfsync {policy}");
        let server = data.start(shards, &format!("--appendonly yes --appendfsync {policy}"));
        let mut client = server.client();
        assert_eq!(client.call("KEYS ballast*").items().len(), BALLAST);
        for (writer, durable) in writers.iter().zip(&mut durable) {
            let applied = writer.applied(&mut client);
            assert!(applied >= *durable, "{applied} steps are left of {durable}");
            writer.resume_after(applied);
            *durable = applied;
        }
        thread::scope(|scope| {
            for writer in &writers {
                let client = server.client();
                scope.spawn(move || writer.run(client));
            }
            for _ in 0..random.usize(1..4) {
                thread::sleep(Duration::from_micros(random.u64(..40_000)));
                // One may be refused because the one before it still runs.
                client.send(["PING", "BGSAVE", "BGREWRITEAOF", "BGREWRITEAOF"][random.usize(..4)]);
            }
            thread::sleep(Duration::from_micros(random.u64(..30_000)));
            drop(server);
        });
        if policy == "always" {
            durable = writers.each_ref().map(Writer::acknowledged);
        }
    }
    println!("steps that survived: {durable:?}");
    assert!(durable.iter().all(|&steps| steps > 0));
    if data.snapshot().exists() {
        let server = data.start(3, "");
        for writer in &writers {
            writer.applied(&mut server.client());
        }
    }
}
