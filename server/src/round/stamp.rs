//! A round's place in the one order that all shards follow.
//!
//! Guarantee: a round stamped before a visit's horizon was wholly queued before that visit drained
//! the partition's queues, so no partition runs a later round while an earlier one is still on its way.
//!
//! Mechanism: the origin reads the clock only after queueing every part. A visitor that finds a part
//! still open raises the stamp's floor to its horizon, and does not wait. The origin raises the floor
//! to its own reading and closes it there. It never starts again, so the many shards that keep raising
//! the floor cannot starve it: only those whose horizon is older than its reading can delay it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use crate::base::host::{Host, Nanos};

/// Set while the round is open. The other bits are then the floor.
const OPEN: u64 = 1 << 63;

#[repr(align(128))]
pub(crate) struct Stamp(AtomicU64);

impl Default for Stamp {
    fn default() -> Self {
        Self(AtomicU64::new(OPEN))
    }
}

impl Stamp {
    /// Readies it for another round, while no other shard has a part.
    pub(crate) fn reopen(&self) {
        self.0.store(OPEN, Relaxed);
    }

    /// For the origin, once every part is queued. Returns the stamp.
    pub(crate) fn seal(&self, host: &dyn Host) -> Nanos {
        fence(SeqCst);
        let now = host.now();
        host.may_stall();
        self.raise(now);
        host.may_stall();
        self.0.fetch_and(!OPEN, SeqCst) & !OPEN
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.0.load(Acquire) & OPEN == 0
    }

    /// The stamp, if it is before `horizon`. If not, it never will be.
    pub(crate) fn before(&self, horizon: Nanos) -> Option<Nanos> {
        Some(self.raise(horizon)).filter(|&stamp| stamp < horizon)
    }

    /// Raises the floor to `time` if it is open. Returns what was there, which is huge if it is.
    fn raise(&self, time: Nanos) -> u64 {
        let floor = time | OPEN;
        let raise = |seen: u64| (OPEN..floor).contains(&seen).then_some(floor);
        self.0.fetch_update(SeqCst, Acquire, raise).unwrap_or_else(|seen| seen)
    }
}
