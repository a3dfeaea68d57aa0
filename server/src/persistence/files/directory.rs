//! The server's claim on its files, and the making of new ones.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::coverage::Coverage;
use super::disk::{Disk, RealDisk};
use super::format::Header;
use super::log::Log;
use super::names::{self, Generations, about};
use super::snapshot::{SnapshotFile, Target};
use super::survey::{Choice, Survey};
use crate::base::file_system::{check_creatable, check_writable};
use crate::config::Config;

/// `dir`, and the directory of logs in it.
pub struct Directory<D: Disk = RealDisk> {
    pub(super) disk: D,
    pub(super) root: PathBuf,
    pub(super) logs: PathBuf,
    pub(super) coverage: Arc<Mutex<Coverage>>,
    locks: Mutex<HashMap<PathBuf, D::Lock>>,
}

impl Directory {
    /// Locks the files that the settings have the server write. Others are locked when first written.
    pub fn open(config: &Config) -> Result<Self, String> {
        check_readable(config)?;
        Self::open_on(RealDisk, config)
    }

    /// What opening and loading would warn of or refuse, short of reading the data. It takes no
    /// lock and changes nothing.
    pub fn check(config: &Config) -> Result<Vec<String>, String> {
        check_readable(config)?;
        let directory = Self::unlocked(RealDisk, config);
        let Survey { choice, mut warnings, .. } = directory.survey(config)?;
        let logs = &directory.logs;
        match choice {
            Choice::Log(log) => {
                let mut paths = log.chain.iter().map(|log| &log.source.path);
                paths.try_for_each(|path| check_writable(path).map_err(about(path)))?;
            }
            Choice::Snapshot(source) if !source.is_rdb().map_err(about(&source.path))? => {
                return Err(about(&source.path)("this is not an RDB file"));
            }
            _ if config.appendonly => {
                let first = if logs.exists() { &names::log(logs, 1) } else { logs };
                check_creatable(first).map_err(about(logs))?;
            }
            _ => {}
        }
        let snapshot = directory.root.join(&config.dbfilename);
        if !config.save.points.is_empty()
            && let Err(error) = check_creatable(&snapshot)
        {
            warnings.push(format!("snapshots will fail: {}", about(&snapshot)(error)));
        }
        Ok(warnings)
    }
}

fn check_readable(config: &Config) -> Result<(), String> {
    let listed = std::fs::read_dir(&config.dir).map(drop);
    listed.map_err(|error| format!("cannot use {} as 'dir': {error}", config.dir.display()))
}

impl<D: Disk> Directory<D> {
    fn unlocked(disk: D, config: &Config) -> Self {
        let (root, logs) = (config.dir.clone(), config.dir.join(&config.appenddirname));
        Self { disk, root, logs, coverage: Arc::default(), locks: Mutex::default() }
    }

    pub(super) fn open_on(disk: D, config: &Config) -> Result<Self, String> {
        let directory = Self::unlocked(disk, config);
        if !config.save.points.is_empty() {
            let path = directory.root.join(&config.dbfilename);
            match directory.hold(names::snapshot_lock(&path)) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(about(&path)(error));
                }
                // Save points are on by default, and the disk may be writable by the first one.
                Err(error) => tracing::warn!("snapshots will fail: {error}"),
            }
        }
        if config.appendonly {
            directory.claim_logs().map_err(about(&directory.logs))?;
        }
        Ok(directory)
    }

    /// Syncs the current log, and replaces it by one of a new generation. An error leaves it.
    ///
    /// The new log follows the old one if there was one and it is whole. If not, what is appended to
    /// the new log counts only once its base is finished.
    pub fn start_log(&self, current: &mut Option<Log<D>>) -> io::Result<()> {
        self.claim_logs()?;
        let highest = Generations::list(&self.disk, &self.logs)?.highest;
        let generation = highest
            .max(current.as_ref().map_or(0, Log::generation))
            .checked_add(1)
            .ok_or_else(|| io::Error::other("no generation number is left"))?;
        let follows = current.as_mut().map(Log::as_predecessor).transpose()?.flatten();
        let header = Header { generation, salt: fastrand::u64(..), follows };
        *current = Some(Log::create(&self.disk, &names::log(&self.logs, generation), header)?);
        Ok(())
    }

    pub fn snapshot(&self, target: Target) -> io::Result<SnapshotFile<D>> {
        match target {
            Target::Rdb(name) => {
                let path = self.root.join(name);
                self.hold(names::snapshot_lock(&path))?;
                SnapshotFile::rdb(&self.disk, &path, self.coverage.clone())
            }
            Target::Base(generation) => {
                SnapshotFile::base(&self.disk, &self.logs, generation, self.coverage.clone())
            }
            Target::Anonymous => {
                Ok(SnapshotFile::anonymous(&self.disk, self.disk.create_anonymous(&self.root)?))
            }
        }
    }

    /// Tells later starts that the log holds all that the last snapshot does.
    pub fn record_that_log_covers_snapshot(&self) {
        crate::base::lock(&self.coverage).record(&self.disk, &self.logs);
    }

    fn claim_logs(&self) -> io::Result<()> {
        self.disk.create_directory(&self.logs)?;
        self.hold(names::logs_lock(&self.logs))?;
        self.disk.sync_directory(&self.root)
    }

    /// Takes a lock for as long as the directory is open.
    fn hold(&self, path: PathBuf) -> io::Result<()> {
        let mut locks = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        if let Entry::Vacant(entry) = locks.entry(path) {
            let lock = lock(&self.disk, entry.key())?;
            entry.insert(lock);
        }
        Ok(())
    }

    /// Runs `work` unless somebody else holds the lock.
    pub(super) fn if_unshared(&self, lock: &Path, work: impl FnOnce()) {
        let locks = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        if locks.contains_key(lock) {
            work();
        } else if let Ok(_held) = self.disk.lock(lock) {
            work();
        }
    }
}

pub fn lock<D: Disk>(disk: &D, path: &Path) -> io::Result<D::Lock> {
    disk.lock(path).map_err(|error| {
        let message = match error.kind() {
            ErrorKind::WouldBlock => {
                format!("in use by another server, which holds the lock on {}", path.display())
            }
            _ => format!("cannot lock {}: {error}", path.display()),
        };
        io::Error::new(error.kind(), message)
    })
}
