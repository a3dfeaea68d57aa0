//! From samples to medians, the JSON and the printed table.

use std::fmt;

use serde::Serialize;

use super::Entrant;
use super::host::Host;
use super::plan::{Case, Preset, counted};
use crate::report::{grouped, percent};
use crate::workload::Dataset;

/// A mean over threads stays a little under what the busiest of them reaches.
const NEARLY_SATURATED: f64 = 0.9;
pub const LIMIT_WARNING: &str = "* The load generator was the limit: the server may do more.";

#[derive(Default, Serialize)]
pub struct Sample {
    pub requests_per_second: f64,
    pub cpu_ns_per_request: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    /// CPU time as a share of what the server's CPUs could give.
    pub server_busy: f64,
    pub generator_busy: f64,
}

#[derive(Serialize)]
pub struct ServerResult {
    pub name: String,
    pub median: Sample,
    pub limited_by_generator: bool,
    samples: Vec<Sample>,
}

impl ServerResult {
    pub fn new(name: &str, samples: Vec<Sample>) -> Self {
        let middle = |field: fn(&Sample) -> f64| {
            let mut values = Vec::from_iter(samples.iter().map(field));
            values.sort_by(f64::total_cmp);
            values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
        };
        let median = Sample {
            requests_per_second: middle(|sample| sample.requests_per_second),
            cpu_ns_per_request: middle(|sample| sample.cpu_ns_per_request),
            p50_us: middle(|sample| sample.p50_us),
            p99_us: middle(|sample| sample.p99_us),
            server_busy: middle(|sample| sample.server_busy),
            generator_busy: middle(|sample| sample.generator_busy),
        };
        // A server that polls looks busy whether or not it is.
        let limited_by_generator = median.generator_busy >= NEARLY_SATURATED;
        Self { name: name.to_owned(), median, limited_by_generator, samples }
    }

    pub fn mark(&self) -> &'static str {
        if self.limited_by_generator { "*" } else { "" }
    }
}

#[derive(Serialize)]
pub struct CaseResult {
    #[serde(flatten)]
    pub case: Case,
    server_cpus: Vec<usize>,
    pub servers: Vec<ServerResult>,
}

impl CaseResult {
    pub fn new(case: Case, server_cpus: Vec<usize>, servers: Vec<ServerResult>) -> Self {
        Self { case, server_cpus, servers }
    }

    pub fn is_limited(&self) -> bool {
        self.servers.iter().any(|server| server.limited_by_generator)
    }
}

#[derive(Serialize)]
pub(super) struct Results {
    pub preset: Preset,
    pub host: Host,
    pub generator: String,
    pub servers: Vec<Entrant>,
    pub dataset: Dataset,
    pub connections: usize,
    pub load_cpus: Vec<usize>,
    pub repeats: usize,
    pub seconds_per_sample: f64,
    pub notes: Vec<String>,
    pub cases: Vec<CaseResult>,
}

impl Results {
    pub fn conditions(&self) -> String {
        let Dataset { keys, value_size, .. } = self.dataset;
        let (keys, connections) = (grouped(keys as f64), self.connections);
        let threads = counted(self.load_cpus.len(), "load thread");
        format!("{keys} keys, {value_size}-byte values, {connections} connections, {threads}")
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Host { cpu_model, kernel, cores, hardware_threads } = &self.host;
        let (cores, threads) = (counted(*cores, "core"), counted(*hardware_threads, "thread"));
        writeln!(f, "Host: {cpu_model}, {cores}, {threads}, {kernel}")?;
        writeln!(f, "Load: {}; {}", self.generator, self.conditions())?;
        for server in &self.servers {
            writeln!(f, "{}: {}", server.name, server.version)?;
        }
        writeln!(
            f,
            "Medians of {} of {} s",
            counted(self.repeats, "sample"),
            self.seconds_per_sample
        )?;

        let width = self.servers.iter().map(|server| server.name.len()).max().unwrap_or(0);
        let row = |name: &str, mark: &str, [rate, cpu, p50, p99, server, generator]: [&str; 6]| {
            format!(
                "  {name:width$} {rate:>12}{mark:1} {cpu:>14} {p50:>8} {p99:>8} {server:>12} {generator:>15}"
            )
        };
        let heads =
            ["requests/s", "CPU ns/request", "p50 µs", "p99 µs", "server busy", "generator busy"];
        writeln!(f, "\n{}", row("", "", heads))?;
        for case in &self.cases {
            writeln!(f, "{}", case.case.name())?;
            for server in &case.servers {
                let median = &server.median;
                let cells = [
                    grouped(median.requests_per_second),
                    grouped(median.cpu_ns_per_request),
                    grouped(median.p50_us),
                    grouped(median.p99_us),
                    percent(median.server_busy),
                    percent(median.generator_busy),
                ];
                writeln!(
                    f,
                    "{}",
                    row(&server.name, server.mark(), cells.each_ref().map(String::as_str))
                )?;
            }
        }
        writeln!(f)?;
        if self.cases.iter().any(CaseResult::is_limited) {
            writeln!(f, "{LIMIT_WARNING}")?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::preset::chart;
    use crate::compare::preset::plan::Workload;
    use crate::compare::product::Kind;

    #[test]
    fn a_limiting_generator_is_flagged_in_the_table_and_on_its_chart() {
        let case = |workload, generator_busy| {
            let sample = Sample { requests_per_second: 2e6, generator_busy, ..Sample::default() };
            let servers = vec![ServerResult::new("a<b", vec![sample])];
            CaseResult::new(Case { workload, depth: 1, shards: 1 }, vec![0], servers)
        };
        let (version, program) = Default::default();
        let results = Results {
            preset: Preset::Published,
            host: Host::describe(&[vec![0]]),
            generator: String::new(),
            servers: vec![Entrant { name: "a<b".into(), kind: Kind::Pinion, version, program }],
            dataset: Dataset::new(1, 15, 256).unwrap(),
            connections: 10,
            load_cpus: vec![1],
            repeats: 1,
            seconds_per_sample: 1.0,
            notes: Vec::new(),
            cases: vec![case(Workload::Get, 1.0), case(Workload::Mixed, 0.5)],
        };
        let table = results.to_string();
        assert!(table.contains("2,000,000*") && table.contains(LIMIT_WARNING), "{table}");
        let [(_, depths), _, (_, shards)] = &chart::all(&results).unwrap()[..] else { panic!() };
        assert!(depths.contains("2.00M*") && depths.contains(LIMIT_WARNING));
        assert!(shards.contains("a&lt;b") && !shards.contains(LIMIT_WARNING));
    }

    #[test]
    fn the_generator_is_the_limit_when_it_is_saturated() {
        let limited = |server_busy, generator_busy| {
            let sample = Sample { server_busy, generator_busy, ..Sample::default() };
            ServerResult::new("any", vec![sample]).limited_by_generator
        };
        assert_eq!(
            [limited(0.5, 0.97), limited(0.99, 0.97), limited(0.5, 0.6)],
            [true, true, false]
        );
    }
}
