//! Resident bytes a key, at many counts, since a hash table has good and bad sizes.

use std::time::Duration;
use std::{fmt, iter, thread};

use serde::Serialize;

use crate::compare::cases::{Link, Suite};
use crate::compare::contender::Contender;
use crate::compare::placement::Placement;
use crate::compare::server::Server;
use crate::compare::turns::Plan;
use crate::compare::{server_names, start_server};
use crate::report::{Null, grouped};
use crate::workload::{Dataset, SET, SET_EX};
use crate::{Result, interrupt};

const STEP_PERCENT: u64 = 6;
/// The largest count of keys, as a multiple of the smallest.
const SPAN: u64 = 10;
/// A little longer than the period of Valkey's and Redis's housekeeping.
const SETTLING_POLL: Duration = Duration::from_millis(110);
const MOST_POLLS: usize = 10;
/// A figure is steady once it moves by less than one part in this many.
const STEADY: u64 = 1000;
/// One connection, since the buffers of more would count as the keys' memory.
const LINK: Link = Link { connections: 1, ..Link::USUAL };

#[derive(Clone, Copy, Serialize)]
pub struct Shape {
    pub name: &'static str,
    key_size: usize,
    value_size: usize,
    ttl: bool,
}

pub const SHAPES: &[Shape] = &[
    Shape { name: "footprint-8", key_size: 15, value_size: 8, ttl: false },
    Shape { name: "footprint-8-ttl", key_size: 15, value_size: 8, ttl: true },
    Shape { name: "footprint-256", key_size: 15, value_size: 256, ttl: false },
    Shape { name: "footprint-256-ttl", key_size: 15, value_size: 256, ttl: true },
    Shape { name: "footprint-long-keys", key_size: 40, value_size: 8, ttl: false },
];

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ttl = if self.ttl { "with a" } else { "no" };
        write!(f, "{}-byte keys, {}-byte values, {ttl} TTL", self.key_size, self.value_size)
    }
}

#[derive(Serialize)]
struct Sweep {
    name: String,
    /// Resident growth since the server was empty, at each count.
    bytes_per_key: Vec<f64>,
}

/// Where Pinion takes most, as a multiple of what the smallest peer takes there.
#[derive(Serialize)]
struct Worst {
    keys: u64,
    peer: String,
    multiple: f64,
}

#[derive(Serialize)]
pub struct FootprintSummary {
    #[serde(flatten)]
    shape: Shape,
    counts: Vec<u64>,
    worst: Option<Worst>,
    target: Null,
    servers: Vec<Sweep>,
}

pub fn run(plan: &Plan) -> Result<Vec<FootprintSummary>> {
    let chosen = SHAPES.iter().filter(|shape| plan.args.includes(Suite::Footprint, shape.name));
    chosen.map(|&shape| measure(plan, shape)).collect()
}

fn measure(plan: &Plan, shape: Shape) -> Result<FootprintSummary> {
    let last = Suite::Footprint.dataset(plan.args.keys)?.keys;
    let dataset = Dataset::new(last, shape.key_size, shape.value_size)?;
    let counts = counts(last);
    let count = server_names(plan.args)?.len();
    // Memory does not depend on timing, so all servers are filled at once, on any CPU.
    let mut placement =
        Placement { shards: plan.args.shards, ..Placement::choose(count * plan.args.shards)? };
    placement.server_cpus.append(&mut placement.load_cpus);
    placement.load_cpus.clone_from(&placement.server_cpus);
    let mut contenders: Vec<_> = Result::from_iter((0..count).map(|index| {
        let server = start_server(index, plan.args, &[], &placement)?;
        Contender::connect_unpinned(server, LINK, dataset)
    }))?;
    eprintln!("{}: filling with {} keys", shape.name, grouped(last as f64));
    let servers: Vec<_> = thread::scope(|scope| {
        let threads = Vec::from_iter(contenders.iter_mut().map(|contender| {
            scope.spawn(|| contender.attempt(|contender| sweep(contender, shape, &counts)))
        }));
        Result::from_iter(
            threads.into_iter().map(|thread| thread.join().map_err(|_| "a fill panicked")?),
        )
    })?;
    let worst = worst(&counts, &servers);
    Ok(FootprintSummary { shape, counts, worst, target: Null, servers })
}

fn counts(last: u64) -> Vec<u64> {
    let next = |&count: &u64| {
        (count < last).then(|| last.min(count + (count * STEP_PERCENT).div_ceil(100)))
    };
    iter::successors(Some(last.div_ceil(SPAN)), next).collect()
}

fn sweep(contender: &mut Contender, shape: Shape, counts: &[u64]) -> Result<Sweep> {
    let empty = settled(&contender.server)?;
    let (mut stored, mut bytes_per_key) = (0, Vec::new());
    for &count in counts {
        contender.store(if shape.ttl { &SET_EX } else { &SET }, stored..count)?;
        stored = count;
        let growth = settled(&contender.server)?.saturating_sub(empty);
        bytes_per_key.push(growth as f64 / count as f64);
    }
    Ok(Sweep { name: contender.server.name.clone(), bytes_per_key })
}

fn settled(server: &Server) -> Result<u64> {
    let mut bytes = server.resident_bytes()?;
    for _ in 0..MOST_POLLS {
        interrupt::check()?;
        thread::sleep(SETTLING_POLL);
        let before = std::mem::replace(&mut bytes, server.resident_bytes()?);
        if bytes.abs_diff(before) <= bytes / STEADY {
            break;
        }
    }
    Ok(bytes)
}

fn worst(counts: &[u64], servers: &[Sweep]) -> Option<Worst> {
    let all = servers[1..].iter().flat_map(|peer| {
        let sizes = iter::zip(&servers[0].bytes_per_key, &peer.bytes_per_key);
        iter::zip(counts, sizes).map(|(&keys, (own, theirs))| Worst {
            keys,
            peer: peer.name.clone(),
            // A peer that has not grown is taken to have grown by a byte.
            multiple: own / theirs.max(1.0 / keys as f64),
        })
    });
    all.max_by(|a, b| a.multiple.total_cmp(&b.multiple))
}

impl fmt::Display for FootprintSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps = self.counts.len();
        let [first, last] = [0, steps - 1].map(|step| grouped(self.counts[step] as f64));
        writeln!(f, "{}: {}", self.shape.name, self.shape)?;
        writeln!(f, "  Resident growth in bytes a key, at {steps} counts from {first} to {last}")?;
        for Sweep { name, bytes_per_key } in &self.servers {
            let least = bytes_per_key.iter().copied().fold(f64::INFINITY, f64::min);
            let most = bytes_per_key.iter().copied().fold(0.0, f64::max);
            writeln!(f, "  {name:14}  {least:>8.1} to {most:.1}")?;
        }
        let Some(Worst { keys, peer, multiple }) = &self.worst else { return Ok(()) };
        let keys = grouped(*keys as f64);
        writeln!(f, "  Pinion at its worst: {multiple:.3} times {peer}'s, at {keys} keys")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_rise_in_small_steps_from_a_tenth() {
        let all = counts(10_000_000);
        assert_eq!((&all[..2], all.last()), (&[1_000_000, 1_060_000][..], Some(&10_000_000)));
        assert_eq!(counts(5), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn the_worst_count_is_sought_against_every_peer() {
        let servers = [("pinion", [50.0, 60.0]), ("a", [60.0, 90.0]), ("b", [99.0, 40.0])]
            .map(|(name, sizes)| Sweep { name: name.into(), bytes_per_key: sizes.into() });
        let Worst { keys, peer, multiple } = worst(&[10, 20], &servers).unwrap();
        assert_eq!((keys, peer.as_str(), multiple), (20, "b", 1.5));
        assert!(worst(&[10, 20], &servers[..1]).is_none());
    }
}
