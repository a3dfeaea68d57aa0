//! What a request costs among up to 64 shards, which one thread turns in order.
//!
//! A shard sleeps as soon as it has nothing to do. One with a core of its own polls for a while
//! first, so it needs fewer wake-ups. The CPU time leaves out the system calls and the moving of
//! cache lines between cores, and one core's caches have to hold the buffers of every shard.

use pinion_server::bench_api::{Cluster, Shard, Traffic};
use pinion_store::bench_api::CountingAllocator;
use rustix::time::{ClockId, clock_gettime};

use super::clients::{CONNECTIONS, Clients, Command, Load, VALUE_LEN};
use crate::scaled;

const KEYS: usize = 4000;
const SHARDS: [usize; 5] = [1, 2, 8, 32, 64];
/// Each depth with the requests of all shards together.
const DEPTHS: [(usize, usize); 2] = [(1, 500_000), (30, 2_000_000)];

/// The atomic stores and read-modify-writes on cache lines that another shard reads or writes:
///
/// - 5 for a message: the queue's tail and the slot's state to push it, the sender's mail bit, and
///   the head and the slot's state to pop it;
/// - 1 for a turn that finds mail, to clear the bits;
/// - 3 for a round, to raise its stamp, close it and reopen it;
/// - 2 for an attempt to sleep, to set the flag and to clear it;
/// - 1 for a wake-up, to clear the sleeper's flag.
///
/// Plain writes to a part, which one shard holds at a time, are not counted. Nor is a receiver's
/// raising of an open stamp's floor, which takes a second core.
fn shared_writes(traffic: Traffic) -> u64 {
    let Traffic { messages, collections, rounds, sleeps, wake_ups } = traffic;
    5 * messages + collections + 3 * rounds + 2 * sleeps + wake_ups
}

struct Server {
    shards: Vec<(Shard, Clients)>,
}

impl Server {
    fn start(shards: usize, keys: usize) -> Self {
        let cluster = Cluster::new(shards);
        let with_clients = |index| {
            let mut shard = cluster.shard(index);
            let clients = Clients::connect(&mut shard, keys, index);
            (shard, clients)
        };
        let mut server = Self { shards: (0..shards).map(with_clients).collect() };
        server.shards[0].1.begin(Load::new(Command::Set, 1, keys));
        server.turn_until_done();
        server
    }

    fn turn_until_done(&mut self) {
        while !self.shards.iter().all(|(_, clients)| clients.are_done()) {
            for (shard, clients) in &mut self.shards {
                clients.send(shard);
                shard.turn_or_sleep(|connection, replies| clients.receive(connection, replies));
            }
        }
    }

    /// Messages, wake-ups, shared writes, allocations and CPU nanoseconds so far.
    fn totals(&self) -> [u64; 5] {
        let sum = |count: fn(Traffic) -> u64| -> u64 {
            self.shards.iter().map(|(shard, _)| count(shard.traffic())).sum()
        };
        let cpu = clock_gettime(ClockId::ThreadCPUTime);
        [
            sum(|traffic| traffic.messages),
            sum(|traffic| traffic.wake_ups),
            // A lone shard shares nothing.
            if self.shards.len() == 1 { 0 } else { sum(shared_writes) },
            CountingAllocator::allocations(),
            cpu.tv_sec as u64 * 1_000_000_000 + cpu.tv_nsec as u64,
        ]
    }

    /// Gives each shard the load, and returns what a request added to the totals.
    fn costs(&mut self, load: Load) -> [f64; 5] {
        self.shards.iter_mut().for_each(|(_, clients)| clients.begin(load));
        let before = self.totals();
        self.turn_until_done();
        let (after, requests) = (self.totals(), load.requests() * self.shards.len());
        std::array::from_fn(|index| (after[index] - before[index]) as f64 / requests as f64)
    }
}

pub fn run() {
    println!(
        "Per request, on one thread: {KEYS} keys, {VALUE_LEN}-byte values, {CONNECTIONS} \
         connections a shard\n"
    );
    println!(
        "| Command | Depth | Shards | Messages | Wake-ups | Shared writes | Allocations | CPU ns |"
    );
    println!(
        "|---------|------:|-------:|---------:|---------:|--------------:|------------:|-------:|"
    );
    for (depth, requests) in DEPTHS {
        for command in Command::ALL {
            for shards in SHARDS {
                let mut server = Server::start(shards, KEYS);
                let load = Load::new(command, depth, scaled(requests) / shards);
                // The first run lets the pools of buffers and rounds grow.
                let [_, [messages, wake_ups, writes, allocations, nanos]] =
                    [load; 2].map(|load| server.costs(load));
                println!(
                    "| {:7} | {depth:5} | {shards:6} | {messages:8.3} | {wake_ups:8.4} | \
                     {writes:13.3} | {allocations:11.4} | {nanos:6.0} |",
                    command.name(),
                );
            }
        }
    }
}
