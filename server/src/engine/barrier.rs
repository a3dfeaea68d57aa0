//! Running the [lane](crate::round::Lane): gathering every store, and the scripts that wait for that.
//!
//! If all partitions are parked and idle, the thread simply takes them. Otherwise the barrier is a
//! round that borrows every store, and whichever thread brings the last one runs it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use super::Engine;
use crate::base::ShardSet;
use crate::base::events::Event;
use crate::base::host::{MILLISECOND, Nanos};
use crate::partition::Partition;
use crate::round::{Attachment, Backlog};
use crate::shared::disk::Place;

/// A barrier starts no command after this long, so that other clients and background work get a turn.
const LONGEST_BARRIER: Nanos = MILLISECOND;

#[expect(clippy::vec_box, reason = "partitions are parked as pointers")]
pub(super) struct Barriers {
    /// Whether the thread has to look at the lane now.
    pub(super) is_due: bool,
    /// When it has undertaken to look again, or the end of time.
    pub(super) rest_ends: Nanos,
    skips_rest: bool,
    /// The partitions that it holds beside its own, for a barrier.
    lenders: Vec<Box<Partition>>,
}

impl Barriers {
    pub(super) fn new() -> Self {
        Self { is_due: false, rest_ends: Nanos::MAX, skips_rest: false, lenders: Vec::new() }
    }
}

impl Engine {
    /// Begins a barrier if one is due. Returns whether it has.
    #[inline]
    pub(super) fn serve_lane(&mut self) -> bool {
        (self.barriers.is_due || self.now >= self.barriers.rest_ends) && self.look_at_lane()
    }

    fn look_at_lane(&mut self) -> bool {
        self.now = self.host.now();
        let barriers = &mut self.barriers;
        let skips_rest = std::mem::take(&mut barriers.skips_rest);
        barriers.is_due = false;
        if self.now >= barriers.rest_ends {
            barriers.rest_ends = Nanos::MAX;
        }
        self.announce_lane();
        let Some(mut backlog) = self.commons.lane.take_or_knock() else { return false };
        self.now = self.host.now();
        if backlog.parts.is_empty() {
            (backlog.is_attended, self.barriers.rest_ends) = (false, Nanos::MAX);
        }
        if backlog.parts.is_empty() || self.now < backlog.rests_until && !skips_rest {
            if !backlog.parts.is_empty() && !std::mem::replace(&mut backlog.is_attended, true) {
                self.barriers.rest_ends = backlog.rests_until;
            }
            self.announce_lane();
            self.barriers.is_due = self.commons.lane.park(backlog);
            return false;
        }
        // Only now: had the take failed, others would still count on this thread to come back.
        (backlog.began, self.barriers.rest_ends) = (self.now, Nanos::MAX);
        // The scripts may have been decoded under newer settings than this turn began with.
        self.follow_config();
        match self.take_all_partitions() {
            Some(horizon) => self.run_barrier_at_once(backlog, horizon),
            None => {
                let (mut round, all) = (self.begin_round(), ShardSet::all(self.shard_count()));
                // Unlike other rounds, it waits for an overdue script.
                round.notifies = self.has_listeners();
                let barrier = Attachment::Barrier(backlog);
                round.push_borrowing(self.shard, all, self.own_op(), 0..0, barrier);
                self.launch(round);
            }
        }
        true
    }

    pub(super) fn announce_lane(&self) {
        self.host.may_stall();
        self.host.note(Event::Lane);
    }

    /// A rest is for the sake of other work, so it ends when every other shard sleeps.
    pub(super) fn cut_rest_short_if_idle(&mut self) {
        let others = ShardSet::all(self.shard_count()).without(self.shard);
        if self.barriers.rest_ends != Nanos::MAX
            && others.iter().all(|shard| self.commons.sleepers.is_asleep(shard))
        {
            (self.barriers.is_due, self.barriers.skips_rest) = (true, true);
        }
    }

    /// Takes all partitions if none has anything to run before the horizon that it returns.
    fn take_all_partitions(&mut self) -> Option<Nanos> {
        for shard in 0..self.shard_count() {
            self.announce_swap(shard);
            let Some(partition) = self.commons.partitions[shard].try_take() else { break };
            self.barriers.lenders.push(partition);
        }
        if self.barriers.lenders.len() == self.shard_count() {
            let horizon = self.host.now();
            self.host.may_stall();
            fence(SeqCst);
            if self.barriers.lenders.iter().all(|partition| partition.is_idle_until(horizon)) {
                return Some(horizon);
            }
        }
        self.park_lenders();
        None
    }

    /// Parks the partitions that were taken for a barrier, with or without their stores.
    pub(super) fn park_lenders(&mut self) {
        while let Some(partition) = self.barriers.lenders.pop() {
            self.park_as_visitor(partition);
        }
    }

    /// The barrier's time is the last before `horizon`: after all that has run, before all that will.
    fn run_barrier_at_once(&mut self, backlog: Box<Backlog>, horizon: Nanos) {
        let (own, notifies) = (self.barriers.lenders.swap_remove(self.shard), self.has_listeners());
        self.hold(own);
        self.follow_config();
        self.now = horizon;
        self.partition.begin_barrier(horizon, notifies);
        for lender in &mut self.barriers.lenders {
            self.host.note(Event::Entered(lender.shard));
            lender.begin_barrier(horizon, notifies);
            lender.loans.hand_over(lender.shard, &mut self.partition.loans);
        }
        let (partition, worker, _) = self.split();
        partition.begin_visit(&worker);
        partition.publish_watermark(horizon - 1, &worker);
        self.rounds.last_sequence += 1;
        let place = (horizon - 1, self.shard, self.rounds.last_sequence, 0);
        let ops = self.run_barrier(backlog, place, notifies);
        // A long script has parked them.
        if self.barriers.lenders.is_empty() {
            for shard in ShardSet::all(self.shard_count()).without(self.shard).iter() {
                self.partition.loans.send_back(shard, &mut self.outbound.work);
            }
        }
        while let Some(mut lender) = self.barriers.lenders.pop() {
            self.partition.loans.hand_over(lender.shard, &mut lender.loans);
            lender.leave(&self.shared);
            lender.dispose_garbage(&*self.host);
            self.park_as_visitor(lender);
        }
        self.partition.leave(&self.shared);
        self.send_pushes();
        self.end_visit(horizon, ops);
    }

    /// Runs the waiting parts at this place in the order, for as long as a barrier may last. Every
    /// store is at hand. Returns how many ops have run.
    pub(super) fn run_barrier(
        &mut self,
        mut backlog: Box<Backlog>,
        mut place: Place,
        notifies: bool,
    ) -> usize {
        let (end, first) = (self.now + LONGEST_BARRIER, place.3);
        while let Some(mut part) = backlog.parts.pop_front() {
            (part.time, part.ran_on) = (place.0, self.shard);
            while !part.is_finished() && (place.3 == first || self.now < end) {
                place.3 += 1;
                part.lane_place = Some(place);
                #[cfg(test)]
                part.lane_places.push(place);
                assert!(self.step(&mut part), "an op of the lane waits for nothing");
                if notifies {
                    self.partition.loans.keyspace(part.unix_millis()).publish_notifications();
                }
            }
            self.send_served();
            if !part.is_finished() {
                backlog.parts.push_front(part);
                break;
            }
            self.send_home(part);
        }
        self.announce_lane();
        self.barriers.is_due |= self.commons.lane.end_barrier(backlog, self.now);
        (place.3 - first) as usize
    }
}
