//! The workloads on which servers are compared.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::workload::{Command, GET, SET};

pub const KEYS: u64 = 2_000_000;
pub const VALUE_SIZE: usize = 256;
pub const CONNECTIONS: usize = 50;

#[derive(Clone)]
pub struct Case {
    pub name: &'static str,
    pub command: &'static Command,
    pub depth: usize,
    /// The goal for one shard's requests per CPU second, as a multiple of the best peer's.
    pub target: f64,
}

pub const CASES: &[Case] = &[
    Case { name: "get-1", command: &GET, depth: 1, target: 1.2 },
    Case { name: "get-30", command: &GET, depth: 30, target: 3.0 },
    Case { name: "set-30", command: &SET, depth: 30, target: 3.0 },
    Case { name: "get-500", command: &GET, depth: 500, target: 5.0 },
];

impl Case {
    pub fn title(&self) -> String {
        format!("{}, depth {}", self.command.name, self.depth)
    }
}

impl ValueEnum for Case {
    fn value_variants<'a>() -> &'a [Self] {
        CASES
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name).help(format!(
            "{}; target {}",
            self.title(),
            self.target
        )))
    }
}
