//! What the shards share with the threads that write snapshots and the log.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, OnceLock};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use pinion_store::rdb::LongRecord;
use pinion_store::rdb::Version;

use super::effect_queue::EffectQueue;
pub(crate) use super::effect_queue::{Batch, Place};
use super::replay_queue::ReplayQueue;
use crate::base::AtomicShardSet;
use crate::base::host::Nanos;

/// A snapshot's walk waits while this much is queued for the disk, and writers do at the second.
pub(crate) const WALK_PAUSE: usize = 8 << 20;
pub(crate) const WRITER_PAUSE: usize = 64 << 20;

/// Beside two for each shard.
const SPARE_BATCHES: usize = 64;

/// What happens at one point of the order, with every store at hand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cut {
    /// All data goes, and a replay begins.
    Emptied,
    /// The replay ends, and the log goes on.
    Loaded,
    Snapshot,
    /// A snapshot, and a new log that continues from it.
    Base,
}

/// The ranges that stand for a cut among a batch's segments: one that the log goes on across, and
/// one before which writes were not logged.
pub(crate) const ROTATION: Range<usize> = 0..0;
pub(crate) const FRESH_START: Range<usize> = 1..1;

pub(crate) enum ToLogWriter {
    /// This shard has begun a parcel of effects.
    Parcel(usize),
    /// This shard's front waits for the log to pass this time, and has no parcel to say so in.
    Awaited(usize, Nanos),
    /// Write and sync all that was stamped up to this time, and answer.
    Flush(Nanos, Sender<Result<(), String>>),
    /// The snapshot that the current log continues from is on disk, and has this length.
    BaseSaved(u64),
    Close,
    Exit,
}

/// What reaches the saver during a snapshot.
pub(crate) enum Piece {
    /// With the counts of changes and keys, and the oldest version that holds the data.
    Cut {
        changes: u64,
        keys: usize,
        version: Version,
    },
    /// The log writer has begun the log with this generation.
    Rotated(Result<u64, String>),
    Records(Vec<u8>),
    /// With the bytes of it that count as queued.
    LongRecord {
        record: LongRecord,
        charge: usize,
    },
    /// A shard or the outlet for long records is done, and says whether its records are whole.
    End(bool),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    Save,
    Rewrite,
    /// A snapshot for a client to download.
    Backup,
    /// `save` overrides the save points. With `force`, the server stops even if data is lost.
    Shutdown {
        save: Option<bool>,
        force: bool,
    },
    Reload(Reload),
    /// The settings have changed.
    Review,
    Exit,
}

/// The files that replace the data of a running server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reload {
    Snapshot { saves: bool },
    Log,
}

/// The client's side of a job that somebody waits for.
#[derive(Clone)]
pub(crate) struct Requester {
    /// The shard to wake when there is a result.
    pub(crate) shard: usize,
    pub(crate) result: Arc<OnceLock<Result<Option<Download>, String>>>,
}

/// A snapshot on its way to a client. A thread reads the file a little ahead, until this is dropped.
pub(crate) struct Download {
    pub(crate) len: u64,
    /// It hangs up at the end of the file, or on an error. Only the requester's shard locks it.
    pub(crate) pieces: Mutex<Receiver<Vec<u8>>>,
}

/// How far a load has come, in bytes of its files.
#[derive(Debug, Default)]
pub struct Progress {
    pub total: AtomicU64,
    pub done: AtomicU64,
}

/// When the running job of some kind began, and how long the last one took.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timing {
    pub(crate) began: Option<Nanos>,
    pub(crate) last: Option<Nanos>,
}

impl Timing {
    pub(crate) fn end(&mut self, now: Nanos) {
        self.last = self.began.take().map(|began| now - began);
    }
}

/// For `INFO` and `LASTSAVE`.
#[derive(Default)]
pub(crate) struct Status {
    pub(crate) saving: bool,
    pub(crate) rewriting: bool,
    pub(crate) saves: u64,
    pub(crate) rewrites: u64,
    /// In Unix seconds.
    pub(crate) last_save: i64,
    pub(crate) saved_changes: u64,
    pub(crate) save_failed: bool,
    /// Since the last rewrite that succeeded.
    pub(crate) rewrite_failures: u64,
    pub(crate) save_time: Timing,
    pub(crate) rewrite_time: Timing,
    pub(crate) loaded_keys: usize,
    pub(crate) log_error: Option<String>,
    /// Only a rewrite can make the log whole.
    pub(crate) needs_base: bool,
    pub(crate) log_len: u64,
    pub(crate) base_len: u64,
}

#[derive(Default)]
pub(crate) struct ShardDisk {
    /// The log writer is waiting for this shard's watermark.
    pub(crate) is_polled: AtomicBool,
    /// Like a parcel's watermark, but set before a turn runs its parts, one of which may be slow.
    pub(crate) watermark: AtomicU64,
    /// The stamp of the oldest work that the shard has not finished, or 0 while it sleeps.
    pub(crate) working_since: AtomicU64,
    /// When the oldest of its rounds with a [`Disk::looping`] script was begun.
    pub(crate) looping_since: AtomicU64,
    pub(crate) changes: AtomicU64,
    pub(crate) effects: EffectQueue,
}

/// How far the log has come. Each time holds for all writes that were stamped before it.
#[derive(Default)]
pub(crate) struct LogProgress {
    /// They have been handed to the kernel, unless there is no log that can take them.
    pub(crate) written: AtomicU64,
    /// They are on disk.
    pub(crate) durable: AtomicU64,
    /// Readers may see them: they are on disk, unless there is no whole log to wait for.
    pub(crate) readable: AtomicU64,
}

pub(crate) struct Mailbox<T>(Sender<T>, Mutex<Option<Receiver<T>>>);

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        let (sender, receiver) = channel();
        Self(sender, Mutex::new(Some(receiver)))
    }
}

impl<T> Mailbox<T> {
    /// Without a receiver the server is stopping.
    pub(crate) fn send(&self, message: T) {
        let _ = self.0.send(message);
    }

    pub(crate) fn sender(&self) -> Sender<T> {
        self.0.clone()
    }

    pub(crate) fn open(&self) -> Receiver<T> {
        crate::base::lock(&self.1).take().expect("each mailbox has one reader")
    }
}

/// What the shards and the two threads share.
pub(crate) struct Disk {
    /// The bytes on their way to the saver and the log writer.
    pub(crate) queued_records: Arc<CachePadded<AtomicUsize>>,
    pub(crate) queued_effects: CachePadded<AtomicUsize>,
    pub(crate) logged: CachePadded<LogProgress>,
    /// With `appendfsync always`: the stamp of the latest write, set before anybody can see it.
    pub(crate) last_write: CachePadded<AtomicU64>,
    /// The origins of scripts that may loop, from before their stamps until they have run.
    pub(crate) looping: CachePadded<AtomicShardSet>,
    /// The shards to wake when such a script has run.
    pub(crate) behind_loops: CachePadded<AtomicShardSet>,
    /// For shard 0 to make.
    pub(crate) cut: ArrayQueue<Cut>,
    pub(crate) snapshot_abandoned: AtomicBool,
    pub(crate) shards: Box<[CachePadded<ShardDisk>]>,
    pub(crate) jobs: Mailbox<(Job, Option<Requester>)>,
    pub(crate) pieces: Mailbox<Piece>,
    pub(crate) log_writer: Mailbox<ToLogWriter>,
    /// Emptied by the log writer, for the shards to fill again.
    pub(crate) spare_batches: ArrayQueue<Batch>,
    pub(crate) replay: ReplayQueue,
    pub(crate) progress: Progress,
    pub(crate) status: Mutex<Status>,
}

impl Disk {
    pub(crate) fn new(shards: usize) -> Self {
        Self {
            queued_records: Arc::default(),
            queued_effects: CachePadded::default(),
            logged: CachePadded::default(),
            last_write: CachePadded::default(),
            looping: CachePadded::default(),
            behind_loops: CachePadded::default(),
            cut: ArrayQueue::new(1),
            snapshot_abandoned: AtomicBool::new(false),
            shards: (0..shards).map(|_| CachePadded::default()).collect(),
            jobs: Mailbox::default(),
            pieces: Mailbox::default(),
            log_writer: Mailbox::default(),
            spare_batches: ArrayQueue::new(SPARE_BATCHES + 2 * shards),
            replay: ReplayQueue::new(shards),
            progress: Progress::default(),
            status: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn queued(&self) -> usize {
        self.queued_records.load(Relaxed) + self.queued_effects.load(Relaxed)
    }

    pub(crate) fn changes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.changes.load(Relaxed)).sum()
    }

    /// Queues RDB records for the running snapshot.
    pub(crate) fn send_records(&self, records: Vec<u8>) {
        self.queued_records.fetch_add(records.len(), Relaxed);
        self.pieces.send(Piece::Records(records));
    }

    /// Empties `batch` for the log writer. The shard has logged all that was stamped before
    /// `watermark`, and its replies wait for the log to pass `awaited`. Either may be 0. Only one
    /// thread at a time may call this for a shard.
    #[inline]
    pub(crate) fn hand_over(
        &self,
        shard: usize,
        batch: &mut Batch,
        watermark: Nanos,
        awaited: Nanos,
    ) {
        self.queued_effects.fetch_add(batch.frames.len(), Relaxed);
        if self.shards[shard].effects.add(batch, watermark, awaited, &self.spare_batches) {
            self.log_writer.send(ToLogWriter::Parcel(shard));
        }
    }

    /// Asks the log writer to write and sync all that was stamped up to `time`. Its answer comes here.
    pub(crate) fn flush_log(&self, time: Nanos) -> Receiver<Result<(), String>> {
        let (answer, answered) = channel();
        self.log_writer.send(ToLogWriter::Flush(time, answer));
        answered
    }

    /// Ends the two threads.
    pub(crate) fn exit(&self) {
        self.jobs.send((Job::Exit, None));
        self.log_writer.send(ToLogWriter::Exit);
    }
}
