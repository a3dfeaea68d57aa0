//! One shard on one core beside two shards on two. Their runs alternate, so that noise hits both.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Scope;
use std::time::Instant;

use pinion_server::bench_api::Cluster;

use super::clients::{CONNECTIONS, Clients, Command, Load, VALUE_LEN};
use crate::{pin_to, scaled};

const KEYS: usize = 2_000_000;
const DEPTH: usize = 30;
const REQUESTS_PER_SHARD: usize = 3_000_000;
const RUNS: usize = 7;

/// A load, and the number of shards whose clients are not done with it.
type Order = (Load, Arc<AtomicUsize>);

/// Pinned threads that poll during a run, as shards with cores of their own do, and wait between.
struct Server {
    shards: Vec<(Sender<Order>, Receiver<()>)>,
}

impl Server {
    fn start<'a>(scope: &'a Scope<'a, '_>, cpus: &[usize], keys: usize) -> Self {
        let cluster = Arc::new(Cluster::on(cpus));
        let spawn = |(index, &cpu)| {
            let ((order, orders), (report, reports)) = (channel::<Order>(), channel());
            let cluster = cluster.clone();
            scope.spawn(move || {
                pin_to(cpu);
                let mut shard = cluster.shard(index);
                let mut clients = Clients::connect(&mut shard, keys, index);
                for (load, busy) in orders {
                    clients.begin(load);
                    while !clients.are_done() {
                        clients.send(&mut shard);
                        shard.turn(|connection, replies| clients.receive(connection, replies));
                    }
                    busy.fetch_sub(1, Relaxed);
                    while busy.load(Relaxed) > 0 {
                        shard.turn(|_, _| unreachable!("every request has been answered"));
                    }
                    report.send(()).expect("the server waits for its shards");
                }
            });
            (order, reports)
        };
        let server = Self { shards: cpus.iter().enumerate().map(spawn).collect() };
        server.rate(Load::new(Command::Set, DEPTH, keys));
        server
    }

    /// Gives each shard the load, and returns the requests a second of all.
    fn rate(&self, load: Load) -> f64 {
        let (busy, began) = (Arc::new(AtomicUsize::new(self.shards.len())), Instant::now());
        for (order, _) in &self.shards {
            order.send((load, busy.clone())).expect("the shard is running");
        }
        for (_, reports) in &self.shards {
            reports.recv().expect("the shard is running");
        }
        (load.requests() * self.shards.len()) as f64 / began.elapsed().as_secs_f64()
    }
}

pub fn run(cpus: [usize; 2]) {
    // A shard that panicked would leave the other polling for ever.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    let keys = scaled(KEYS);
    println!(
        "Million requests a second on CPUs {cpus:?}: {keys} keys, {VALUE_LEN}-byte values, depth \
         {DEPTH}, {CONNECTIONS} connections a shard, medians of {RUNS} runs\n"
    );
    println!("| Command | 1 shard | 2 shards | Ratio | Range of ratios |");
    println!("|---------|--------:|---------:|------:|----------------:|");
    std::thread::scope(|scope| {
        let servers = [1, 2].map(|shards| Server::start(scope, &cpus[..shards], keys));
        for command in Command::ALL {
            let load = Load::new(command, DEPTH, scaled(REQUESTS_PER_SHARD));
            let runs =
                [(); RUNS].map(|()| servers.each_ref().map(|server| server.rate(load) / 1e6));
            let sorted = |figure: fn([f64; 2]) -> f64| {
                let mut figures = runs.map(figure);
                figures.sort_by(f64::total_cmp);
                figures
            };
            let ratios = sorted(|[one, two]| two / one);
            println!(
                "| {:7} | {:7.2} | {:8.2} | {:5.2} | {:7.2} to {:.2} |",
                command.name(),
                sorted(|[one, _]| one)[RUNS / 2],
                sorted(|[_, two]| two)[RUNS / 2],
                ratios[RUNS / 2],
                ratios[0],
                ratios[RUNS - 1],
            );
        }
    });
    println!();
}
