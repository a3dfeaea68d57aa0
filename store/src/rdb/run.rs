//! A stretch of a file, which any thread can turn into requests.

use std::ops::Range;

use super::error::ReadError;
use super::read::{self, ReadOptions};
use super::version::Version;

/// Whole RESPB frames, and between them records of an RDB file that have yet to be checked.
#[derive(Default)]
pub struct Run {
    pub(super) bytes: Vec<u8>,
    /// Where the records are in `bytes`, each stretch with its offset in the file.
    pub(super) records: Vec<(Range<usize>, u64)>,
    /// The file's version and how it is read, if there are records.
    pub(super) file: Option<(Version, ReadOptions)>,
    /// About how much longer their frames are than the records.
    pub(super) growth: usize,
}

impl From<Vec<u8>> for Run {
    fn from(frames: Vec<u8>) -> Self {
        Self { bytes: frames, ..Self::default() }
    }
}

impl Run {
    /// About how many bytes its frames take.
    pub fn weight(&self) -> usize {
        self.bytes.len() + self.growth
    }

    /// Gives the frames, or the error, that [`super::read`] gives for this stretch.
    pub fn into_frames(self) -> Result<Vec<u8>, ReadError> {
        match self.file {
            Some((version, options)) => read::convert(&self, version, &options),
            None => Ok(self.bytes),
        }
    }
}
