//! Runs the real engines of up to 64 shards on one thread, under a seeded scheduler that stalls them
//! between any two steps, also while they hold a partition, over queues that are often full.
//!
//! The check: each client receives, byte for byte, what one shard gives when it is fed the same
//! commands one at a time in the order of their stamps. `SIMULATION_SCALE=50` tries 50 times the seeds.

mod caching;
mod cluster;
mod progress;
mod routing;
mod scenarios;
mod serial;
mod traffic;
mod workload;
mod world;

use cluster::{History, Setup};
use pinion_protocol::{Protocol, ReplyDecoder, Value};
use workload::GROUP;

pub(crate) use cluster::Traced;

fn scale() -> u64 {
    std::env::var("SIMULATION_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

fn check(setup: Setup) -> History {
    let history = cluster::run(setup);
    let expected = serial::replay(&history);
    for (index, (client, expected)) in history.clients.iter().zip(expected).enumerate() {
        let same = client.received.iter().zip(&expected).take_while(|(a, b)| a == b).count();
        let near =
            |bytes: &[u8]| bytes[same.saturating_sub(40)..bytes.len().min(same + 60)].to_vec();
        assert!(
            client.received == expected,
            "{setup:?}: client {index} got\n{}\nwhere a serial run gives\n{}",
            near(&client.received).escape_ascii(),
            near(&expected).escape_ascii(),
        );
    }
    history
}

/// Reads of the group, whose keys are only ever written together, that found them different.
fn torn_reads(history: &History) -> usize {
    let mut torn = 0;
    for client in &history.clients {
        let (mut rest, mut decoder) = (&client.received[..], ReplyDecoder::new(Protocol::Resp3));
        while let Some(frame) = decoder.decode(rest).unwrap() {
            rest = &rest[frame.len..];
            if let Value::Array(values) = frame.value
                && values.len() == GROUP
                && values.iter().any(|v| matches!(v, Value::Bulk(text) if text.starts_with(b"g")))
            {
                torn += usize::from(values.iter().any(|value| *value != values[0]));
            }
        }
    }
    torn
}

#[test]
fn any_number_of_shards_acts_like_one() {
    let (mut stalls, mut full_queues, mut waits, mut collisions, mut in_lane) = (0, 0, 0, 0, 0);
    for (shards, seeds) in [(2, 60), (3, 60), (7, 40), (16, 20), (64, 10)] {
        for seed in 0..seeds * scale() {
            let history = check(Setup { shards, seed, stamps: true, tracks: false });
            assert_eq!(torn_reads(&history), 0, "{shards} shards, seed {seed}");
            (waits, collisions) = (waits + history.waits, collisions + history.collisions);
            in_lane += history.trace.iter().filter(|run| run.place.3 > 0).count();
            (stalls, full_queues) = (stalls + history.stalls, full_queues + history.full_queues);
        }
    }
    assert!(stalls > 10_000 && full_queues > 1000, "{stalls} stalls, {full_queues} full queues");
    assert!(collisions > 10_000, "{collisions} visits to a partition whose holder had stalled");
    assert!(in_lane > 1000, "{in_lane} commands in the lane");
    assert!(waits > 1000, "{waits} blocked commands");
}

#[test]
fn without_stamps_reads_are_torn_and_no_serial_run_matches() {
    for shards in [2, 7, 64] {
        let history = cluster::run(Setup { shards, seed: 1, stamps: false, tracks: false });
        assert!(torn_reads(&history) > 0, "{shards} shards");
        let serial = serial::replay(&history);
        assert!(history.clients.iter().zip(serial).any(|(client, one)| client.received != one));
    }
}
