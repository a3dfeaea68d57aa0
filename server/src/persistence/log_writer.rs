//! The thread that merges the shards' effects into the order of rounds, and writes the log.
//!
//! It writes only what was stamped before every shard's watermark. So the log is always a prefix of
//! the one order, and a block, which is atomic, ends between rounds.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::mpsc::{RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::files::{Directory, Log};
use super::merge::{Merge, Next};
use crate::base::host::{Host, Nanos, System};
use crate::base::{Gate, ShardSet, lock};
use crate::config::Fsync;
use crate::shared::Shared;
use crate::shared::disk::{Batch, Disk, FRESH_START, LogProgress, Piece, ToLogWriter};

const SYNC_PAUSE: Duration = Duration::from_secs(1);
/// While no reply waits, effects gather for this long, so that idle shards are seldom polled.
const GATHERING: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// When to look again for a parcel that its shard was adding to.
const PARCEL_PAUSE: Duration = Duration::from_micros(20);

/// A larger buffer is not kept for reuse.
const MAX_SPARE: usize = 1 << 20;

pub(crate) struct LogWriter {
    shared: Arc<Shared>,
    system: Arc<System>,
    directory: Arc<Directory>,
    log: Option<Log>,
    /// Whether loading would reach the log: it has a base, or follows a log that would be reached.
    is_reachable: bool,
    /// Why the last append failed, or why there is no log.
    error: Option<String>,
    unsynced_since: Option<Instant>,
    watermarks: Vec<Nanos>,
    /// By shard: up to when its replies wait.
    awaited: Vec<Nanos>,
    flushes: Vec<(Nanos, Sender<Result<(), String>>)>,
    /// The shards that have told of a parcel which is yet to be taken.
    announced: ShardSet,
}

impl LogWriter {
    pub(crate) fn new(
        shared: Arc<Shared>,
        system: Arc<System>,
        directory: Arc<Directory>,
        log: Option<Log>,
    ) -> Self {
        let lens = log.as_ref().map_or((0, 0), |log| (log.base_len(), log.len()));
        let mut status = lock(&shared.disk.status);
        (status.base_len, status.log_len) = lens;
        drop(status);
        let (watermarks, awaited) = (vec![0; shared.shards.len()], vec![0; shared.shards.len()]);
        let (is_reachable, flushes, announced) = (log.is_some(), Vec::new(), ShardSet::default());
        let (error, unsynced_since) = (None, None);
        Self {
            shared,
            system,
            directory,
            log,
            is_reachable,
            error,
            unsynced_since,
            watermarks,
            awaited,
            flushes,
            announced,
        }
    }

    pub(crate) fn run(mut self) {
        let messages = self.shared.disk.log_writer.open();
        let (mut pending, mut published) = (Merge::new(self.watermarks.len()), Vec::new());
        loop {
            let patience = match self.unsynced_since {
                _ if self.error.is_some() => RETRY_PAUSE,
                _ if !self.announced.is_empty() => PARCEL_PAUSE,
                // A shard that is in a slow command sets its watermark, but sends no message.
                _ if !pending.is_empty() || !self.flushes.is_empty() => GATHERING,
                Some(since) if self.shared.config().appendfsync != Fsync::No => {
                    SYNC_PAUSE.saturating_sub(since.elapsed())
                }
                _ if !self.shared.disk.spare_batches.is_empty() => SYNC_PAUSE,
                _ => Duration::MAX,
            };
            let first = match messages.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let is_idle = first.is_none() && self.announced.is_empty();
            while is_idle && self.shared.disk.spare_batches.pop().is_some() {}
            // These hold once the parcels that were begun before them have been taken.
            published.clear();
            published.extend(self.shared.disk.shards.iter().map(|it| it.watermark.load(Acquire)));
            for message in first.into_iter().chain(messages.try_iter()) {
                match message {
                    ToLogWriter::Parcel(shard) => self.announced.insert(shard),
                    ToLogWriter::Awaited(shard, time) => self.note_wait(shard, time, time),
                    ToLogWriter::Flush(time, answer) => self.flushes.push((time, answer)),
                    ToLogWriter::BaseSaved(len) => {
                        self.is_reachable = self.log.is_some();
                        lock(&self.shared.disk.status).base_len = len;
                    }
                    ToLogWriter::Close => {
                        if let Some(Err(error)) = self.log.take().map(Log::close) {
                            tracing::warn!("cannot close the log: {error}");
                        }
                        (self.is_reachable, self.error, self.unsynced_since) = (false, None, None);
                    }
                    ToLogWriter::Exit => return,
                }
            }
            self.announced.iter().for_each(|shard| self.take_parcel(shard, &mut pending));
            for (shard, known) in self.watermarks.iter_mut().enumerate() {
                if !self.announced.contains(shard) {
                    *known = published[shard].max(*known);
                }
            }
            let safe = self.poll_shards(&pending);
            self.write(&mut pending, safe);
            self.announce(|logged| logged.written.swap(safe, SeqCst) != safe);
            self.settle(safe);
            if self.flushes.is_empty() && self.shared.config().appendfsync != Fsync::Always {
                std::thread::sleep(GATHERING);
            }
        }
    }

    fn take_parcel(&mut self, shard: usize, pending: &mut Merge) {
        let Some(mut parcel) = self.shared.disk.shards[shard].effects.take() else { return };
        self.announced.remove(shard);
        self.watermarks[shard] = self.watermarks[shard].max(parcel.watermark);
        if let Some((earliest, latest)) = parcel.awaited {
            self.note_wait(shard, earliest, latest);
        }
        parcel.batches.drain(..).for_each(|batch| pending.add(batch));
        self.shared.disk.shards[shard].effects.give_back(parcel);
    }

    fn note_wait(&mut self, shard: usize, earliest: Nanos, latest: Nanos) {
        self.awaited[shard] = self.awaited[shard].max(latest);
        // The log may have passed that time after the shard looked, with nobody known to wait for it.
        if earliest < self.shared.disk.logged.written.load(Relaxed) {
            self.system.wake(shard);
        }
    }

    /// Asks the shards that are behind for their watermarks, and returns the least known.
    fn poll_shards(&self, pending: &Merge) -> Nanos {
        let times = self.awaited.iter().copied().chain([pending.latest()]);
        let goal = times.chain(self.flushes.iter().map(|flush| flush.0)).max().unwrap_or(0);
        for (shard, &watermark) in self.watermarks.iter().enumerate() {
            if goal > 0
                && watermark <= goal
                && !self.shared.disk.shards[shard].is_polled.swap(true, SeqCst)
            {
                self.system.wake(shard);
            }
        }
        self.watermarks.iter().copied().min().unwrap_or(0)
    }

    fn write(&mut self, pending: &mut Merge, safe: Nanos) {
        while let Some(next) = pending.peek(safe) {
            let block = match next {
                Next::Block(block) => block,
                Next::Cut(kind) => {
                    if kind == FRESH_START {
                        (self.log, self.is_reachable) = (None, false);
                    }
                    pending.pop(|batch| recycle(batch, &self.shared.disk));
                    self.rotate();
                    continue;
                }
            };
            let len = block.len();
            match self.log.as_mut().map(|log| log.append(block)) {
                Some(Err(error)) => {
                    self.fail(&error);
                    // A log that is past mending says so here.
                    self.unsynced_since.get_or_insert_with(Instant::now);
                    self.sync();
                    // The next base will hold these writes, so a cut need not wait for them.
                    if self.log.is_some() && !pending.has_cut() {
                        return;
                    }
                    (self.log, self.is_reachable) = (None, false);
                }
                Some(Ok(())) => {
                    self.error = None;
                    self.unsynced_since.get_or_insert_with(Instant::now);
                }
                None => {}
            }
            pending.pop(|batch| recycle(batch, &self.shared.disk));
            self.shared.disk.queued_effects.fetch_sub(len, Relaxed);
        }
    }

    fn fail(&mut self, error: &std::io::Error) {
        if self.error.replace(error.to_string()).is_none() {
            tracing::warn!("cannot write the log, so writes are refused: {error}");
        }
    }

    fn rotate(&mut self) {
        // A log that cannot be synced is not whole, and the next must not claim to follow it.
        self.sync();
        let started = self.directory.start_log(&mut self.log).map_err(|error| error.to_string());
        let generation = started.map(|()| self.log.as_ref().map_or(0, Log::generation));
        self.shared.disk.pieces.send(Piece::Rotated(generation));
    }

    fn sync(&mut self) {
        if self.unsynced_since.take().is_some()
            && let Some(Err(error)) = self.log.as_mut().map(Log::sync)
        {
            self.fail(&error);
            (self.log, self.is_reachable) = (None, false);
        }
    }

    /// Wakes the shards whose replies wait, if `advance` says that it has changed anything.
    fn announce(&self, advance: impl FnOnce(&LogProgress) -> bool) {
        if advance(&self.shared.disk.logged) {
            let waiting = self.awaited.iter().enumerate().filter(|(_, awaited)| **awaited > 0);
            waiting.for_each(|(shard, _)| self.system.wake(shard));
        }
    }

    /// Syncs if it is time to, and tells the others how things stand.
    fn settle(&mut self, safe: Nanos) {
        let policy = self.shared.config().appendfsync;
        let is_due = self.unsynced_since.is_some_and(|since| since.elapsed() >= SYNC_PAUSE);
        let flushing = self.flushes.iter().any(|flush| flush.0 < safe);
        if policy == Fsync::Always || policy == Fsync::EverySec && is_due || flushing {
            self.sync();
        }
        let mut status = lock(&self.shared.disk.status);
        if self.is_reachable && status.needs_base {
            self.error = None;
        }
        let is_whole = self.is_reachable && self.error.is_none();
        let is_synced = is_whole && self.unsynced_since.is_none();
        self.announce(|logged| {
            let durable = if is_synced { safe } else { logged.durable.load(Relaxed) };
            let readable = if is_whole { durable } else { Nanos::MAX };
            (logged.durable.swap(durable, SeqCst) != durable)
                | (logged.readable.swap(readable, SeqCst) != readable)
        });
        if is_synced || policy != Fsync::Always {
            self.awaited.iter_mut().filter(|awaited| **awaited < safe).for_each(|it| *it = 0);
        }
        if status.log_error.is_some() && self.error.is_none() {
            tracing::info!("the log can be written again");
        }
        (status.needs_base, status.log_error) = (!self.is_reachable, self.error.clone());
        status.log_len = self.log.as_ref().map_or(0, Log::len);
        self.shared.gate.set(Gate::LOG_FAILED, self.error.is_some());
        for (_, answer) in self.flushes.extract_if(.., |flush| flush.0 < safe) {
            let _ = answer.send(self.error.clone().map_or(Ok(()), Err));
        }
    }
}

fn recycle(mut batch: Batch, disk: &Disk) {
    if batch.frames.capacity() <= MAX_SPARE {
        batch.frames.clear();
        batch.segments.clear();
        let _ = disk.spare_batches.push(batch);
    }
}
