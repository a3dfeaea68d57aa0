//! A shard's side of persistence: cuts, snapshot steps, effects, and who waits for the disk.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use pinion_protocol::Arg;
use pinion_store::command::{Error, Flags};
use pinion_store::{SnapshotState, rdb};

use super::Engine;
use crate::base::host::{Nanos, unix_millis};
use crate::base::{Gate, ShardSet, lock};
use crate::client::ChannelId;
use crate::commands::configure_store;
use crate::round::{Attachment, Op, Round};
use crate::shared::disk::{
    Batch, Cut, FRESH_START, Piece, Place, ROTATION, ToLogWriter, WALK_PAUSE, WRITER_PAUSE,
};

/// A further reason for writes to wait, beside those of [`gate`].
const BEHIND: Gate = Gate::DISK_BEHIND;
const RECORDS_PER_PIECE: usize = 256 << 10;

#[derive(Default)]
pub(super) struct DiskSide {
    /// As read when the turn began.
    pub(super) gate: Gate,
    held: Vec<ChannelId>,
    pub(super) batch: Batch,
    records: Vec<u8>,
}

impl Engine {
    pub(super) fn is_loading(&self) -> bool {
        self.disk.gate & Gate::LOADING != Gate::empty()
    }

    /// Begins a turn.
    #[inline]
    pub(super) fn follow_disk(&mut self) {
        let disk = &self.shared.disk;
        self.disk.gate = self.shared.gate.get()
            | if disk.queued() > WRITER_PAUSE { BEHIND } else { Gate::empty() };
        if !self.disk.held.is_empty() && !self.holds_commands() {
            std::mem::take(&mut self.disk.held).into_iter().for_each(|id| self.let_go(id));
        }
        if self.is_busy() {
            self.release_frozen_clients();
        }
    }

    /// Effects that a failed log has kept back must not turn its errors into waits.
    fn holds_commands(&self) -> bool {
        self.disk.gate & (Gate::STOPPING | Gate::STARTING | Gate::BUSY) != Gate::empty()
            || self.disk.gate & (BEHIND | Gate::LOG_FAILED) == BEHIND
    }

    /// While a gate is closed: the command's error, or whether it has been held.
    #[cold]
    pub(super) fn pass_gate(&mut self, op: &Op, args: &[Arg]) -> Result<bool, Error> {
        let id = op.channel as usize;
        let waits = if self.is_busy() {
            self.waits_while_busy(op, args)?
        } else if self.is_loading() {
            let passes = op.command.spec.flags.has(Flags::LOADING);
            if !passes && self.disk.gate & Gate::STARTING == Gate::empty() {
                return Err(Error::new("LOADING Pinion is loading the dataset in memory"));
            }
            !passes
        } else if self.holds_commands() {
            self.may_carry(op, Flags::WRITE)
        } else {
            return self
                .disk_fault()
                .filter(|_| self.carries(op, Flags::WRITE))
                .map_or(Ok(false), Err);
        };
        if waits {
            self.hold(id);
            self.disk.held.push(id);
        }
        Ok(waits)
    }

    /// Why writes are refused, if they are.
    #[inline]
    pub(super) fn disk_fault(&self) -> Option<Error> {
        if self.disk.gate & Gate::LOG_FAILED != Gate::empty() {
            let cause = lock(&self.shared.disk.status).log_error.clone().unwrap_or_default();
            return Some(format!("MISCONF Errors writing to the AOF file: {cause}").into());
        }
        (self.disk.gate & Gate::SAVE_FAILED != Gate::empty()).then_some(Error::new(
            "MISCONF The last snapshot could not be saved, so writes are refused \
             (stop-writes-on-bgsave-error). The server's log has the cause.",
        ))
    }

    pub(super) fn is_cut_wanted(&self) -> bool {
        self.shard == 0 && !self.shared.disk.cut.is_empty() && !self.is_busy()
    }

    /// Starts a round with the cut, where it falls inside no transaction.
    pub(super) fn push_cut(&self, op: Op, round: &mut Round) {
        if let Some(cut) = self.shared.disk.cut.pop() {
            let all = ShardSet::all(self.shard_count());
            round.push_borrowing(self.shard, all, op, 0..0, Attachment::Cut(cut));
        }
    }

    /// Every store is at hand.
    pub(super) fn make_cut(&mut self, cut: Cut, place: Place) {
        let (logs, now) =
            (self.shared.config().appendonly, unix_millis(self.now, self.host.wall_offset()));
        let (mut changes, mut was_logging) = (0, false);
        for store in self.stores.iter_mut().flatten() {
            (changes, was_logging) =
                (changes + store.counters().changes, store.is_recording_effects());
            match cut {
                Cut::Loaded => {
                    store.finish_loading(now);
                    configure_store(store, &self.shared.config(), false);
                }
                Cut::Snapshot | Cut::Base => store.begin_snapshot(self.config.rdbcompression),
            }
            if cut != Cut::Snapshot && !was_logging {
                store.record_effects(logs);
            }
        }
        let (disk, functions) = (&self.shared.disk, self.shared.scripts.functions());
        let libraries = rdb::library_records(functions.sources());
        let has_streams = !libraries.is_empty() || pinion_store::streams_have_existed();
        let sizes = self.stores.iter().flatten().flat_map(|store| store.sizes());
        let keys = sizes.map(|size| size.keys).sum();
        disk.pieces.send(Piece::Cut { changes, keys, has_streams });
        if cut != Cut::Loaded {
            disk.queued_records.fetch_add(libraries.len(), Relaxed);
            disk.pieces.send(Piece::Records(libraries));
        }
        let mark = if was_logging { ROTATION } else { FRESH_START };
        self.disk.batch.segments.extend((cut == Cut::Base).then_some((place, mark)));
    }

    /// Takes the effects of the ops that have just run here, the first of which has this place.
    #[inline]
    pub(super) fn collect_effects(&mut self, place: Place) {
        if let Some(store) = self.stores[self.shard].as_mut().filter(|store| store.has_effects()) {
            let batch = &mut self.disk.batch.frames;
            let start = batch.len();
            store.take_effects(batch);
            let range = start..batch.len();
            self.disk.batch.segments.push((place, range));
            if self.syncs_always() {
                self.shared.disk.last_write.fetch_max(place.0, SeqCst);
            }
        }
    }

    /// Ends a turn that ran parts up to `horizon`.
    #[inline]
    pub(super) fn serve_disk(&mut self, horizon: Nanos, work: usize) {
        if self.sequencer.next_time().is_none() {
            self.collect_effects((horizon, 0, 0, 0));
        }
        self.serve_snapshot(if work == 0 { 4 } else { 1 });
        // A lone shard has run all that has its time.
        let reached = horizon + Nanos::from(self.shard_count() == 1);
        self.send_batch(self.sequencer.next_time().unwrap_or(reached));
    }

    /// The shard has run all that was stamped before `watermark`.
    #[inline]
    pub(super) fn send_batch(&mut self, watermark: Nanos) {
        let (batch, shard) = (&self.disk.batch, self.shard);
        if !batch.segments.is_empty() || batch.awaited > 0 || self.is_polled() {
            self.shared.disk.shards[self.shard].is_polled.store(false, SeqCst);
            let spare = self.shared.disk.spare_batches.pop().unwrap_or_default();
            let batch =
                Batch { shard, watermark, ..std::mem::replace(&mut self.disk.batch, spare) };
            self.shared.disk.queued_effects.fetch_add(batch.frames.len(), Relaxed);
            self.shared.disk.log_writer.send(ToLogWriter::Batch(batch));
        }
    }

    /// The answer waits for open rounds, so that a flush covers them.
    fn is_polled(&self) -> bool {
        self.shared.disk.shards[self.shard].is_polled.load(Relaxed) && !self.port.is_backed_up()
    }

    fn may_walk(&self) -> bool {
        self.shared.disk.queued_records.load(Relaxed) < WALK_PAUSE
    }

    /// Reports the changes that save points count, and walks on with a snapshot. Returns whether
    /// there is more to walk just now.
    #[inline]
    pub(super) fn serve_snapshot(&mut self, steps: usize) -> bool {
        let Some(store) = &mut self.stores[self.shard] else { return false };
        self.shared.disk.shards[self.shard].changes.store(store.counters().changes, Relaxed);
        if store.is_in_snapshot() {
            self.step_snapshot(steps);
        }
        self.is_in_snapshot() && self.may_walk()
    }

    fn step_snapshot(&mut self, steps: usize) {
        let steps = if self.may_walk() { steps } else { 0 };
        let (disk, records) = (&self.shared.disk, &mut self.disk.records);
        let Some(store) = &mut self.stores[self.shard] else { return };
        let state = if disk.snapshot_abandoned.load(Relaxed) {
            store.end_snapshot();
            SnapshotState::Spoilt
        } else {
            store.continue_snapshot(steps, records)
        };
        if records.len() >= RECORDS_PER_PIECE || state != SnapshotState::Running {
            disk.queued_records.fetch_add(records.len(), Relaxed);
            let room = if state == SnapshotState::Running { RECORDS_PER_PIECE * 3 / 2 } else { 0 };
            disk.pieces.send(Piece::Records(std::mem::replace(records, Vec::with_capacity(room))));
        }
        if state != SnapshotState::Running {
            disk.pieces.send(Piece::End(state == SnapshotState::Complete));
        }
    }

    pub(super) fn is_in_snapshot(&self) -> bool {
        self.stores[self.shard].as_ref().is_some_and(|store| store.is_in_snapshot())
    }

    pub(super) fn has_disk_work(&self) -> bool {
        self.is_cut_wanted()
            || self.is_in_snapshot() && self.may_walk()
            || self.disk.batch.awaited > 0
            || self.is_polled()
    }

    /// Whether it waits for something that will not wake it.
    pub(super) fn polls_disk(&self) -> bool {
        !self.disk.held.is_empty() || self.is_in_snapshot()
    }
}
