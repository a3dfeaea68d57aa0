//! Fills a server and takes one sample of it, with either generator.

use std::time::Duration;

use pinion_protocol::Protocol;

use super::memtier::{self, Memtier};
use super::plan::{Case, Plan};
use super::results::Sample;
use crate::Result;
use crate::compare::contender::REPLY_TIMEOUT;
use crate::compare::placement::Placement;
use crate::compare::server::Server;
use crate::generator::{Generator, Job, KeyOrder, Limit, Setup};
use crate::report::Latency;

pub enum Driver {
    Builtin,
    Memtier(Memtier),
}

pub struct Run<'a> {
    pub plan: &'a Plan,
    pub case: &'a Case,
    pub placement: &'a Placement,
    pub duration: Duration,
}

/// What a generator saw.
pub struct Observed {
    pub requests: u64,
    pub elapsed: Duration,
    pub busy: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

impl Driver {
    pub fn version(&self) -> &str {
        match self {
            Self::Builtin => concat!("pinion-bench ", env!("CARGO_PKG_VERSION")),
            Self::Memtier(memtier) => &memtier.version,
        }
    }

    /// The length of a sample that this generator can take.
    pub fn duration(&self, wanted: Duration, notes: &mut Vec<String>) -> Duration {
        if matches!(self, Self::Builtin) || wanted.subsec_nanos() == 0 {
            return wanted;
        }
        let seconds = wanted.as_secs() + 1;
        notes.push(format!("Samples take {seconds} s, as memtier_benchmark runs whole seconds."));
        Duration::from_secs(seconds)
    }

    pub fn measure(&self, server: &Server, run: &Run, filled: impl Fn()) -> Result<Sample> {
        let timed = |load: &mut dyn FnMut() -> Result<Observed>| {
            filled();
            let before = server.cpu_time()?;
            let seen = load()?;
            let cpu_time = server.cpu_time()?.saturating_sub(before);
            if seen.requests == 0 || seen.elapsed.is_zero() {
                return Err("no request was answered".to_owned());
            }
            let cpus = run.placement.server_cpus.len() as f64;
            Ok(Sample {
                requests_per_second: seen.requests as f64 / seen.elapsed.as_secs_f64(),
                cpu_ns_per_request: cpu_time.as_nanos() as f64 / seen.requests as f64,
                p50_us: seen.p50_us,
                p99_us: seen.p99_us,
                server_busy: cpu_time.div_duration_f64(seen.elapsed) / cpus,
                generator_busy: seen.busy,
            })
        };
        match self {
            Self::Builtin => {
                let mut generator = connect(server, run)?;
                generator.prefill()?;
                timed(&mut || drive(&mut generator, run))
            }
            Self::Memtier(program) => {
                memtier::fill(server.address, run)?;
                timed(&mut || program.drive(server.address, run))
            }
        }
    }
}

fn connect(server: &Server, run: &Run) -> Result<Generator> {
    Generator::connect(Setup {
        endpoint: server.endpoint(),
        protocol: Protocol::Resp2,
        connections: run.plan.connections,
        channels: 1,
        tracks: false,
        threads: run.placement.load_cpus.len(),
        cpus: run.placement.load_cpus.clone(),
        spin: !run.placement.is_shared(),
        timeout: REPLY_TIMEOUT,
        dataset: run.plan.dataset,
        seed: 0,
    })
}

fn drive(generator: &mut Generator, run: &Run) -> Result<Observed> {
    let (sets, gets) = run.case.workload.weights();
    let outcome = generator.run(&Job {
        mix: format!("set={sets},get={gets}").parse()?,
        depth: run.case.depth,
        order: KeyOrder::Random,
        limit: Limit::Time(run.duration),
        require_hits: true,
    })?;
    let latency = Latency::of(&outcome.latency);
    Ok(Observed {
        requests: outcome.requests(),
        elapsed: outcome.elapsed,
        busy: outcome.busy,
        p50_us: latency.p50,
        p99_us: latency.p99,
    })
}
