//! Start-up: replaying the chosen files, and tidying up after a crash.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use pinion_store::rdb::{self, ReadOptions, Summary};

use super::coverage::Kind;
use super::directory::Directory;
use super::disk::{Disk, DiskFile};
use super::import;
use super::log::Log;
use super::names::{self, about};
use super::reading::{Runs, Sink, Source};
use super::scan::{LogFile, Scan};
use super::snapshot::remove_generations_before;
use super::survey::{Choice, OwnLog, Survey};
use super::temporary::discard;
use crate::base::lock;
use crate::config::Config;
use crate::shared::disk::Progress;

/// Where the frames of a load go.
pub struct Replay<'a> {
    pub config: &'a Config,
    pub runs: Runs<'a>,
    pub progress: &'a Progress,
}

impl Replay<'_> {
    /// Reads an RDB image. Expired keys must stay if commands follow, since
    /// those may have found them alive.
    pub fn rdb(
        &mut self,
        path: &Path,
        input: &mut impl BufRead,
        drop_expired_before: Option<i64>,
    ) -> Result<Summary, String> {
        let (databases, skip_unsupported) =
            (self.config.databases, self.config.skip_unsupported_keys);
        let options = ReadOptions { databases, skip_unsupported, drop_expired_before };
        let sink = self.runs.flush();
        let summary = rdb::split(input, &options, sink.run_len(), &mut |run| sink.push(run));
        let summary = sink.check_records().and(summary).map_err(about(path))?;
        if summary.skipped > 0 {
            let (path, skipped) = (path.display(), summary.skipped);
            tracing::warn!("{path}: skipped {skipped} keys of unsupported types");
        }
        Ok(summary)
    }
}

pub struct Loaded<D: Disk> {
    /// The log to append to, if the data came from one.
    pub log: Option<Log<D>>,
    /// The file that the data came from: a snapshot, a base, or Redis's manifest or single file.
    pub source: Option<PathBuf>,
}

/// What was replayed of a base and its logs.
struct Replayed<F> {
    base: u64,
    base_len: u64,
    logs: Vec<(LogFile<F>, Scan)>,
}

impl<D: Disk> Directory<D> {
    /// Gives the stored data to `sink`.
    ///
    /// Nothing on disk changes until all has been read and applied.
    pub fn load(
        &self,
        config: &Config,
        sink: &mut dyn Sink,
        progress: &Progress,
    ) -> Result<Loaded<D>, String> {
        let Survey { choice, mut coverage, warnings } = self.survey(config)?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut replay = Replay { config, runs: Runs::new(sink), progress };
        let (source, replayed) = match choice {
            Choice::Log(log) => {
                (Some(log.base.path.clone()), Some(self.replay_log(log, &mut replay)?))
            }
            Choice::Import(path, sources) => {
                import::replay(&sources, &mut replay)?;
                (Some(path), None)
            }
            Choice::Snapshot(source) => {
                if replay_snapshot(&source, &mut replay)?.skipped > 0 {
                    coverage.files.remove(&Kind::Snapshot);
                }
                (Some(source.path), None)
            }
            Choice::Nothing => (None, None),
        };
        replay.runs.flush().finish()?;
        progress.done.store(progress.total.load(Relaxed), Relaxed);
        *lock(&self.coverage) = coverage;
        let log = replayed.map(|replayed| self.resume(replayed)).transpose()?.flatten();
        self.remove_temporary_files(config);
        Ok(Loaded { log, source })
    }

    /// Gives `sink` files of a running server's, and changes nothing on disk.
    pub fn replay(
        &self,
        choice: Choice<D::File>,
        config: &Config,
        sink: &mut dyn Sink,
        progress: &Progress,
    ) -> Result<(), String> {
        progress.done.store(0, Relaxed);
        let mut replay = Replay { config, runs: Runs::new(sink), progress };
        match choice {
            Choice::Log(log) => drop(self.replay_log(log, &mut replay)?),
            Choice::Import(_, sources) => import::replay(&sources, &mut replay)?,
            Choice::Snapshot(source) => drop(replay_snapshot(&source, &mut replay)?),
            Choice::Nothing => {}
        }
        Ok(replay.runs.flush().finish()?)
    }

    fn replay_log(
        &self,
        log: OwnLog<D::File>,
        replay: &mut Replay,
    ) -> Result<Replayed<D::File>, String> {
        let OwnLog { generation, base, chain, listed } = log;
        let logs_len: u64 = chain.iter().map(|log| log.source.len).sum();
        replay.progress.total.store(base.len + logs_len, Relaxed);
        tracing::info!("loading {} and its log", base.path.display());
        replay.rdb(&base.path, &mut base.reader(0, Some(replay.progress)), None)?;

        let logs = replay_chain(chain, replay)?;
        for &later in listed.range(generation..) {
            if !logs.iter().any(|(log, _)| log.header.generation == later) {
                tracing::warn!("{}", self.ignored_log(later));
            }
        }
        Ok(Replayed { base: generation, base_len: base.len, logs })
    }

    /// Cuts off torn tails, and opens the last log for appending.
    fn resume(&self, replayed: Replayed<D::File>) -> Result<Option<Log<D>>, String> {
        // What a killed process left may still be in the page cache alone.
        self.disk.sync_directory(&self.logs).map_err(about(&self.logs))?;
        let mut last = None;
        for (log, scan) in replayed.logs {
            let path = &log.source.path;
            if scan.end < log.source.len {
                let side = log.cut(&self.disk, scan.end).map_err(|error| {
                    about(path)(format!(
                        "cannot cut off the torn tail at offset {}: {error}",
                        scan.end
                    ))
                })?;
                tracing::warn!(
                    "{}: cut off a torn tail of {} bytes at offset {}; they are kept in {}",
                    path.display(),
                    log.source.len - scan.end,
                    scan.end,
                    side.display()
                );
            }
            let file = self.disk.open_writable(path).map_err(about(path))?;
            file.sync().map_err(about(path))?;
            last = Some((file, log.header, scan));
        }
        remove_generations_before(&self.disk, &self.logs, replayed.base);
        Ok(last.map(|(file, header, scan)| {
            let mut log = Log::resume(file, header, scan.end, replayed.base_len);
            if scan.needs_marker {
                log.mark();
            }
            log
        }))
    }

    fn remove_temporary_files(&self, config: &Config) {
        let snapshot = self.root.join(&config.dbfilename);
        let name = config.dbfilename.as_os_str().as_encoded_bytes();
        self.sweep(&self.root, &names::snapshot_lock(&snapshot), |target| target == name);
        self.sweep(&self.logs, &names::logs_lock(&self.logs), |target| {
            target.starts_with(b"pinion-")
        });
    }

    /// Removes the temporary files that `lock` covers, unless another server may be writing them.
    fn sweep(&self, directory: &Path, lock: &Path, is_covered: impl Fn(&[u8]) -> bool) {
        let mut leftovers = self.disk.list(directory).unwrap_or_default();
        leftovers.retain(|name| names::target_of_temporary(name).is_some_and(&is_covered));
        if !leftovers.is_empty() {
            self.if_unshared(lock, || {
                leftovers.iter().for_each(|name| discard(&self.disk, &directory.join(name)));
            });
        }
    }
}

fn replay_snapshot(source: &Source<impl DiskFile>, replay: &mut Replay) -> Result<Summary, String> {
    tracing::info!("loading {}", source.path.display());
    replay.progress.total.store(source.len, Relaxed);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let mut input = source.reader(0, Some(replay.progress));
    replay.rdb(&source.path, &mut input, Some(now.as_millis() as i64))
}

fn replay_chain<F: DiskFile>(
    chain: Vec<LogFile<F>>,
    replay: &mut Replay,
) -> Result<Vec<(LogFile<F>, Scan)>, String> {
    let mut replayed = Vec::new();
    let mut chain = chain.into_iter().peekable();
    while let Some(log) = chain.next() {
        let (path, follower) = (&log.source.path, chain.peek());
        let scan =
            log.scan(follower, &mut |frames| replay.runs.push(frames), Some(replay.progress));
        let scan = scan.map_err(about(path))?;
        if let Some(cause) = &scan.damage {
            return Err(format!(
                "{0}: damage at offset {1}: {cause}. Restore the directory from a backup, or give \
                 up the writes from there on with 'pinion --repair-file {0}'",
                path.display(),
                scan.end
            ));
        }
        let continues = follower.is_some_and(|follower| follower.continues_at(scan.end));
        replayed.push((log, scan));
        if !continues {
            break;
        }
    }
    Ok(replayed)
}
