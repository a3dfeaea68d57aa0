//! What a TTL, a second shard or `MGET` costs Pinion, beside the plain form.

use std::fmt;

use serde::Serialize;

use crate::Result;
use crate::compare::cases::{Case, Link, Suite};
use crate::compare::contender::Contender;
use crate::compare::pair::PairSummary;
use crate::compare::placement::Placement;
use crate::compare::start_sharded;
use crate::compare::turns::Plan;
use crate::report::grouped;
use crate::workload::{Command, Dataset, GET, MGET, MGET_KEYS, SET, SET_EX};

const DEPTH: usize = 30;

/// A filled server, which the cases share.
#[derive(Clone, Copy, PartialEq)]
enum Host {
    Plain,
    Expiring,
    TwoShards,
}

struct Row {
    name: &'static str,
    host: Host,
    command: &'static Command,
    keys_a_request: usize,
}

const fn row(name: &'static str, host: Host, command: &'static Command) -> Row {
    Row { name, host, command, keys_a_request: 1 }
}

const PLAIN_GET: Row = row("GET", Host::Plain, &GET);
const PLAIN_SET: Row = row("SET", Host::Plain, &SET);
const SHARDED_GET: Row = row("GET, 2 shards", Host::TwoShards, &GET);

pub struct Shape {
    pub name: &'static str,
    pub title: &'static str,
    rows: [Row; 2],
}

pub const SHAPES: &[Shape] = &[
    Shape {
        name: "get-ttl",
        title: "GET of keys with a TTL against keys without",
        rows: [row("GET with TTL", Host::Expiring, &GET), PLAIN_GET],
    },
    Shape {
        name: "get-two-shards",
        title: "GET on two shards against one",
        rows: [SHARDED_GET, PLAIN_GET],
    },
    Shape {
        name: "mget",
        title: "MGET of 10 keys against 10 pipelined GETs",
        rows: [
            Row { keys_a_request: MGET_KEYS, ..row("MGET, 2 shards", Host::TwoShards, &MGET) },
            SHARDED_GET,
        ],
    },
    Shape {
        name: "set-ex",
        title: "SET with EX against SET",
        rows: [row("SET EX", Host::Expiring, &SET_EX), PLAIN_SET],
    },
    Shape {
        name: "set-two-shards",
        title: "SET on two shards against one",
        rows: [row("SET, 2 shards", Host::TwoShards, &SET), PLAIN_SET],
    },
];

#[derive(Serialize)]
pub struct ShapesSummary {
    #[serde(flatten)]
    dataset: Dataset,
    /// Where the server with two shards ran, if there was one.
    two_shard_cpus: Option<Vec<usize>>,
    cases: Vec<PairSummary>,
}

/// Runs the chosen shapes, if there are any. A row that several have is measured once.
pub fn run(plan: &Plan) -> Result<Option<ShapesSummary>> {
    let is_chosen = |shape: &&Shape| plan.args.includes(Suite::Shapes, shape.name);
    let shapes = Vec::from_iter(SHAPES.iter().filter(is_chosen));
    if shapes.is_empty() {
        return Ok(None);
    }
    let dataset = Suite::Shapes.dataset(plan.args.keys.max(MGET_KEYS as u64))?;
    let (mut rows, mut names, mut hosts) = (Vec::new(), Vec::new(), Vec::new());
    let mut contenders = Vec::new();
    let mut two_shard_cpus = None;
    for row in shapes.iter().flat_map(|shape| &shape.rows) {
        if !hosts.contains(&row.host) {
            let (name, shards, fill) = match row.host {
                Host::Plain => ("pinion", 1, &SET),
                Host::Expiring => ("pinion with TTLs", 1, &SET_EX),
                Host::TwoShards => ("pinion with 2 shards", 2, &SET),
            };
            let placement = Placement::choose(shards)?;
            let server = start_sharded(name, plan.args, shards, &[], &placement)?;
            let mut contender = Contender::connect(server, Link::USUAL, dataset, &placement)?;
            contender.attempt(|contender| contender.scatter(fill))?;
            if row.host == Host::TwoShards {
                two_shard_cpus = Some(placement.server_cpus);
            }
            hosts.push(row.host);
            contenders.push(contender);
        }
        if !names.iter().any(|name| name == row.name) {
            names.push(row.name.to_owned());
            rows.push(row);
        }
    }
    let measured = plan.take_turns(Suite::Shapes.name(), &names, |index| {
        let row = rows[index];
        let host = hosts.iter().position(|&host| host == row.host).expect("it was started");
        plan.sample(&mut contenders[host], &Case::load(row.command, DEPTH / row.keys_a_request))
    })?;
    let summary = |row: &Row| {
        measured[names.iter().position(|name| name == row.name).expect("it was measured")].clone()
    };
    let cases = shapes.iter().map(|Shape { name, title, rows }| {
        let worth = rows[0].keys_a_request as f64;
        PairSummary::new(name, title, worth, rows.each_ref().map(summary))
    });
    Ok(Some(ShapesSummary { dataset, two_shard_cpus, cases: cases.collect() }))
}

impl fmt::Display for ShapesSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (keys, size) = (grouped(self.dataset.keys as f64), self.dataset.value_size);
        writeln!(f, "Suite shapes: {keys} keys, {size}-byte values, {DEPTH} keys a batch.")?;
        if let Some([cpu]) = self.two_shard_cpus.as_deref() {
            writeln!(f, "This host has too few CPUs: the two shards share CPU {cpu}.")?;
        }
        self.cases.iter().try_for_each(|case| write!(f, "\n{case}"))
    }
}
