//! Writing a snapshot's file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::coverage::{Coverage, Fingerprint};
use super::disk::{Disk, DiskFile, RealDisk};
use super::names::{self, Generations};
use super::temporary::{Temporary, discard};
use crate::base::lock;

/// Syncing as the file grows keeps dirty pages few, and the log's syncs from queuing behind them.
const SYNC_INTERVAL: u64 = 8 << 20;

/// What a snapshot is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The file of this name in `dir`.
    Rdb(PathBuf),
    /// The base of this generation, whose log has been started.
    Base(u64),
    /// A file without a name, to be sent to a client.
    Anonymous,
}

enum Replaces {
    Snapshot(PathBuf),
    /// The bases and logs in this directory before this generation.
    Generations(PathBuf, u64),
}

/// A snapshot that is being written. Dropping it unfinished leaves nothing behind.
pub struct SnapshotFile<D: Disk = RealDisk> {
    disk: D,
    file: D::File,
    temporary: Option<Temporary<D>>,
    /// What it replaces, and what says whether that may go.
    succession: Option<(Replaces, Arc<Mutex<Coverage>>)>,
    len: u64,
    synced: u64,
    /// A sync that follows a failed one can succeed although data was lost.
    failed: bool,
}

impl<D: Disk> SnapshotFile<D> {
    pub(super) fn named(disk: &D, path: &Path) -> io::Result<Self> {
        let (temporary, file) = Temporary::create(disk, path)?;
        Ok(Self { temporary: Some(temporary), ..Self::anonymous(disk, file) })
    }

    pub(super) fn rdb(disk: &D, path: &Path, coverage: Arc<Mutex<Coverage>>) -> io::Result<Self> {
        let succession = Some((Replaces::Snapshot(path.to_owned()), coverage));
        Ok(Self { succession, ..Self::named(disk, path)? })
    }

    pub(super) fn base(
        disk: &D,
        directory: &Path,
        generation: u64,
        coverage: Arc<Mutex<Coverage>>,
    ) -> io::Result<Self> {
        let succession = Some((Replaces::Generations(directory.to_owned(), generation), coverage));
        Ok(Self { succession, ..Self::named(disk, &names::base(directory, generation))? })
    }

    pub(super) fn anonymous(disk: &D, file: D::File) -> Self {
        let disk = disk.clone();
        Self { disk, file, temporary: None, succession: None, len: 0, synced: 0, failed: false }
    }

    /// Puts the file in place for good, and returns it positioned at its start.
    pub fn finish(self) -> io::Result<D::File> {
        if self.failed {
            return Err(io::Error::other("an earlier write to the snapshot failed"));
        }
        let Self { disk, file, temporary, succession, .. } = self;
        let publish = || temporary.map_or(Ok(()), |temporary| temporary.publish(&file));
        match succession {
            None => publish()?,
            Some((Replaces::Snapshot(path), coverage)) => {
                let new = Fingerprint::of_file(&file)?;
                lock(&coverage).replace_snapshot(&disk, &path, new, publish)?;
            }
            Some((Replaces::Generations(directory, generation), coverage)) => {
                let mut coverage = lock(&coverage);
                coverage.keep_generations_before(&disk, &directory, generation)?;
                publish()?;
                remove_generations_before(&disk, &directory, generation);
                coverage.record(&disk, &directory);
            }
        }
        Ok(file)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_to(self.len, bytes)?;
        self.len += bytes.len() as u64;
        if self.temporary.is_some() && self.len - self.synced >= SYNC_INTERVAL {
            self.file.sync()?;
            self.synced = self.len;
        }
        Ok(())
    }
}

impl<D: Disk> Write for SnapshotFile<D> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(SYNC_INTERVAL as usize)];
        self.append(bytes).inspect_err(|_| self.failed = true)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The base of `generation`, and its name, must be on disk.
pub fn remove_generations_before(disk: &impl Disk, directory: &Path, generation: u64) {
    match Generations::list(disk, directory) {
        Ok(found) => {
            found.paths_before(directory, generation).for_each(|path| discard(disk, &path))
        }
        Err(error) => tracing::warn!("cannot list {}: {error}", directory.display()),
    }
}
