//! Finding where records end, which takes a small part of the time that reading them does.

use super::decode::Encoding;
use super::error::{Fault, Result};
use super::format::{opcode, prefix, types};
use super::module::ModuleReader;
use super::source::{Source, split_off};
use super::version::Version;
use super::{bloom, json};

/// What a key's frame takes beyond its record, at most.
const FRAME_OVERHEAD: usize = 32;
/// A damaged record can claim any length, but no byte of LZF stands for more than this many.
const MAX_EXPANSION: u64 = 88;

/// Passes over whole keys at the start of `bytes` until their frames would take `room` bytes. It
/// stops before any other record, and before one that is cut short or whose end only reading can
/// find. Returns their length, and about how much longer their frames are.
pub(super) fn keys(bytes: &[u8], room: usize, version: Version) -> (usize, usize) {
    let (mut skim, mut passed) = (Skim { rest: bytes, growth: 0 }, (0, 0));
    while passed.0 + passed.1 < room && skim.key(version).is_ok_and(|is_passed| is_passed) {
        skim.growth += FRAME_OVERHEAD;
        passed = (bytes.len() - skim.rest.len(), skim.growth);
    }
    passed
}

/// A source whose strings are all empty.
struct Skim<'a> {
    rest: &'a [u8],
    growth: usize,
}

impl Skim<'_> {
    /// Passes over a key, with its deadline and hints. Returns whether it could.
    #[inline]
    fn key(&mut self, version: Version) -> Result<bool> {
        let spare = &mut Vec::new();
        loop {
            match self.byte()? {
                types::STRING => return self.skip_strings(2, spare).map(|()| true),
                opcode::DEADLINE_MILLIS => _ = self.bytes(8)?,
                opcode::IDLE => self.skip_lengths(1)?,
                opcode::FREQUENCY => _ = self.byte()?,
                types::MODULE => {
                    self.skip_strings(1, spare)?;
                    let name = ModuleReader::open(self, spare)?.skip()?;
                    return Ok(name == json::NAME || name == bloom::NAME);
                }
                other => {
                    let encoding = Encoding::of(other, version).ok_or(Fault::UnknownType(other))?;
                    self.skip_strings(1, spare)?;
                    return encoding.skip(self, spare).map(|()| true);
                }
            }
        }
    }
}

impl Source for Skim<'_> {
    #[inline(always)]
    fn bytes(&mut self, len: u64) -> Result<&[u8]> {
        split_off(&mut self.rest, len)
    }

    #[inline(always)]
    fn string<'a>(&'a mut self, _: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        match self.byte()? {
            first @ prefix::INTEGER_8..=prefix::INTEGER_32 => {
                self.bytes(1 << (first - prefix::INTEGER_8))?;
            }
            prefix::COMPRESSED => {
                let (stored, expanded) = (self.length()?, self.length()?);
                self.bytes(stored)?;
                self.growth += expanded.min(stored * MAX_EXPANSION) as usize;
            }
            first => {
                let len = self.length_from(first)?;
                self.bytes(len)?;
            }
        }
        Ok(&[])
    }
}
