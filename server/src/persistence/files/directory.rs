//! The server's claim on its files, and the making of new ones.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use super::disk::{Disk, RealDisk};
use super::format::Header;
use super::log::Log;
use super::names::{self, Generations, about};
use super::snapshot::{SnapshotFile, Target};
use crate::config::Config;

/// `dir`, and the directory of logs in it.
pub struct Directory<D: Disk = RealDisk> {
    pub(super) disk: D,
    pub(super) root: PathBuf,
    pub(super) logs: PathBuf,
    locks: Mutex<HashMap<PathBuf, D::Lock>>,
}

impl Directory {
    /// Locks the files that the settings have the server write. Others are locked when first written.
    pub fn open(config: &Config) -> Result<Self, String> {
        std::fs::read_dir(&config.dir)
            .map_err(|error| format!("cannot use {} as 'dir': {error}", config.dir.display()))?;
        Self::open_on(RealDisk, config)
    }
}

impl<D: Disk> Directory<D> {
    pub(super) fn open_on(disk: D, config: &Config) -> Result<Self, String> {
        let (root, logs) = (config.dir.clone(), config.dir.join(&config.appenddirname));
        let directory = Self { disk, root, logs, locks: Mutex::default() };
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
                SnapshotFile::named(&self.disk, &path)
            }
            Target::Base(generation) => SnapshotFile::base(&self.disk, &self.logs, generation),
            Target::Anonymous => {
                Ok(SnapshotFile::anonymous(&self.disk, self.disk.create_anonymous(&self.root)?))
            }
        }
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
