//! The front's side of the data files: loading them, and clients that wait for the disk.

mod log_waits;
mod replay;
mod save_waiters;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use log_waits::LogWaits;
use replay::Replay;
use save_waiters::SaveWaiters;

use super::Engine;
use crate::base::host::{Host, Nanos};
use crate::base::{Gate, ShardSet};
use crate::round::{Attachment, Op, Round};
use crate::shared::Shared;

pub(super) struct Durability {
    pub(super) replay: Replay,
    pub(super) log_waits: LogWaits,
    pub(super) save_waiters: SaveWaiters,
    /// While the server stops: the last round that was built before the shard knew.
    pub(super) last_before_stop: Option<u64>,
}

impl Durability {
    pub(super) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        Self {
            replay: Replay::default(),
            last_before_stop: None,
            log_waits: LogWaits::new(shard, shared.clone(), host),
            save_waiters: SaveWaiters::new(shard, shared),
        }
    }
}

impl Engine {
    /// Whether the saver is waiting for this shard to make a cut, which is shard 0's job.
    pub(super) fn is_cut_wanted(&self) -> bool {
        self.shard == 0 && !self.shared.disk.cut.is_empty() && !self.gate.contains(Gate::BUSY)
    }

    /// Starts a round with the cut, where it falls inside no transaction.
    pub(super) fn push_cut(&self, op: Op, round: &mut Round) {
        if let Some(cut) = self.shared.disk.cut.pop() {
            let all = ShardSet::all(self.shard_count());
            round.push_borrowing(self.shard, all, op, 0..0, Attachment::Cut(cut));
        }
    }

    /// With its own partition held: walks on with any snapshot, and hands effects to the log. The turn
    /// has found so much `work`, and has run parts up to `horizon`.
    #[inline]
    pub(super) fn feed_files(&mut self, horizon: Nanos, work: usize) {
        // A lone shard's last round has the horizon itself as its time.
        let reached = horizon + Nanos::from(self.shard_count() == 1);
        let (partition, worker, _) = self.split();
        partition.serve_snapshot(if work == 0 { 4 } else { 1 }, &worker.shared.disk);
        partition.collect_background_effects(horizon, &worker);
        self.hand_over_effects(reached);
    }

    /// Has the held partition, which has reached this time, hand its effects and watermark to the log.
    #[inline]
    pub(super) fn hand_over_effects(&mut self, reached: Nanos) {
        let is_own = self.partition.is(self.shard);
        let awaited = if is_own { self.durability.log_waits.take_awaited() } else { 0 };
        let is_settled = is_own && self.is_settled();
        let (partition, worker, _) = self.split();
        partition.hand_over_effects(reached, awaited, is_settled, &worker);
    }

    /// Whether all rounds that a stop has not held back have their places in the order.
    #[inline]
    fn is_settled(&self) -> bool {
        let last = self.durability.last_before_stop.unwrap_or(u64::MAX);
        !self.outbound.is_backed_up() && !self.rounds.has_in_lane(last)
    }

    /// Ends a visit. A message for each would be too many, so a few effects stay in the partition,
    /// and the log writer is told once to come for them.
    #[inline]
    pub(super) fn pass_on_effects(&mut self, horizon: Nanos) {
        let (partition, worker, _) = self.split();
        partition.collect_background_effects(horizon, &worker);
        if !partition.effects.is_empty() {
            let is_polled = worker.shared.disk.shards[partition.shard].is_polled.load(Relaxed);
            if is_polled || partition.effects.is_full() {
                partition.hand_over_effects(horizon, 0, false, &worker);
            } else if !std::mem::replace(&mut partition.effects.is_announced, true) {
                self.durability.log_waits.ask_for(horizon);
            }
        }
    }

    /// Whether the log writer is waiting for a watermark that the shard can give.
    #[inline]
    pub(super) fn owes_watermark(&self) -> bool {
        self.shared.disk.shards[self.shard].is_polled.load(Relaxed)
            && (self.is_settled() || !self.shared.gate.get().contains(Gate::STOPPING))
    }

    /// The thread is in no command, so it holds up no log.
    #[inline]
    pub(super) fn end_working(&self) {
        self.shared.disk.shards[self.shard].working_since.store(0, Relaxed);
    }

    /// Ends a turn.
    #[inline]
    pub(super) fn serve_disk(&mut self) {
        self.durability.log_waits.tell_log_writer();
        self.durability.log_waits.release_parked(&mut self.clients);
        if self.durability.replay.is_connected() || self.gate.contains(Gate::LOADING) {
            self.feed_replay();
        }
        if !self.durability.save_waiters.is_empty() {
            self.durability.save_waiters.answer(&mut self.clients);
        }
    }

    pub(super) fn has_disk_work(&self) -> bool {
        self.is_cut_wanted() || self.durability.log_waits.has_news()
    }
}
