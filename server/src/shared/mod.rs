//! The little state that all shards share. No data command writes to any of it but its own shard's counters.

pub(crate) mod budget;
mod command_stats;
pub(crate) mod disk;
pub(crate) mod effect_queue;
pub(crate) mod latency_events;
pub(crate) mod long_records;
pub(crate) mod migrations;
pub(crate) mod replay_queue;
mod secrets;
pub(crate) mod slow_log;
pub(crate) mod stats;
pub(crate) mod tracking;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use budget::Budget;
pub(crate) use command_stats::{CommandStats, CommandTable, ErrorCounts, Summary};
use crossbeam_utils::CachePadded;
use disk::{Disk, Status};
use latency_events::LatencyEvents;
use migrations::Migrations;
use rustls::ServerConfig;
pub(crate) use secrets::shown_arguments;
use slow_log::SlowLog;
use stats::Stats;
use tracking::Trackers;

use crate::base::host::Nanos;
use crate::base::{Gate, ShardSet, SharedGate, lock};
use crate::client::{ChannelId, ClientInfo};
use crate::config::Config;

pub(crate) struct Shared {
    pub(crate) started: Nanos,
    /// Tells this run of the server from any other.
    pub(crate) run_id: String,
    pub(crate) shards: Box<[CachePadded<ShardInfo>]>,
    pub(crate) acl_log: Mutex<crate::acl::Log>,
    pub(crate) budget: Budget,
    pub(crate) disk: Disk,
    pub(crate) gate: CachePadded<SharedGate>,
    pub(crate) scripts: crate::scripts::Registry,
    config: Mutex<Arc<Config>>,
    controls: Mutex<Controls>,
    /// Changes with the settings and with the controls.
    config_version: CachePadded<AtomicU64>,
    pub(crate) freezes: CachePadded<Freezes>,
    pub(crate) slow_log: SlowLog,
    pub(crate) latency_events: Mutex<LatencyEvents>,
    pub(crate) migrations: Migrations,
    pub(crate) trackers: Trackers,
    last_client_id: AtomicU64,
    /// For new connections to the TLS port.
    tls: Mutex<Option<Arc<ServerConfig>>>,
}

/// What commands, and not settings, ask of every shard.
#[derive(Clone, Copy, Default)]
pub(crate) struct Controls {
    pub(crate) pause: Option<Pause>,
    /// The shards with a client in `MONITOR`.
    pub(crate) monitoring: ShardSet,
}

#[derive(Clone, Copy)]
pub(crate) struct Pause {
    pub(crate) until: Nanos,
    /// Or only writes.
    pub(crate) holds_all: bool,
}

/// The queue of commands that change the rules, each of which freezes decoding on all shards in turn.
#[derive(Default)]
pub(crate) struct Freezes {
    /// How many have been asked for, and how many of those are over. The next has that number.
    pub(crate) asked: AtomicU64,
    pub(crate) ended: AtomicU64,
    /// Every shard adds one for every freeze.
    pub(crate) confirmations: AtomicU64,
    /// The shard that asked for the current one.
    pub(crate) holder: AtomicUsize,
}

pub(crate) struct ShardInfo {
    pub(crate) cpu: usize,
    pub(crate) stats: Stats,
    /// Counted from the moment one is dealt. The acceptor reads all of these, so each has its own line.
    pub(crate) connections: CachePadded<AtomicUsize>,
    /// By client ID. Locked to open or close a channel, and to list clients.
    clients: Mutex<BTreeMap<u64, Arc<ClientInfo>>>,
    /// The same by slot, which is all that an op knows of its client.
    slots: Mutex<BTreeMap<ChannelId, Arc<ClientInfo>>>,
}

impl Shared {
    pub(crate) fn new(config: Config, cpus: &[usize], started: Nanos) -> Arc<Self> {
        let shard = |&cpu| {
            let (stats, connections, clients, slots) = Default::default();
            CachePadded::new(ShardInfo { cpu, stats, connections, clients, slots })
        };
        Arc::new(Self {
            started,
            run_id: format!("{:032x}{:08x}", fastrand::u128(..), fastrand::u32(..)),
            shards: cpus.iter().map(shard).collect(),
            acl_log: Mutex::default(),
            budget: Budget::new(cpus.len()),
            disk: Disk::new(cpus.len()),
            gate: CachePadded::default(),
            scripts: Default::default(),
            config: Mutex::new(Arc::new(config)),
            controls: Mutex::default(),
            config_version: CachePadded::default(),
            freezes: CachePadded::default(),
            slow_log: SlowLog::default(),
            latency_events: Mutex::default(),
            migrations: Migrations::default(),
            trackers: Trackers::new(cpus.len()),
            last_client_id: AtomicU64::new(0),
            tls: Mutex::default(),
        })
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        lock(&self.config).clone()
    }

    pub(crate) fn config_version(&self) -> u64 {
        self.config_version.load(Acquire)
    }

    pub(crate) fn set_config(&self, config: Config) {
        *lock(&self.config) = Arc::new(config);
        self.config_version.fetch_add(1, Release);
    }

    /// Refuses writes while the last snapshot has failed, if the settings say so. Call it with
    /// `status` locked.
    pub(crate) fn review_failed_save(&self, status: &Status) {
        let config = self.config();
        let refuses = config.stop_writes_on_bgsave_error && !config.save.points.is_empty();
        self.gate.set(Gate::SAVE_FAILED, status.save_failed && refuses);
    }

    pub(crate) fn tls(&self) -> Option<Arc<ServerConfig>> {
        lock(&self.tls).clone()
    }

    pub(crate) fn set_tls(&self, tls: Option<Arc<ServerConfig>>) {
        *lock(&self.tls) = tls;
    }

    pub(crate) fn controls(&self) -> Controls {
        *lock(&self.controls)
    }

    pub(crate) fn change_controls(&self, change: impl FnOnce(&mut Controls)) {
        change(&mut lock(&self.controls));
        self.config_version.fetch_add(1, Release);
    }

    pub(crate) fn connections(&self) -> usize {
        self.shards.iter().map(|shard| shard.connections.load(Relaxed)).sum()
    }

    pub(crate) fn next_client_id(&self) -> u64 {
        self.last_client_id.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn register(&self, info: &Arc<ClientInfo>) {
        lock(&self.shards[info.shard].clients).insert(info.id, info.clone());
        lock(&self.shards[info.shard].slots).insert(info.channel, info.clone());
    }

    pub(crate) fn unregister(&self, info: &ClientInfo) {
        lock(&self.shards[info.shard].clients).remove(&info.id);
        let mut slots = lock(&self.shards[info.shard].slots);
        if slots.get(&info.channel).is_some_and(|current| current.id == info.id) {
            slots.remove(&info.channel);
        }
    }

    pub(crate) fn client_at(&self, shard: usize, slot: ChannelId) -> Option<Arc<ClientInfo>> {
        lock(&self.shards[shard].slots).get(&slot).cloned()
    }

    pub(crate) fn client(&self, id: u64) -> Option<Arc<ClientInfo>> {
        (0..self.shards.len()).find_map(|shard| self.client_on(shard, id))
    }

    pub(crate) fn client_on(&self, shard: usize, id: u64) -> Option<Arc<ClientInfo>> {
        lock(&self.shards[shard].clients).get(&id).cloned()
    }

    /// Every client, oldest first.
    pub(crate) fn clients(&self) -> Vec<Arc<ClientInfo>> {
        let mut clients = Vec::new();
        self.shards.iter().for_each(|shard| clients.extend(lock(&shard.clients).values().cloned()));
        clients.sort_unstable_by_key(|info| info.id);
        clients
    }
}
