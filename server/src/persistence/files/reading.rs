//! What the readers of all formats share.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use pinion_store::rdb::{ReadError, Run};

use super::disk::{Disk, DiskFile};
use crate::shared::disk::Progress;

/// How much is read at a time.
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

/// Where the data of a load goes.
pub trait Sink {
    /// How many bytes of frames a run should have.
    fn run_len(&self) -> usize;

    fn push(&mut self, run: Run);

    /// Waits until the records in all runs so far have been checked, and gives the first fault.
    fn check_records(&mut self) -> Result<(), ReadError>;

    /// Waits until all runs have been applied, and gives the first error.
    fn finish(&mut self) -> Result<(), Refused>;
}

/// A frame that has got an error.
pub struct Refused {
    /// Where it ends among the frames since the previous [`Sink::finish`], if no records are among them.
    pub frame_end: u64,
    pub error: String,
}

impl From<Refused> for String {
    fn from(refused: Refused) -> Self {
        format!("cannot load the data, because replaying it gave: {}", refused.error)
    }
}

/// Gathers pieces of whole frames into runs. It never pushes an empty one.
pub struct Runs<'a> {
    sink: &'a mut dyn Sink,
    run_len: usize,
    gathered: Vec<u8>,
}

impl<'a> Runs<'a> {
    pub fn new(sink: &'a mut dyn Sink) -> Self {
        Self { run_len: sink.run_len(), sink, gathered: Vec::new() }
    }

    pub fn push(&mut self, frames: &[u8]) {
        if self.gathered.len() + frames.len() > self.run_len {
            self.flush();
        }
        if self.gathered.is_empty() {
            self.gathered.reserve_exact(self.run_len.max(frames.len()));
        }
        self.gathered.extend_from_slice(frames);
    }

    /// Returns the sink, which then has all that was pushed.
    pub fn flush(&mut self) -> &mut dyn Sink {
        if !self.gathered.is_empty() {
            self.sink.push(std::mem::take(&mut self.gathered).into());
        }
        self.sink
    }
}
