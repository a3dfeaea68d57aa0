//! What the readers of all formats share.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::disk::{Disk, DiskFile};
use crate::shared::disk::Progress;

/// How much is read, and handed on, at a time.
pub const RUN_LEN: usize = 256 << 10;

/// A file that is open for reading.
pub struct Source<F> {
    pub path: PathBuf,
    pub len: u64,
    pub file: F,
}

impl<F: DiskFile> Source<F> {
    pub fn open(disk: &impl Disk<File = F>, path: &Path) -> io::Result<Self> {
        let file = disk.open(path)?;
        Ok(Self { path: path.to_owned(), len: file.size()?, file })
    }

    pub fn reader<'a>(&'a self, offset: u64, progress: Option<&'a Progress>) -> impl BufRead {
        BufReader::with_capacity(RUN_LEN, Reader { file: &self.file, offset, progress })
    }

    /// Up to `len` bytes from `offset` on.
    pub fn bytes(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        let reader = Reader { file: &self.file, offset, progress: None };
        reader.take(len as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn is_rdb(&self) -> io::Result<bool> {
        let start = self.bytes(0, 6)?;
        Ok(start.starts_with(b"REDIS") || start == b"VALKEY")
    }
}

struct Reader<'a, F> {
    file: &'a F,
    offset: u64,
    progress: Option<&'a Progress>,
}

impl<F: DiskFile> Read for Reader<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_from(self.offset, buffer)?;
        self.offset += len as u64;
        if let Some(progress) = self.progress {
            progress.done.fetch_add(len as u64, Relaxed);
        }
        Ok(len)
    }
}

/// Gathers small pieces of whole frames into runs. It never emits an empty one.
pub struct Runs<'a> {
    emit: &'a mut dyn FnMut(&[u8]),
    gathered: Vec<u8>,
}

impl<'a> Runs<'a> {
    pub fn new(emit: &'a mut dyn FnMut(&[u8])) -> Self {
        Self { emit, gathered: Vec::new() }
    }

    pub fn push(&mut self, frames: &[u8]) {
        if self.gathered.len() + frames.len() > RUN_LEN {
            self.flush();
        }
        if frames.len() > RUN_LEN / 2 {
            self.flush();
            (self.emit)(frames);
        } else {
            self.gathered.extend_from_slice(frames);
        }
    }

    pub fn flush(&mut self) {
        if !self.gathered.is_empty() {
            (self.emit)(&self.gathered);
            self.gathered.clear();
        }
    }
}
