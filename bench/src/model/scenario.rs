//! What is projected: a workload, and the size of the server and of the load.

use clap::ValueEnum;
use serde::Serialize;

use super::clients::Class;
use super::time::{MILLISECOND, Nanos};

pub const INFO_INTERVAL: Nanos = 100 * MILLISECOND;
const CONNECTIONS_PER_SCRIPTER: usize = 50;

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// GET of random keys
    Get,
    /// SET of random keys
    Set,
    /// SET of a key and RENAME of it to a random key, as one request
    Rename,
    /// EVALSHA of one INCR on ARGV[1], which may touch any shard
    Scripts,
    /// GET, while one connection in 50 runs those scripts
    GetWithScripts,
    /// GET, while one more connection asks for INFO ten times a second
    GetWithInfo,
    /// GET of one key
    HotKey,
}

impl Workload {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// What most connections send, and what the others do.
    pub fn classes(self) -> (Class, Option<Class>) {
        match self {
            Self::Get => (Class::Get, None),
            Self::Set => (Class::Set, None),
            Self::Rename => (Class::Rename, None),
            Self::Scripts => (Class::Script, None),
            Self::GetWithScripts => (Class::Get, Some(Class::Script)),
            Self::GetWithInfo => (Class::Get, Some(Class::Info)),
            Self::HotKey => (Class::HotGet, None),
        }
    }
}

/// Where the clients' own work is done.
#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// On other machines, which always keep up.
    Remote,
    /// On one more core, which takes so long for a batch.
    OnOwnCore(Nanos),
    /// On the core of each client's shard, which loses so long for a batch.
    OnShardCores(Nanos),
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Scenario {
    pub workload: Workload,
    pub shards: usize,
    pub connections_per_shard: usize,
    pub depth: usize,
    /// The least virtual time to measure for.
    #[serde(skip)]
    pub duration: Nanos,
    #[serde(skip)]
    pub load: Load,
}

impl Scenario {
    /// The shard and the class of each client.
    pub fn clients(&self) -> Vec<(usize, Class)> {
        let (main, other) = self.workload.classes();
        let count = self.shards * self.connections_per_shard;
        let client = |number: usize| {
            // A lone connection stays with the main class.
            let runs_scripts =
                other == Some(Class::Script) && number % CONNECTIONS_PER_SCRIPTER == 1;
            (number / self.connections_per_shard, if runs_scripts { Class::Script } else { main })
        };
        let poller = other.filter(|&class| class == Class::Info).map(|class| (0, class));
        (0..count).map(client).chain(poller).collect()
    }
}
