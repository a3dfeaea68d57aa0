//! The constants that turn counts of what the engines do into virtual time.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{Index, IndexMut};
use std::path::Path;

use clap::ValueEnum;
use pinion_server::bench_api::Event;
use serde::{Deserialize, Serialize, Serializer};

use super::time::{MILLISECOND, Nanos};
use crate::Result;

const HIGHEST: Nanos = MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Cost {
    /// A turn that finds nothing to do
    Turn,
    /// The kernel's work to receive from a connection
    Receive,
    /// And for each 1,024 bytes received
    ReceiveKilobyte,
    /// The kernel's work to send to a connection
    Send,
    /// And for each 1,024 bytes sent
    SendKilobyte,
    /// The engine's work for a connection's batch of requests, whatever its length
    Batch,
    /// Beginning and ending a round
    Round,
    /// Decoding a command
    Decode,
    /// With several shards, routing a command and copying its reply out of a part
    Relay,
    /// Beginning and ending a part
    Part,
    /// A GET of a random key
    Read,
    /// A GET of a key that is in the cache
    HotRead,
    /// A SET of a random key
    Write,
    /// The mean of a SET of a new key and its RENAME
    Rename,
    /// A script of one INCR
    Script,
    /// Putting one more store at hand for a command
    Borrow,
    /// Writing the reply to INFO
    Info,
    /// And for each shard whose figures it adds up
    InfoShard,
    /// A message between shards, at each end
    Message,
    /// An atomic write to a line that is in the cache
    Swap,
    /// Waking a shard, to the sender
    Wake,
    /// From the start of a wake-up until the sleeper runs
    WakeDelay,
    /// The CPU time that a sleep takes from the sleeper
    Sleep,
    /// From sending a reply until the client's next request has arrived
    RoundTrip,
    /// Waiting for a cache line that another core has
    LineMove,
    /// One of many such lines that move at once
    BulkLineMove,
}

const KINDS: usize = Cost::BulkLineMove as usize + 1;

impl Cost {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::value_variants().iter().copied()
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// Parses `NAME=NANOSECONDS`.
    pub fn assignment(text: &str) -> Result<(Self, Nanos)> {
        let (name, nanos) = text.split_once('=').ok_or("expected NAME=NANOSECONDS")?;
        let cost = Self::from_str(name, true).map_err(|_| {
            let names = Vec::from_iter(Self::all().map(Self::name));
            format!("unknown cost {name:?}: choose from {}", names.join(", "))
        })?;
        Ok((cost, nanos.parse().map_err(|error| format!("{name}: {error}"))?))
    }
}

/// A number for each kind of cost.
#[derive(Clone, Copy, Default)]
pub struct ByCost<T>([T; KINDS]);

pub type Costs = ByCost<Nanos>;
/// How often each cost was incurred. Those by the kilobyte count bytes.
pub type Counts = ByCost<u64>;

impl<T> Index<Cost> for ByCost<T> {
    type Output = T;

    fn index(&self, cost: Cost) -> &T {
        &self.0[cost as usize]
    }
}

impl<T> IndexMut<Cost> for ByCost<T> {
    fn index_mut(&mut self, cost: Cost) -> &mut T {
        &mut self.0[cost as usize]
    }
}

impl<T> ByCost<T> {
    pub fn from_fn(value: impl Fn(Cost) -> T) -> Self {
        Self(std::array::from_fn(|index| value(Cost::value_variants()[index])))
    }
}

impl<T: Serialize> Serialize for ByCost<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(Cost::all().map(|cost| (cost, &self[cost])))
    }
}

impl Costs {
    /// Round figures for a virtual machine, the same on every host. Cache lines move for free.
    pub fn fixed() -> Self {
        Self::from_fn(|cost| match cost {
            Cost::Turn => 500,
            Cost::Receive => 1500,
            Cost::Send => 3500,
            // That is 100 for the reply to a GET.
            Cost::SendKilobyte => 388,
            Cost::Decode => 50,
            Cost::Read | Cost::HotRead | Cost::Write | Cost::Rename | Cost::Message => 150,
            Cost::Script | Cost::Wake => 2000,
            Cost::WakeDelay => 5000,
            Cost::RoundTrip => 30_000,
            _ => 0,
        })
    }

    pub fn load(path: &Path) -> Result<Self> {
        let problem = |problem: String| format!("cannot read {}: {problem}", path.display());
        let text = fs::read(path).map_err(|error| problem(error.to_string()))?;
        let given: BTreeMap<Cost, Nanos> =
            serde_json::from_slice(&text).map_err(|error| problem(error.to_string()))?;
        match Cost::all().find(|cost| !given.contains_key(cost)) {
            Some(missing) => Err(problem(format!("it lacks {}", missing.name()))),
            None => Ok(Self::from_fn(|cost| given[&cost])),
        }
    }

    pub fn check(&self) -> Result<()> {
        match Cost::all().find(|&cost| self[cost] > HIGHEST) {
            Some(cost) => Err(format!("{} must be at most {HIGHEST} ns", cost.name())),
            // Time would stand still for a shard that polls.
            None if self[Cost::Turn] == 0 => Err("turn must be at least 1 ns".to_owned()),
            None => Ok(()),
        }
    }

    pub fn price(&self, cost: Cost, count: u64) -> Nanos {
        let counts_bytes = matches!(cost, Cost::ReceiveKilobyte | Cost::SendKilobyte);
        self[cost] * count / if counts_bytes { 1024 } else { 1 }
    }
}

/// Passes to `incur` each cost in CPU time that an event stands for, where an op costs `op`.
pub fn itemize(event: Event, op: Cost, shards: usize, mut incur: impl FnMut(Cost, usize)) {
    match event {
        Event::Decoded { commands } => {
            incur(Cost::Round, 1);
            incur(Cost::Decode, commands);
            incur(Cost::Relay, if shards > 1 { commands } else { 0 });
        }
        Event::Ran { ops, .. } => {
            incur(Cost::Part, 1);
            incur(op, ops);
        }
        Event::Send(_) | Event::Received { .. } => incur(Cost::Message, 1),
        Event::Swap(_) | Event::Lane => incur(Cost::Swap, 1),
        Event::Borrowed(_) => incur(Cost::Borrow, 1),
        Event::Script => incur(Cost::Script, 1),
        Event::Poll(_) | Event::Entered(_) => {}
    }
}
