//! From samples to medians, multiples and the printed table.

use std::fmt;

use serde::Serialize;

use super::cases::{Case, Suite};
use super::placement::Placement;
use super::suites::accept::AcceptSummary;
use super::suites::cross_shard::CrossShardSummary;
use super::suites::eviction::EvictionSummary;
use super::suites::footprint::FootprintSummary;
use super::suites::growth::GrowthSummary;
use super::suites::huge::HugeSummary;
use super::suites::latency::LatencySummary;
use super::suites::loading::LoadingSummary;
use super::suites::memory::MemorySummary;
use super::suites::persistence::PersistenceSummary;
use super::suites::shapes::ShapesSummary;
use super::suites::tenfold::TenfoldSummary;
use crate::report::{Latency, Null, SATURATED, grouped, percent};
use crate::workload::Dataset;

/// One server's run of one case.
#[derive(Clone, Default, Serialize)]
pub struct Sample {
    pub requests_per_second: f64,
    pub cpu_ns_per_request: f64,
    /// CPU time as a share of what the server's CPUs could give.
    pub server_busy: f64,
    pub generator_busy: f64,
    pub latency_us: Latency,
}

#[derive(Clone, Serialize)]
pub struct Figure {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Figure {
    fn of(samples: &[Sample], field: fn(&Sample) -> f64) -> Self {
        Self::of_values(samples.iter().map(field).collect())
    }

    pub fn of_values(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { median, min: values[0], max: values[last] }
    }

    fn spread(&self) -> f64 {
        (self.max - self.min) / self.median
    }
}

#[derive(Clone, Serialize)]
pub struct ServerSummary {
    pub name: String,
    pub requests_per_second: Figure,
    cpu_ns_per_request: Figure,
    server_busy: Figure,
    generator_busy: Figure,
    limited_by_generator: bool,
    samples: Vec<Sample>,
}

impl ServerSummary {
    pub fn new(name: &str, samples: Vec<Sample>) -> Self {
        let server_busy = Figure::of(&samples, |sample| sample.server_busy);
        let generator_busy = Figure::of(&samples, |sample| sample.generator_busy);
        Self {
            name: name.to_owned(),
            requests_per_second: Figure::of(&samples, |sample| sample.requests_per_second),
            cpu_ns_per_request: Figure::of(&samples, |sample| sample.cpu_ns_per_request),
            limited_by_generator: generator_busy.median > SATURATED,
            server_busy,
            generator_busy,
            samples,
        }
    }

    /// The median CPU time of a request.
    pub fn cost(&self) -> f64 {
        self.cpu_ns_per_request.median
    }

    /// Its CPU time for a request over `other`'s, turn by turn, which cancels a drift in speed.
    pub fn cost_over(&self, other: &Self) -> Figure {
        let pairs = self.samples.iter().zip(&other.samples);
        Figure::of_values(pairs.map(|(a, b)| a.cpu_ns_per_request / b.cpu_ns_per_request).collect())
    }

    pub fn figure(&self, field: fn(&Sample) -> f64) -> Figure {
        Figure::of(&self.samples, field)
    }
}

/// The null server's run of a case.
#[derive(Serialize)]
struct Limit {
    /// Its requests per CPU second over the best peer's.
    multiple: Option<f64>,
    /// Pinion's CPU time for a request over its own.
    distance: f64,
    #[serde(flatten)]
    server: ServerSummary,
}

#[derive(Serialize)]
pub struct CaseSummary {
    name: &'static str,
    suite: &'static str,
    title: String,
    #[serde(flatten)]
    dataset: Dataset,
    /// The peer that spent the least CPU time on a request.
    best_peer: Option<String>,
    /// Pinion's requests per CPU second over the best peer's.
    multiple: Option<f64>,
    target: Null,
    servers: Vec<ServerSummary>,
    limit: Option<Limit>,
}

impl CaseSummary {
    /// `servers` starts with Pinion.
    pub fn new(case: &Case, dataset: Dataset, servers: Vec<ServerSummary>) -> Self {
        let cost = ServerSummary::cost;
        let best = servers[1..].iter().min_by(|a, b| cost(a).total_cmp(&cost(b)));
        Self {
            name: case.name,
            suite: case.suite().name(),
            title: case.title(),
            dataset,
            best_peer: best.map(|peer| peer.name.clone()),
            multiple: best.map(|peer| cost(peer) / cost(&servers[0])),
            target: Null,
            servers,
            limit: None,
        }
    }

    pub fn with_limit(self, null_server: Option<ServerSummary>) -> Self {
        let limit = null_server.map(|server| {
            let distance = self.servers[0].cost() / server.cost();
            Limit { multiple: self.multiple.map(|own| own * distance), distance, server }
        });
        Self { limit, ..self }
    }
}

pub fn write_rows(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    servers: &[&ServerSummary],
) -> fmt::Result {
    let names = servers.iter().map(|server| server.name.chars().count() + 2);
    let width = names.fold(title.len().max(16), usize::max);
    writeln!(
        f,
        "{title:width$}  requests/s  spread  CPU ns/request  spread  server busy  generator busy"
    )?;
    for server in servers {
        writeln!(
            f,
            "{:width$}  {:>10}  {:>6}  {:>14}  {:>6}  {:>11}  {:>14}",
            format!("  {}", server.name),
            grouped(server.requests_per_second.median),
            percent(server.requests_per_second.spread()),
            grouped(server.cpu_ns_per_request.median),
            percent(server.cpu_ns_per_request.spread()),
            percent(server.server_busy.median),
            percent(server.generator_busy.median),
        )?;
    }
    Ok(())
}

impl fmt::Display for CaseSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows =
            Vec::from_iter(self.servers.iter().chain(self.limit.iter().map(|limit| &limit.server)));
        write_rows(f, &self.title, &rows)?;
        if let (Some(peer), Some(multiple)) = (&self.best_peer, self.multiple) {
            let own = if self.suite == Suite::Respb.name() { "RESPB" } else { "Pinion" };
            writeln!(f, "  {own}'s requests per CPU second: {multiple:.2} times {peer}'s")?;
        }
        if let Some(Limit { multiple, distance, .. }) = &self.limit {
            if let (Some(peer), Some(multiple)) = (&self.best_peer, multiple) {
                writeln!(f, "  The null server's: {multiple:.2} times {peer}'s")?;
            }
            writeln!(f, "  Pinion takes {distance:.2} times the null server's CPU")?;
        }
        for server in rows.iter().filter(|server| server.limited_by_generator) {
            writeln!(f, "  The generator was saturated and may have held {} back.", server.name)?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
pub struct Summary {
    pub shards: usize,
    #[serde(flatten)]
    pub placement: Placement,
    pub connections: usize,
    /// Whether Pinion was left to poll for work where CPU time was compared.
    pub polling: bool,
    pub repeats: usize,
    pub seconds_per_sample: f64,
    pub cases: Vec<CaseSummary>,
    pub memory: Vec<MemorySummary>,
    pub eviction: Option<EvictionSummary>,
    pub persistence: Option<PersistenceSummary>,
    pub loading: Option<LoadingSummary>,
    pub shapes: Option<ShapesSummary>,
    pub growth: Option<GrowthSummary>,
    pub huge: Option<HugeSummary>,
    pub latency: Option<LatencySummary>,
    pub footprint: Vec<FootprintSummary>,
    pub tenfold: Vec<TenfoldSummary>,
    pub cross_shard: Option<CrossShardSummary>,
    pub accept: Option<AcceptSummary>,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shards, connections, repeats, seconds_per_sample, .. } = self;
        let Placement { server_cpus, load_cpus, .. } = &self.placement;
        let is_usual = |case: &CaseSummary| case.suite != Suite::Respb.name();
        let sampled = self.shapes.is_some()
            || self.growth.is_some()
            || self.latency.is_some()
            || self.cross_shard.is_some()
            || self.accept.is_some();
        if sampled || !self.memory.is_empty() || self.cases.iter().any(is_usual) {
            writeln!(f, "{connections} connections, RESP2.")?;
        }
        writeln!(f, "Shards: {shards}. Server CPUs: {server_cpus:?}. Load CPUs: {load_cpus:?}.")?;
        if sampled || !self.cases.is_empty() {
            writeln!(
                f,
                "Medians of {repeats} x {seconds_per_sample} s; spread is (max - min) / median."
            )?;
            let polling = if self.polling { "on, and counts" } else { "off" };
            writeln!(f, "Where CPU time is compared, Pinion's polling for work is {polling}.")?;
        }
        for suite in self.cases.chunk_by(|a, b| a.suite == b.suite && a.dataset == b.dataset) {
            let CaseSummary { suite: name, dataset, .. } = &suite[0];
            let (keys, value_size) = (grouped(dataset.keys as f64), dataset.value_size);
            writeln!(f, "\nSuite {name}: {keys} keys, {value_size}-byte values.")?;
            if !is_usual(&suite[0]) {
                writeln!(f, "Each row is a Pinion, driven as: protocol, connections x channels.")?;
            }
            suite.iter().try_for_each(|case| write!(f, "\n{case}"))?;
        }
        self.shapes.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.growth.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.huge.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.latency.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.footprint.iter().try_for_each(|case| write!(f, "\n{case}"))?;
        self.tenfold.iter().try_for_each(|case| write!(f, "\n{case}"))?;
        self.cross_shard.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.accept.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.memory.iter().try_for_each(|case| write!(f, "\n{case}"))?;
        self.eviction.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.loading.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        self.persistence.iter().try_for_each(|suite| write!(f, "\n{suite}"))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::compare::cases::CASES;

    const DATASET: Dataset = Dataset { keys: 1, key_size: 15, value_size: 256 };

    pub fn server(name: &str, costs: &[f64]) -> ServerSummary {
        let sample = |&cpu_ns_per_request| Sample { cpu_ns_per_request, ..Sample::default() };
        ServerSummary::new(name, costs.iter().map(sample).collect())
    }

    #[test]
    fn the_multiple_compares_medians_with_the_cheapest_peer() {
        let servers = vec![
            server("pinion", &[900.0, 400.0, 500.0]),
            server("dear", &[100.0, 3000.0, 3000.0]),
            server("cheap", &[1000.0, 1500.0]),
        ];
        assert_eq!(servers[0].cpu_ns_per_request.spread(), 1.0);
        let limit = Some(server("null server", &[125.0]));
        let table = CaseSummary::new(&CASES[1], DATASET, servers).with_limit(limit).to_string();
        assert!(table.contains("null server's: 10.00 times cheap's"), "{table}");
        assert!(table.contains("takes 4.00 times the null server's CPU"), "{table}");
        assert!(table.contains("2.50 times cheap's\n"), "{table}");
    }

    #[test]
    fn without_peers_there_is_no_multiple() {
        let summary = CaseSummary::new(&CASES[0], DATASET, vec![server("pinion", &[1.0])]);
        assert_eq!(summary.multiple, None);
    }
}
