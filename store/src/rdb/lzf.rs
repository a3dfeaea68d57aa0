//! LZF compression. Its output is a series of literal runs and of references to earlier output.

use super::error::{Result, require};
use super::source::Source;

const DAMAGED: &str = "a compressed string is damaged";

/// Fills the empty `out`, which must come to `claimed` bytes. It grows only as they are produced.
pub(super) fn expand(mut input: &[u8], claimed: u64, out: &mut Vec<u8>) -> Result {
    require(claimed <= u32::MAX.into(), "a compressed string takes 4 GB or more")?;
    while let Some(&control) = input.split_off_first() {
        if control < 32 {
            out.extend_from_slice(input.bytes(u64::from(control) + 1)?);
        } else {
            let extra = if control >> 5 == 7 { input.byte()? } else { 0 };
            let len = usize::from(control >> 5) + usize::from(extra) + 2;
            let distance = usize::from(u16::from_be_bytes([control & 31, input.byte()?])) + 1;
            require(distance <= out.len(), DAMAGED)?;
            // A reference that overlaps its own output repeats it, so each copy can be longer.
            let (start, end) = (out.len() - distance, out.len() + len);
            while out.len() < end {
                out.extend_from_within(start..out.len().min(start + end - out.len()));
            }
        }
        require(out.len() as u64 <= claimed, DAMAGED)?;
    }
    require(out.len() as u64 == claimed, DAMAGED)
}

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 264;
const HASH_BITS: u32 = 12;
/// Compressing a longer string would hold a shard up.
pub(super) const MAX_COMPRESSED: usize = 1 << 20;
/// Shorter strings gain nothing.
const WORTH_TRYING: std::ops::RangeInclusive<usize> = 21..=MAX_COMPRESSED;
/// After this many strings in a row have not shrunk, only one in this many is tried.
const PATIENCE: u32 = 16;

pub(crate) struct Compressor {
    /// Where each hash was last seen. A place in an earlier string is merely a bad guess.
    seen: Box<[u32; 1 << HASH_BITS]>,
    out: Vec<u8>,
    failures: u32,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { seen: Box::new([0; _]), out: Vec::new(), failures: 0 }
    }
}

impl Compressor {
    /// The compressed form, if that is worth storing.
    #[inline]
    pub(super) fn shrink(&mut self, input: &[u8]) -> Option<&[u8]> {
        if !WORTH_TRYING.contains(&input.len()) {
            return None;
        }
        let is_tried = self.failures < PATIENCE || self.failures.is_multiple_of(PATIENCE);
        let has_shrunk =
            is_tried && self.compress(input).len() + 4 + input.len() / 16 < input.len();
        self.failures = if has_shrunk { 0 } else { self.failures.wrapping_add(1) };
        has_shrunk.then_some(&self.out)
    }

    fn compress(&mut self, input: &[u8]) -> &[u8] {
        self.out.clear();
        let (mut written, mut at) = (0, 0);
        while let Some(&word) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let hash = u32::from_le_bytes(word).wrapping_mul(0x9E37_79B1) >> (32 - HASH_BITS);
            let earlier = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            let distance = at.wrapping_sub(earlier);
            if !(1..=MAX_DISTANCE).contains(&distance) || !input[earlier..].starts_with(&word) {
                // The longer nothing has matched, the larger the steps.
                at += 1 + (at - written) / 32;
                continue;
            }
            let len = common_prefix(&input[earlier..], &input[at..input.len().min(at + MAX_MATCH)]);
            self.literals(&input[written..at]);
            let [high, low] = (distance as u16 - 1).to_be_bytes();
            match len - 2 {
                short @ ..7 => self.out.extend([(short as u8) << 5 | high, low]),
                long => self.out.extend([7 << 5 | high, (long - 7) as u8, low]),
            }
            at += len;
            written = at;
        }
        self.literals(&input[written..]);
        &self.out
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(MAX_LITERALS) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }
}

#[inline]
fn common_prefix(one: &[u8], other: &[u8]) -> usize {
    let words = one.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(one, other)| one == other).count();
    whole + one[whole..].iter().zip(&other[whole..]).take_while(|(one, other)| one == other).count()
}

#[test]
fn what_is_compressed_expands_to_the_same() {
    let (mut random, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::default());
    for _ in 0..1000 {
        let (len, letters) = (random.choice([30, 300, 20_000]).unwrap(), random.u8(1..));
        let mut input = vec![0];
        while input.len() < len {
            let from = random.usize(..input.len());
            input.extend_from_within(from..input.len().min(from + random.usize(..400)));
            input.extend((0..random.u8(..40)).map(|_| random.u8(..letters)));
        }
        let mut out = Vec::new();
        expand(compressor.compress(&input), input.len() as u64, &mut out).unwrap();
        assert_eq!(out, input);
    }
    assert!(compressor.shrink(&[b'x'; 256]).unwrap().len() < 10);
    assert_eq!(compressor.shrink(&Vec::from_iter(0..=255)), None);
}
