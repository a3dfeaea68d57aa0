//! The loading suite: how much sooner several cores load a snapshot or a log than one core does.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use pinion_protocol::Value;
use pinion_protocol::client::Channel;
use serde::Serialize;

use crate::compare::cases::{Link, Suite};
use crate::compare::contender::{Contender, REPLY_TIMEOUT};
use crate::compare::placement::{self, Placement};
use crate::compare::server::Server;
use crate::compare::summary::Figure;
use crate::compare::turns::Plan;
use crate::compare::{server_names, start_pinion, start_server};
use crate::report::grouped;
use crate::workload::{Dataset, SET};
use crate::{Result, interrupt};

const LOAD_TIMEOUT: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(5);
/// Each file, with the value of `appendonly` that has it loaded.
const FILES: [(&str, &str); 2] = [("snapshot", "no"), ("log", "yes")];

#[derive(Serialize)]
pub struct LoadingSummary {
    #[serde(flatten)]
    dataset: Dataset,
    shards: usize,
    cpus: usize,
    rows: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    file: &'static str,
    server: String,
    /// Each turn has a load by one shard on one CPU, and one by all the shards.
    turns: Vec<[Load; 2]>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Load {
    seconds: f64,
    cpu_seconds: f64,
    /// Of the main thread, which reads the files. No number of shards makes a load shorter than this.
    reader_cpu_seconds: f64,
}

pub fn run(plan: &Plan) -> Result<Option<LoadingSummary>> {
    if !plan.args.includes(Suite::Loading, Suite::Loading.name()) {
        return Ok(None);
    }
    let (dataset, shards) = (Suite::Loading.dataset(plan.args.keys)?, plan.args.shards.max(2));
    let cores = placement::cores()?;
    let placements = [1, shards].map(|shards| Placement::divide(&cores, shards).without_load());
    let writer = write_files(plan, dataset)?;
    let (names, mut rows) = (server_names(plan.args)?, Vec::new());
    for (file, appendonly) in FILES {
        let options = options(appendonly, Some(writer.directory()));
        let mut turns = vec![Vec::new(); names.len()];
        for repeat in 0..plan.repeats {
            let mut loads = vec![[Load::default(); 2]; names.len()];
            // Each repeat begins with another load, so that none is always first.
            for turn in repeat..repeat + 2 * names.len() {
                let (index, side) = (turn / 2 % names.len(), turn % 2);
                let began = Instant::now();
                let mut server = start_server(index, plan.args, &options, &placements[side])?;
                let load = await_load(&server, began, dataset.keys);
                let load = load.map_err(|problem| server.blame(&problem))?;
                let (name, shards) = (names[index], [1, shards][side]);
                eprintln!(
                    "loading: {name} takes {:.2} s for the {file}; shards: {shards}",
                    load.seconds
                );
                loads[index][side] = load;
            }
            turns.iter_mut().zip(loads).for_each(|(turns, loads)| turns.push(loads));
        }
        let row = |(name, turns): (&&str, _)| Row { file, server: name.to_string(), turns };
        rows.extend(names.iter().zip(turns).map(row));
    }
    Ok(Some(LoadingSummary { dataset, shards, cpus: placements[1].server_cpus.len(), rows }))
}

fn options(appendonly: &str, directory: Option<&Path>) -> Vec<String> {
    let fixed = ["--appendonly", appendonly, "--auto-aof-rewrite-percentage", "0"];
    let directory = directory.map(|path| ["--dir".to_owned(), path.display().to_string()]);
    fixed.map(String::from).into_iter().chain(directory.into_iter().flatten()).collect()
}

/// Returns a stopped server, whose directory has the keys both in a snapshot and in a log.
fn write_files(plan: &Plan, dataset: Dataset) -> Result<Server> {
    let server = start_pinion("the writer", plan.args, &options("yes", None), plan.placement)?;
    let mut contender = Contender::connect(server, Link::USUAL, dataset, plan.placement)?;
    contender.attempt(|contender| {
        contender.scatter(&SET)?;
        let mut channel = contender.server.channel(LOAD_TIMEOUT)?;
        // The reply to a write then waits until the log holds all before it.
        for command in ["SAVE", "CONFIG SET appendfsync always", "SET last 1", "DEL last"] {
            if let Value::Error(text) = call(&mut channel, command)? {
                return Err(format!("{command}: {}", text.escape_ascii()));
            }
        }
        Ok(())
    })?;
    contender.server.stop();
    Ok(contender.server)
}

fn call(channel: &mut Channel, command: &str) -> Result<Value> {
    interrupt::check()?;
    let replies = channel.pipeline([Vec::from_iter(command.split(' '))]);
    Ok(replies.map_err(|error| format!("{command}: {error}"))?.remove(0))
}

/// It polls with a command that is refused at once, where `INFO` would stop every shard.
fn await_load(server: &Server, began: Instant, keys: u64) -> Result<Load> {
    let mut channel = server.channel(REPLY_TIMEOUT)?;
    loop {
        match call(&mut channel, "DBSIZE")? {
            Value::Integer(found) if found as u64 == keys => break,
            Value::Error(text)
                if text.starts_with(b"LOADING") && began.elapsed() < LOAD_TIMEOUT =>
            {
                thread::sleep(POLL);
            }
            other => return Err(format!("the file has {keys} keys, and DBSIZE gives {other:?}")),
        }
    }
    Ok(Load {
        seconds: began.elapsed().as_secs_f64(),
        cpu_seconds: server.cpu_time()?.as_secs_f64(),
        reader_cpu_seconds: server.main_thread_cpu_time()?.as_secs_f64(),
    })
}

impl fmt::Display for LoadingSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { dataset, shards, cpus, rows } = self;
        let (keys, size) = (grouped(dataset.keys as f64), dataset.value_size);
        writeln!(
            f,
            "Suite loading: {keys} keys, {size}-byte values; median seconds from the start."
        )?;
        writeln!(f, "One is a shard on one CPU, and many are {shards} shards on {cpus}.\n")?;
        writeln!(f, "{:20}   One   Many  Speed-up (range)     CPU of many  Reader's CPU", "")?;
        for Row { file, server, turns } in rows {
            let figure =
                |of: fn(&[Load; 2]) -> f64| Figure::of_values(turns.iter().map(of).collect());
            let Figure { median, min, max } = figure(|[one, many]| one.seconds / many.seconds);
            writeln!(
                f,
                "{:20} {:5.2}  {:5.2}  {median:5.2} ({min:.2} to {max:.2})  {:11.2}  {:12.3}",
                format!("{server}, {file}"),
                figure(|[one, _]| one.seconds).median,
                figure(|[_, many]| many.seconds).median,
                figure(|[_, many]| many.cpu_seconds).median,
                figure(|[_, many]| many.reader_cpu_seconds).median,
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_speed_up_is_the_median_of_each_turns_own() {
        let load = |seconds| Load { seconds, ..Load::default() };
        let turns = [[2.0, 1.0], [3.0, 2.5], [8.0, 5.0]].map(|turn| turn.map(load)).into();
        let rows = vec![Row { file: "log", server: "pinion".into(), turns }];
        let dataset = Dataset { keys: 1, key_size: 15, value_size: 256 };
        let report = LoadingSummary { dataset, shards: 2, cpus: 2, rows }.to_string();
        assert!(report.contains("3.00   2.50   1.60 (1.20 to 2.00)"), "{report}");
    }
}
