//! One thread's view of `maxmemory`: what it means for writers just now, and who has to evict.

mod growth;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pinion_store::memory::{
    MAX_UNREPORTED, exact_lasting_bytes, has_garbage, lasting_bytes, thread_bytes,
};
use pinion_store::spec::Error;

use crate::base::host::{Host, MICROSECOND, Nanos};
use crate::base::{Gate, ShardSet};
use crate::shared::Shared;

pub(crate) const OUT_OF_MEMORY: Error =
    Error::new("OOM command not allowed when used memory > 'maxmemory'.");
/// Eviction keeps a 64th of the room for data free, so that writers seldom wait, but no more than this.
const MAX_MARGIN_PER_SHARD: usize = 4 << 20;
/// Sharing out an excess reads a cache line of every shard. While memory is only within the margin,
/// all shards together therefore do so about once in this time.
const LEVY_PAUSE: Nanos = 10 * MICROSECOND;
/// The main thread, the saver and the log writer, which also allocate.
const OTHER_THREADS: usize = 3;

pub(crate) struct Gauge {
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    /// 0 if there is none.
    limit: usize,
    /// The bytes that were free below the margin at the last reading. None if it had been entered.
    pub(crate) room: Option<usize>,
    next_levy: Nanos,
    /// The thread's count of bytes when it was last within the limit, or its least count since.
    settled: isize,
}

#[derive(Default)]
pub(crate) struct Reading {
    /// [`Gate::MEMORY_FALLING`], [`Gate::MEMORY_FULL`] or neither.
    pub(crate) gate: Gate,
    /// The shards that have just been asked to evict or to defragment.
    pub(crate) to_wake: ShardSet,
}

impl Gauge {
    pub(crate) fn new(shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        Self { shared, host, limit: 0, room: None, next_levy: 0, settled: 0 }
    }

    /// Call at least once a turn.
    #[inline]
    pub(crate) fn follow(&mut self, limit: usize) {
        self.limit = limit;
        if limit > 0 {
            self.settled = self.settled.min(thread_bytes());
        }
    }

    #[inline(always)]
    pub(crate) fn is_on(&self) -> bool {
        self.limit > 0
    }

    /// Reads the memory in use, and has the shards evict any excess. Before that, `trim` may free the
    /// thread's spare buffers if they take more than so many bytes, and returns how much it freed.
    #[inline]
    pub(crate) fn read(
        &mut self,
        now: Nanos,
        trim: impl FnOnce(usize) -> usize,
    ) -> Option<Reading> {
        self.room = Some(usize::MAX);
        self.is_on().then(|| self.read_against_limit(now, trim))
    }

    fn read_against_limit(&mut self, now: Nanos, trim: impl FnOnce(usize) -> usize) -> Reading {
        let (budget, shards, limit) = (&self.shared.budget, self.shared.shards.len(), self.limit);
        // In this order, garbage that is no longer pending is no longer counted.
        let (freeing, mut used) = (has_garbage(), self.memory_in_use());
        let mut reading = Reading::default();
        if budget.watch_resident(&*self.host, now, used, limit) {
            reading.to_wake = ShardSet::all(shards);
        }
        let ceiling = budget.resident.ceiling(limit);
        let for_data = ceiling.saturating_sub(budget.empty.load(Relaxed));
        let margin = (for_data / 64).min(shards * MAX_MARGIN_PER_SHARD);
        let target = ceiling - margin;
        if used > target {
            used = used.saturating_sub(trim(margin / shards));
        }
        if used > target && !freeing && (used > ceiling || now >= self.next_levy) {
            self.next_levy = now + (shards as Nanos - 1) * LEVY_PAUSE;
            reading.to_wake = reading.to_wake.union(budget.levy(used - target, margin / 4));
        }
        self.room = target.checked_sub(used);
        if used > ceiling && (freeing || budget.can_evict()) || budget.resident.is_bursting() {
            reading.gate = Gate::MEMORY_FALLING;
        } else if used > limit {
            reading.gate = Gate::MEMORY_FULL;
        }
        reading
    }

    /// The bytes that count against the limit.
    fn memory_in_use(&self) -> usize {
        // The quick count is good enough while its error is less than the margin that eviction keeps.
        let rough = lasting_bytes();
        let error = (self.shared.shards.len() + OTHER_THREADS) * MAX_UNREPORTED;
        let is_in_doubt = error > self.limit / 64 && rough.abs_diff(self.limit) < 2 * error;
        let used = if is_in_doubt { exact_lasting_bytes() } else { rough };
        self.shared.budget.peak(used);
        // Evicting for what is on its way to the disk would only add to that.
        used.saturating_sub(self.shared.disk.queued())
    }
}
