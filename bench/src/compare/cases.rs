//! The workloads on which servers are compared.

use clap::builder::PossibleValue;
use pinion_protocol::Protocol;

use super::suites::{cross_shard, footprint, huge, shapes};
use crate::Result;
use crate::applications::{EVALSHA, XADD};
use crate::collections::*;
use crate::workload::{Command, Dataset, GET, SET};

pub const KEYS: u64 = 2_000_000;
pub const CONNECTIONS: usize = 50;
/// Large values take this many bytes in all, for each key of the strings suite.
const LARGE_DATA_PER_KEY: u64 = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Suite {
    Strings,
    Collections,
    Applications,
    Memory,
    Respb,
    Eviction,
    Persistence,
    Loading,
    Shapes,
    Growth,
    Huge,
    Latency,
    Footprint,
    Tenfold,
    CrossShard,
    Accept,
}

impl Suite {
    pub fn name(self) -> &'static str {
        match self {
            Self::Strings => "strings",
            Self::Collections => "collections",
            Self::Applications => "applications",
            Self::Memory => "memory",
            Self::Respb => "respb",
            Self::Eviction => "eviction",
            Self::Persistence => "persistence",
            Self::Loading => "loading",
            Self::Shapes => "shapes",
            Self::Growth => "growth",
            Self::Huge => "huge",
            Self::Latency => "latency",
            Self::Footprint => "footprint",
            Self::Tenfold => "tenfold",
            Self::CrossShard => "cross-shard",
            Self::Accept => "accept",
        }
    }

    pub fn runs_unnamed(self) -> bool {
        matches!(self, Self::Strings | Self::Collections | Self::Applications | Self::Memory)
    }

    /// The suite's data, where the strings suite has `keys` keys.
    pub fn dataset(self, keys: u64) -> Result<Dataset> {
        let (percent, value_size) = match self {
            Self::Strings | Self::Shapes | Self::Latency | Self::Tenfold | Self::Accept => {
                (100, 256)
            }
            Self::Growth => (1000, 8),
            Self::Huge => (100, 16),
            Self::Footprint => (500, 8),
            Self::Respb => (25, 256),
            Self::Eviction => (20, 256),
            Self::Persistence => (250, 256),
            Self::Loading => (50, 256),
            Self::Collections | Self::Applications => (5, 16),
            Self::Memory => (50, 16),
            Self::CrossShard => (10, 16),
        };
        Dataset::new(
            keys.saturating_mul(percent).div_ceil(100),
            Dataset::DEFAULT_KEY_SIZE,
            value_size,
        )
    }
}

/// What the keys hold while a command is measured.
#[derive(Clone, Copy)]
pub enum Data {
    Strings,
    /// Strings of this length, in place of the suite's.
    Sized(usize),
    /// Collections that `add` has filled, and that stay as they are.
    Fixed {
        add: &'static Command,
    },
    /// Collections that gain a few elements and lose them again. One of the two is measured.
    Changing {
        add: &'static Command,
        remove: &'static Command,
    },
    /// Streams that grow, and are trimmed outside the measured time.
    Streams,
    /// A rate limiter's counters, which are set back outside the measured time.
    Counters,
}

/// How the load reaches a server.
#[derive(Clone, Copy, PartialEq)]
pub struct Link {
    pub protocol: Protocol,
    pub connections: usize,
    /// On each connection.
    pub channels: usize,
    /// Whether each connection turns `CLIENT TRACKING` on.
    pub tracks: bool,
}

impl Link {
    pub const USUAL: Self =
        Self { protocol: Protocol::Resp2, connections: CONNECTIONS, channels: 1, tracks: false };

    pub fn name(self) -> String {
        let protocol = format!("{:?}", self.protocol).to_uppercase();
        format!("{protocol} {}x{}", self.connections, self.channels)
    }
}

const TRACKING: Link = Link { protocol: Protocol::Resp3, tracks: true, ..Link::USUAL };
const PROTOCOLS: [Link; 2] = [
    Link { protocol: Protocol::Respb, ..Link::USUAL },
    Link { protocol: Protocol::Resp3, ..Link::USUAL },
];
const THOUSAND_CLIENTS: [Link; 2] = [
    Link { protocol: Protocol::Respb, connections: 4, channels: 250, ..Link::USUAL },
    Link { protocol: Protocol::Resp3, connections: 1000, ..Link::USUAL },
];

/// What a case compares.
#[derive(Clone, Copy, PartialEq)]
pub enum Rivals {
    /// Pinion and its peers.
    Peers(Link),
    /// Two ways to reach Pinion.
    Links([Link; 2]),
}

pub struct Case {
    pub name: &'static str,
    pub command: &'static Command,
    pub data: Data,
    pub depth: usize,
    pub rivals: Rivals,
}

const LISTS: Data = Data::Changing { add: &LPUSH, remove: &LPOP };

pub const CASES: &[Case] = &[
    Case::strings("get-1", &GET, 1),
    Case::strings("get-30", &GET, 30),
    Case::strings("set-30", &SET, 30),
    Case::strings("get-500", &GET, 500),
    Case::pipelined("hset-30", &HSET, Data::Changing { add: &HSET, remove: &HDEL }),
    Case::pipelined("hget-30", &HGET, Data::Fixed { add: &HSET }),
    Case::pipelined("lpush-30", &LPUSH, LISTS),
    Case::pipelined("lpop-30", &LPOP, LISTS),
    Case::pipelined("sadd-30", &SADD, Data::Changing { add: &SADD, remove: &SREM }),
    Case::pipelined("zadd-30", &ZADD, Data::Changing { add: &ZADD, remove: &ZREM }),
    Case::pipelined("zrange-30", &ZRANGE, Data::Fixed { add: &ZADD }),
    Case::pipelined("xadd", &XADD, Data::Streams),
    Case::pipelined("evalsha", &EVALSHA, Data::Counters),
    Case {
        rivals: Rivals::Peers(TRACKING),
        ..Case::pipelined("tracked-30", &GET, Data::Sized(256))
    },
    Case::respb("respb-1", 1, PROTOCOLS),
    Case::respb("respb-10", 10, PROTOCOLS),
    Case::respb("respb-50", 50, PROTOCOLS),
    Case::respb("respb-100", 100, PROTOCOLS),
    Case::respb("respb-200", 200, PROTOCOLS),
    Case::respb("respb-channels", 1, THOUSAND_CLIENTS),
    Case { data: Data::Sized(8), ..Case::respb("respb-small", 200, PROTOCOLS) },
    Case::large("get-16k", &GET, 16 << 10, 8),
    Case::large("set-16k", &SET, 16 << 10, 8),
    Case::large("get-1m", &GET, 1 << 20, 1),
    Case::large("set-1m", &SET, 1 << 20, 1),
];

/// The load of the persistence suite.
pub const LOGGED_SET: Case = Case::strings("persistence", &SET, 30);

impl Case {
    const fn strings(name: &'static str, command: &'static Command, depth: usize) -> Self {
        Self { name, command, data: Data::Strings, depth, rivals: Rivals::Peers(Link::USUAL) }
    }

    /// A load on strings, for a suite that has its own report.
    pub const fn load(command: &'static Command, depth: usize) -> Self {
        Self::strings(command.name, command, depth)
    }

    const fn large(
        name: &'static str,
        command: &'static Command,
        size: usize,
        depth: usize,
    ) -> Self {
        Self { data: Data::Sized(size), ..Self::strings(name, command, depth) }
    }

    const fn respb(name: &'static str, depth: usize, links: [Link; 2]) -> Self {
        Self { name, command: &GET, data: Data::Strings, depth, rivals: Rivals::Links(links) }
    }

    const fn pipelined(name: &'static str, command: &'static Command, data: Data) -> Self {
        Self { name, command, data, depth: 30, rivals: Rivals::Peers(Link::USUAL) }
    }

    /// The case's data, where the strings suite has `keys` keys.
    pub fn dataset(&self, keys: u64) -> Result<Dataset> {
        let suite = self.suite();
        match self.data {
            // Valkey and Redis set aside 4 KB for each stream's last node.
            Data::Streams => suite.dataset(keys.div_ceil(5)),
            Data::Sized(value_size) if suite == Suite::Shapes => {
                let keys = keys.saturating_mul(LARGE_DATA_PER_KEY).div_ceil(value_size as u64);
                Ok(Dataset { value_size, ..suite.dataset(keys)? })
            }
            Data::Sized(value_size) => Ok(Dataset { value_size, ..suite.dataset(keys)? }),
            _ => suite.dataset(keys),
        }
    }

    pub fn suite(&self) -> Suite {
        match (self.rivals, self.data) {
            (Rivals::Links(_), _) => Suite::Respb,
            (Rivals::Peers(TRACKING), _) => Suite::Applications,
            (_, Data::Sized(_)) => Suite::Shapes,
            (_, Data::Strings) => Suite::Strings,
            (_, Data::Fixed { .. } | Data::Changing { .. }) => Suite::Collections,
            (_, Data::Streams | Data::Counters) => Suite::Applications,
        }
    }

    /// Whether `next` can run on the same servers, connections and data.
    pub fn shares_servers_with(&self, next: &Self) -> bool {
        let same_rivals = self.rivals == next.rivals;
        match (self.data, next.data) {
            (Data::Strings, Data::Strings) => same_rivals,
            (Data::Sized(own), Data::Sized(theirs)) => same_rivals && own == theirs,
            _ => false,
        }
    }

    pub fn title(&self) -> String {
        let (name, depth) = (self.command.name, self.depth);
        match self.data {
            _ if self.rivals == Rivals::Peers(TRACKING) => format!("tracked {name}, depth {depth}"),
            Data::Sized(size) => format!("{name} of {size} bytes, depth {depth}"),
            _ => format!("{name}, depth {depth}"),
        }
    }
}

pub struct MemoryCase {
    pub name: &'static str,
    /// What the command, sent once for each key, stores.
    pub items: &'static str,
    pub command: &'static Command,
}

pub const MEMORY_CASES: &[MemoryCase] = &[
    MemoryCase { name: "many-hashes", items: "hashes of 10 fields", command: &HSET_WHOLE },
    MemoryCase {
        name: "timed-hashes",
        items: "hashes of 10 fields with deadlines",
        command: &HSETEX_WHOLE,
    },
    MemoryCase {
        name: "big-timed-hash",
        items: "fields with deadlines in one hash",
        command: &HSETEX_IN_ONE,
    },
    MemoryCase { name: "big-zset", items: "members of one sorted set", command: &ZADD_TO_ONE },
];

/// Clients that have sent one command. With RESPB they are channels, which only Pinion has.
pub struct IdleCase {
    pub name: &'static str,
    pub items: &'static str,
    pub protocol: Protocol,
}

pub const IDLE_CASES: &[IdleCase] = &[
    IdleCase { name: "idle-connections", items: "idle connections", protocol: Protocol::Resp2 },
    IdleCase {
        name: "idle-channels",
        items: "idle channels on one connection",
        protocol: Protocol::Respb,
    },
];

/// The names of the suites and of the cases.
pub fn choices() -> Vec<PossibleValue> {
    let suites = [
        Suite::Strings,
        Suite::Collections,
        Suite::Applications,
        Suite::Memory,
        Suite::Respb,
        Suite::Eviction,
        Suite::Persistence,
        Suite::Loading,
        Suite::Shapes,
        Suite::Growth,
        Suite::Huge,
        Suite::Latency,
        Suite::Footprint,
        Suite::Tenfold,
        Suite::CrossShard,
        Suite::Accept,
    ]
    .map(|suite| (suite.name(), "The whole suite".to_owned()));
    let speed = CASES.iter().map(|case| {
        let help = format!("{}: {}", case.suite().name(), case.title());
        match case.rivals {
            Rivals::Peers(_) => (case.name, help),
            Rivals::Links(links) => {
                (case.name, format!("{help}; {}", links.map(Link::name).join(" beside ")))
            }
        }
    });
    let memory = MEMORY_CASES.iter().map(|case| (case.name, format!("memory: {}", case.items)));
    let idle = IDLE_CASES.iter().map(|case| (case.name, format!("memory: {}", case.items)));
    let shapes = shapes::SHAPES.iter().map(|case| (case.name, format!("shapes: {}", case.title)));
    let footprint = footprint::SHAPES.iter().map(|case| (case.name, format!("footprint: {case}")));
    let tenfold = super::suites::tenfold::CASES
        .iter()
        .map(|case| (case.name, format!("tenfold: from {} calls", case.count)));
    let all =
        suites.into_iter().chain(speed).chain(shapes).chain(footprint).chain(memory).chain(idle);
    let cross_shard = cross_shard::rows().map(|row| (row.name, format!("cross-shard: {row}")));
    let huge = huge::SHAPES.iter().map(|case| (case.name, "huge: one such value".to_owned()));
    all.chain(tenfold)
        .chain(huge)
        .chain(cross_shard)
        .map(|(name, help)| PossibleValue::new(name).help(help))
        .collect()
}
