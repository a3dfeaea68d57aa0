//! The persistence suite: what the log and a snapshot cost, and how long saving and loading take.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use pinion_protocol::Value;
use pinion_protocol::client::Channel;
use serde::Serialize;

use crate::compare::cases::{LOGGED_SET, Link};
use crate::compare::contender::Contender;
use crate::compare::placement::Placement;
use crate::compare::server::Server;
use crate::generator::Outcome;
use crate::report::{Latency, grouped};
use crate::workload::Dataset;
use crate::{Result, interrupt};

const MIB: f64 = (1 << 20) as f64;
const DISK_TIMEOUT: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(5);
/// The load runs for this long between two looks at a snapshot's progress and memory.
const SLICE: Duration = Duration::from_millis(250);

/// Starts Pinion as server 0, or a peer, with these options and on these CPUs.
type Start<'a> = &'a dyn Fn(usize, &[String], &Placement) -> Result<Server>;

#[derive(Serialize)]
pub struct PersistenceSummary {
    #[serde(flatten)]
    dataset: Dataset,
    /// Whether the run had one shard and the default number of keys.
    standard: bool,
    servers: Vec<Figures>,
}

#[derive(Default, Serialize)]
struct Figures {
    name: String,
    logged_requests_per_second: f64,
    logged_cpu_ns_per_request: f64,
    usual_bytes: u64,
    snapshot_peak_bytes: u64,
    usual_p99_us: f64,
    snapshot_p99_us: f64,
    usual_requests_per_second: f64,
    snapshot_requests_per_second: f64,
    snapshot_seconds: f64,
    save_seconds: f64,
    file_bytes: u64,
    load_seconds: f64,
}

/// One server runs at a time, so that none waits for another's disk writes.
pub fn run(
    dataset: Dataset,
    standard: bool,
    duration: Duration,
    placement: &Placement,
    servers: usize,
    start: Start,
) -> Result<PersistenceSummary> {
    let measure = |index| {
        let mut contender =
            Contender::connect(start(index, &[], placement)?, Link::USUAL, dataset, placement)?;
        let mut figures = Figures { name: contender.server.name.clone(), ..Figures::default() };
        contender.attempt(|contender| {
            let mut control = Control::new(&contender.server)?;
            figures.measure_log(contender, &mut control, duration)?;
            figures.measure_snapshot(contender, &mut control, duration / 2)?;
            control.call("SAVE").map(drop)
        })?;
        contender.server.stop();
        let options = ["--dir".to_owned(), contender.server.directory().display().to_string()];
        eprintln!("persistence: {} loads", figures.name);
        let started = Instant::now();
        let mut server = start(index, &options, &placement.without_load())?;
        await_load(&server, dataset.keys).map_err(|problem| server.blame(&problem))?;
        figures.load_seconds = started.elapsed().as_secs_f64();
        let saved = figures.measure_save(&server, contender.server.directory());
        saved.map_err(|problem| server.blame(&problem))?;
        Ok(figures)
    };
    Ok(PersistenceSummary {
        dataset,
        standard,
        servers: Result::from_iter((0..servers).map(measure))?,
    })
}

impl Figures {
    /// Also fills the server, and leaves its log off.
    fn measure_log(
        &mut self,
        contender: &mut Contender,
        control: &mut Control,
        duration: Duration,
    ) -> Result<()> {
        // The CPU time of a peer's rewriting child would not be counted.
        control.call("CONFIG SET auto-aof-rewrite-percentage 0 appendfsync everysec")?;
        control.call("CONFIG SET appendonly yes")?;
        control.wait_for("aof_rewrite_in_progress:0")?;
        contender.fill(LOGGED_SET.data)?;
        eprintln!("persistence: {} logs", self.name);
        let sample = contender.sample(&LOGGED_SET, duration)?;
        self.logged_requests_per_second = sample.requests_per_second;
        self.logged_cpu_ns_per_request = sample.cpu_ns_per_request;
        control.call("CONFIG SET appendonly no")?;
        control.wait_for("aof_enabled:0")
    }

    fn measure_snapshot(
        &mut self,
        contender: &mut Contender,
        control: &mut Control,
        usual_duration: Duration,
    ) -> Result<()> {
        eprintln!("persistence: {} takes a snapshot under load", self.name);
        let usual = contender.load(&LOGGED_SET, usual_duration)?;
        self.usual_p99_us = Latency::of(&usual.latency).p99;
        self.usual_requests_per_second = usual.requests_per_second();
        self.usual_bytes = contender.server.resident_bytes()?;
        contender.server.reset_peak()?;

        let (started, mut during, mut peak) = (Instant::now(), Outcome::default(), 0);
        control.call("BGSAVE")?;
        loop {
            during = during.followed_by(contender.load(&LOGGED_SET, SLICE)?);
            peak = peak.max(contender.server.bytes_with_children()?.unwrap_or(0));
            if control.reports("rdb_bgsave_in_progress:0")? {
                break;
            }
            if started.elapsed() > DISK_TIMEOUT {
                return Err(format!("its snapshot took over {DISK_TIMEOUT:?}"));
            }
        }
        if !control.reports("rdb_last_bgsave_status:ok")? {
            return Err("its snapshot failed".to_owned());
        }
        self.snapshot_seconds = started.elapsed().as_secs_f64();
        self.snapshot_p99_us = Latency::of(&during.latency).p99;
        self.snapshot_requests_per_second = during.requests_per_second();
        let own_peak = contender.server.peak_resident_bytes()?;
        self.snapshot_peak_bytes = peak.max(own_peak).max(self.usual_bytes);
        Ok(())
    }

    fn measure_save(&mut self, server: &Server, directory: &Path) -> Result<()> {
        eprintln!("persistence: {} saves", self.name);
        let (mut control, started) = (Control::new(server)?, Instant::now());
        control.call("SAVE")?;
        self.save_seconds = started.elapsed().as_secs_f64();
        let file = fs::metadata(directory.join("dump.rdb"));
        self.file_bytes = file.map_err(|error| format!("it left no dump.rdb: {error}"))?.len();
        Ok(())
    }

    fn added_memory_percent(&self) -> f64 {
        (self.snapshot_peak_bytes as f64 / self.usual_bytes as f64 - 1.0) * 100.0
    }
}

fn await_load(server: &Server, keys: u64) -> Result<()> {
    let mut control = Control::new(server)?;
    control.wait_for("loading:0")?;
    match control.call("DBSIZE")? {
        Value::Integer(found) if found as u64 == keys => Ok(()),
        other => Err(format!("it saved {keys} keys, and after loading DBSIZE is {other:?}")),
    }
}

/// A connection beside those of the load.
struct Control(Channel);

impl Control {
    fn new(server: &Server) -> Result<Self> {
        server.channel(DISK_TIMEOUT).map(Self)
    }

    fn call(&mut self, command: &str) -> Result<Value> {
        interrupt::check()?;
        let replies = self.0.pipeline([Vec::from_iter(command.split(' '))]);
        match replies.map_err(|error| format!("{command}: {error}"))?.remove(0) {
            Value::Error(text) => Err(format!("{command}: {}", text.escape_ascii())),
            reply => Ok(reply),
        }
    }

    fn reports(&mut self, field: &str) -> Result<bool> {
        match self.call("INFO persistence")? {
            Value::Bulk(text) => {
                Ok(String::from_utf8_lossy(&text).lines().any(|line| line == field))
            }
            other => Err(format!("INFO gave {other:?}")),
        }
    }

    fn wait_for(&mut self, field: &str) -> Result<()> {
        let started = Instant::now();
        while !self.reports(field)? {
            if started.elapsed() > DISK_TIMEOUT {
                return Err(format!("it did not report {field} within {DISK_TIMEOUT:?}"));
            }
            thread::sleep(POLL);
        }
        Ok(())
    }
}

type Cell = fn(&Figures) -> String;

const ROWS: &[(&str, Cell)] = &[
    ("SET with everysec, requests/s", |it| grouped(it.logged_requests_per_second)),
    ("  CPU ns/request", |it| grouped(it.logged_cpu_ns_per_request)),
    ("SET with no log, requests/s", |it| grouped(it.usual_requests_per_second)),
    ("  p99, microseconds", |it| grouped(it.usual_p99_us)),
    ("  memory, MiB", |it| grouped(it.usual_bytes as f64 / MIB)),
    ("SET during BGSAVE, requests/s", |it| grouped(it.snapshot_requests_per_second)),
    ("  p99, microseconds", |it| grouped(it.snapshot_p99_us)),
    ("  peak memory with children, MiB", |it| grouped(it.snapshot_peak_bytes as f64 / MIB)),
    ("  added memory", |it| format!("{:.1}%", it.added_memory_percent())),
    ("  seconds", |it| format!("{:.2}", it.snapshot_seconds)),
    ("SAVE when idle, seconds", |it| format!("{:.2}", it.save_seconds)),
    ("  file, MiB", |it| grouped(it.file_bytes as f64 / MIB)),
    ("Start and load, seconds", |it| format!("{:.2}", it.load_seconds)),
];

impl fmt::Display for PersistenceSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (keys, size) = (grouped(self.dataset.keys as f64), self.dataset.value_size);
        writeln!(
            f,
            "Suite persistence: {keys} keys, {size}-byte values, depth {}.\n",
            LOGGED_SET.depth
        )?;
        let heading: (&str, Cell) = ("", |it| it.name.clone());
        for (title, cell) in [&heading].into_iter().chain(ROWS) {
            write!(f, "{title:32}")?;
            self.servers.iter().try_for_each(|server| write!(f, "  {:>12}", cell(server)))?;
            writeln!(f)?;
        }
        writeln!(f)?;
        let own = &self.servers[0];
        let (added, p99) = (own.added_memory_percent(), own.snapshot_p99_us / own.usual_p99_us);
        writeln!(f, "  Memory that Pinion's snapshot adds, in percent: {added:.2}")?;
        writeln!(f, "  Its p99 then, over the usual: {p99:.2}")?;
        let lead = |cost: fn(&Figures) -> f64| {
            Some(self.servers[1..].iter().map(cost).min_by(f64::total_cmp)? / cost(own))
        };
        for (what, lead) in [
            ("speed of saving", lead(|it| it.save_seconds)),
            ("speed of loading", lead(|it| it.load_seconds)),
            ("logged SETs per CPU second", lead(|it| it.logged_cpu_ns_per_request)),
        ] {
            if let Some(lead) = lead {
                writeln!(f, "  Its {what}, over the best peer's: {lead:.2}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lead_is_over_the_peer_that_is_best_at_it() {
        let figures = |cost: f64, load_seconds| Figures {
            usual_bytes: 100,
            snapshot_peak_bytes: 105,
            usual_p99_us: 100.0,
            snapshot_p99_us: 250.0,
            save_seconds: cost,
            load_seconds,
            logged_cpu_ns_per_request: cost,
            ..Figures::default()
        };
        let dataset = Dataset { keys: 1, key_size: 15, value_size: 256 };
        let servers = vec![figures(1.0, 2.0), figures(2.0, 9.0), figures(4.0, 1.0)];
        let report = PersistenceSummary { dataset, standard: true, servers }.to_string();
        let ratios = report.lines().filter_map(|line| Some(line.split_once(": ")?.1)).skip(1);
        let expected = ["5.00", "2.50", "2.00", "0.50", "2.00"];
        assert_eq!(Vec::from_iter(ratios), expected);
    }
}
