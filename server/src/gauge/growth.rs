//! Keeping `maxmemory` within a round.
//!
//! Writers are admitted a round at a time, but a short command such as `BITOP` can take megabytes.
//! So a thread that has grown by a stride looks at the limit again before its next write, and if that
//! is passed, evicts as much as it has added or refuses the write.

use pinion_store::Keyspace;
use pinion_store::eviction::Policy;
use pinion_store::memory::{has_garbage, thread_bytes};
use pinion_store::spec::Result;

use super::{Gauge, OUT_OF_MEMORY};

const STRIDE: isize = 128 << 10;

impl Gauge {
    /// Call before a write that can take memory, unless it is in the middle of an atomic step.
    /// `op` is its number in its round.
    #[inline(always)]
    pub(crate) fn make_room(&mut self, keys: &mut Keyspace, op: u32) -> Result {
        if self.is_on() && thread_bytes() - self.settled > STRIDE {
            self.settle(keys, op)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn settle(&mut self, keys: &mut Keyspace, op: u32) -> Result {
        if self.memory_in_use() > self.limit {
            // What the round has overwritten or deleted would otherwise wait for the end of the turn.
            free_garbage(keys);
        }
        let (freeing, used) = (has_garbage(), self.memory_in_use());
        // Other threads may be about to free memory, but it is not left to them beyond this.
        let can_wait = used - used / 5 <= self.limit;
        if used > self.limit {
            if freeing && can_wait {
                return Ok(());
            }
            let grown = (thread_bytes() - self.settled).max(0) as usize;
            if !self.evict(keys, op, grown.min(used - self.limit)) {
                // If any key may go, this write's can make room for the next.
                let may_go_on = matches!(self.shared.config().maxmemory_policy, Policy::AllKeys(_))
                    || self.shared.budget.can_evict() && can_wait;
                return if may_go_on { Ok(()) } else { Err(OUT_OF_MEMORY) };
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
        free_garbage(keys);
        for (shard, share) in self.shared.budget.shares.iter().enumerate() {
            keys.store(shard).into_iter().for_each(|store| share.publish(store));
        }
        bytes == 0
    }
}

/// Frees large values on this thread, because another might not keep up with the writes.
fn free_garbage(keys: &mut Keyspace) {
    keys.stores_at_hand().for_each(|store| while store.take_garbage().is_some() {});
}
