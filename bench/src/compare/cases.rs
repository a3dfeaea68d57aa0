//! The workloads on which servers are compared.

use clap::builder::PossibleValue;

use crate::Result;
use crate::collections::*;
use crate::workload::{Command, Dataset, GET, SET};

pub const KEYS: u64 = 2_000_000;
pub const CONNECTIONS: usize = 50;

#[derive(Clone, Copy, PartialEq)]
pub enum Suite {
    Strings,
    Collections,
    Memory,
}

impl Suite {
    pub fn name(self) -> &'static str {
        match self {
            Self::Strings => "strings",
            Self::Collections => "collections",
            Self::Memory => "memory",
        }
    }

    /// The suite's data, where the strings suite has `keys` keys.
    pub fn dataset(self, keys: u64) -> Result<Dataset> {
        let (divisor, value_size) = match self {
            Self::Strings => (1, 256),
            Self::Collections => (20, 16),
            Self::Memory => (2, 16),
        };
        Dataset::new(keys.div_ceil(divisor), Dataset::DEFAULT_KEY_SIZE, value_size)
    }
}

/// What the keys hold while a command is measured.
#[derive(Clone, Copy)]
pub enum Data {
    Strings,
    /// Collections that `add` has filled, and that stay as they are.
    Fixed {
        add: &'static Command,
    },
    /// Collections that gain a few elements and lose them again. One of the two is measured.
    Changing {
        add: &'static Command,
        remove: &'static Command,
    },
}

pub struct Case {
    pub name: &'static str,
    pub command: &'static Command,
    pub data: Data,
    pub depth: usize,
    /// The goal for one shard's requests per CPU second, as a multiple of the best peer's.
    pub target: f64,
}

const LISTS: Data = Data::Changing { add: &LPUSH, remove: &LPOP };

pub const CASES: &[Case] = &[
    Case { name: "get-1", command: &GET, data: Data::Strings, depth: 1, target: 1.2 },
    Case { name: "get-30", command: &GET, data: Data::Strings, depth: 30, target: 3.0 },
    Case { name: "set-30", command: &SET, data: Data::Strings, depth: 30, target: 3.0 },
    Case { name: "get-500", command: &GET, data: Data::Strings, depth: 500, target: 5.0 },
    Case::collection("hset-30", &HSET, Data::Changing { add: &HSET, remove: &HDEL }),
    Case::collection("hget-30", &HGET, Data::Fixed { add: &HSET }),
    Case::collection("lpush-30", &LPUSH, LISTS),
    Case::collection("lpop-30", &LPOP, LISTS),
    Case::collection("sadd-30", &SADD, Data::Changing { add: &SADD, remove: &SREM }),
    Case::collection("zadd-30", &ZADD, Data::Changing { add: &ZADD, remove: &ZREM }),
    Case::collection("zrange-30", &ZRANGE, Data::Fixed { add: &ZADD }),
];

impl Case {
    const fn collection(name: &'static str, command: &'static Command, data: Data) -> Self {
        Self { name, command, data, depth: 30, target: 2.0 }
    }

    pub fn suite(&self) -> Suite {
        if matches!(self.data, Data::Strings) { Suite::Strings } else { Suite::Collections }
    }

    pub fn title(&self) -> String {
        format!("{}, depth {}", self.command.name, self.depth)
    }
}

/// The goal is to grow by no more than any peer.
pub struct MemoryCase {
    pub name: &'static str,
    /// What the command, sent once for each key, stores.
    pub items: &'static str,
    pub command: &'static Command,
}

pub const MEMORY_CASES: &[MemoryCase] = &[
    MemoryCase { name: "many-hashes", items: "hashes of 10 fields", command: &HSET_WHOLE },
    MemoryCase { name: "big-zset", items: "members of one sorted set", command: &ZADD_TO_ONE },
];

/// The names of the suites and of the cases.
pub fn choices() -> Vec<PossibleValue> {
    let suites = [Suite::Strings, Suite::Collections, Suite::Memory]
        .map(|suite| (suite.name(), "The whole suite".to_owned()));
    let speed = CASES.iter().map(|case| {
        (case.name, format!("{}: {}; target {}", case.suite().name(), case.title(), case.target))
    });
    let memory = MEMORY_CASES.iter().map(|case| (case.name, format!("memory: {}", case.items)));
    let all = suites.into_iter().chain(speed).chain(memory);
    all.map(|(name, help)| PossibleValue::new(name).help(help)).collect()
}
