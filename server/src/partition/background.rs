//! Work on the store that no command asks for: expiry, resizes, eviction and defragmentation.
//!
//! Each takes a few steps at the end of a turn. When commands keep the store from that, by lending it
//! or by running long, this work and a snapshot's get a share of the time between two of them.

use std::sync::atomic::Ordering::Relaxed;

use pinion_store::memory::release_free_memory;
use pinion_store::{Defrag, Store};

use super::invalidations::AFTER_ALL;
use super::{Partition, Worker};
use crate::base::Gate;
use crate::base::host::{Host, MILLISECOND, Nanos};
use crate::shared::Shared;

/// The store plans its expiry and resizes for this long at a time.
pub(crate) const TICK: Nanos = 100 * MILLISECOND;
/// After commands have kept it from the store for this long, background work gets its share.
const STARVED: Nanos = 2 * MILLISECOND;
/// That share is a quarter of the time that it has waited, up to this.
const MAX_SHARE: Nanos = 100 * MILLISECOND;
/// A turn does one step of expiry, and one more for so many ops. A step removes some hundred keys, so
/// expiry outruns any writer.
const OPS_PER_EXPIRY_STEP: usize = 128;
/// A turn does a few steps of eviction, and one more for so many ops.
const MIN_EVICTION_STEPS: usize = 4;
const OPS_PER_EVICTION_STEP: usize = 16;

#[derive(Default)]
pub(super) struct Background {
    /// Whether expiry or eviction has left keyspace events to publish or waiters to serve, both of
    /// which take a round.
    pub(super) wants_round: bool,
    /// Whether the store has planned steps left.
    has_steps: bool,
    last_plan: Nanos,
    /// When background work last had the store.
    last_share: Nanos,
    /// Whether a part has run or a step has been taken since [`Partition::take_has_worked`].
    pub(super) has_worked: bool,
    /// Whether the owner has found the store idle, and will plan for it only rarely.
    is_dozing: bool,
    defrag: Defrag,
    /// The store's pass of defragmentation is over, and the thread has yet to do its part.
    is_defragmented: bool,
}

impl Background {
    pub(super) fn new(now: Nanos) -> Self {
        Self { last_plan: now, last_share: now, is_dozing: true, ..Self::default() }
    }

    /// A dozing owner is called once.
    #[inline]
    pub(super) fn take_needs_owner(&mut self) -> bool {
        let is_stirred = self.has_worked && self.is_dozing;
        self.is_dozing &= !is_stirred;
        is_stirred | self.wants_round | self.is_defragmented
    }
}

impl Partition {
    #[inline]
    pub(crate) fn wants_round(&self) -> bool {
        self.background.wants_round
    }

    /// The caller builds a round that serves waiters and publishes events.
    #[inline]
    pub(crate) fn take_wants_round(&mut self) -> bool {
        std::mem::take(&mut self.background.wants_round)
    }

    pub(crate) fn take_has_worked(&mut self) -> bool {
        std::mem::take(&mut self.background.has_worked)
    }

    /// The owner has done its background work for now. If it `dozes`, the next visitor calls it.
    #[inline]
    pub(crate) fn end_chores(&mut self, now: Nanos, dozes: bool) {
        (self.background.last_share, self.background.is_dozing) = (now, dozes);
    }

    /// Whether a pass of defragmentation has just ended. The caller then frees its own spare memory
    /// and clears the shard's flag for it.
    #[inline]
    pub(crate) fn take_is_defragmented(&mut self) -> bool {
        std::mem::take(&mut self.background.is_defragmented)
    }

    /// Whether this shard has been asked to evict or to defragment. A pause promises that the data
    /// stays as it is, so nothing is evicted during one.
    #[inline]
    pub(crate) fn owes_memory(&self, shared: &Shared, gate: Gate) -> bool {
        let share = &shared.budget.shares[self.shard];
        share.debt() > 0 && !gate.contains(Gate::PAUSED)
            || share.defragmenting.load(Relaxed) && !self.background.is_defragmented
    }

    fn can_expire(&self, gate: Gate) -> bool {
        self.background.has_steps && !gate.contains(Gate::PAUSED)
    }

    pub(super) fn has_keys_to_remove(&self, shared: &Shared, gate: Gate) -> bool {
        self.can_expire(gate) || self.owes_memory(shared, gate)
    }

    /// A turn that begins with nothing to catch up on has starved nothing, however long the shard slept.
    #[inline]
    pub(crate) fn begin_turn(&mut self, now: Nanos, gate: Gate) {
        if self.is_caught_up(gate) {
            self.background.last_share = now;
        }
    }

    /// The same for a partition that is parked at times. Pending work may have waited for its owner.
    #[inline]
    pub(crate) fn begin_visit(&mut self, worker: &Worker) {
        if !self.has_chores(worker.shared, worker.gate) {
            self.begin_turn(*worker.now, worker.gate);
        }
    }

    /// Evicts what is owed after a turn that ran so many ops.
    #[inline]
    pub(crate) fn evict_after_turn(&mut self, ops: usize, worker: &mut Worker) {
        let owes = self.owes_memory(worker.shared, worker.gate);
        if (owes || ops > 0 && worker.gauge.is_on()) && self.is_caught_up(worker.gate) {
            self.free_memory(MIN_EVICTION_STEPS + ops / OPS_PER_EVICTION_STEP, 0, worker);
            self.background.has_worked = true;
        }
        self.publish_evictable_keys(worker.shared);
    }

    /// Expires keys after a turn that ran so many ops up to `horizon`, and catches up if it was long.
    #[inline]
    pub(crate) fn expire_after_turn(&mut self, horizon: Nanos, ops: usize, worker: &mut Worker) {
        if self.is_caught_up(worker.gate) {
            if self.can_expire(worker.gate) {
                self.expire(horizon, 0, 1 + ops / OPS_PER_EXPIRY_STEP, worker);
            }
            if self.has_keys_to_remove(worker.shared, worker.gate) || self.is_in_snapshot() {
                worker.read_clock();
                self.share_with_background(horizon, 0, worker);
            }
        }
        self.dispose_garbage(worker.host);
    }

    /// Gives background work its share if commands have starved it. The store is at hand, outside any
    /// atomic step, just before op number `op` of the round stamped `time`; 0 is between rounds.
    #[inline]
    pub(super) fn share_with_background(&mut self, time: Nanos, op: u32, worker: &mut Worker) {
        let waited = worker.now.saturating_sub(self.background.last_share);
        if waited >= STARVED && !worker.gate.contains(Gate::LOADING) {
            self.work_for((waited / 4).min(MAX_SHARE), time, op, worker);
        }
    }

    #[cold]
    fn work_for(&mut self, share: Nanos, time: Nanos, op: u32, worker: &mut Worker) {
        let (end, shared, gate) = (worker.host.now() + share, worker.shared, worker.gate);
        if worker.now.saturating_sub(self.background.last_plan) >= TICK {
            self.plan(time, worker);
            self.publish_figures(shared);
        }
        loop {
            if self.can_expire(gate) {
                self.expire(time, op, 1, worker);
            }
            if self.owes_memory(shared, gate) || worker.gauge.is_on() {
                if let Some(reading) = worker.gauge.read(*worker.now, |_| 0) {
                    worker.dispatch.call_owners(reading.to_wake);
                    worker.dispatch.wake_sleepers();
                }
                self.free_memory(1, op, worker);
                self.publish_evictable_keys(shared);
            }
            self.serve_snapshot(1, &shared.disk);
            self.dispose_garbage(worker.host);
            let has_more = self.has_keys_to_remove(shared, gate) || self.can_walk_snapshot(shared);
            if worker.read_clock() >= end || !has_more {
                break;
            }
        }
        self.background.last_share = *worker.now;
    }

    /// Plans a tick's expiry and resizes. Returns how long it is until any is due, or None if the
    /// store is lent.
    pub(crate) fn plan(&mut self, time: Nanos, worker: &Worker) -> Option<Nanos> {
        let (store, now) = (self.loans.own_mut()?, worker.unix_millis(time));
        store.begin_tick(now);
        let wait = store.next_work(now).map_or(i64::MAX, |due| due - now);
        self.background.has_steps |= wait <= 0;
        self.background.last_plan = *worker.now;
        Some((wait.max(0) as Nanos).saturating_mul(MILLISECOND))
    }

    fn expire(&mut self, time: Nanos, op: u32, steps: usize, worker: &mut Worker) {
        let (Some(store), now) = (self.loans.own_mut(), worker.unix_millis(time)) else { return };
        let take_steps = |store: &mut Store| (0..steps).all(|_| store.step(now));
        self.background.has_steps = store.before_op(op, worker.has_listeners, take_steps);
        self.background.wants_round |= store.has_notifications() | store.has_ready_keys();
        self.background.has_worked = true;
        self.collect_invalidations(AFTER_ALL, worker);
    }

    fn free_memory(&mut self, steps: usize, op: u32, worker: &mut Worker) {
        let Some(store) = self.loans.own_mut() else { return };
        let (share, room) = (&worker.shared.budget.shares[self.shard], worker.gauge.room);
        // A table leaves some room for buffers, or it would have to shrink again at once.
        let room_for_table = room.unwrap_or(0) / 4 * 3 / worker.shared.shards.len();
        let evictions = if worker.gate.contains(Gate::PAUSED) { 0 } else { steps };
        store.before_op(op, worker.has_listeners, |store| {
            for _ in 0..evictions {
                match share.debt() {
                    0 if store.restrain_growth(room_for_table) => {}
                    0 => break,
                    // Memory has fallen below the margin by other means.
                    debt if room.is_some() => share.pay(debt),
                    debt => share.pay(store.evict(debt).unwrap_or(debt)),
                }
            }
        });
        let background = &mut self.background;
        background.wants_round |= store.has_notifications() | store.has_ready_keys();
        if share.defragmenting.load(Relaxed) && !background.is_defragmented {
            if !background.defrag.has_begun() {
                release_free_memory();
            }
            if !(0..steps).all(|_| store.defrag(&mut background.defrag)) {
                (background.defrag, background.is_defragmented) = (Defrag::default(), true);
            }
        }
        self.collect_invalidations(AFTER_ALL, worker);
    }

    #[inline]
    pub(crate) fn dispose_garbage(&mut self, host: &dyn Host) {
        while let Some(garbage) = self.loans.own_mut().and_then(Store::take_garbage) {
            host.dispose(garbage);
        }
    }

    #[inline]
    pub(super) fn publish_evictable_keys(&self, shared: &Shared) {
        if let Some(store) = self.loans.own() {
            shared.budget.shares[self.shard].publish(store);
        }
    }

    /// Copies the store's counts to where the metrics endpoint reads them.
    pub(crate) fn publish_figures(&mut self, shared: &Shared) {
        let Some(store) = self.loans.own_mut() else { return };
        let stats = &shared.shards[self.shard].stats;
        stats.keys.set(store.sizes().map(|size| size.keys as u64).sum());
        stats.hits.set(store.counters().hits);
        stats.misses.set(store.counters().misses);
        stats.expired.set(store.counters().expired);
    }
}
