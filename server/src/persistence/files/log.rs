//! Appending to a log.

use std::io;
use std::path::Path;

use super::disk::{Disk, DiskFile, RealDisk};
use super::format::{BLOCK_HEADER_LEN, BlockHeader, HEADER_LEN, Header, Predecessor};
use super::temporary::{Temporary, discard};

/// One generation's log, open for appending.
pub struct Log<D: Disk = RealDisk> {
    file: D::File,
    header: Header,
    len: u64,
    synced: u64,
    /// Whether frames were appended since the last marker.
    needs_marker: bool,
    base_len: u64,
    /// Why the file's content is no longer known. After a failed sync the kernel may have dropped
    /// the data, and would report the next sync as a success.
    failure: Option<(io::ErrorKind, String)>,
}

impl<D: Disk> Log<D> {
    pub(super) fn create(disk: &D, path: &Path, header: Header) -> io::Result<Self> {
        let (temporary, file) = Temporary::create(disk, path)?;
        file.write_to(0, &header.encode())?;
        temporary.publish(&file).inspect_err(|_| discard(disk, path))?;
        Ok(Self::resume(file, header, HEADER_LEN as u64, 0))
    }

    /// The file must hold exactly `len` valid bytes, all synced.
    pub(super) fn resume(file: D::File, header: Header, len: u64, base_len: u64) -> Self {
        Self { file, header, len, synced: len, needs_marker: false, base_len, failure: None }
    }

    /// Appends whole frames, the first a `SELECT`, as one atomic block. After an error nothing of
    /// it counts, and it may be tried again.
    pub fn append(&mut self, frames: &[u8]) -> io::Result<()> {
        self.check_whole()?;
        let header = BlockHeader::new(frames, self.synced).encode(&self.header, self.len);
        let payload_offset = self.len + BLOCK_HEADER_LEN as u64;
        let written = self.file.write_to(self.len, &header);
        if let Err(error) = written.and_then(|()| self.file.write_to(payload_offset, frames)) {
            if let Err(error) = self.file.truncate(self.len) {
                self.fail(&error);
            }
            return Err(error);
        }
        self.len = payload_offset + frames.len() as u64;
        self.needs_marker = !frames.is_empty();
        Ok(())
    }

    /// After an error, appends and syncs keep failing: only a new log and a new base mend that.
    pub fn sync(&mut self) -> io::Result<()> {
        self.flush()?;
        if self.needs_marker {
            self.mark();
        }
        Ok(())
    }

    /// Syncs the frames, and then the marker that vouches for them.
    pub fn close(mut self) -> io::Result<()> {
        self.sync()?;
        self.flush()
    }

    /// The size of this log's file.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn generation(&self) -> u64 {
        self.header.generation
    }

    /// The size of the base that was loaded with this log; 0 for a new log.
    pub fn base_len(&self) -> u64 {
        self.base_len
    }

    /// Syncs the log for another to follow it. Returns `None` if it is not whole.
    pub(super) fn as_predecessor(&mut self) -> io::Result<Option<Predecessor>> {
        if self.failure.is_some() {
            return Ok(None);
        }
        // Even with nothing new, a failed append may have left a truncation to be synced.
        self.file.sync().inspect_err(|error| self.fail(error))?;
        self.synced = self.len;
        Ok(Some(Predecessor { generation: self.generation(), len: self.len }))
    }

    /// Appends an empty block, whose header tells a later reader how much was synced. The frames are
    /// safe without it, so a failure is not the caller's.
    pub(super) fn mark(&mut self) {
        if let Err(error) = self.append(&[]) {
            tracing::debug!("cannot append a marker to the log: {error}");
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.check_whole()?;
        if self.synced < self.len {
            self.file.sync().inspect_err(|error| self.fail(error))?;
            self.synced = self.len;
        }
        Ok(())
    }

    fn fail(&mut self, error: &io::Error) {
        self.failure = Some((error.kind(), error.to_string()));
    }

    fn check_whole(&self) -> io::Result<()> {
        match &self.failure {
            None => Ok(()),
            Some((kind, cause)) => {
                Err(io::Error::new(*kind, format!("the log needs a rewrite after: {cause}")))
            }
        }
    }
}
