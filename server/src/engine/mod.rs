//! One shard's logic, from received bytes to reply bytes.
//!
//! The [`Engine`] is a shard's *front*, which belongs to its thread: connections, decoding, rounds in
//! flight and Lua. The data is in each shard's [`Partition`], which a front takes while it runs ops
//! there. The files here are the path of a request; the folders are what clients and the server do
//! beside it.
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
//! 2. Decode a round (`intake`, `route`), and queue its parts for their partitions (`exchange`).
//! 3. Take each of those partitions (`visits`), and run the parts that are due there (`execute`).
//!    Scripts that need every store run behind a `barrier`.
//! 4. Hand the replies of finished rounds to their connections (`deliver`), and go back to step 2.
//! 5. Do a little background work (`upkeep`), and hand effects to the log (`durability`).

mod activities;
mod admission;
mod barrier;
mod clients;
mod commons;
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
mod visits;

use std::sync::Arc;

use activities::{Claiming, Invalidations, LateAnswers, Monitors, Scripting, Timeouts};
pub(crate) use admission::Pump;
use admission::Waits;
use barrier::Barriers;
use clients::Clients;
pub(crate) use clients::{Arrival, Orders};
pub(crate) use commons::Commons;
use durability::Durability;
use exchange::Message;
use pinion_store::Store;
use rounds::Rounds;
use settings::Settings;
use upkeep::Upkeep;
use visits::{Held, Visits};

use crate::base::buffers::Buffers;
use crate::base::host::{Host, MICROSECOND, Nanos, SECOND};
use crate::base::{Gate, ShardSet};
use crate::commands::table::{TABLE, Table};
use crate::config::Config;
use crate::gauge::Gauge;
use crate::mesh::{AskedBy, Inbox, Port};
use crate::meter::Meter;
use crate::outbound::Dispatch;
use crate::partition::{Partition, Work, Worker};
use crate::shared::Shared;
use crate::shared::stats::Stats;

type Outbound = crate::outbound::Outbound<Message, Work>;

/// A turn decodes about this many commands, so that replies are sent while they are still in cache.
const COMMANDS_PER_TURN: usize = 1024;
/// A lone shard has no messages to save by batching, and a small round stays in the first-level cache.
const COMMANDS_PER_LONE_ROUND: usize = 128;
/// Slow commands, such as writes during a resize, end a turn after this long.
const LONGEST_TURN: Nanos = 400 * MICROSECOND;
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
    commons: Arc<Commons>,
    inbox: Inbox<Message>,
    outbound: Outbound,
    /// A lone shard always holds its own.
    partition: Held,
    visits: Visits,
    barriers: Barriers,

    claiming: Claiming,
    timeouts: Timeouts,
    late_answers: LateAnswers,
    scripting: Scripting,
    monitors: Monitors,
    invalidations: Invalidations,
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
        commons: Arc<Commons>,
    ) -> Self {
        let (config, now, shards) = (shared.config(), host.now(), shared.shards.len());
        let gate = shared.gate.get();
        let mut store = Store::new(config.databases);
        config.apply_to_store(&mut store, gate.contains(Gate::LOADING));
        store.limit_tracked_keys(config.tracked_keys_on(shard, shards));
        let (mail, work) =
            (Port::new(commons.mail.clone(), shard), Port::new(commons.work.clone(), shard));
        let partition = Box::new(Partition::new(shard, store, work.inbox(), &shared));
        let work = Dispatch::new(work, commons.sleepers.clone(), host.clone());
        let mut engine = Self {
            clients: Clients::new(shard, shared.clone()),
            admission: Waits::new(shard, shared.clone(), host.clone()),
            rounds: Rounds::new(shard, shards),
            inbox: mail.inbox(),
            outbound: Outbound::new(mail, work, ShardSet::all(shards).without(shard)),
            partition: Held::default(),
            visits: Visits::new(shard, &shared),
            barriers: Barriers::new(),
            claiming: Claiming::new(shards),
            timeouts: Timeouts::default(),
            late_answers: LateAnswers::new(),
            scripting: Scripting::new(config.lua_memory_limit),
            monitors: Monitors::default(),
            invalidations: Invalidations::new(shards),
            durability: Durability::new(shard, shared.clone(), host.clone()),
            upkeep: Upkeep::new(now),
            meter: Meter::new(shard, shared.clone(), host.clone()),
            gauge: Gauge::new(shared.clone(), host.clone()),
            settings: Settings::new(config),
            table: &TABLE,
            shard,
            host,
            shared,
            commons,
            now,
            gate,
        };
        match shards {
            1 => engine.partition = Held(Some(partition)),
            // Work may have come already.
            _ if engine.commons.partitions[shard].park(partition) == AskedBy::Nobody => {}
            _ => engine.visits.later.insert(shard),
        }
        engine.follow_config();
        engine
    }

    /// Says which shards share no cache with this one.
    pub(crate) fn set_distant(&mut self, shards: ShardSet) {
        self.rounds.distant = shards;
    }

    /// Says that the shards have less than a core each, though their CPUs may differ.
    pub(crate) fn share_core(&mut self) {
        self.visits.has_own_core = false;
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

    /// Whether it has rounds that have no place in the order yet. News of those wakes the shard, or
    /// it polls.
    fn has_open_rounds(&self) -> bool {
        self.outbound.is_backed_up() || self.rounds.in_lane > 0
    }

    fn has_listeners(&self) -> bool {
        self.settings.config.notify_keyspace_events.is_on()
            && !self.claiming.map.listeners.is_empty()
    }

    /// The held partition with what it needs of this thread, and beside them the clients.
    #[inline(always)]
    fn split(&mut self) -> (&mut Partition, Worker<'_>, &mut Clients) {
        let worker = Worker {
            shard: self.shard,
            has_listeners: self.has_listeners(),
            host: &*self.host,
            shared: &self.shared,
            config: &self.settings.config,
            gate: self.gate,
            now: &mut self.now,
            meter: &mut self.meter,
            gauge: &mut self.gauge,
            prefetcher: &mut self.visits.prefetcher,
            dispatch: &mut self.outbound.work,
            courier: &mut self.invalidations.courier,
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
        self.gate.set(Gate::NO_REPLICAS, self.settings.config.min_replicas_to_write > 0);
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
        self.admission.paused.end_if_due(self.now, &mut self.gate, &mut self.clients);
        self.time_out_waiters();
        if self.now >= self.late_answers.next_look {
            self.look_for_late_answers();
        }
        let work = if self.shard_count() == 1 { self.turn_alone() } else { self.turn_in_order() };
        self.deliver_invalidations();
        self.serve_disk();
        work > 0
    }

    /// Returns how much work it found.
    fn turn_alone(&mut self) -> usize {
        self.partition.begin_turn(self.now, self.gate);
        let ended_freezes = self.admission.freeze.ended();
        let (work, horizon) = (self.serve_alone(), self.now);
        self.follow_freezes(ended_freezes, horizon);
        self.feed_monitors();
        self.keep_up(horizon, work);
        self.feed_files(horizon, work);
        work
    }

    /// The same among several shards.
    fn turn_in_order(&mut self) -> usize {
        let ended_freezes = self.admission.freeze.ended();
        let mut work = self.serve_in_order();
        work += self.do_chores(work);
        // Its own partition may have passed work on.
        work += self.visit_partitions(self.now + LONGEST_TURN);
        let horizon = self.host.now();
        work += self.read_mail();
        self.answer_notices(horizon);
        self.outbound.wake_sleepers();
        self.answer_late_rounds(horizon);
        self.follow_freezes(ended_freezes, horizon);
        self.feed_monitors();
        self.end_working();
        work
    }

    /// A lone shard runs each round as soon as it is decoded. Returns how much work it found.
    fn serve_alone(&mut self) -> usize {
        let (mut commands, end) = (0, self.now + LONGEST_TURN);
        while commands < COMMANDS_PER_TURN
            && (commands == 0 || self.host.now() < end)
            && let Some(round) = self.decode_round(COMMANDS_PER_LONE_ROUND)
        {
            commands += round.answers.len().max(1);
            self.run_at_once(round);
        }
        commands
    }

    /// Launches rounds and runs them, for as long as that lets clients go on. Returns how much work it
    /// found.
    fn serve_in_order(&mut self) -> usize {
        let (mut commands, mut ops, end) = (0, 0, self.now + LONGEST_TURN);
        self.resume_visits();
        self.retry_full_queues();
        self.outbound.note_backlog(self.now);
        let is_stalled = self.outbound.is_stalled(self.now);
        loop {
            let round = self.decode_round(if is_stalled { 1 } else { 2 * COMMANDS_PER_TURN });
            let is_last = round.is_none() || is_stalled;
            if let Some(round) = round {
                commands += round.answers.len().max(1);
                if !round.involved.is_empty() {
                    self.commons.lane.note_other_work();
                }
                self.launch(round);
            }
            ops += self.visit_partitions(end);
            if self.serve_lane() {
                ops += 1 + self.visit_partitions(end);
            }
            self.outbound.wake_sleepers();
            if is_last || commands >= COMMANDS_PER_TURN || self.now >= end {
                return commands + ops;
            }
        }
    }

    /// Whether another turn would find work that needs no new bytes from a socket.
    pub(crate) fn has_work(&self) -> bool {
        let has_open_rounds = self.has_open_rounds();
        !self.clients.sources.is_empty()
            || self.has_partition_work()
            || self.wants_round() && !self.gate.contains(Gate::BUSY)
            || self.claiming.has_unanswered_notices() && !has_open_rounds
            || self.admission.has_work(&self.clients, has_open_rounds)
            || self.has_disk_work()
            || self.late_answers.has_due_jobs(self.gate)
            || self.monitors.has_lines(&self.clients)
            || !self.shared.trackers.inboxes[self.shard].is_empty()
    }

    fn has_partition_work(&self) -> bool {
        if self.shard_count() == 1 {
            return self.partition.has_chores(&self.shared, self.gate)
                || self.upkeep.is_releasing_pages
                || self.owes_watermark();
        }
        self.inbox.has_mail()
            || !self.outbound.work.port.addressed.is_empty()
            || self.visits.has_some_left()
            || self.expects_replies_soon()
            || self.barriers.is_due
            || self.has_chores()
    }

    /// Whether the shard's store has waiters to serve or events to publish.
    fn wants_round(&self) -> bool {
        self.upkeep.chores.wants_round || self.shard_count() == 1 && self.partition.wants_round()
    }

    /// How long the shard may sleep, if at all. Other shards will wake it until [`Engine::wake_up`].
    pub(crate) fn fall_asleep(&mut self) -> Option<Nanos> {
        self.answer_late_rounds(Nanos::MAX);
        self.outbound.wake_sleepers();
        let is_alone = self.shard_count() == 1;
        if !is_alone {
            self.cut_rest_short_if_idle();
            self.commons.sleepers.announce_sleep(self.shard);
            self.host.may_stall();
        }
        if self.has_work() || !self.clients.flagged.is_empty() {
            self.wake_up();
            return None;
        }
        let chores = &self.upkeep.chores;
        let tick = if chores.has_reserved { self.now + SECOND } else { self.upkeep.next_tick };
        let due = [
            self.timeouts.next(),
            self.late_answers.next_look,
            self.admission.paused.end(),
            self.barriers.rest_ends,
        ];
        let pause = due.into_iter().fold(tick, Nanos::min).saturating_sub(self.now);
        // Nobody wakes the shard when one of these waits is over.
        let polls = self.outbound.is_backed_up()
            || self.admission.polls()
            || self.invalidations.holds_any()
            || if is_alone { self.partition.is_in_snapshot() } else { chores.is_in_snapshot };
        Some(if polls { pause.min(RETRY_PAUSE) } else { pause })
    }

    pub(crate) fn wake_up(&self) {
        self.commons.sleepers.announce_waking(self.shard);
    }
}
