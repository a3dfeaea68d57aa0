//! Lengths and strings, from a slice or from a stream.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;

use super::error::{Fault, Result};
use super::format::{CHECKSUM, prefix};
use super::lzf;
use crate::types::value::Text;

/// The checksum is fastest over long runs.
const CHECKSUM_RUN: usize = 16 << 10;

pub(super) trait Source {
    fn bytes(&mut self, len: u64) -> Result<&[u8]>;

    #[inline(always)]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N as u64)?.try_into().map_err(|_| Fault::Truncated)
    }

    #[inline(always)]
    fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    /// A little-endian integer of 1 to 8 bytes.
    fn signed(&mut self, width: usize) -> Result<i64> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.bytes(width as u64)?);
        Ok(i64::from_le_bytes(bytes) >> (64 - 8 * width))
    }

    #[inline]
    fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline(always)]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3F, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Fault::Invalid("a length has an unknown encoding")),
        }
    }

    fn skip_lengths(&mut self, count: usize) -> Result {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    /// `spare` holds the string if it is not stored as it is.
    #[inline]
    fn string<'a>(&'a mut self, spare: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        spare.clear();
        match self.byte()? {
            first @ prefix::INTEGER_8..=prefix::INTEGER_32 => {
                let number = self.signed(1 << (first - prefix::INTEGER_8))?;
                spare.extend_from_slice(&Text::digits(number));
            }
            prefix::COMPRESSED => {
                let (stored, expanded) = (self.length()?, self.length()?);
                lzf::expand(self.bytes(stored)?, expanded, spare)?;
            }
            first => {
                let len = self.length_from(first)?;
                return self.bytes(len);
            }
        }
        Ok(spare)
    }

    /// Reads a string that is needed beyond the next read.
    #[inline]
    fn string_into(&mut self, kept: &mut Vec<u8>, spare: &mut Vec<u8>) -> Result {
        kept.clear();
        kept.extend_from_slice(self.string(spare)?);
        Ok(())
    }

    fn skip_strings(&mut self, count: usize, spare: &mut Vec<u8>) -> Result {
        (0..count).try_for_each(|_| self.string(spare).map(drop))
    }
}

/// Takes bytes that outlive the next read.
#[inline(always)]
pub(super) fn split_off<'a>(rest: &mut &'a [u8], len: u64) -> Result<&'a [u8]> {
    match usize::try_from(len).ok().and_then(|len| rest.split_off(..len)) {
        Some(bytes) => Ok(bytes),
        None => Err(Fault::Truncated),
    }
}

impl Source for &[u8] {
    #[inline(always)]
    fn bytes(&mut self, len: u64) -> Result<&[u8]> {
        split_off(self, len)
    }
}

/// A source that is a file, or a part of one.
pub(super) trait FileSource: Source {
    fn offset(&self) -> u64;

    /// What has been read from `offset` on, which is in the current record.
    fn since(&self, offset: u64) -> &[u8];
}

/// A part of a file, in memory.
#[derive(Default)]
pub(super) struct Excerpt<'a> {
    all: &'a [u8],
    rest: &'a [u8],
    start: u64,
}

impl<'a> Excerpt<'a> {
    pub(super) fn new(bytes: &'a [u8], offset: u64) -> Self {
        Self { all: bytes, rest: bytes, start: offset }
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.rest.is_empty()
    }
}

impl Source for Excerpt<'_> {
    #[inline(always)]
    fn bytes(&mut self, len: u64) -> Result<&[u8]> {
        split_off(&mut self.rest, len)
    }
}

impl FileSource for Excerpt<'_> {
    fn offset(&self) -> u64 {
        self.start + (self.all.len() - self.rest.len()) as u64
    }

    fn since(&self, offset: u64) -> &[u8] {
        &self.all[(offset - self.start) as usize..self.all.len() - self.rest.len()]
    }
}

/// Takes no more from its input than it is asked for, and keeps that until it is released.
pub(super) struct Stream<R> {
    input: R,
    kept: Vec<u8>,
    released: u64,
    digest: Digest,
}

impl<R: BufRead> Stream<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, kept: Vec::new(), released: 0, digest: Digest::new(CHECKSUM) }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if self.kept.len() >= CHECKSUM_RUN {
            self.release_all();
        }
    }

    fn release_all(&mut self) {
        self.digest.update(&self.kept);
        self.released = self.offset();
        self.kept.clear();
    }

    /// Shows `take` the input's next bytes, and passes over as many as it returns.
    pub(super) fn pass(&mut self, take: impl FnOnce(&[u8]) -> usize) -> Result<usize> {
        self.release_all();
        let ready = match self.input.fill_buf() {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(0),
            ready => ready?,
        };
        let len = take(ready);
        self.digest.update(&ready[..len]);
        self.input.consume(len);
        self.released += len as u64;
        Ok(len)
    }

    /// The checksum of all that has been read.
    pub(super) fn checksum(&self) -> u64 {
        let mut digest = self.digest;
        digest.update(&self.kept);
        digest.finalize()
    }
}

impl<R: BufRead> FileSource for Stream<R> {
    fn offset(&self) -> u64 {
        self.released + self.kept.len() as u64
    }

    fn since(&self, offset: u64) -> &[u8] {
        &self.kept[(offset - self.released) as usize..]
    }
}

impl<R: BufRead> Source for Stream<R> {
    #[inline(always)]
    fn bytes(&mut self, mut len: u64) -> Result<&[u8]> {
        let start = self.kept.len();
        while len > 0 {
            let ready = match self.input.fill_buf() {
                Ok([]) => return Err(Fault::Truncated),
                Ok(ready) => ready,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let taken = len.min(ready.len() as u64) as usize;
            self.kept.extend_from_slice(&ready[..taken]);
            self.input.consume(taken);
            len -= taken as u64;
        }
        Ok(&self.kept[start..])
    }
}
