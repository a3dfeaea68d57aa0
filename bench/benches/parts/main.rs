//! Pinion's parts beside what could stand in their place, and its shards without sockets.
//!
//! ```sh
//! cargo bench -p pinion-bench --bench parts              # the parts
//! cargo bench -p pinion-bench --bench parts -- table     # those whose names match
//! cargo bench -p pinion-bench --bench parts -- shards    # the shards
//! cargo bench -p pinion-bench --bench parts -- log       # the log thread
//! cargo test -p pinion-bench --bench parts [-- shards]   # once each, to see that they run
//! ```

mod allocators;
mod dispatch;
mod log_thread;
mod mesh;
mod shards;
mod strings;
mod table;

use std::time::Duration;

use criterion::Criterion;
use pinion_store::bench_api::CountingAllocator;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

fn main() {
    if has_argument("shards") {
        return shards::run();
    }
    if has_argument("log") {
        return log_thread::run();
    }
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(30)
        .nresamples(10_000)
        .configure_from_args();
    for run in [table::run, strings::run, allocators::run, dispatch::run, mesh::run] {
        run(&mut criterion);
    }
    criterion.final_summary();
}

fn has_argument(word: &str) -> bool {
    std::env::args_os().any(|argument| argument == word)
}

/// The size of some work: as given under `cargo bench`, and a hundredth under `cargo test`.
fn scaled(size: usize) -> usize {
    if has_argument("--bench") { size } else { size / 100 }
}

/// The first two CPUs that the process may use. `taskset` chooses others.
fn two_cpus() -> Option<[usize; 2]> {
    let allowed = sched_getaffinity(None).expect("a thread can read its own affinity");
    let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    Some([cpus.next()?, cpus.next()?])
}

fn pin_to(cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu);
    sched_setaffinity(None, &set).expect("the CPU is allowed");
}
