//! The way to the saver for the records of large values, which any thread may finish.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::Sender;

use crossbeam_utils::CachePadded;
use pinion_store::rdb::{LongRecord, Outlet};

use super::disk::{Disk, Piece, WRITER_PAUSE};

/// A record counts as queued with at most this much, so that one huge value pauses the walk but
/// not the writers.
const MAX_CHARGE: usize = WRITER_PAUSE / 4;

/// One snapshot's outlet. It sends a [`Piece::End`] of its own once the last holder has let go.
pub(crate) struct LongRecords {
    pieces: Sender<Piece>,
    queued: Arc<CachePadded<AtomicUsize>>,
    is_spoilt: AtomicBool,
}

impl LongRecords {
    pub(crate) fn open(disk: &Disk) -> Arc<dyn Outlet> {
        let (pieces, queued) = (disk.pieces.sender(), disk.queued_records.clone());
        Arc::new(Self { pieces, queued, is_spoilt: AtomicBool::new(false) })
    }

    /// Without a receiver the server is stopping.
    fn send(&self, piece: Piece) {
        let _ = self.pieces.send(piece);
    }
}

impl Outlet for LongRecords {
    fn deliver(&self, mut record: LongRecord) {
        let charge = record.reclaim(MAX_CHARGE);
        self.queued.fetch_add(charge, Relaxed);
        self.send(Piece::LongRecord { record, charge });
    }

    fn spoil(&self) {
        self.is_spoilt.store(true, Relaxed);
    }
}

impl Drop for LongRecords {
    fn drop(&mut self) {
        self.send(Piece::End(!self.is_spoilt.load(Relaxed)));
    }
}
