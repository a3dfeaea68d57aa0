//! Work that no command asks for: expiry, resizes, timeouts, rates, and letting spare memory go.

use pinion_store::memory;

use super::Engine;
use crate::base::buffers::Buffers;
use crate::base::host::{MILLISECOND, Nanos, SECOND, unix_millis};
use crate::client::Phase;

const TICK: Nanos = 100 * MILLISECOND;
/// With nothing to do, a shard wakes this rarely.
const IDLE_TICK: Nanos = SECOND;
/// A step removes some hundred keys, so at this rate expiry outruns any writer.
const WORK_PER_STEP: usize = 128;

/// After commands have kept it from the store for this long, background work gets its share.
const STARVED: Nanos = 2 * MILLISECOND;
/// That share is a quarter of the time that it has waited, up to this.
const MAX_SHARE: Nanos = 100 * MILLISECOND;

pub(super) struct Upkeep {
    pub(super) next_tick: Nanos,
    /// Whether expiry or eviction has left keyspace events to publish, or waiters to serve.
    pub(super) needs_round: bool,
    last_tick: Nanos,
    /// When the store's work was last planned, which a tick cannot do while the store is lent.
    last_plan: Nanos,
    /// When background work last had the store.
    last_share: Nanos,
    stepping: bool,
    /// Whether empty pages are being given back, a step a turn.
    pub(super) releasing: bool,
    second_began: Nanos,
    /// Commands, input bytes and output bytes when the second began.
    totals: [u64; 3],
    busy_this_second: bool,
    /// For how many more idle seconds spare memory is given back. Others may still be freeing ours.
    releases_due: u8,
}

impl Upkeep {
    pub(super) fn new(now: Nanos) -> Self {
        Self {
            next_tick: now + IDLE_TICK,
            needs_round: false,
            last_tick: now,
            last_plan: now,
            last_share: now,
            stepping: false,
            releasing: false,
            second_began: now,
            totals: [0; 3],
            busy_this_second: false,
            releases_due: 0,
        }
    }
}

impl Engine {
    /// Expiring or evicting a key is a change at the horizon, so all that comes before must have run.
    pub(super) fn is_caught_up(&self) -> bool {
        self.stores[self.shard].is_some() && !self.sequencer.has_due() && !self.is_loading()
    }

    pub(super) fn can_step(&self) -> bool {
        self.upkeep.stepping && self.is_caught_up() && !self.paused.is_on()
    }

    /// Ends a turn that did `work` and ran parts up to `horizon`.
    pub(super) fn keep_up(&mut self, horizon: Nanos, work: usize) {
        if self.keep_memory_limit(work, horizon >= self.upkeep.next_tick) || work > 0 {
            self.upkeep.busy_this_second = true;
            self.upkeep.next_tick = self.upkeep.next_tick.min(self.upkeep.last_tick + TICK);
        }
        if horizon >= self.upkeep.next_tick {
            self.tick(horizon);
        }
        self.upkeep.releasing = self.upkeep.releasing && memory::release_due_pages();
        if self.can_step() {
            self.step_store(horizon, 0, 1 + work / WORK_PER_STEP);
        }
        if work > 0 && self.is_caught_up() && self.has_background_work() {
            self.now = self.now.max(self.host.now());
            self.share_with_background(horizon, 0);
        }
        self.dispose_garbage();
    }

    fn has_background_work(&self) -> bool {
        self.upkeep.stepping || self.owes_memory() || self.is_in_snapshot()
    }

    /// Begins a turn.
    #[inline]
    pub(super) fn begin_upkeep(&mut self) {
        self.growth.follow(self.memory_limit());
        if self.is_caught_up() {
            self.upkeep.last_share = self.now;
        }
    }

    /// Gives expiry, eviction and a snapshot their share if commands have starved them. The store is
    /// at hand, outside any atomic step, just before op number `op` of the round stamped `time`.
    #[inline]
    pub(super) fn share_with_background(&mut self, time: Nanos, op: u32) {
        let waited = self.now.saturating_sub(self.upkeep.last_share);
        if waited >= STARVED && !self.is_loading() {
            self.work_in_background(time, op, (waited / 4).min(MAX_SHARE));
        }
    }

    #[cold]
    fn work_in_background(&mut self, time: Nanos, op: u32, share: Nanos) {
        let end = self.host.now() + share;
        if self.now.saturating_sub(self.upkeep.last_plan) >= TICK {
            self.plan_store_work(time);
            self.publish_store_figures();
        }
        loop {
            let (expires, frees) =
                (self.upkeep.stepping && !self.paused.is_on(), self.owes_memory());
            if expires {
                self.step_store(time, op, 1);
            }
            if frees || self.memory_limit() > 0 {
                self.gauge_memory();
                self.free_memory(1, op);
                self.publish_evictable_keys();
            }
            let walks = self.serve_snapshot(1);
            self.dispose_garbage();
            self.now = self.now.max(self.host.now());
            if !(expires || frees || walks) || self.now >= end {
                break;
            }
        }
        self.upkeep.last_share = self.now;
    }

    /// Expires keys and finishes resizes.
    fn step_store(&mut self, time: Nanos, op: u32, steps: usize) {
        let (now, has_listeners) =
            (unix_millis(time, self.host.wall_offset()), self.has_listeners());
        let Some(store) = &mut self.stores[self.shard] else { return };
        self.upkeep.stepping =
            store.before_op(op, has_listeners, |store| (0..steps).all(|_| store.step(now)));
        self.upkeep.needs_round |= store.has_notifications() | store.has_ready_keys();
        self.upkeep.busy_this_second = true;
    }

    #[inline]
    fn dispose_garbage(&mut self) {
        while let Some(garbage) = self.stores[self.shard].as_mut().and_then(|it| it.take_garbage())
        {
            self.host.dispose(garbage);
        }
    }

    /// Returns how long it may be until the next plan, or None if the store is lent.
    fn plan_store_work(&mut self, time: Nanos) -> Option<Nanos> {
        let now = unix_millis(time, self.host.wall_offset());
        let store = self.stores[self.shard].as_mut()?;
        store.begin_tick(now);
        let wait = store.next_work(now).map_or(i64::MAX, |due| due - now);
        self.upkeep.stepping |= wait <= 0;
        self.upkeep.last_plan = self.now;
        Some((wait.max(0) as Nanos).saturating_mul(MILLISECOND).clamp(TICK, IDLE_TICK))
    }

    #[cold]
    fn tick(&mut self, time: Nanos) {
        self.shared.budget.peak(memory::lasting_bytes());
        let pause = self.plan_store_work(time).unwrap_or(MILLISECOND);
        (self.upkeep.last_tick, self.upkeep.next_tick) = (time, time + pause);
        if time - self.upkeep.second_began >= SECOND {
            self.measure_rates(time);
            self.publish_store_figures();
            self.close_stale_connections(time);
            self.retract_lapsed_claims();
            self.scripts.follow(&self.shared.scripts);
            self.stats().lua_bytes.set(self.scripts.used_memory() as u64);
            self.release_spare_memory();
        }
    }

    fn measure_rates(&mut self, time: Nanos) {
        let elapsed = u128::from(time - std::mem::replace(&mut self.upkeep.second_began, time));
        let per_second = |gained: u64| (u128::from(gained) * u128::from(SECOND) / elapsed) as u64;
        let stats = &self.shared.shards[self.shard].stats;
        let cpu_time = self.host.cpu_time();
        stats.cpu_nanos_per_second.set(per_second(cpu_time - stats.cpu_nanos.get()));
        stats.cpu_nanos.set(cpu_time);
        let pairs = [
            (&stats.commands, &stats.commands_per_second),
            (&stats.input_bytes, &stats.input_bytes_per_second),
            (&stats.output_bytes, &stats.output_bytes_per_second),
        ];
        for ((total, rate), before) in pairs.into_iter().zip(&mut self.upkeep.totals) {
            let gained = total.get() - std::mem::replace(before, total.get());
            rate.set(per_second(gained));
        }
    }

    fn publish_store_figures(&mut self) {
        let Some(store) = &mut self.stores[self.shard] else { return };
        let stats = &self.shared.shards[self.shard].stats;
        stats.keys.set(store.sizes().map(|size| size.keys as u64).sum());
        stats.hits.set(store.counters().hits);
        stats.misses.set(store.counters().misses);
        stats.expired.set(store.counters().expired);
    }

    fn close_stale_connections(&mut self, time: Nanos) {
        let (timeout, limits) = (self.config.timeout, &self.config.client_output_buffer_limit);
        if timeout == 0
            && limits.normal.soft == 0
            && self.claims.is_empty()
            && !self.monitors.has_own()
        {
            return;
        }
        // The replay is no client, and the others are not idle by choice.
        if self.is_loading() {
            return;
        }
        let seconds_since = |then: Nanos| time.saturating_sub(then) / SECOND;
        let (mut idle, mut slow) = (Vec::new(), Vec::new());
        for (id, connection) in self.connections.iter_mut().filter(|(_, c)| c.phase < Phase::Dead) {
            let limit = if connection.subscriptions > 0 { limits.pubsub } else { limits.normal };
            let over = limit.soft > 0 && connection.unsent() >= limit.soft;
            let since = &mut connection.over_soft_limit_since;
            *since = over.then(|| since.unwrap_or(time));
            if since.is_some_and(|since| seconds_since(since) >= limit.soft_seconds) {
                slow.push(id);
            } else if (1..=seconds_since(connection.last_active)).contains(&timeout)
                && connection.parked.is_none()
                && connection.open_runs + connection.subscriptions == 0
            {
                tracing::debug!("closing {}: it is idle", connection.endpoints.peer);
                idle.push(id);
            }
        }
        idle.into_iter().for_each(|id| self.disconnect(id));
        slow.into_iter().for_each(|id| self.drop_for_output(id));
    }

    fn release_spare_memory(&mut self) {
        memory::age_empty_pages();
        self.upkeep.releasing = true;
        if std::mem::take(&mut self.upkeep.busy_this_second) {
            self.upkeep.releases_due = 10;
        } else if self.upkeep.releases_due > 0 {
            self.upkeep.releases_due -= 1;
            (self.spare_rounds, self.buffers) = (Vec::new(), Buffers::default());
            memory::release_general_memory();
            // An idle shard keeps no empty page.
            memory::age_empty_pages();
        }
    }
}
