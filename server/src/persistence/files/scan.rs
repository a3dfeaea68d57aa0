//! Reading one log, and telling a torn tail from damage.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crc32c::crc32c;

use super::disk::{Disk, DiskFile};
use super::format::{BLOCK_HEADER_LEN, BlockHeader, HEADER_LEN, Header};
use super::names::{self, about};
use super::reading::{RUN_LEN, Source};
use super::snapshot::SnapshotFile;
use crate::shared::disk::Progress;

/// A log whose header is valid.
pub struct LogFile<F> {
    pub source: Source<F>,
    pub header: Header,
}

/// What a pass over a log found.
#[derive(Debug)]
pub struct Scan {
    /// Where the valid blocks end.
    pub end: u64,
    /// How many of them hold frames.
    pub blocks: u64,
    /// Whether the last of them holds frames, so that no marker vouches for it.
    pub needs_marker: bool,
    /// Why what is wrong at `end` cannot be the work of a crash.
    pub damage: Option<String>,
}

impl<F: DiskFile> LogFile<F> {
    pub fn open(disk: &impl Disk<File = F>, path: &Path) -> Result<Self, String> {
        let source = Source::open(disk, path).map_err(about(path))?;
        let bytes = source.bytes(0, HEADER_LEN).map_err(about(path))?;
        Ok(Self { header: Header::decode(&bytes).map_err(about(path))?, source })
    }

    pub fn is_empty(&self) -> bool {
        self.source.len == HEADER_LEN as u64
    }

    /// Emits the payload of each block before the first bad one.
    pub fn scan(
        &self,
        follower: Option<&Self>,
        emit: &mut dyn FnMut(&[u8]),
        progress: Option<&Progress>,
    ) -> io::Result<Scan> {
        let mut scan =
            Scan { end: HEADER_LEN as u64, blocks: 0, needs_marker: false, damage: None };
        let mut reader = self.source.reader(scan.end, progress);
        let mut payload = Vec::new();
        while self.read_block(&mut reader, scan.end, &mut payload)? {
            scan.end += (BLOCK_HEADER_LEN + payload.len()) as u64;
            scan.needs_marker = !payload.is_empty();
            if !payload.is_empty() {
                scan.blocks += 1;
                emit(&payload);
            }
        }
        scan.damage = match self.find_witness(scan.end)? {
            Some(witness) => Some(format!(
                "the block is invalid, and the one at offset {witness} shows that it had been synced"
            )),
            None => follower.and_then(|follower| follower.contradicts(scan.end)),
        };
        Ok(scan)
    }

    /// Returns whether there is a valid block at `offset`, where `reader` stands.
    fn read_block(
        &self,
        reader: &mut impl Read,
        offset: u64,
        payload: &mut Vec<u8>,
    ) -> io::Result<bool> {
        let Some(room) = self.source.len.checked_sub(offset + BLOCK_HEADER_LEN as u64) else {
            return Ok(false);
        };
        let mut bytes = [0; BLOCK_HEADER_LEN];
        reader.read_exact(&mut bytes)?;
        let block = BlockHeader::decode(&bytes, &self.header, offset);
        let Some(block) = block.filter(|block| block.payload_len <= room) else {
            return Ok(false);
        };
        payload.resize(block.payload_len as usize, 0);
        reader.read_exact(payload)?;
        Ok(crc32c(payload) == block.payload_checksum)
    }

    /// Finds a block that was written when the one at `bad` was on disk. The bad block's length
    /// cannot be trusted, so every offset is tried.
    fn find_witness(&self, bad: u64) -> io::Result<Option<u64>> {
        for start in (bad..self.source.len).step_by(RUN_LEN) {
            let bytes = self.source.bytes(start, RUN_LEN + BLOCK_HEADER_LEN - 1)?;
            for (offset, candidate) in (start..).zip(bytes.array_windows()) {
                let block = BlockHeader::decode(candidate, &self.header, offset);
                if block.is_some_and(|block| block.synced > bad) {
                    return Ok(Some(offset));
                }
            }
        }
        Ok(None)
    }

    /// Whether this log takes over from a predecessor whose valid blocks stop at `end`.
    pub fn continues_at(&self, end: u64) -> bool {
        self.header.follows.is_some_and(|predecessor| predecessor.len == end)
    }

    fn contradicts(&self, end: u64) -> Option<String> {
        let len = self.header.follows?.len;
        // A rotation that failed late leaves an empty log, while its predecessor grows on.
        let abandoned = end > len && self.is_empty();
        (end != len && !abandoned).then(|| {
            let path = self.source.path.display();
            format!("the valid blocks end here, but {path} continues from offset {len}")
        })
    }

    /// Moves the bytes from `offset` on to a side file, whose path it returns.
    pub fn cut(&self, disk: &impl Disk<File = F>, offset: u64) -> io::Result<PathBuf> {
        let file = disk.open_writable(&self.source.path)?;
        let side_path = names::side_file(disk, &self.source.path, offset)?;
        let mut side = SnapshotFile::named(disk, &side_path)?;
        for start in (offset..self.source.len).step_by(RUN_LEN) {
            side.write_all(&self.source.bytes(start, RUN_LEN)?)?;
        }
        side.finish()?;
        file.truncate(offset)?;
        file.sync()?;
        Ok(side_path)
    }
}
