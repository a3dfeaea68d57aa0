//! Checks the server's lock-free code with loom, which runs a test under many interleavings of its
//! threads and lets each load return the stale values that its ordering allows.
//!
//! The files under test are the server's own. What they import is replaced: `std` by one with loom's
//! atomics, and the clock, the queue and the part by the stand-ins here.
#![cfg(test)]
#![allow(dead_code, reason = "the server uses more of its files than these checks do")]

#[path = "../../src/mesh/mod.rs"]
mod mesh;
#[path = "../../src/partition/sequencer.rs"]
mod sequencer;
#[path = "../../src/base/shard_set.rs"]
mod shard_set;
#[path = "../../src/round/stamp.rs"]
mod stamp;

mod host;
mod order;
mod parking;
mod queue;
mod shard;
mod sleep;

// The paths by which the server's files name the stand-ins.
extern crate self as crossbeam_queue;
use queue::ArrayQueue;
mod round {
    pub(crate) use crate::shard::Part;
}
mod base {
    pub(crate) mod host {
        pub(crate) use crate::host::{Host, Nanos};
    }
    pub(crate) use crate::shard_set::{AtomicShardSet, ShardSet};
}

/// Runs `test` under each interleaving that interrupts a running thread at most so many times.
/// `LOOM_MAX_PREEMPTIONS` overrides that bound.
fn explore(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.check(test);
}
