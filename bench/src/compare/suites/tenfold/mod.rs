//! Whether a call costs more when there are ten times as many users, subscriptions, members or
//! clients. Work in proportion to all of them shows as a factor that approaches ten.
//! Caches and noise alone can give a factor of two.

mod cases;
mod trial;

use std::fmt;

use serde::Serialize;

pub use self::cases::CASES;
use self::cases::{Case, Step};
use self::trial::Trial;
use super::idle;
use crate::Result;
use crate::compare::cases::{KEYS, Suite};
use crate::compare::turns::Plan;
use crate::compare::{server_names, start_server};
use crate::report::grouped;

const TITLE_WIDTH: usize = 40;

#[derive(Serialize)]
pub struct TenfoldSummary {
    name: &'static str,
    counts: [usize; 2],
    /// Pinion comes first. A peer that lacks one of the commands is left out.
    servers: Vec<ServerCosts>,
}

#[derive(Serialize)]
struct ServerCosts {
    name: String,
    steps: Vec<StepCost>,
}

#[derive(Serialize)]
struct StepCost {
    command: &'static str,
    /// At each of the two counts: the least of the samples, since noise only adds.
    cpu_us_per_call: [f64; 2],
}

impl StepCost {
    fn factor(&self) -> f64 {
        self.cpu_us_per_call[1] / self.cpu_us_per_call[0]
    }
}

pub fn run(plan: &Plan) -> Result<Vec<TenfoldSummary>> {
    let chosen = CASES.iter().filter(|case| plan.args.includes(Suite::Tenfold, case.name));
    chosen.map(|case| compare(plan, case)).collect()
}

fn compare(plan: &Plan, case: &Case) -> Result<TenfoldSummary> {
    idle::allow_many_sockets();
    let count = case.count.saturating_mul(plan.args.keys).div_ceil(KEYS) as usize;
    let (counts, mut servers) = ([count, 10 * count], Vec::new());
    for (index, name) in server_names(plan.args)?.into_iter().enumerate() {
        eprintln!("{}: {name}", case.name);
        match measure(plan, case, index, counts) {
            Ok(steps) => servers.push(ServerCosts { name: name.to_owned(), steps }),
            Err(problem) if index > 0 && problem.contains("ERR unknown command") => {
                eprintln!("{}: {name} lacks a command, and is left out", case.name);
            }
            Err(problem) => return Err(problem),
        }
    }
    Ok(TenfoldSummary { name: case.name, counts, servers })
}

/// Each sample has a fresh server.
fn measure(plan: &Plan, case: &Case, server: usize, counts: [usize; 2]) -> Result<Vec<StepCost>> {
    let room = ["--maxclients".to_owned(), (counts[1].min(10_000) + 10).to_string()];
    let mut least = vec![[f64::INFINITY; 2]; case.steps.len()];
    for size in (0..plan.repeats).flat_map(|_| 0..counts.len()) {
        let mut server = start_server(server, plan.args, &room, plan.placement)?;
        let costs = Trial::new(&server, counts[size]).and_then(|mut trial| {
            case.steps.iter().map(|&step| trial.measure(step)).collect::<Result<Vec<_>>>()
        });
        let costs = costs.map_err(|problem| server.blame(&problem))?;
        least.iter_mut().zip(costs).for_each(|(least, cost)| least[size] = least[size].min(cost));
    }
    let timed = case.steps.iter().zip(least).filter(|(step, _)| !matches!(step, Step::Once(_)));
    Ok(timed
        .map(|(&step, cpu_us_per_call)| StepCost { command: title(step), cpu_us_per_call })
        .collect())
}

fn title(step: Step) -> &'static str {
    match step {
        Step::Once(command)
        | Step::Repeat(command)
        | Step::Each(command)
        | Step::Block(command) => command,
        Step::HangUp => "disconnecting",
    }
}

impl fmt::Display for TenfoldSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [few, many] = self.counts.map(|count| grouped(count as f64));
        writeln!(
            f,
            "{}: us of CPU a call among {few} and among {many}, and the factor.",
            self.name
        )?;
        write!(f, "  {:TITLE_WIDTH$}", "")?;
        self.servers.iter().try_for_each(|server| write!(f, "{:>28}", server.name))?;
        for (row, own) in self.servers[0].steps.iter().enumerate() {
            write!(f, "\n  {:TITLE_WIDTH$.TITLE_WIDTH$}", own.command)?;
            for step in self.servers.iter().map(|server| &server.steps[row]) {
                let [few, many] = step.cpu_us_per_call;
                write!(f, "{few:>11.1} {many:>8.1} {:>6.1}x", step.factor())?;
            }
        }
        let worst = self.servers[0].steps.iter().map(StepCost::factor).fold(0.0, f64::max);
        writeln!(f, "\n  Pinion's largest factor: {worst:.1}")
    }
}

#[test]
fn the_largest_factor_is_that_of_the_worst_step() {
    let step = |cpu_us_per_call| StepCost { command: "PING", cpu_us_per_call };
    let own =
        ServerCosts { name: "pinion".into(), steps: vec![step([9.0, 9.0]), step([1.0, 8.0])] };
    let table = TenfoldSummary { name: "case", counts: [1, 10], servers: vec![own] }.to_string();
    assert!(table.ends_with("largest factor: 8.0\n"), "{table}");
}
