//! Taking parked partitions, running what is due there, and parking them again.
//!
//! A thread that has queued work for a partition *visits* it, and so needs no other thread to wake or
//! to come back from the kernel. A visit holds one partition, and none is held between turns. If the
//! partition is taken, its holder does the work: see [`Spot`](crate::mesh::Spot).

use std::ops::{Deref, DerefMut};

use super::Engine;
use crate::base::events::Event;
use crate::base::host::{MICROSECOND, MILLISECOND, Nanos};
use crate::base::{Gate, ShardSet};
use crate::mesh::AskedBy;
use crate::partition::{Partition, Prefetcher};
use crate::shared::Shared;

/// After visiting for this long, a thread leaves the partitions whose owners sleep to those. That is
/// several times what waking one costs.
const HELP_AFTER: Nanos = 200 * MICROSECOND;

/// A thread polls for this long while its round waits behind a barrier.
const SHORT_WAIT: Nanos = 3 * MILLISECOND;

/// The partition that the thread has taken. Code that runs ops may take it for granted.
#[derive(Default)]
pub(super) struct Held(pub(super) Option<Box<Partition>>);

impl Held {
    #[inline]
    pub(super) fn is(&self, shard: usize) -> bool {
        self.0.as_ref().is_some_and(|partition| partition.shard == shard)
    }
}

impl Deref for Held {
    type Target = Partition;

    #[inline(always)]
    fn deref(&self) -> &Partition {
        self.0.as_ref().expect("ops run while a partition is held")
    }
}

impl DerefMut for Held {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Partition {
        self.0.as_mut().expect("ops run while a partition is held")
    }
}

pub(super) struct Visits {
    pub(super) prefetcher: Prefetcher,
    /// The partitions to visit in the next turn, when the clock will have passed a stamp there.
    pub(super) later: ShardSet,
    /// The partitions to visit only for parts that this thread has launched, or for a knock. The parts
    /// after those are left to their origins, which are on their way and have them in their caches.
    pub(super) launched: ShardSet,
    /// That of the latest round that the thread has launched.
    pub(super) last_stamp: Nanos,
    /// Whether work has piled up on every partition, behind a barrier that this thread has ended.
    pub(super) wants_help: bool,
    /// Whether no other shard shares this one's CPU, so that others really run meanwhile.
    pub(super) has_own_core: bool,
}

impl Visits {
    pub(super) fn new(shard: usize, shared: &Shared) -> Self {
        let neighbours = shared.shards.iter().filter(|it| it.cpu == shared.shards[shard].cpu);
        let has_own_core = neighbours.count() == 1;
        let (prefetcher, later, launched, last_stamp, wants_help) = Default::default();
        Self { prefetcher, later, launched, last_stamp, wants_help, has_own_core }
    }

    #[inline]
    pub(super) fn has_some_left(&self) -> bool {
        !self.later.union(self.launched).is_empty()
    }
}

impl Engine {
    /// Whether the thread should stay awake for parts that wait behind a barrier. Otherwise all
    /// threads would have to be woken at once when that ends.
    #[inline]
    pub(super) fn expects_replies_soon(&self) -> bool {
        self.visits.has_own_core
            && self.rounds.has_waited_only_since(self.now.saturating_sub(SHORT_WAIT))
            && self.settings.config.shard_poll_usec > 0
            && self.commons.lane.is_running()
    }

    /// Visits partitions until none is left that has work from this thread, or it is past `end`.
    /// Returns how many ops have run.
    pub(super) fn visit_partitions(&mut self, end: Nanos) -> usize {
        let (mut ops, help_from) = (0, self.now + HELP_AFTER);
        let (mut found_taken, mut is_overdue) = (ShardSet::default(), false);
        while let shards = self.outbound.work.unvisited().union(self.visits.launched)
            && !shards.is_empty()
        {
            for shard in shards.iter() {
                let is_thorough = self.outbound.work.unvisited().contains(shard);
                let until = if is_thorough { Nanos::MAX } else { self.visits.last_stamp };
                let leaves_to_owner = self.now > help_from
                    && self.visits.has_own_core
                    && self.commons.sleepers.is_asleep(shard);
                let partition = if leaves_to_owner {
                    self.outbound.work.call_owner(shard);
                    self.outbound.wake_sleepers();
                    None
                } else if found_taken.contains(shard) {
                    self.announce_swap(shard);
                    self.commons.partitions[shard].wish(until);
                    self.host.may_stall();
                    found_taken.remove(shard);
                    self.commons.partitions[shard].take_or_knock()
                } else {
                    self.announce_swap(shard);
                    let Some(partition) = self.commons.partitions[shard].try_take() else {
                        // It may be free when the others are done.
                        found_taken.insert(shard);
                        continue;
                    };
                    Some(partition)
                };
                self.outbound.work.unvisited().remove(shard);
                self.visits.launched.remove(shard);
                if let Some(partition) = partition {
                    ops += self.visit(partition, until);
                }
            }
            if is_overdue {
                break;
            }
            // One more pass knocks where this one has found a partition taken.
            is_overdue = self.now >= end;
        }
        ops
    }

    fn visit(&mut self, partition: Box<Partition>, until: Nanos) -> usize {
        self.hold(partition);
        let (ops, horizon) = self.run_held(until);
        self.end_visit(horizon, ops);
        if std::mem::take(&mut self.visits.wants_help) && self.visits.has_own_core {
            // The owners start on that side by side. The visits still come, for those that are busy.
            let repaid = *self.outbound.work.unvisited();
            self.outbound.work.call_owners(repaid);
        }
        ops
    }

    /// Call before taking or parking a partition.
    #[inline]
    pub(super) fn announce_swap(&self, shard: usize) {
        self.host.may_stall();
        self.host.note(Event::Swap(shard));
    }

    #[inline]
    pub(super) fn hold(&mut self, mut partition: Box<Partition>) {
        self.host.note(Event::Entered(partition.shard));
        partition.heap.swap_with_thread();
        self.partition.0 = Some(partition);
    }

    #[inline]
    pub(super) fn let_go_of_partition(&mut self) -> Box<Partition> {
        let mut partition = self.partition.0.take().expect("a partition is held");
        partition.heap.swap_with_thread();
        partition
    }

    /// Runs what is due on the held partition, as far as `until` or as others have wished. Returns how
    /// many ops that was, and the horizon.
    pub(super) fn run_held(&mut self, until: Nanos) -> (usize, Nanos) {
        let until = until.max(self.commons.partitions[self.partition.shard].take_wish());
        self.now = self.host.now();
        let horizon = self.now;
        let (partition, worker, _) = self.split();
        partition.begin_visit(&worker);
        self.drain_held(horizon);
        let ops = self.run_due_parts(horizon, until);
        if self.gate.contains(Gate::BUSY) {
            self.refuse_waiting_parts();
        }
        (ops, horizon)
    }

    /// Takes the held partition's messages, just after `horizon` has been read.
    pub(super) fn drain_held(&mut self, horizon: Nanos) {
        let is_store_back = self.partition.drain(horizon, &*self.host);
        // Whoever had the store may have changed the settings, which hold for all that follows.
        self.follow_config();
        self.send_pushes();
        if is_store_back {
            let (partition, mut worker, _) = self.split();
            partition.end_recess(&mut worker);
        }
    }

    /// Does the background work that so many ops have earned, and parks the held partition.
    pub(super) fn end_visit(&mut self, horizon: Nanos, ops: usize) {
        let (partition, mut worker, _) = self.split();
        partition.evict_after_turn(ops, &mut worker);
        partition.expire_after_turn(horizon, ops, &mut worker);
        self.pass_on_effects(horizon);
        let partition = self.let_go_of_partition();
        self.park_as_visitor(partition);
    }

    #[inline]
    pub(super) fn park_as_visitor(&mut self, mut partition: Box<Partition>) {
        let (shard, needs_owner) =
            (partition.shard, partition.needs_owner(&self.shared, self.gate));
        self.park(partition);
        if needs_owner {
            self.outbound.work.call_owner(shard);
        }
    }

    #[inline]
    pub(super) fn park(&mut self, partition: Box<Partition>) {
        let shard = partition.shard;
        if partition.sequencer.has_stamped() {
            self.visits.later.insert(shard);
        }
        self.announce_swap(shard);
        match self.commons.partitions[shard].park(partition) {
            AskedBy::Nobody => {}
            AskedBy::Visitor => self.visits.launched.insert(shard),
            AskedBy::Owner => self.outbound.work.call_owner(shard),
        }
    }

    /// Lists the partitions that the last turn has put off.
    #[inline]
    pub(super) fn resume_visits(&mut self) {
        let unvisited = self.outbound.work.unvisited();
        *unvisited = unvisited.union(std::mem::take(&mut self.visits.later));
    }
}
