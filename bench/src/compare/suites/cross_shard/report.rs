//! The cross-shard suite's tables: one for each placement, with a line for each row.

use std::fmt;

use serde::Serialize;

use super::Row;
use crate::compare::placement::Placement;
use crate::compare::summary::{Figure, ServerSummary};
use crate::report::grouped;
use crate::workload::Dataset;

#[derive(Serialize)]
pub struct CrossShardSummary {
    #[serde(flatten)]
    pub(super) dataset: Dataset,
    pub(super) placements: Vec<PlacementSummary>,
    pub(super) listener: Option<PlacementSummary>,
}

#[derive(Serialize)]
pub(super) struct PlacementSummary {
    shards: usize,
    #[serde(flatten)]
    placement: Placement,
    /// At least one.
    cases: Vec<RowSummary>,
}

/// In its samples, a unit counts as one request.
#[derive(Serialize)]
pub(super) struct RowSummary {
    name: &'static str,
    title: String,
    /// For each server after the first: its CPU time for a unit over the first one's.
    multiples: Vec<Figure>,
    servers: Vec<ServerSummary>,
}

impl PlacementSummary {
    pub(super) fn new(placement: Placement, cases: Vec<RowSummary>) -> Self {
        Self { shards: placement.shards, placement, cases }
    }
}

impl RowSummary {
    pub(super) fn new(row: &Row, servers: Vec<ServerSummary>) -> Self {
        let multiples = servers[1..].iter().map(|other| other.cost_over(&servers[0])).collect();
        Self { name: row.name, title: row.to_string(), multiples, servers }
    }
}

impl fmt::Display for CrossShardSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (keys, size) = (grouped(self.dataset.keys as f64), self.dataset.value_size);
        writeln!(f, "Suite cross-shard: {keys} keys, {size}-byte values. us of CPU a unit.")?;
        writeln!(f, "A multiple is the median and range of the ratios, turn by turn.")?;
        for table in &self.placements {
            write!(f, "\nPinion's units per CPU second as a multiple of each peer's.\n{table}")?;
        }
        self.listener.iter().try_for_each(|table| {
            write!(f, "\nThe CPU with a listener to expiry events as a multiple.\n{table}")
        })
    }
}

impl fmt::Display for PlacementSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shards, placement: Placement { server_cpus, load_cpus, .. }, cases } = self;
        writeln!(f, "Shards: {shards}. Server CPUs: {server_cpus:?}. Load CPUs: {load_cpus:?}.")?;
        let servers = &cases[0].servers;
        write!(f, "{:20}{:>12}", "", servers[0].name)?;
        servers[1..].iter().try_for_each(|it| write!(f, "{:>14}  {:>18}", it.name, "multiple"))?;
        for RowSummary { name, multiples, servers, .. } in cases {
            write!(f, "\n  {name:18}{:>12.2}", servers[0].cost() / 1e3)?;
            for (server, Figure { median, min, max }) in servers[1..].iter().zip(multiples) {
                let multiple = format!("{median:.2} ({min:.2}-{max:.2})");
                write!(f, "{:>14.2}  {multiple:>18}", server.cost() / 1e3)?;
            }
        }
        writeln!(f)
    }
}

#[test]
fn a_multiple_pairs_the_samples_of_one_turn() {
    use crate::compare::summary::tests::server;
    let servers = vec![server("pinion", &[1.0, 2.0, 4.0]), server("peer", &[3.0, 2.0, 16.0])];
    let row = RowSummary::new(&super::ROWS[0], servers);
    let table = PlacementSummary::new(Placement::divide(&[vec![0]], 1), vec![row]).to_string();
    assert!(table.ends_with(" 3.00 (1.00-4.00)\n"), "{table}");
}
