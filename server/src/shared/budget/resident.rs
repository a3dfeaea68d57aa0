//! Keeping resident memory near the limit, when freed blocks leave the allocator's pages half empty.
//!
//! The first remedy is a pass of defragmentation on every shard. What that does not win back is cut from
//! the limit that eviction works to, and passes then come ever more rarely unless memory rises again.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::Budget;
use crate::base::host::{Host, MILLISECOND, Nanos};

/// A fast writer fills a few megabytes in this time.
const SAMPLE_PAUSE: Nanos = 2 * MILLISECOND;
/// A thread's heap grows by huge pages.
const MIN_SLACK_PER_SHARD: usize = 4 << 20;
const MAX_DOUBLINGS: u32 = 10;

#[derive(Default)]
pub(crate) struct Resident {
    /// Resident bytes when the server became ready.
    pub(crate) baseline: AtomicUsize,
    next_sample: AtomicU64,
    cut: AtomicUsize,
    bursting: AtomicBool,
    /// Taken by the shard that samples. No other waits for it.
    passes: Mutex<Passes>,
}

#[derive(Default)]
struct Passes {
    limit: usize,
    running_since: Option<Nanos>,
    resting_until: Nanos,
    failures: u32,
    /// The least growth since the last pass ended.
    low_water: usize,
}

impl Resident {
    /// The limit, less what fragmentation is known to waste.
    pub(crate) fn ceiling(&self, limit: usize) -> usize {
        limit - self.cut.load(Relaxed).min(limit / 4)
    }

    /// Whether writers should wait for the running pass to end.
    pub(crate) fn is_bursting(&self) -> bool {
        self.bursting.load(Relaxed)
    }
}

impl Budget {
    /// Samples the resident size if that is due. Returns whether it has asked all shards to defragment.
    pub(crate) fn watch_resident(
        &self,
        host: &dyn Host,
        now: Nanos,
        used: usize,
        limit: usize,
    ) -> bool {
        let resident = &self.resident;
        if now < resident.next_sample.load(Relaxed) {
            return false;
        }
        let Ok(mut passes) = resident.passes.try_lock() else { return false };
        resident.next_sample.store(now + SAMPLE_PAUSE, Relaxed);
        let running = self.shares.iter().any(|share| share.defragmenting.load(Acquire));
        let Some(bytes) = host.resident_bytes() else { return false };
        let growth = bytes.saturating_sub(resident.baseline.load(Relaxed));
        let slack = (limit / 16).max(self.shares.len() * MIN_SLACK_PER_SHARD);
        let allowed = limit.saturating_add(slack);
        let excess = growth.saturating_sub(allowed);
        resident.bursting.store(running && excess > slack / 2, Relaxed);
        if running {
            return false;
        }
        let mut cut = resident.cut.load(Relaxed);
        if passes.limit != limit {
            (*passes, cut) = (Passes { limit, ..Passes::default() }, 0);
        }
        if let Some(began) = passes.running_since.take() {
            passes.failures = if excess > 0 { (passes.failures + 1).min(MAX_DOUBLINGS) } else { 0 };
            passes.resting_until = now + now.saturating_sub(began) * ((1 << passes.failures) - 1);
            (cut, passes.low_water) = ((cut + excess).min(limit / 4), growth);
        }
        passes.low_water = passes.low_water.min(growth);
        resident.cut.store(cut.saturating_sub(allowed.saturating_sub(growth) / 64), Relaxed);
        let fragmented = growth.saturating_sub(used) > slack;
        let is_rising = growth > passes.low_water + slack / 4;
        let starts = excess > 0 && fragmented && (is_rising || now >= passes.resting_until);
        if starts {
            passes.running_since = Some(now);
            resident.bursting.store(excess > slack / 2, Relaxed);
            self.shares.iter().for_each(|share| share.defragmenting.store(true, Relaxed));
        }
        starts
    }
}
