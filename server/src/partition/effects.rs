//! Handing what writes have done to the log writer, with their places in the order.
//!
//! The log writer may write only what every shard has passed. So with each batch of effects a shard
//! gives its *watermark*: it has run and handed over all that was stamped before that time.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::{Partition, Worker};
use crate::base::host::Nanos;
use crate::shared::disk::{Batch, Disk, Place};

pub(crate) struct Effects {
    shard: usize,
    /// What has been collected since the last hand-over.
    pub(super) batch: Batch,
}

impl Effects {
    pub(super) fn new(shard: usize) -> Self {
        Self { shard, batch: Batch::default() }
    }

    /// Whether the log writer is waiting for a watermark that can be given. One must wait for the
    /// shard's open rounds, so that a flush covers them.
    pub(crate) fn is_polled(&self, disk: &Disk, has_open_rounds: bool) -> bool {
        disk.shards[self.shard].is_polled.load(Relaxed) && !has_open_rounds
    }

    /// Sends the batch if the log writer has any use for it. Replies wait for the log to pass
    /// `awaited`, unless that is 0.
    #[inline]
    pub(crate) fn hand_over(
        &mut self,
        watermark: Nanos,
        awaited: Nanos,
        disk: &Disk,
        has_open_rounds: bool,
    ) {
        if !self.batch.segments.is_empty() || awaited > 0 || self.is_polled(disk, has_open_rounds) {
            disk.shards[self.shard].is_polled.store(false, SeqCst);
            disk.hand_over(self.shard, &mut self.batch, watermark, awaited);
        }
    }
}

impl<F> Partition<F> {
    /// Takes the effects of the ops that have just run here, the first of which has this place.
    #[inline]
    pub(crate) fn collect_effects(&mut self, place: Place, worker: &Worker<F>) {
        if let Some(store) = self.loans.own_mut().filter(|store| store.has_effects()) {
            let batch = &mut self.effects.batch;
            let start = batch.frames.len();
            store.take_effects(&mut batch.frames);
            batch.segments.push((place, start..batch.frames.len()));
            if worker.config.syncs_always() {
                worker.shared.disk.last_write.fetch_max(place.0, SeqCst);
            }
        }
    }

    /// Call before a turn runs its parts, so that a slow one does not keep the log from all before it.
    #[inline]
    pub(crate) fn publish_watermark(&self, horizon: Nanos, worker: &Worker<F>) {
        if worker.config.appendonly {
            let watermark = self.sequencer.next_time().unwrap_or(horizon);
            let own = &worker.shared.disk.shards[self.shard];
            own.working_since.store(watermark, Relaxed);
            // As with a poll, a flush must cover the rounds that are still open.
            if !worker.outbound.is_backed_up() {
                own.watermark.store(watermark, Release);
            }
        }
    }

    /// Ends a turn that ran parts up to `horizon`. See [`Effects::hand_over`] for `awaited`.
    #[inline]
    pub(crate) fn hand_over_effects(&mut self, horizon: Nanos, awaited: Nanos, worker: &Worker<F>) {
        let next = self.sequencer.next_time();
        if next.is_none() {
            // Those of expiry and eviction.
            self.collect_effects((horizon, 0, 0, 0), worker);
        }
        // A lone shard's last round has the horizon itself as its time.
        let reached = horizon + Nanos::from(worker.shared.shards.len() == 1);
        let (disk, has_open_rounds) = (&worker.shared.disk, worker.outbound.is_backed_up());
        self.effects.hand_over(next.unwrap_or(reached), awaited, disk, has_open_rounds);
    }
}
