//! A partition's share of a snapshot: the cut that begins it, and the walk over its keys.

use std::sync::atomic::Ordering::Relaxed;

use pinion_store::rdb::{self, Dialect, Version};
use pinion_store::{SnapshotState, Store};

use super::{Partition, Worker};
use crate::scripts::Functions;
use crate::shared::Shared;
use crate::shared::disk::{Cut, Disk, FRESH_START, Piece, Place, ROTATION, WALK_PAUSE};
use crate::shared::long_records::LongRecords;

/// The saver gets the records in pieces of about this many bytes.
const PIECE_LEN: usize = 256 << 10;

#[derive(Default)]
pub(super) struct SnapshotWalk {
    /// RDB records that have not been sent to the saver yet.
    records: Vec<u8>,
}

impl SnapshotWalk {
    fn step(&mut self, store: &mut Store, steps: usize, disk: &Disk) {
        // These go on without room, since only a finished record can leave memory.
        let steps = store.continue_saves(steps);
        if !store.is_walking() {
            return;
        }
        let state = if disk.snapshot_abandoned.load(Relaxed) {
            store.end_snapshot();
            SnapshotState::Spoilt
        } else {
            store.continue_snapshot(if has_room(disk) { steps } else { 0 }, &mut self.records)
        };
        let is_running = state == SnapshotState::Running;
        if self.records.len() >= PIECE_LEN || !is_running {
            let next = Vec::with_capacity(if is_running { PIECE_LEN * 3 / 2 } else { 0 });
            disk.send_records(std::mem::replace(&mut self.records, next));
        }
        if !is_running {
            disk.pieces.send(Piece::End(state == SnapshotState::Complete));
        }
    }
}

/// Whether the saver keeps up with the walk.
fn has_room(disk: &Disk) -> bool {
    disk.queued_records.load(Relaxed) < WALK_PAUSE
}

impl Partition {
    /// Does what has to happen at one point of the order, `place`. Every store is at hand.
    pub(super) fn make_cut(&mut self, cut: Cut, place: Place, worker: &Worker) {
        if cut == Cut::Emptied {
            return self.empty_for_reload(worker);
        }
        let (config, now) = (worker.shared.config(), worker.unix_millis(*worker.now));
        let (mut changes, mut keys, mut was_logging) = (0, 0, false);
        // No other server reads the log, and only Valkey's form holds every deadline of a field.
        let dialect = if cut == Cut::Base { Dialect::Valkey } else { config.rdb_dialect };
        let mut has_timed_hashes = false;
        let outlet = (cut != Cut::Loaded).then(|| LongRecords::open(&worker.shared.disk));
        for store in self.loans.keyspace(now).stores_at_hand() {
            changes += store.counters().changes;
            keys += store.sizes().map(|size| size.keys).sum::<usize>();
            has_timed_hashes |= store.sizes().any(|size| size.timed_hashes > 0);
            was_logging = store.is_recording_effects();
            match &outlet {
                None => {
                    store.finish_loading(now);
                    config.apply_to_store(store, false);
                }
                Some(outlet) => store.begin_snapshot(config.rdbcompression, dialect, outlet),
            }
            if cut != Cut::Snapshot && !was_logging {
                store.record_effects(config.appendonly);
            }
        }
        let (disk, functions) = (&worker.shared.disk, worker.shared.scripts.functions());
        let libraries = rdb::library_records(functions.sources());
        let version = if has_timed_hashes {
            Version::with_timed_hashes(dialect)
        } else if !libraries.is_empty() || pinion_store::streams_have_existed() {
            Version::STREAMS
        } else {
            Version::PLAIN
        };
        disk.pieces.send(Piece::Cut { changes, keys, version });
        match cut {
            Cut::Loaded => self.serve_waiters(now, 0, worker.host),
            _ => disk.send_records(libraries),
        }
        let mark = if was_logging { ROTATION } else { FRESH_START };
        self.effects.batch.segments.extend((cut == Cut::Base).then_some((place, mark)));
    }

    fn empty_for_reload(&mut self, worker: &Worker) {
        let config = worker.shared.config();
        for store in self.loans.keyspace(worker.unix_millis(*worker.now)).stores_at_hand() {
            store.record_effects(false);
            config.apply_to_store(store, true);
            store.flush_all();
        }
        worker.shared.scripts.set_functions(Functions::default());
        worker.shared.disk.pieces.send(Piece::End(true));
    }

    /// Reports the changes that save points count, and walks on with any snapshot.
    #[inline]
    pub(crate) fn serve_snapshot(&mut self, steps: usize, disk: &Disk) {
        let Some(store) = self.loans.own_mut() else { return };
        disk.shards[self.shard].changes.store(store.counters().changes, Relaxed);
        if store.is_in_snapshot() {
            self.snapshot.step(store, steps, disk);
        }
    }

    pub(crate) fn is_in_snapshot(&self) -> bool {
        self.loans.own().is_some_and(Store::is_in_snapshot)
    }

    pub(super) fn can_walk_snapshot(&self, shared: &Shared) -> bool {
        self.is_in_snapshot()
            && (has_room(&shared.disk) || self.loans.own().is_some_and(Store::has_unfinished_saves))
    }
}
