//! One shard's logic, from received bytes to reply bytes.
//!
//! The [`Engine`] is a shard's *front*, which belongs to its thread: connections, decoding, rounds in
//! flight and Lua. It holds the shard's [`Partition`], which has the data, and is the only part that
//! knows both. The files here are the path of a request; the folders are what clients and the server
//! do beside it.
//!
//! # Contract
//!
//! The engine touches no socket, file or clock itself. Bytes come and go through its methods, and
//! all else through a [`Host`], so a test can run many engines on one thread in virtual time. No
//! method waits for another thread. Its caller repeats these steps:
//!
//! 1. Report what the sockets have done: [`Engine::received`], [`Engine::sent`],
//!    [`Engine::input_ended`], [`Engine::output_failed`].
//! 2. Call [`Engine::turn`].
//! 3. Take every [`Engine::next_arrival`] to [`Engine::connect`], and then carry out every
//!    [`Engine::next_orders`].
//! 4. Unless [`Engine::has_work`], call [`Engine::fall_asleep`], sleep for as long as that allows or
//!    until the host wakes the shard, and call [`Engine::wake_up`].
//!
//! While a script is overdue, a turn does steps 1 and 3 itself, through the [`Pump`] that was attached.
//!
//! # A turn
//!
//! 1. Follow the settings and the gate, and let go the clients whose waits are over (`admission`).
//! 2. Decode a round (`intake`, `route`), and send its parts to their shards (`exchange`).
//! 3. Read the horizon, drain the queues, and run the parts that are due (`execute`).
//! 4. Hand the replies of finished rounds to their connections (`deliver`).
//! 5. Do a little background work (`upkeep`), and hand effects to the log (`durability`).

mod activities;
mod admission;
mod clients;
mod deliver;
mod durability;
mod exchange;
mod execute;
mod intake;
mod repeats;
mod rounds;
mod route;
mod session;
mod settings;
#[cfg(test)]
mod simulation;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use activities::{Claiming, Monitors, Scripting, Timeouts};
pub(crate) use admission::Pump;
use admission::Waits;
use clients::Clients;
pub(crate) use clients::{Arrival, Orders};
use durability::Durability;
pub(crate) use exchange::Message;
use pinion_store::Store;
use rounds::Rounds;
use settings::Settings;
use upkeep::Upkeep;

use crate::base::buffers::Buffers;
use crate::base::host::{Host, MICROSECOND, Nanos};
use crate::base::{Gate, ShardSet};
use crate::commands::table::{TABLE, Table};
use crate::config::Config;
use crate::gauge::Gauge;
use crate::mesh::Port;
use crate::meter::Meter;
use crate::outbound::Outbound;
use crate::partition::{Mail, Partition, Worker};
use crate::shared::Shared;
use crate::shared::stats::Stats;

/// A turn decodes about this many commands, so that replies are sent while they are still in cache.
const COMMANDS_PER_TURN: usize = 1024;
/// A lone shard has no messages to save by batching, and a small round stays in the first-level cache.
const COMMANDS_PER_LONE_ROUND: usize = 128;
/// Slow commands, such as writes during a resize, end a lone shard's turn after this long.
const LONE_TURN: Nanos = 400 * MICROSECOND;
/// How often a full queue, or a writer that waits for memory, is tried again when there is nothing else to do.
const RETRY_PAUSE: Nanos = 200 * MICROSECOND;

/// A method that needs only one of these fields belongs to that field's type. The engine's own
/// methods coordinate several.
pub(crate) struct Engine {
    shard: usize,
    host: Arc<dyn Host>,
    shared: Arc<Shared>,
    table: &'static Table,
    settings: Settings,
    /// When the turn began, or when its last slow step ended.
    now: Nanos,
    /// The server's gate as it was when the turn began, with this shard's own bits.
    gate: Gate,

    clients: Clients,
    admission: Waits,
    rounds: Rounds,
    outbound: Outbound<Mail<Message>>,
    partition: Partition<Message>,

    claiming: Claiming,
    timeouts: Timeouts,
    scripting: Scripting,
    monitors: Monitors,
    durability: Durability,
    upkeep: Upkeep,
    meter: Meter,
    gauge: Gauge,
}

impl Engine {
    pub(crate) fn new(
        shard: usize,
        host: Arc<dyn Host>,
        shared: Arc<Shared>,
        port: Port<Mail<Message>>,
    ) -> Self {
        let (config, now, shards) = (shared.config(), host.now(), shared.shards.len());
        let gate = shared.gate.get();
        let mut store = Store::new(config.databases);
        config.apply_to_store(&mut store, gate.contains(Gate::LOADING));
        let mut engine = Self {
            clients: Clients::new(shard, shared.clone()),
            admission: Waits::new(shard, shared.clone(), host.clone()),
            rounds: Rounds::new(shard, shards),
            partition: Partition::new(shard, store, port.inbox(), &shared),
            outbound: Outbound::new(port, host.clone(), ShardSet::all(shards).without(shard)),
            claiming: Claiming::new(shards),
            timeouts: Timeouts::default(),
            scripting: Scripting::new(config.lua_memory_limit),
            monitors: Monitors::default(),
            durability: Durability::new(shard, shared.clone(), host.clone()),
            upkeep: Upkeep::new(now),
            meter: Meter::new(shard, shared.clone(), host.clone()),
            gauge: Gauge::new(shared.clone(), host.clone()),
            settings: Settings::new(config),
            table: &TABLE,
            shard,
            host,
            shared,
            now,
            gate,
        };
        engine.follow_config();
        engine
    }

    /// Says which shards share no cache with this one.
    pub(crate) fn set_distant(&mut self, shards: ShardSet) {
        self.rounds.distant = shards;
    }

    #[inline(always)]
    fn shard_count(&self) -> usize {
        self.rounds.shards
    }

    pub(crate) fn config(&self) -> &Config {
        &self.settings.config
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.shared.shards[self.shard].stats
    }

    pub(crate) fn buffers(&mut self) -> &mut Buffers {
        &mut self.clients.buffers
    }

    pub(crate) fn port(&self) -> &Port<Mail<Message>> {
        &self.outbound.port
    }

    pub(crate) fn rounds_begun(&self) -> u64 {
        self.rounds.last_sequence
    }

    fn has_listeners(&self) -> bool {
        self.settings.config.notify_keyspace_events.is_on()
            && !self.claiming.map.listeners.is_empty()
    }

    /// The partition with what it needs of this thread, and beside them the clients.
    #[inline(always)]
    fn split(&mut self) -> (&mut Partition<Message>, Worker<'_, Message>, &mut Clients) {
        let worker = Worker {
            has_listeners: self.has_listeners(),
            host: &*self.host,
            shared: &self.shared,
            config: &self.settings.config,
            gate: self.gate,
            now: &mut self.now,
            meter: &mut self.meter,
            gauge: &mut self.gauge,
            outbound: &mut self.outbound,
        };
        (&mut self.partition, worker, &mut self.clients)
    }

    /// Applies any change to the settings, the users, the pause or the monitors.
    #[inline]
    fn follow_config(&mut self) {
        let Some(old) = self.settings.follow(&self.shared) else { return };
        if !old.users.is_same(&self.settings.config.users) {
            self.follow_users();
        }
        self.meter.configure(&self.settings.config);
        let controls = self.shared.controls();
        self.monitors.shards = controls.monitoring;
        self.gate.set(Gate::MONITORED, !controls.monitoring.is_empty());
        self.admission.paused.follow(controls.pause, self.now, &mut self.gate);
        self.pass_on_settings();
    }

    /// Call when the settings or the server's gate may have changed.
    #[inline]
    fn pass_on_settings(&mut self) {
        let config = &self.settings.config;
        self.gauge.follow(if self.gate.contains(Gate::LOADING) { 0 } else { config.maxmemory });
        self.durability.log_waits.follow(config, self.gate);
    }

    /// Does a bounded amount of all that can be done. Returns whether it served any command.
    #[inline]
    pub(crate) fn turn(&mut self) -> bool {
        let began = self.settings.config.latency_turn_tracking.then(|| self.host.cpu_time());
        let served = self.take_turn();
        if let Some(began) = began {
            let longest = &self.stats().longest_turn;
            longest.set(longest.get().max(self.host.cpu_time() - began));
        }
        served
    }

    fn take_turn(&mut self) -> bool {
        self.now = self.host.now();
        self.stats().last_turn.set(self.now);
        self.follow_config();
        self.follow_gate();
        self.partition.begin_turn(self.now, self.gate);
        self.admission.paused.end_if_due(self.now, &mut self.gate, &mut self.clients);
        self.time_out_waiters();
        let ended_freezes = self.admission.freeze.ended();
        let (work, horizon) = if self.shard_count() == 1 {
            (self.serve_alone(), self.now)
        } else {
            self.serve_in_order()
        };
        self.follow_freezes(ended_freezes, horizon);
        self.feed_monitors();
        self.keep_up(horizon, work);
        self.serve_disk(horizon, work);
        work > 0
    }

    /// A lone shard runs each round as soon as it is decoded. Returns how much work it found.
    fn serve_alone(&mut self) -> usize {
        let (mut commands, end) = (0, self.now + LONE_TURN);
        while commands < COMMANDS_PER_TURN
            && (commands == 0 || self.host.now() < end)
            && let Some(round) = self.decode_round(COMMANDS_PER_LONE_ROUND)
        {
            commands += round.answers.len().max(1);
            self.run_at_once(round);
        }
        commands
    }

    /// Returns how much work it found, and the horizon up to which it has run parts.
    fn serve_in_order(&mut self) -> (usize, Nanos) {
        let mut work = 0;
        self.retry_full_queues();
        self.outbound.note_backlog(self.now);
        let commands = if self.outbound.is_stalled(self.now) { 1 } else { 2 * COMMANDS_PER_TURN };
        if let Some(round) = self.decode_round(commands) {
            work += 1;
            self.launch(round);
            self.outbound.wake_sleepers();
        }
        let horizon = self.host.now();
        work += self.drain_queues();
        self.answer_notices(horizon);
        self.partition.sequencer.admit(horizon);
        work += self.run_due_parts(horizon);
        if self.gate.contains(Gate::BUSY) {
            self.refuse_waiting_parts();
        }
        self.outbound.wake_sleepers();
        self.answer_late_rounds(horizon);
        (work, horizon)
    }

    /// Whether another turn would find work that needs no new bytes from a socket.
    pub(crate) fn has_work(&self) -> bool {
        !self.clients.sources.is_empty()
            || self.partition.has_work(&self.shared, self.gate)
            || self.partition.wants_round() && !self.gate.contains(Gate::BUSY)
            || self.claiming.has_unanswered_notices() && !self.outbound.is_backed_up()
            || self.admission.has_work(&self.clients, &self.outbound)
            || self.upkeep.is_releasing_pages
            || self.has_disk_work()
            || self.monitors.has_lines(&self.clients)
    }

    /// How long the shard may sleep, if at all. Other shards will wake it until [`Engine::wake_up`].
    pub(crate) fn fall_asleep(&mut self) -> Option<Nanos> {
        self.answer_late_rounds(Nanos::MAX);
        self.outbound.wake_sleepers();
        if self.shard_count() > 1 {
            self.outbound.port.announce_sleep();
            self.host.may_stall();
        }
        if self.has_work() || !self.clients.flagged.is_empty() {
            self.wake_up();
            return None;
        }
        self.shared.disk.shards[self.shard].working_since.store(0, Relaxed);
        let due = self.upkeep.next_tick.min(self.timeouts.next()).min(self.admission.paused.end());
        let pause = due.saturating_sub(self.now);
        // Nobody wakes the shard when one of these waits is over.
        let polls = self.outbound.is_backed_up()
            || self.admission.polls()
            || self.partition.is_in_snapshot();
        Some(if polls { pause.min(RETRY_PAUSE) } else { pause })
    }

    pub(crate) fn wake_up(&self) {
        self.outbound.port.announce_waking();
    }
}
