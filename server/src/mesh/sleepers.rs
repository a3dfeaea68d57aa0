//! Which shards sleep, so that only those are woken, and which are called to their partitions.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use crossbeam_utils::CachePadded;

use crate::base::ShardSet;

pub(crate) struct Sleepers(Box<[CachePadded<Flags>]>);

#[derive(Default)]
struct Flags {
    asleep: AtomicBool,
    called: AtomicBool,
}

impl Sleepers {
    pub(crate) fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| CachePadded::default()).collect())
    }

    /// Calls `wake` for each sleeper among these. Of several threads that try, one pays for it.
    pub(crate) fn wake(&self, shards: ShardSet, wake: impl Fn(usize)) {
        fence(SeqCst);
        for shard in shards.iter() {
            if self.is_asleep(shard) && self.0[shard].asleep.swap(false, Relaxed) {
                wake(shard);
            }
        }
    }

    /// After announcing sleep, the shard must look for work once more: either it sees a sender's
    /// message, or that sender sees the announcement.
    pub(crate) fn announce_sleep(&self, shard: usize) {
        self.0[shard].asleep.store(true, Relaxed);
        fence(SeqCst);
    }

    pub(crate) fn announce_waking(&self, shard: usize) {
        self.0[shard].asleep.store(false, Relaxed);
    }

    pub(crate) fn is_asleep(&self, shard: usize) -> bool {
        self.0[shard].asleep.load(Relaxed)
    }

    /// Asks a shard to look at its own partition. Follow it with [`Sleepers::wake`].
    pub(crate) fn call(&self, shard: usize) {
        // Even if the flag is set, only a write makes the shard see what the caller has done.
        self.0[shard].called.swap(true, AcqRel);
    }

    #[inline]
    pub(crate) fn is_called(&self, shard: usize) -> bool {
        self.0[shard].called.load(Relaxed)
    }

    #[inline]
    pub(crate) fn take_call(&self, shard: usize) -> bool {
        self.is_called(shard) && self.0[shard].called.swap(false, AcqRel)
    }
}
