//! What commands cost that need several shards at once, beside the peers.

mod listener;
mod report;

use std::fmt;

use clap::ValueEnum;

pub use self::report::CrossShardSummary;
use self::report::{PlacementSummary, RowSummary};
use crate::Result;
use crate::compare::cases::{CONNECTIONS, Data, Link, Suite};
use crate::compare::contender::Contender;
use crate::compare::placement::Placement;
use crate::compare::start_contenders;
use crate::compare::summary::ServerSummary;
use crate::compare::turns::Plan;
use crate::units::{LMOVE, LOAD_UNCONFINED, RENAME, SCRIPT, WATCH, ZERO_COUNTER};
use crate::workload::{Command, Dataset, GET};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Layout {
    /// 16 shards on one core, and the load on another
    OneCore,
    /// 2 shards on two cores, which they share with the load
    TwoCores,
}

impl Layout {
    fn placement(self) -> Result<Placement> {
        match self {
            Self::OneCore => Placement::on_one_core(16),
            Self::TwoCores => Placement::beside_load(2),
        }
    }
}

pub struct Row {
    pub name: &'static str,
    unit: &'static [Command],
    /// How many units a connection sends at a time.
    depth: usize,
}

const fn row(name: &'static str, unit: &'static [Command], depth: usize) -> Row {
    Row { name, unit, depth }
}

const ROWS: &[Row] = &[
    row("cross-get-1", &[GET], 1),
    row("cross-get-10", &[GET], 10),
    row("cross-rename-1", RENAME, 1),
    row("cross-rename-10", RENAME, 10),
    row("cross-watch-1", WATCH, 1),
    row("cross-watch-10", WATCH, 10),
    row("cross-lmove-1", LMOVE, 1),
    row("cross-lmove-10", LMOVE, 10),
    row("cross-script-1", SCRIPT, 1),
    row("cross-script-10", SCRIPT, 10),
];

pub fn rows() -> impl Iterator<Item = &'static Row> {
    ROWS.iter().chain(listener::ROWS)
}

impl Row {
    fn measure(&self, plan: &Plan, contenders: &mut [Contender]) -> Result<Vec<ServerSummary>> {
        let names = Vec::from_iter(contenders.iter().map(|each| each.server.name.clone()));
        plan.take_turns(self.name, &names, |index| {
            contenders[index].attempt(|it| it.sample_units(self.unit, self.depth, plan.duration))
        })
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.unit.iter().map(|command| command.name));
        write!(f, "{}, depth {}", names.join(" "), self.depth)
    }
}

/// Runs the chosen rows, if there are any.
pub fn run(plan: &Plan) -> Result<Option<CrossShardSummary>> {
    let is_chosen = |row: &&Row| plan.args.includes(Suite::CrossShard, row.name);
    if !rows().any(|row| is_chosen(&row)) {
        return Ok(None);
    }
    let mut dataset = Suite::CrossShard.dataset(plan.args.keys)?;
    dataset.keys = dataset.keys.max(CONNECTIONS as u64);
    let is_wanted = |layout| plan.args.placement.is_none_or(|only| only == layout);
    let rows = Vec::from_iter(ROWS.iter().filter(is_chosen));
    let layouts =
        Layout::value_variants().iter().filter(|&&layout| is_wanted(layout) && !rows.is_empty());
    let placements = Result::from_iter(layouts.map(|&it| compare(plan, it, &rows, dataset)))?;
    let rows = Vec::from_iter(listener::ROWS.iter().filter(is_chosen));
    let listens = is_wanted(Layout::OneCore) && !rows.is_empty();
    let listener = listens.then(|| listener::compare(plan, &rows, dataset)).transpose()?;
    Ok(Some(CrossShardSummary { dataset, placements, listener }))
}

fn compare(
    plan: &Plan,
    layout: Layout,
    rows: &[&Row],
    dataset: Dataset,
) -> Result<PlacementSummary> {
    let placement = layout.placement()?;
    let mut contenders = start_contenders(plan.args, Link::USUAL, dataset, &placement)?;
    for contender in &mut contenders {
        contender.attempt(|contender| {
            contender.fill(Data::Strings)?;
            contender.store(&ZERO_COUNTER, 0..dataset.keys)?;
            contender.store(&LOAD_UNCONFINED, 0..1)
        })?;
    }
    let rows = rows.iter().map(|row| Ok(RowSummary::new(row, row.measure(plan, &mut contenders)?)));
    Ok(PlacementSummary::new(placement, Result::from_iter(rows)?))
}
