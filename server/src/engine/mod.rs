//! One shard's logic, from received bytes to reply bytes. It touches no socket and no clock itself.
//!
//! A turn decodes a round (`intake`, `route`), trades parts with the other shards (`exchange`), runs
//! those that are due (`execute`), and hands the replies to their connections (`deliver`).

mod access;
mod admission;
mod blocking;
mod busy;
mod channels;
mod chores;
mod claims;
mod closing;
mod connections;
mod deliver;
mod disk;
mod exchange;
mod execute;
mod freeze;
mod growth;
mod intake;
mod log_waits;
mod memory;
mod monitors;
mod pause;
mod prefetch;
mod repeats;
mod replay;
mod route;
mod scripts;
#[cfg(test)]
mod simulation;
mod subscriptions;
mod tickets;
mod transactions;
mod turns;
mod upkeep;

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use busy::Pump;
use chores::Chore;
pub(crate) use connections::Orders;
pub(crate) use exchange::{Arrival, Message};
use pinion_protocol::Limits;
use pinion_store::{Served, Store};
pub(crate) use scripts::Invocation;
use slab::Slab;
use upkeep::Upkeep;

use crate::base::buffers::Buffers;
use crate::base::host::{Host, MICROSECOND, Nanos};
use crate::base::{Gate, ShardSet};
use crate::claims::{ClaimMap, OwnClaims};
use crate::client::{Channel, ChannelId, ClientInfo, Connection, ConnectionId};
use crate::commands::Request;
use crate::commands::table::{TABLE, Table};
use crate::config::Config;
use crate::mesh::Port;
use crate::meter::Meter;
use crate::round::{Round, Sequencer};
use crate::scripts::ShardScripts;
use crate::shared::Shared;
use crate::shared::stats::Stats;

/// A turn decodes about this many commands, so that replies are sent while they are still in cache.
const COMMANDS_PER_TURN: usize = 1024;
/// A lone shard has no messages to save by batching, and a small round stays in the first-level cache.
const COMMANDS_PER_LONE_ROUND: usize = 128;
/// Slow commands, such as writes during a resize, end a lone shard's turn sooner.
const LONE_TURN: Nanos = 400 * MICROSECOND;
/// How often a full queue, or a writer that waits for memory, is tried again when there is nothing else to do.
const RETRY_PAUSE: Nanos = 200 * MICROSECOND;

const STALL: Nanos = 5000 * MICROSECOND;

/// Something with frames to decode.
#[derive(Clone, Copy)]
enum Source {
    Connection(ConnectionId),
    Backlog(ChannelId),
}

#[expect(clippy::vec_box, reason = "rounds move between the two lists")]
pub(crate) struct Engine {
    shard: usize,
    host: Arc<dyn Host>,
    shared: Arc<Shared>,
    table: &'static Table,
    config: Arc<Config>,
    config_version: u64,
    limits: Limits,
    /// When the turn began.
    now: Nanos,

    /// By shard: this one's own unless it is lent out, and others while a borrowing command runs.
    stores: Box<[Option<Box<Store>>]>,
    /// By lender: stores that have arrived for a command that has not run yet.
    borrowed: Box<[Option<Box<Store>>]>,

    port: Port<Message>,
    /// The shards that share no cache with this one.
    pub(crate) distant: ShardSet,
    backed_up_since: Option<Nanos>,
    sequencer: Sequencer,
    /// This shard's rounds that are not answered yet.
    rounds: Slab<Box<Round>>,
    spare_rounds: Vec<Box<Round>>,
    last_sequence: u64,
    /// Rounds with news, of which some parts are still away.
    incomplete: Vec<usize>,

    routes: ClaimMap,
    claims: OwnClaims,
    /// Channels that wait for a notice of this shard to be confirmed.
    claimants: Vec<(u64, ChannelId)>,
    /// Each with its sender, and the last round that was built without it.
    unanswered_notices: VecDeque<(usize, u64)>,
    /// Of blocked channels.
    timeouts: BTreeSet<(Nanos, ChannelId)>,
    served: Vec<Served>,
    chores: Vec<Chore>,
    closers: Vec<closing::Closer>,

    connections: Slab<Connection>,
    channels: Slab<Channel>,
    sources: VecDeque<Source>,
    flagged: VecDeque<ConnectionId>,
    arrivals: Vec<Arrival>,
    requests: Vec<Request>,
    pub(crate) buffers: Buffers,
    upkeep: Upkeep,
    disk: disk::DiskSide,
    replay: Option<replay::Replay>,
    errands: Vec<tickets::Errand>,
    meter: Meter,
    prefetcher: prefetch::Prefetcher,
    monitors: monitors::Monitors,
    paused: pause::Paused,
    pressure: memory::Pressure,
    growth: growth::GrowthCheck,
    freeze: freeze::Freeze,
    log_waits: log_waits::LogWaits,
    /// Since when it has kept lent stores from one op to the next.
    borrowing_since: Option<Nanos>,

    scripts: ShardScripts,
    /// The client of the commands about the server that scripts call.
    stand_in: Option<Box<(Channel, ClientInfo)>>,
    /// The stamp of the borrowing op that is running.
    running_stamp: Nanos,
    sockets: Option<Rc<RefCell<dyn Pump>>>,
    #[cfg(test)]
    pub(crate) trace: Vec<crate::simulator::Traced>,
}

impl Engine {
    pub(crate) fn new(
        shard: usize,
        host: Arc<dyn Host>,
        shared: Arc<Shared>,
        port: Port<Message>,
    ) -> Self {
        let (config, now) = (shared.config(), host.now());
        let no_stores = || shared.shards.iter().map(|_| None).collect::<Box<[_]>>();
        let (mut stores, borrowed) = (no_stores(), no_stores());
        let mut store = Box::new(Store::new(config.databases));
        crate::commands::configure_store(
            &mut store,
            &config,
            shared.gate.get() & Gate::LOADING != Gate::empty(),
        );
        stores[shard] = Some(store);
        let mut engine = Self {
            claims: OwnClaims::new(stores.len()),
            meter: Meter::new(shard, shared.clone(), host.clone()),
            scripts: ShardScripts::new(config.lua_memory_limit),
            growth: growth::GrowthCheck::new(shared.clone(), host.clone()),
            freeze: Default::default(),
            log_waits: Default::default(),
            borrowing_since: None,
            stand_in: None,
            running_stamp: 0,
            sockets: None,
            prefetcher: Default::default(),
            monitors: Default::default(),
            paused: Default::default(),
            shard,
            host,
            shared,
            table: &TABLE,
            config,
            config_version: u64::MAX,
            limits: Limits::default(),
            now,
            stores,
            borrowed,
            port,
            distant: ShardSet::default(),
            sequencer: Sequencer::default(),
            rounds: Slab::new(),
            spare_rounds: Vec::new(),
            last_sequence: 0,
            incomplete: Vec::new(),
            routes: ClaimMap::default(),
            claimants: Vec::new(),
            unanswered_notices: VecDeque::new(),
            timeouts: BTreeSet::new(),
            served: Vec::new(),
            chores: Vec::new(),
            closers: Vec::new(),
            backed_up_since: None,
            connections: Slab::new(),
            channels: Slab::new(),
            sources: VecDeque::new(),
            flagged: VecDeque::new(),
            arrivals: Vec::new(),
            requests: Vec::new(),
            buffers: Buffers::default(),
            upkeep: Upkeep::new(now),
            disk: disk::DiskSide::default(),
            replay: None,
            errands: Vec::new(),
            pressure: memory::Pressure::default(),
            #[cfg(test)]
            trace: Vec::new(),
        };
        engine.follow_config();
        engine
    }

    fn shard_count(&self) -> usize {
        self.stores.len()
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.shared.shards[self.shard].stats
    }

    pub(crate) fn port(&self) -> &Port<Message> {
        &self.port
    }

    pub(crate) fn rounds_begun(&self) -> u64 {
        self.last_sequence
    }

    fn follow_config(&mut self) {
        let version = self.shared.config_version();
        if version != self.config_version {
            let old = std::mem::replace(&mut self.config, self.shared.config());
            self.config_version = version;
            if !old.users.is_same(&self.config.users) {
                self.follow_users();
            }
            self.limits.max_bulk_len = self.config.proto_max_bulk_len;
            self.meter.configure(&self.config);
            let controls = self.shared.controls();
            self.monitors.shards = controls.monitoring;
            self.follow_pause(controls.pause);
            self.growth.follow(self.memory_limit());
        }
    }

    /// Does a bounded amount of all that can be done. Returns whether it served any command.
    #[inline]
    pub(crate) fn turn(&mut self) -> bool {
        let began = self.config.latency_turn_tracking.then(|| self.host.cpu_time());
        let served = self.take_turn();
        if let Some(began) = began {
            let longest = &self.stats().longest_turn;
            longest.set(longest.get().max(self.host.cpu_time() - began));
        }
        served
    }

    fn take_turn(&mut self) -> bool {
        self.now = self.host.now();
        self.follow_config();
        self.stats().last_turn.set(self.now);
        self.follow_disk();
        self.begin_upkeep();
        self.end_pause_if_due();
        self.time_out_waiters(self.now);
        let ended_freezes = self.ended_freezes();
        let (work, horizon) = if self.shard_count() == 1 {
            (self.serve_alone(), self.now)
        } else {
            self.serve_in_order()
        };
        self.follow_freezes(ended_freezes, horizon);
        self.feed_monitors();
        self.keep_up(horizon, work);
        self.serve_disk(horizon, work);
        self.release_parked_output();
        if self.replay.is_some() || self.shard == 0 && self.is_loading() {
            self.feed_replay();
        }
        if !self.errands.is_empty() {
            self.answer_errands();
        }
        work > 0
    }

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
        self.backed_up_since =
            self.port.is_backed_up().then(|| self.backed_up_since.unwrap_or(self.now));
        let commands = if self.is_stalled() { 1 } else { 2 * COMMANDS_PER_TURN };
        if let Some(round) = self.decode_round(commands) {
            work += 1;
            self.launch(round);
            self.wake_sleepers();
        }
        let horizon = self.host.now();
        work += self.drain_queues();
        self.answer_notices(horizon);
        self.sequencer.admit(horizon);
        self.publish_watermark(self.sequencer.next_time().unwrap_or(horizon));
        work += self.run_due_parts();
        if self.is_busy() {
            self.refuse_waiting_parts();
        }
        self.wake_sleepers();
        self.answer_late_rounds(horizon);
        (work, horizon)
    }

    /// Whether some shard has not drained its queue for long. A round with a part for it cannot be
    /// stamped, so until it does, each command gets a round of its own and holds up no other.
    fn is_stalled(&self) -> bool {
        self.backed_up_since.is_some_and(|since| self.now - since > STALL)
    }

    /// Whether another turn would find work that needs no new bytes from a socket.
    pub(crate) fn has_work(&self) -> bool {
        !self.sources.is_empty()
            || self.upkeep.needs_round && !self.is_busy()
            || self.port.inbox().has_mail()
            || self.sequencer.has_stamped()
            || !self.unanswered_notices.is_empty() && !self.port.is_backed_up()
            || self.has_freeze_work()
            || self.can_step()
            || self.upkeep.releasing
            || self.paused.has_due()
            || self.has_disk_work()
            || self.has_lines_for_monitors()
            || self.owes_memory() && self.is_caught_up()
    }

    /// How long the shard may sleep, if at all. Other shards will wake it until [`Engine::wake_up`].
    pub(crate) fn fall_asleep(&mut self) -> Option<Nanos> {
        self.answer_late_rounds(Nanos::MAX);
        self.wake_sleepers();
        if self.shard_count() > 1 {
            self.port.announce_sleep();
            self.host.may_stall();
        }
        if self.has_work() || !self.flagged.is_empty() {
            self.wake_up();
            return None;
        }
        self.shared.disk.shards[self.shard].working_since.store(0, Relaxed);
        let timeout = self.timeouts.first().map_or(Nanos::MAX, |&(deadline, _)| deadline);
        let pause =
            self.upkeep.next_tick.min(timeout).min(self.paused.end()).saturating_sub(self.now);
        let polls = self.port.is_backed_up() || !self.pressure.held.is_empty() || self.polls_disk();
        Some(if polls { pause.min(RETRY_PAUSE) } else { pause })
    }

    pub(crate) fn wake_up(&self) {
        self.port.announce_waking();
    }
}
