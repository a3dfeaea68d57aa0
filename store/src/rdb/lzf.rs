//! LZF decompression. The input is a series of literal runs and of references to earlier output.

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
