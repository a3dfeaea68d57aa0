//! `pinion-bench model`: what the server would do on more cores than the host has.
//!
//! Each shard is a real engine in a coroutine (`shard`), in virtual time (`time`). The engine reports
//! what it does, and the `machine` charges it counts times constants (`costs`, `caches`). Only finding
//! those constants (`calibrate`) reads a real clock, so the same costs always give the same figures.

mod caches;
mod calibrate;
mod clients;
mod costs;
mod keys;
mod machine;
mod output;
mod scenario;
mod shard;
mod time;
mod validate;
mod window;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use self::costs::{Cost, Costs};
use self::scenario::{INFO_INTERVAL, Load, Scenario, Workload};
use self::time::Nanos;
use self::validate::Trial;
use self::window::Projection;
use crate::options::{seconds, within};
use crate::{Result, report};

/// The workloads and depths of `--table`.
const TABLE: [(Workload, usize); 8] = [
    (Workload::Get, 1),
    (Workload::Get, 30),
    (Workload::Scripts, 1),
    (Workload::GetWithScripts, 1),
    (Workload::GetWithScripts, 30),
    (Workload::GetWithInfo, 1),
    (Workload::HotKey, 1),
    (Workload::HotKey, 30),
];

/// Project throughput and latency for up to 64 shards, by running real engines in virtual time
///
/// Each shard has a virtual core, and is charged for what its engine does: receiving, decoding,
/// commands, messages, wake-ups, sending, and the cache lines that it takes from other cores. The
/// costs are first measured on this host, which takes a few seconds and two idle cores. Memory
/// bandwidth and the network card are left out.
///
/// Each connection sends its next batch when the last is answered, and every reply is checked. Keys
/// have 15 bytes and values 256.
#[derive(clap::Args)]
pub struct Args {
    /// What the clients send
    #[arg(long, value_enum, value_delimiter = ',', default_value = "get")]
    workload: Vec<Workload>,
    /// Requests that a connection pipelines
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1")]
    #[arg(value_parser = within(1..=1000))]
    depth: Vec<usize>,
    /// Run the workloads and depths that show how the server scales
    #[arg(long, conflicts_with_all = ["workload", "depth"])]
    table: bool,
    /// Numbers of shards [default: 1,8,64, or 64 with --table]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = within(1..=64))]
    shards: Vec<usize>,
    /// Clients of each shard
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = within(1..=1000))]
    connections_per_shard: usize,
    /// Least virtual time to measure for; a run also lasts for several batches a connection
    #[arg(long, value_name = "SECONDS", default_value = "0.01", value_parser = seconds)]
    duration: Duration,
    /// "host" to measure them, "fixed" for round figures with free cache lines, or a JSON file
    #[arg(long, value_name = "SOURCE", default_value = "host")]
    costs: PathBuf,
    /// Replace one cost, such as line_move=100; may be repeated
    #[arg(long, value_name = "NAME=NANOSECONDS", value_parser = Cost::assignment)]
    cost: Vec<(Cost, Nanos)>,
    /// Write the costs to a file that --costs can read
    #[arg(long, value_name = "FILE")]
    save_costs: Option<PathBuf>,
    /// Instead, run real servers on one and two cores, and show the model's error against them
    #[arg(long, conflicts_with_all = ["table", "shards"])]
    validate: bool,
    /// The server for --validate [default: pinion, beside this program]
    #[arg(long, value_name = "PATH", requires = "validate")]
    pinion: Option<PathBuf>,
    /// Print JSON, which also has each shard's idle time and a request's time by cost
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    /// Always "projection", so that no reader takes the figures for measurements.
    kind: &'static str,
    costs_from: String,
    costs: Costs,
    rows: Vec<Row>,
    validation: Vec<Trial>,
}

/// The ratios are those of the main class.
#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    scenario: Scenario,
    #[serde(flatten)]
    projection: Projection,
    over_one_shard: f64,
    /// In a mixed workload: against GET alone.
    over_none: Option<f64>,
    p99_over_none: Option<f64>,
}

pub fn run(args: Args) -> Result<()> {
    let (costs, costs_from) = args.costs()?;
    if let Some(path) = &args.save_costs {
        fs::write(path, report::json(&costs)?)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let (mut rows, mut validation) = (Vec::new(), Vec::new());
    if args.validate {
        validation = validate::run(&args.scenarios(), costs, args.pinion.as_deref())?;
    } else {
        let mut projector = Projector { costs, done: Vec::new() };
        rows = args.scenarios().into_iter().map(|it| projector.row(it)).collect::<Result<_>>()?;
    }
    let report = Report { kind: "projection", costs_from, costs, rows, validation };
    report::print(&if args.json { report::json(&report)? } else { output::text(&report) })
}

impl Args {
    /// The costs, and where they are from.
    fn costs(&self) -> Result<(Costs, String)> {
        let (mut costs, mut source) = match self.costs.to_str() {
            Some("host") => (calibrate::measure()?, "measured on this host".to_owned()),
            Some("fixed") => (Costs::fixed(), "fixed".to_owned()),
            _ => (Costs::load(&self.costs)?, self.costs.display().to_string()),
        };
        for &(cost, nanos) in &self.cost {
            costs[cost] = nanos;
            source += &format!(", {} replaced", cost.name());
        }
        costs.check().map(|()| (costs, source))
    }

    fn scenarios(&self) -> Vec<Scenario> {
        let at_depths = |&workload| self.depth.iter().map(move |&depth| (workload, depth));
        let listed = || self.workload.iter().flat_map(at_depths).collect();
        let cases = if self.table { TABLE.to_vec() } else { listed() };
        let shard_counts: &[usize] = match &self.shards[..] {
            [] if self.validate => &[1, 2],
            [] if self.table => &[64],
            [] => &[1, 8, 64],
            given => given,
        };
        let mut scenarios = Vec::new();
        for (workload, depth) in cases {
            // A shorter window would hold more than its share of polls, or none.
            let unit = if workload == Workload::GetWithInfo { INFO_INTERVAL } else { 1 };
            scenarios.extend(shard_counts.iter().map(|&shards| Scenario {
                workload,
                shards,
                connections_per_shard: self.connections_per_shard,
                depth,
                duration: (self.duration.as_nanos() as Nanos).next_multiple_of(unit),
                load: Load::Remote,
            }));
        }
        scenarios
    }
}

/// Runs each scenario once, though several rows may be compared with it.
struct Projector {
    costs: Costs,
    done: Vec<(Scenario, Projection)>,
}

impl Projector {
    fn project(&mut self, scenario: Scenario) -> Result<Projection> {
        if let Some((_, projection)) = self.done.iter().find(|(done, _)| *done == scenario) {
            return Ok(projection.clone());
        }
        let projection = shard::project(scenario, self.costs).map_err(|problem| {
            let Scenario { workload, depth, shards, .. } = scenario;
            format!("{} at depth {depth} on {shards} shards: {problem}", workload.name())
        })?;
        self.done.push((scenario, projection.clone()));
        Ok(projection)
    }

    fn row(&mut self, scenario: Scenario) -> Result<Row> {
        let projection = self.project(scenario)?;
        let one_shard = self.project(Scenario { shards: 1, ..scenario })?;
        let alone = Scenario { workload: Workload::Get, ..scenario };
        let none = scenario.workload.classes().1.map(|_| self.project(alone)).transpose()?;
        let rate = |projection: &Projection| projection.classes[0].requests_per_second;
        let p99 = |projection: &Projection| projection.classes[0].latency_us.p99;
        Ok(Row {
            scenario,
            over_one_shard: rate(&projection) / rate(&one_shard),
            over_none: none.as_ref().map(|none| rate(&projection) / rate(none)),
            p99_over_none: none.as_ref().map(|none| p99(&projection) / p99(none)),
            projection,
        })
    }
}
