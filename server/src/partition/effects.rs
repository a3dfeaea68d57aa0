//! Handing what writes have done to the log writer, with their places in the order.
//!
//! The log writer may write only what every partition has passed. So with each batch of effects a
//! partition gives its *watermark*: it has run and handed over all that was stamped before that time.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::{Partition, Worker};
use crate::base::Gate;
use crate::base::host::Nanos;
use crate::shared::disk::{Batch, Disk, Place};

/// A visitor leaves fewer bytes of effects than this for later, unless the log writer has asked.
const FULL_BATCH: usize = 32 << 10;

pub(crate) struct Effects {
    shard: usize,
    /// What has been collected since the last hand-over.
    pub(super) batch: Batch,
    /// Whether the log writer has been told to come for it.
    pub(crate) is_announced: bool,
}

impl Effects {
    pub(super) fn new(shard: usize) -> Self {
        Self { shard, batch: Batch::default(), is_announced: false }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.batch.segments.is_empty()
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.batch.frames.len() >= FULL_BATCH
    }

    /// Sends the batch if the log writer has any use for it. Replies of the owner wait for the log
    /// to pass `awaited`, unless that is 0.
    #[inline]
    fn hand_over(&mut self, watermark: Option<Nanos>, awaited: Nanos, disk: &Disk) {
        let is_polled = &disk.shards[self.shard].is_polled;
        if !self.is_empty() || awaited > 0 || watermark.is_some() && is_polled.load(Relaxed) {
            watermark.inspect(|_| is_polled.store(false, SeqCst));
            disk.hand_over(self.shard, &mut self.batch, watermark.unwrap_or(0), awaited);
            self.is_announced = false;
        }
    }
}

impl Partition {
    /// Takes the effects of the ops that have just run here, the first of which has this place.
    #[inline]
    pub(crate) fn collect_effects(&mut self, place: Place, worker: &Worker) {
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

    /// Call before the due parts run, so that a slow one keeps the log from as little as possible.
    #[inline]
    pub(crate) fn publish_watermark(&mut self, horizon: Nanos, worker: &Worker) {
        if worker.config.appendonly {
            let (next, shards) =
                (self.sequencer.next_time().unwrap_or(horizon), &worker.shared.disk.shards);
            shards[worker.shard].working_since.store(next, Relaxed);
            if worker.config.syncs_always() || shards[self.shard].is_polled.load(Relaxed) {
                self.hand_over_effects(horizon, 0, false, worker);
            }
            if !is_stopping(worker) {
                let kept = self.effects.batch.segments.first().map(|(place, _)| place.0);
                shards[self.shard].watermark.store(kept.unwrap_or(next), Release);
            }
        }
    }

    /// Takes the effects of expiry and eviction, after parts have run up to `horizon`.
    #[inline]
    pub(crate) fn collect_background_effects(&mut self, horizon: Nanos, worker: &Worker) {
        if !self.sequencer.has_due() {
            // While a script was overdue, later parts may have been admitted, and have run since.
            self.collect_effects((horizon.max(self.sequencer.passed), 0, 0, 0), worker);
        }
    }

    /// Hands over its effects, after all that is stamped before `reached` has been admitted, and has
    /// run unless it is still due. See [`Effects::hand_over`] for `awaited`.
    ///
    /// A stopping server takes the watermarks as proof that each front has seen the gate, and has no
    /// round left from before. So then one is given only if the owner says that it `is_settled`.
    #[inline]
    pub(crate) fn hand_over_effects(
        &mut self,
        reached: Nanos,
        awaited: Nanos,
        is_settled: bool,
        worker: &Worker,
    ) {
        let watermark = self.sequencer.next_time().map_or(reached, |next| next.min(reached));
        let watermark = (is_settled || !is_stopping(worker)).then_some(watermark);
        self.effects.hand_over(watermark, awaited, &worker.shared.disk);
    }
}

/// The gate is read afresh, so that a horizon from before this call is from before the stop.
#[inline]
fn is_stopping(worker: &Worker) -> bool {
    worker.shared.gate.get().contains(Gate::STOPPING)
}
