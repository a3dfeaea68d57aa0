//! The thread that takes snapshots, one at a time: on request, at save points, and to rewrite the log.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use pinion_store::rdb::{Version, Writer};

use super::download;
use super::files::{Directory, SnapshotFile, Target};
use crate::base::host::{Host, System, unix_millis};
use crate::base::{Gate, lock};
use crate::shared::Shared;
use crate::shared::disk::{Cut, Job, Piece, Requester, ToLogWriter};

const CHECK_PAUSE: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Saver {
    pub(super) shared: Arc<Shared>,
    pub(super) system: Arc<System>,
    pub(super) directory: Arc<Directory>,
    pieces: Receiver<Piece>,
    /// Whether the log writer may have a log open.
    pub(super) is_logging: bool,
    last_failure: Option<Instant>,
}

impl Saver {
    pub(super) fn new(shared: Arc<Shared>, system: Arc<System>, directory: Arc<Directory>) -> Self {
        let pieces = shared.disk.pieces.open();
        let saver =
            Self { shared, system, directory, pieces, is_logging: false, last_failure: None };
        lock(&saver.shared.disk.status).last_save = saver.unix_seconds();
        saver
    }

    fn unix_seconds(&self) -> i64 {
        unix_millis(self.system.now(), self.system.wall_offset()) / 1000
    }

    pub(super) fn run(mut self) {
        let jobs = self.shared.disk.jobs.open();
        loop {
            let (job, requester) = match jobs.recv_timeout(CHECK_PAUSE) {
                Ok((Job::Exit, _)) | Err(RecvTimeoutError::Disconnected) => return,
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => (Job::Review, None),
            };
            let result = match job {
                Job::Save => self.save().map(|()| None),
                Job::Rewrite => self.rewrite().map(|()| None),
                Job::Backup => self.snapshot(Some(Target::Anonymous)).map(|(file, _)| Some(file)),
                Job::Shutdown { save, force } => match self.shut_down(save, force) {
                    Ok(()) => return self.system.stop(),
                    Err(error) => Err(error),
                },
                Job::Reload(reload) => self.reload(reload).map(|()| None),
                Job::Review | Job::Exit => Ok(None),
            };
            if let Some(Requester { shard, result: place }) = requester {
                let send = |file| download::start(file, shard, self.system.clone());
                let _ = place.set(result.and_then(|file| {
                    file.map(send).transpose().map_err(|error| error.to_string())
                }));
                self.system.wake(shard);
            }
            self.review();
        }
    }

    /// Does what the settings ask for by now.
    fn review(&mut self) {
        let (config, shared) = (self.shared.config(), self.shared.clone());
        if self.is_logging && !config.appendonly {
            // A failure has been logged, and the log is no longer wanted.
            let _ = self.flush_log();
            shared.disk.log_writer.send(ToLogWriter::Close);
            self.is_logging = false;
        }
        let status = lock(&shared.disk.status);
        let changes = shared.disk.changes().saturating_sub(status.saved_changes);
        let age = (self.unix_seconds() - status.last_save).max(0) as u64;
        let is_due = |&(seconds, least): &(u64, u64)| {
            status.save_failed || age >= seconds && changes >= least
        };
        let saves = config.save.points.iter().any(is_due);
        let percentage = u128::from(config.auto_aof_rewrite_percentage);
        let has_grown = percentage > 0
            && status.log_len + status.base_len >= config.auto_aof_rewrite_min_size as u64
            && u128::from(status.log_len) * 100 >= u128::from(status.base_len) * percentage;
        let rewrites = config.appendonly && (status.needs_base || has_grown || !self.is_logging);
        drop(status);
        // Their failures are logged, and shown by `INFO`.
        if self.last_failure.is_none_or(|failed| failed.elapsed() > RETRY_PAUSE) {
            let _ = (rewrites.then(|| self.rewrite()), saves.then(|| self.save()));
        }
    }

    fn ask_for(&self, cut: Cut) {
        self.shared.disk.cut.force_push(cut);
        self.system.wake(0);
    }

    /// For a cut that begins no snapshot, and so is answered with one piece.
    pub(super) fn make_cut(&self, cut: Cut) -> Option<Piece> {
        self.ask_for(cut);
        self.pieces.recv().ok()
    }

    /// Returns the number of keys.
    pub(super) fn finish_loading(&self) -> usize {
        let Some(Piece::Cut { changes, keys, .. }) = self.make_cut(Cut::Loaded) else { return 0 };
        let mut status = lock(&self.shared.disk.status);
        (status.saved_changes, status.loaded_keys) = (changes, keys);
        keys
    }

    fn flush_log(&self) -> Result<(), String> {
        self.shared.disk.flush_log(self.system.now()).recv().unwrap_or(Ok(()))
    }

    /// Raises [`Gate::STOPPING`], and returns when all earlier writes are in the log.
    pub(super) fn stop_writes(&self) -> Result<(), String> {
        self.shared.gate.set(Gate::STOPPING, true);
        // The first pass ends the turns that began without the gate, and the second covers their writes.
        let _ = self.flush_log();
        self.flush_log()
    }

    pub(super) fn save(&mut self) -> Result<(), String> {
        let mut status = lock(&self.shared.disk.status);
        (status.saving, status.save_time.began) = (true, Some(self.system.now()));
        drop(status);
        let config = self.shared.config();
        let result = self.snapshot(Some(Target::Rdb(config.dbfilename.clone())));
        let mut status = lock(&self.shared.disk.status);
        (status.saving, status.save_failed) = (false, result.is_err());
        status.save_time.end(self.system.now());
        self.shared.review_failed_save(&status);
        (status.saved_changes, status.last_save) = (result?.1, self.unix_seconds());
        status.saves += 1;
        let log_is_whole = self.is_logging && !status.needs_base && status.log_error.is_none();
        drop(status);
        if log_is_whole && self.shared.config().appendonly {
            self.directory.record_that_log_covers_snapshot();
        }
        tracing::info!("saved the snapshot {:?}", config.dbfilename);
        Ok(())
    }

    /// Begins a new log, and saves the snapshot that it continues from.
    pub(super) fn rewrite(&mut self) -> Result<(), String> {
        let mut status = lock(&self.shared.disk.status);
        (status.rewriting, status.rewrite_time.began) = (true, Some(self.system.now()));
        drop(status);
        self.is_logging = true;
        let result = self.snapshot(None).and_then(|(base, _)| {
            self.shared
                .disk
                .log_writer
                .send(ToLogWriter::BaseSaved(base.metadata().map_or(0, |m| m.len())));
            self.flush_log()
        });
        let mut status = lock(&self.shared.disk.status);
        status.rewriting = false;
        status.rewrite_failures = if result.is_ok() { 0 } else { status.rewrite_failures + 1 };
        status.rewrite_time.end(self.system.now());
        status.rewrites += u64::from(result.is_ok());
        result.inspect(|()| tracing::info!("rewrote the log"))
    }

    fn shut_down(&mut self, save: Option<bool>, force: bool) -> Result<(), String> {
        let config = self.shared.config();
        let mut result = self.stop_writes();
        if config.appendonly && (result.is_err() || lock(&self.shared.disk.status).needs_base) {
            result = self.rewrite();
        }
        if save.unwrap_or(!config.save.points.is_empty()) {
            result = result.and(self.save());
        }
        if result.is_ok() || force {
            self.shared.disk.log_writer.send(ToLogWriter::Close);
            return self.flush_log();
        }
        tracing::warn!(
            "not stopping, because data would be lost; SHUTDOWN NOSAVE FORCE stops anyway"
        );
        self.shared.gate.set(Gate::STOPPING, false);
        result
    }

    /// Without a target, it is the base of a new log. Returns the file, and the changes that it holds.
    fn snapshot(&mut self, target: Option<Target>) -> Result<(File, u64), String> {
        let result = self.write_snapshot(target);
        self.last_failure = result.is_err().then(Instant::now);
        result.inspect_err(|error| tracing::warn!("cannot write a snapshot: {error}"))
    }

    fn create(&self, target: Target, version: Version) -> Result<Writer<SnapshotFile>, String> {
        let file = self.directory.snapshot(target);
        file.and_then(|file| Writer::new(file, self.unix_seconds(), version))
            .map_err(|error| error.to_string())
    }

    fn write_snapshot(&self, mut target: Option<Target>) -> Result<(File, u64), String> {
        let disk = &self.shared.disk;
        // None until the cut, or for a base until the log writer has named its generation.
        let (mut writer, mut version) = (None, Version::PLAIN);
        disk.snapshot_abandoned.store(false, SeqCst);
        self.ask_for(if target.is_none() { Cut::Base } else { Cut::Snapshot });
        // Each shard sends an end, and so does the outlet for long records.
        let (mut running, mut changes, mut whole) = (disk.shards.len() + 1, 0, true);
        let (mut records, mut long_records) = (Vec::new(), Vec::new());
        while running > 0 || writer.is_none() {
            match self.pieces.recv().map_err(|error| error.to_string())? {
                Piece::Cut { changes: count, version: needed, .. } => {
                    (changes, version) = (count, needed);
                    writer = target.take().map(|target| self.create(target, version));
                }
                Piece::Rotated(log) => {
                    writer = Some(log.and_then(|log| self.create(Target::Base(log), version)))
                }
                Piece::Records(more) => records.push(more),
                Piece::LongRecord { record, charge } => long_records.push((record, charge)),
                Piece::End(is_whole) => (running, whole) = (running - 1, whole && is_whole),
            }
            let Some(writer) = &mut writer else { continue };
            let mut write = |bytes: &[u8]| {
                if let Ok(Err(error)) = writer.as_mut().map(|writer| writer.records(bytes)) {
                    *writer = Err(error.to_string());
                }
            };
            for run in records.drain(..) {
                write(&run);
                disk.queued_records.fetch_sub(run.len(), Relaxed);
            }
            for (record, charge) in long_records.drain(..) {
                record.pieces().for_each(&mut write);
                disk.queued_records.fetch_sub(charge, Relaxed);
            }
            disk.snapshot_abandoned.store(writer.is_err(), SeqCst);
        }
        let writer = writer.expect("the loop has waited for it")?;
        if !whole {
            return Err("a table was reshuffled meanwhile".into());
        }
        let file = writer.finish().and_then(SnapshotFile::finish);
        file.map(|file| (file, changes)).map_err(|error| error.to_string())
    }
}
