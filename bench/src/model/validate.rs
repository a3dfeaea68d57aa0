//! The model beside real servers of one and two shards, on loopback.

use std::env;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use super::calibrate::KEYS;
use super::costs::Costs;
use super::keys::{KEY_SIZE, VALUE_SIZE};
use super::scenario::{Load, Scenario, Workload};
use super::shard::project;
use super::time::{Nanos, SECOND};
use crate::Result;
use crate::compare::cases::{Data, Link};
use crate::compare::contender::Contender;
use crate::compare::placement::{Placement, cores};
use crate::compare::server::Server;
use crate::compare::summary::Sample;
use crate::units::{LOAD_UNCONFINED, RENAME, SCRIPT, ZERO_COUNTER};
use crate::workload::{Command, Dataset, GET, SET};

const SAMPLES: usize = 5;
const SAMPLE: Duration = Duration::from_millis(200);

#[derive(Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub scenario: Scenario,
    pub load_shares_cores: bool,
    /// The share of its cores' time that the real load worked for.
    pub load_busy: f64,
    pub measured: Figures,
    pub projected: Figures,
}

#[derive(Serialize)]
pub struct Figures {
    pub requests_per_second: f64,
    pub cpu_ns_per_request: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

pub fn run(scenarios: &[Scenario], costs: Costs, pinion: Option<&Path>) -> Result<Vec<Trial>> {
    let units = Result::<Vec<_>>::from_iter(scenarios.iter().map(|it| unit(it.workload)))?;
    if cores()?.len() < 2 {
        return Err("--validate takes two cores".to_owned());
    }
    let pinion = pinion.map_or_else(pinion_beside, |path| Ok(path.to_owned()))?;
    let trial = |(&scenario, unit)| Trial::run(scenario, unit, costs, &pinion);
    scenarios.iter().zip(units).map(trial).collect()
}

fn unit(workload: Workload) -> Result<&'static [Command]> {
    match workload {
        Workload::Get => Ok(&[GET]),
        Workload::Set => Ok(&[SET]),
        Workload::Rename => Ok(RENAME),
        Workload::Scripts => Ok(SCRIPT),
        _ => Err(format!("--validate takes get, set, rename or scripts, not {}", workload.name())),
    }
}

fn pinion_beside() -> Result<PathBuf> {
    let path = env::current_exe().ok().map(|own| own.with_file_name("pinion"));
    let missing = "there is no pinion beside this program: build it, or give --pinion PATH";
    Ok(path.filter(|path| path.is_file()).ok_or(missing)?)
}

impl Trial {
    fn run(
        scenario: Scenario,
        unit: &'static [Command],
        costs: Costs,
        pinion: &Path,
    ) -> Result<Self> {
        let placement = match cores()?.len() > scenario.shards {
            true => Placement::choose(scenario.shards)?.with_load_threads(1),
            false => Placement::beside_load(scenario.shards)?,
        };
        let mut contender = start(&scenario, &placement, pinion)?;
        let sample = |_| contender.attempt(|it| sample(it, unit, scenario.depth, &placement));
        let mut samples = Result::<Vec<_>>::from_iter((0..SAMPLES).map(sample))?;
        drop(contender);
        samples.sort_by(|one, other| {
            one.0.requests_per_second.total_cmp(&other.0.requests_per_second)
        });
        let (real, load_busy) = samples.swap_remove(SAMPLES / 2);

        let load_nanos = load_busy * placement.load_cpus.len() as f64 * SECOND as f64;
        let per_batch = (load_nanos * scenario.depth as f64 / real.requests_per_second) as Nanos;
        let load_shares_cores = placement.is_shared();
        let place = if load_shares_cores { Load::OnShardCores } else { Load::OnOwnCore };
        let model = project(Scenario { load: place(per_batch), ..scenario }, costs)?;
        let load_share =
            if load_shares_cores { per_batch as f64 / scenario.depth as f64 } else { 0.0 };
        let class = &model.classes[0];
        let measured = Figures {
            requests_per_second: real.requests_per_second,
            cpu_ns_per_request: real.cpu_ns_per_request,
            p50_us: real.latency_us.p50,
            p99_us: real.latency_us.p99,
        };
        let projected = Figures {
            requests_per_second: class.requests_per_second,
            cpu_ns_per_request: model.per_request.cpu_ns - load_share,
            p50_us: class.latency_us.p50,
            p99_us: class.latency_us.p99,
        };
        Ok(Self { scenario, load_shares_cores, load_busy, measured, projected })
    }
}

fn start(scenario: &Scenario, placement: &Placement, pinion: &Path) -> Result<Contender> {
    let options = ["--shards".to_owned(), scenario.shards.to_string()];
    let server = Server::start("pinion", pinion, &options, &placement.server_cpus)?;
    let link =
        Link { connections: scenario.shards * scenario.connections_per_shard, ..Link::USUAL };
    let dataset = Dataset::new(KEYS as u64, KEY_SIZE, VALUE_SIZE)?;
    let mut contender = Contender::connect(server, link, dataset, placement)?;
    contender.attempt(|contender| match scenario.workload {
        Workload::Scripts => {
            contender.store(&ZERO_COUNTER, 0..dataset.keys)?;
            contender.store(&LOAD_UNCONFINED, 0..1)
        }
        _ => contender.fill(Data::Strings),
    })?;
    Ok(contender)
}

/// A real run, and the share of its cores' time that the load worked for.
fn sample(
    contender: &mut Contender,
    unit: &'static [Command],
    depth: usize,
    placement: &Placement,
) -> Result<(Sample, f64)> {
    let (began, cpu_before) = (Instant::now(), clock_gettime(ClockId::ProcessCPUTime));
    let sample = contender.sample_units(unit, depth, SAMPLE)?;
    let cpu = clock_gettime(ClockId::ProcessCPUTime) - cpu_before;
    let cpu = Duration::new(cpu.tv_sec as u64, cpu.tv_nsec as u32);
    // On a core of its own the load polls, so its CPU time says nothing.
    let busy = match placement.is_shared() {
        true => cpu.div_duration_f64(began.elapsed()) / placement.load_cpus.len() as f64,
        false => sample.generator_busy,
    };
    Ok((sample, busy))
}
