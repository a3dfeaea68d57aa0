//! The load generator: connections dealt to threads, which run one job after another on them.

mod channels;
mod check;
mod connect;
mod schedule;
mod template;
mod worker;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use pinion_protocol::Protocol;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_setaffinity};

pub use self::connect::Endpoint;
use self::worker::{Connection, Share, Worker};
use crate::workload::{Dataset, Mix, SET};
use crate::{Result, interrupt};

const PREFILL_BATCH_BYTES: usize = 32 * 1024;
const LONGEST_LATENCY_NS: u64 = 3600 * 1_000_000_000;

/// What stays the same from job to job.
pub struct Setup {
    pub endpoint: Endpoint,
    pub protocol: Protocol,
    pub connections: usize,
    /// On each connection. Only RESPB has more than one.
    pub channels: usize,
    /// Whether each connection turns `CLIENT TRACKING` on. An invalidation counts as a wrong reply.
    pub tracks: bool,
    /// At most as many as there are connections.
    pub threads: usize,
    /// The threads are pinned to these in turn, if there are any.
    pub cpus: Vec<usize>,
    /// Whether to poll for replies: the server pays for waking a generator that sleeps.
    pub spin: bool,
    pub timeout: Duration,
    pub dataset: Dataset,
    pub seed: u64,
}

pub struct Job {
    pub mix: Mix,
    pub depth: usize,
    pub order: KeyOrder,
    pub limit: Limit,
    pub require_hits: bool,
}

pub enum KeyOrder {
    Random,
    RandomBelow(u64),
    /// Random among the keys that no other connection draws. Each connection needs at least one.
    RandomOwn,
    Ascending,
    AscendingFrom(u64),
    /// Each key once, in an order that differs from element to element.
    Shuffled,
}

pub enum Limit {
    Requests(u64),
    Time(Duration),
}

pub struct Outcome {
    pub elapsed: Duration,
    pub hits: u64,
    pub misses: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// Nanoseconds from sending a request's batch to reading its reply.
    pub latency: Histogram<u64>,
    /// The share of its time that the busiest thread did not spend waiting for the server.
    pub busy: f64,
}

impl Default for Outcome {
    fn default() -> Self {
        Self {
            elapsed: Duration::ZERO,
            hits: 0,
            misses: 0,
            bytes_sent: 0,
            bytes_received: 0,
            latency: Histogram::new_with_max(LONGEST_LATENCY_NS, 3).expect("the bounds are valid"),
            busy: 0.0,
        }
    }
}

impl Outcome {
    pub fn requests(&self) -> u64 {
        self.latency.len()
    }

    pub fn requests_per_second(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    fn record(&mut self, latency: Duration, replies: u64) {
        self.latency.saturating_record_n(latency.as_nanos() as u64, replies);
    }

    /// The sum of two jobs that ran one after the other.
    pub fn followed_by(self, next: Self) -> Self {
        let elapsed = self.elapsed + next.elapsed;
        let working = self.elapsed.mul_f64(self.busy) + next.elapsed.mul_f64(next.busy);
        Self { elapsed, busy: working.div_duration_f64(elapsed), ..self.merge(next) }
    }

    fn merge(mut self, other: Self) -> Self {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.hits += other.hits;
        self.misses += other.misses;
        self.bytes_sent += other.bytes_sent;
        self.bytes_received += other.bytes_received;
        self.latency += other.latency;
        self.busy = self.busy.max(other.busy);
        self
    }
}

pub struct Generator {
    setup: Setup,
    /// The connections of each thread.
    groups: Vec<Vec<Connection>>,
    random: fastrand::Rng,
}

impl Generator {
    pub fn connect(setup: Setup) -> Result<Self> {
        // The usual soft limit is 1,024 descriptors. If it stays, a failed connect will say so.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

        let mut groups: Vec<_> = (0..setup.threads).map(|_| Vec::new()).collect();
        for index in 0..setup.connections {
            interrupt::check()?;
            let socket = connect::open(&setup)?;
            groups[index % setup.threads].push(Connection::new(index, socket, &setup));
        }
        Ok(Self { random: fastrand::Rng::with_seed(setup.seed), setup, groups })
    }

    /// Sets every key once.
    pub fn prefill(&mut self) -> Result<Outcome> {
        let Dataset { keys, key_size, value_size } = self.setup.dataset;
        self.run(&Job {
            mix: Mix::only(&SET),
            depth: PREFILL_BATCH_BYTES.div_ceil((key_size + value_size) * self.setup.channels),
            order: KeyOrder::Ascending,
            limit: Limit::Requests(keys),
            require_hits: false,
        })
    }

    /// Returns once every request that was sent has been answered rightly.
    pub fn run(&mut self, job: &Job) -> Result<Outcome> {
        self.run_at(job, None)
    }

    /// With a `rate`, in requests a second, batches go out on a fixed schedule and not as replies
    /// come in, and latency counts from the time at which a batch was due.
    pub fn run_at(&mut self, job: &Job, rate: Option<f64>) -> Result<Outcome> {
        let Self { setup, groups, random } = self;
        let setup = &*setup;
        let (total, deadline) = match job.limit {
            Limit::Requests(count) => (count, None),
            Limit::Time(duration) => (u64::MAX, Some(Instant::now() + duration)),
        };
        let boundary =
            |thread: usize| (u128::from(total) * thread as u128 / setup.threads as u128) as u64;
        let interval =
            rate.map(|rate| Duration::from_secs_f64((job.depth * setup.threads) as f64 / rate));
        let abandoned = &AtomicBool::new(false);
        let abandon = |_: &String| abandoned.store(true, Ordering::Relaxed);

        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (index, connections) in groups.iter_mut().enumerate() {
                let requests = boundary(index)..boundary(index + 1);
                let share = Share { requests, deadline, interval, random: random.fork() };
                let work = move || {
                    pin(&setup.cpus, index)
                        .and_then(|()| Worker::new(setup, job, share, connections)?.run(abandoned))
                        .inspect_err(abandon)
                };
                let spawned = thread::Builder::new().spawn_scoped(scope, work);
                let spawned = spawned.map_err(|error| format!("cannot start a thread: {error}"));
                threads.push(spawned.inspect_err(abandon)?);
            }
            threads.into_iter().try_fold(Outcome::default(), |all, thread| {
                Ok(all.merge(thread.join().map_err(|_| "a load thread panicked")??))
            })
        })
    }
}

/// Holds the calling thread to the CPU that falls to its number, if there are any.
pub fn pin(cpus: &[usize], thread: usize) -> Result<()> {
    let Some(&cpu) = cpus.iter().cycle().nth(thread) else { return Ok(()) };
    let mut set = CpuSet::new();
    set.set(cpu);
    sched_setaffinity(None, &set).map_err(|error| format!("cannot run on CPU {cpu}: {error}"))
}
