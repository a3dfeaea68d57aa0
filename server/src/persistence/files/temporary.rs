//! A file gets its name only once it is whole and on disk.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::disk::{Disk, DiskFile};
use super::names;

/// The name that a file has while it is written. Dropping it removes the file.
pub struct Temporary<D: Disk> {
    disk: D,
    /// `None` once the file has its real name.
    path: Option<PathBuf>,
    target: PathBuf,
}

impl<D: Disk> Temporary<D> {
    pub fn create(disk: &D, target: &Path) -> io::Result<(Self, D::File)> {
        let path = names::temporary(target);
        let file = disk.create(&path)?;
        Ok((Self { disk: disk.clone(), path: Some(path), target: target.to_owned() }, file))
    }

    /// After an error the target is either what it was or the whole new file.
    pub fn publish(mut self, file: &D::File) -> io::Result<()> {
        file.sync()?;
        if let Some(path) = &self.path {
            self.disk.rename(path, &self.target)?;
        }
        self.path = None;
        self.disk.sync_directory(names::parent(&self.target))
    }
}

impl<D: Disk> Drop for Temporary<D> {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            discard(&self.disk, path);
        }
    }
}

/// Removes a file that only wastes space, so a failure is no more than a warning.
pub fn discard(disk: &impl Disk, path: &Path) {
    if let Err(error) = disk.remove(path)
        && error.kind() != ErrorKind::NotFound
    {
        tracing::warn!("cannot remove {}: {error}", path.display());
    }
}
