//! Keeping `maxmemory` within a round.
//!
//! Writers are admitted a round at a time, but a short command such as `BITOP` can take megabytes.
//! So a thread that has grown by a stride looks at the limit again before its next write, and if that
//! is passed, evicts as much as it has added or refuses the write.

use std::sync::Arc;

use pinion_store::Keyspace;
use pinion_store::command::{Error, Result};
use pinion_store::memory::{has_garbage, thread_bytes};

use super::memory::{OUT_OF_MEMORY, memory_in_use};
use crate::base::host::Host;
use crate::shared::Shared;

const STRIDE: isize = 128 << 10;

pub(super) struct GrowthCheck {
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    /// 0 if there is none.
    limit: usize,
    /// The thread's count of bytes when it was last within the limit, or its least count since.
    settled: isize,
}

impl GrowthCheck {
    pub(super) fn new(shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        Self { shared, host, limit: 0, settled: 0 }
    }

    /// Call at least once a turn.
    #[inline]
    pub(super) fn follow(&mut self, limit: usize) {
        self.limit = limit;
        if limit > 0 {
            self.settled = self.settled.min(thread_bytes());
        }
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.limit > 0
    }

    /// Call before a write that can take memory, unless it is in the middle of an atomic step.
    /// `op` is its number in its round.
    #[inline(always)]
    pub(super) fn make_room(&mut self, keys: &mut Keyspace, op: u32) -> Result {
        if self.is_on() && thread_bytes() - self.settled > STRIDE {
            self.settle(keys, op)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn settle(&mut self, keys: &mut Keyspace, op: u32) -> Result {
        self.dispose_garbage(keys);
        let (freeing, used) = (has_garbage(), memory_in_use(&self.shared, self.limit));
        // Other threads may be about to free memory, but it is not left to them beyond this.
        let can_wait = used - used / 5 <= self.limit;
        if used > self.limit {
            if freeing && can_wait {
                return Ok(());
            }
            let grown = (thread_bytes() - self.settled).max(0) as usize;
            if !self.evict(keys, op, grown.min(used - self.limit)) {
                let others_can_evict = self.shared.budget.can_evict() && can_wait;
                return if others_can_evict { Ok(()) } else { Err(Error::new(OUT_OF_MEMORY)) };
            }
        }
        self.settled = thread_bytes();
        Ok(())
    }

    /// Returns whether the stores at hand could give up that much.
    fn evict(&self, keys: &mut Keyspace, op: u32, mut bytes: usize) -> bool {
        while bytes > 0
            && let Some(store) = keys.stores_at_hand().max_by_key(|store| store.evictable_keys())
            && let notifies = store.is_recording_notifications()
            && let Some(freed) = store.before_op(op, notifies, |store| store.evict(bytes))
        {
            bytes = bytes.saturating_sub(freed);
        }
        self.dispose_garbage(keys);
        for (shard, share) in self.shared.budget.shares.iter().enumerate() {
            keys.store(shard).into_iter().for_each(|store| share.publish(store));
        }
        bytes == 0
    }

    fn dispose_garbage(&self, keys: &mut Keyspace) {
        for store in keys.stores_at_hand() {
            std::iter::from_fn(|| store.take_garbage()).for_each(|it| self.host.dispose(it));
        }
    }
}
