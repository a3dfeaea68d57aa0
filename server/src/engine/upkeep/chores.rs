//! When a shard's thread takes its own partition, for the work that no visitor does.

use crate::base::Gate;
use crate::base::host::Nanos;
use crate::engine::{Engine, Message};

/// A change of these bits can start or stop background work, or have waiting parts refused.
const HEEDED: Gate = Gate::PAUSED.union(Gate::LOADING).union(Gate::BUSY);

/// What the owner remembers of its parked partition. Visitors call it when more comes up.
#[derive(Default)]
pub(in crate::engine) struct Chores {
    are_pending: bool,
    pub(in crate::engine) is_in_snapshot: bool,
    /// See [`Partition::take_wants_round`](crate::partition::Partition::take_wants_round).
    pub(in crate::engine) wants_round: bool,
    /// Whether it has found the partition taken, and waits to be called.
    pub(in crate::engine) has_reserved: bool,
    gate: Gate,
}

impl Engine {
    #[inline]
    pub(in crate::engine) fn has_chores(&self) -> bool {
        let chores = &self.upkeep.chores;
        self.commons.sleepers.is_called(self.shard)
            || !chores.has_reserved
                && (chores.are_pending
                    || chores.gate != self.gate.intersection(HEEDED)
                    || self.upkeep.is_releasing_pages
                    || self.owes_watermark())
    }

    /// Ends a turn of one among several shards, which found so much `work`. Returns how many ops it ran.
    #[inline]
    pub(in crate::engine) fn do_chores(&mut self, work: usize) -> usize {
        if work > 0 {
            self.upkeep.note_work();
        }
        let chores = &self.upkeep.chores;
        let is_time = chores.is_in_snapshot || self.now >= self.upkeep.next_tick;
        if self.has_chores() || is_time && !chores.has_reserved {
            self.commons.sleepers.take_call(self.shard);
            self.announce_swap(self.shard);
            let partition = self.commons.partitions[self.shard].take_or_reserve();
            self.upkeep.chores.has_reserved = partition.is_none();
            if let Some(partition) = partition {
                self.hold(partition);
                return self.do_chores_on_held(work);
            }
        }
        self.review_memory(false);
        0
    }

    fn do_chores_on_held(&mut self, work: usize) -> usize {
        let (ops, horizon) = self.run_held(Nanos::MAX);
        self.keep_up(horizon, ops);
        self.feed_files(horizon, work + ops);
        let mut partition = self.let_go_of_partition();
        partition.end_chores(self.now, self.upkeep.dozes());
        let chores = &mut self.upkeep.chores;
        chores.are_pending = partition.has_chores(&self.shared, self.gate);
        chores.is_in_snapshot = partition.is_in_snapshot();
        chores.wants_round |= partition.take_wants_round();
        chores.gate = self.gate.intersection(HEEDED);
        self.park(partition);
        ops
    }

    /// While the thread is in a long script on shard `running`: does for its own partition what
    /// cannot wait, and has that shard's thread run the parts there.
    #[cold]
    pub(in crate::engine) fn do_chores_during_script(&mut self, running: usize) {
        // The rest is made up for after the script.
        self.upkeep.chores.are_pending = true;
        self.commons.sleepers.take_call(self.shard);
        self.outbound.work.unvisited().remove(self.shard);
        self.announce_swap(self.shard);
        let (spot, chores) = (&self.commons.partitions[self.shard], &mut self.upkeep.chores);
        spot.wish(Nanos::MAX);
        let own = if chores.has_reserved { spot.take_or_reserve() } else { spot.take_or_knock() };
        let Some(own) = own else { return };
        chores.has_reserved = false;
        let interrupted = self.partition.0.replace(own);
        let horizon = self.host.now();
        self.drain_held(horizon);
        if self.gate.contains(Gate::BUSY) {
            self.refuse_waiting_parts();
        }
        self.hand_over_effects(horizon);
        let own = std::mem::replace(&mut self.partition.0, interrupted).expect("it was put there");
        let has_parts = own.sequencer.has_due() && own.loans.own().is_some();
        self.park(own);
        if has_parts {
            self.outbound.send(running, Message::Visit(self.shard));
        }
    }
}
