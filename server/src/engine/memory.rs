//! One shard's side of `maxmemory`: measuring, evicting its share, and holding or refusing writers.

use std::sync::atomic::Ordering::{Relaxed, Release};

use pinion_store::Compaction;
use pinion_store::command::Flags;
use pinion_store::memory::{
    MAX_UNREPORTED, exact_lasting_bytes, has_garbage, lasting_bytes, release_free_memory,
};

use super::Engine;
use crate::base::ShardSet;
use crate::base::host::{MICROSECOND, Nanos};
use crate::client::ChannelId;
use crate::round::{Op, Round};
use crate::shared::Shared;

pub(super) const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";
/// Eviction keeps a 64th of the room for data free, so that writers seldom wait, but no more than this.
const MAX_MARGIN_PER_SHARD: usize = 4 << 20;
/// A levy reads every shard's share, so within the margin all shards together make about one in this time.
const LEVY_PAUSE: Nanos = 10 * MICROSECOND;
/// The main thread, the saver and the log writer.
const OTHER_THREADS: usize = 3;
/// A turn does a few steps, and one more for so many commands.
const MIN_STEPS: usize = 4;
const WORK_PER_STEP: usize = 16;

/// What happens to commands that can take more memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Writers {
    #[default]
    Run,
    Wait,
    Fail,
}

#[derive(Default)]
pub(super) struct Pressure {
    pub(super) writers: Writers,
    pub(super) held: Vec<ChannelId>,
    /// The last channel to send a command that may free memory, and its round.
    freeing: Option<(ChannelId, u64)>,
    /// The bytes that were free below the margin, unless it had been entered.
    room: Option<usize>,
    compaction: Compaction,
    next_levy: Nanos,
}

/// The bytes that count against `limit`.
pub(super) fn memory_in_use(shared: &Shared, limit: usize) -> usize {
    // The quick count is good enough while its error is less than the margin that eviction keeps.
    let (rough, error) = (lasting_bytes(), (shared.shards.len() + OTHER_THREADS) * MAX_UNREPORTED);
    let is_in_doubt = error > limit / 64 && rough.abs_diff(limit) < 2 * error;
    let used = if is_in_doubt { exact_lasting_bytes() } else { rough };
    shared.budget.peak(used);
    // Evicting for what is on its way to the disk would only add to that.
    used.saturating_sub(shared.disk.queued())
}

impl Engine {
    /// 0 if there is none. Loading has none.
    #[inline]
    pub(super) fn memory_limit(&self) -> usize {
        if self.is_loading() { 0 } else { self.config.maxmemory }
    }

    /// Reads the memory in use, and has the shards evict any excess.
    #[inline]
    pub(super) fn gauge_memory(&mut self) {
        match self.memory_limit() {
            0 => (self.pressure.writers, self.pressure.room) = (Writers::Run, Some(usize::MAX)),
            limit => self.gauge_against(limit),
        }
    }

    fn gauge_against(&mut self, limit: usize) {
        let (budget, shards) = (&self.shared.budget, self.shard_count());
        // In this order, garbage that is no longer pending is no longer counted.
        let (freeing, mut used) = (has_garbage(), memory_in_use(&self.shared, limit));
        if budget.watch_resident(&*self.host, self.now, used, limit) {
            self.port.nudge(ShardSet::all(shards).without(self.shard));
        }
        let ceiling = budget.resident.ceiling(limit);
        let margin = (ceiling.saturating_sub(budget.empty.load(Relaxed)) / 64)
            .min(shards * MAX_MARGIN_PER_SHARD);
        let target = ceiling - margin;
        if used > target {
            used = used.saturating_sub(self.buffers.trim(margin / shards));
        }
        if used > target && !freeing && (used > ceiling || self.now >= self.pressure.next_levy) {
            self.pressure.next_levy = self.now + (shards as Nanos - 1) * LEVY_PAUSE;
            self.port.nudge(budget.levy(used - target, margin / 4).without(self.shard));
        }
        self.pressure.room = target.checked_sub(used);
        let is_falling = used > ceiling && (freeing || budget.can_evict());
        self.pressure.writers = if is_falling || budget.resident.is_bursting() {
            Writers::Wait
        } else if used > limit {
            Writers::Fail
        } else {
            Writers::Run
        };
        self.wake_sleepers();
    }

    /// While memory is short, holds a command that could take more if there may soon be room for it.
    #[cold]
    pub(super) fn must_wait_for_memory(&mut self, op: &Op, round: &Round) -> bool {
        let id = op.channel as usize;
        let place = Some((id, round.sequence));
        if !self.may_carry(op, Flags::DENY_OOM) {
            if self.carries(op, Flags::WRITE) {
                self.pressure.freeing = place;
            }
            return false;
        }
        // A delete that is ahead of it in the pipeline has not run yet.
        let waits = self.pressure.writers == Writers::Wait || self.pressure.freeing == place;
        // Nothing is evicted while a script is overdue, or during a pause.
        let waits = waits && !self.is_busy() && !self.paused.is_on();
        if waits {
            self.hold(id);
            self.pressure.held.push(id);
        }
        waits
    }

    #[inline]
    pub(super) fn lacks_memory_for(&self, op: &Op) -> bool {
        self.pressure.writers == Writers::Fail && self.carries(op, Flags::DENY_OOM)
    }

    /// Whether this shard has been asked to evict or to compact.
    #[inline]
    pub(super) fn owes_memory(&self) -> bool {
        let share = &self.shared.budget.shares[self.shard];
        share.debt() > 0 && !self.paused.is_on() || share.compacting.load(Relaxed)
    }

    #[inline]
    pub(super) fn publish_evictable_keys(&self) {
        if let Some(store) = &self.stores[self.shard] {
            self.shared.budget.shares[self.shard].publish(store);
        }
    }

    /// Ends a turn that did `work`. Returns whether it evicted or compacted.
    #[inline]
    pub(super) fn keep_memory_limit(&mut self, work: usize, ticked: bool) -> bool {
        let owes = self.owes_memory();
        let acts = (owes || work > 0 && self.config.maxmemory > 0) && self.is_caught_up();
        if acts {
            if owes {
                self.gauge_memory();
            }
            self.free_memory(MIN_STEPS + work / WORK_PER_STEP, 0);
        }
        self.publish_evictable_keys();
        if owes || ticked || !self.pressure.held.is_empty() {
            self.gauge_memory();
            if self.pressure.writers != Writers::Wait {
                for index in 0..self.pressure.held.len() {
                    self.let_go(self.pressure.held[index]);
                }
                self.pressure.held.clear();
            }
        }
        acts && owes
    }

    /// Evicts and compacts just before the op with this number in its round, or between rounds if 0.
    pub(super) fn free_memory(&mut self, steps: usize, op: u32) {
        let (has_listeners, shards) = (self.has_listeners(), self.shard_count());
        let Some(store) = &mut self.stores[self.shard] else { return };
        let share = &self.shared.budget.shares[self.shard];
        // A table leaves some room for buffers, or it would have to shrink again at once.
        let room = self.pressure.room.unwrap_or(0) / 4 * 3 / shards;
        // A pause promises that the data stays as it is.
        let evictions = if self.paused.is_on() { 0 } else { steps };
        store.before_op(op, has_listeners, |store| {
            for _ in 0..evictions {
                match share.debt() {
                    0 if store.restrain_growth(room) => {}
                    0 => break,
                    debt if self.pressure.room.is_some() => share.pay(debt),
                    debt => share.pay(store.evict(debt).unwrap_or(debt)),
                }
            }
        });
        self.upkeep.needs_round |= store.has_notifications() | store.has_ready_keys();
        let pass = &mut self.pressure.compaction;
        if !share.compacting.load(Relaxed) {
            return;
        }
        if !pass.has_begun() {
            release_free_memory();
        }
        if !(0..steps).all(|_| store.compact(pass)) {
            (*pass, self.spare_rounds) = Default::default();
            self.buffers.trim(0);
            release_free_memory();
            share.compacting.store(false, Release);
        }
    }
}
