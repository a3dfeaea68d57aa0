//! The front's side of the data files: loading them, and clients that wait for the disk.

mod log_waits;
mod replay;
mod save_waiters;

use std::sync::Arc;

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
}

impl Durability {
    pub(super) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        Self {
            replay: Replay::default(),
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

    /// Ends a turn that found so much `work`, and ran parts up to `horizon`.
    #[inline]
    pub(super) fn serve_disk(&mut self, horizon: Nanos, work: usize) {
        let awaited = self.durability.log_waits.take_awaited();
        let (partition, worker, _) = self.split();
        partition.serve_snapshot(if work == 0 { 4 } else { 1 }, &worker.shared.disk);
        partition.hand_over_effects(horizon, awaited, &worker);
        self.durability.log_waits.release_parked(&mut self.clients);
        if self.durability.replay.is_connected() || self.gate.contains(Gate::LOADING) {
            self.feed_replay();
        }
        if !self.durability.save_waiters.is_empty() {
            self.durability.save_waiters.answer(&mut self.clients);
        }
    }

    pub(super) fn has_disk_work(&self) -> bool {
        self.is_cut_wanted()
            || self.durability.log_waits.has_news()
            || self.partition.effects.is_polled(&self.shared.disk, self.outbound.is_backed_up())
    }
}
