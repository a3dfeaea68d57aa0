//! A round's place in the one order that all shards follow.
//!
//! Guarantee: a round stamped before a shard's horizon was wholly queued before that shard drained
//! its queues, so the shard never runs a later round while an earlier one is still on its way.
//!
//! Mechanism: the origin reads the clock only after queueing every part. A shard that finds a part
//! still open raises the stamp's floor to its horizon. The origin's swap then fails and it reads the
//! clock again, so its stamp is no earlier than that horizon, and nobody waits for it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use crate::host::{Host, Nanos};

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

    /// For the origin, once every part is queued.
    pub(crate) fn seal(&self, host: &dyn Host) {
        let mut seen = self.0.load(Acquire);
        loop {
            fence(SeqCst);
            let now = host.now();
            host.may_stall();
            match self.0.compare_exchange(seen, now.max(seen & !OPEN), SeqCst, Acquire) {
                Ok(_) => return,
                Err(raised) => seen = raised,
            }
        }
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.0.load(Acquire) & OPEN == 0
    }

    /// The stamp, if it is before `horizon`. If not, it never will be.
    pub(crate) fn before(&self, horizon: Nanos) -> Option<Nanos> {
        let raise = |seen: u64| (seen & OPEN != 0).then_some(seen.max(horizon | OPEN));
        self.0.fetch_update(SeqCst, Acquire, raise).err().filter(|&stamp| stamp < horizon)
    }
}
