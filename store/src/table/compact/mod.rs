//! Keys and values in 16 bytes each. Both are two little-endian words whose last byte is a tag.

mod block;
mod cell;
mod key;

pub(crate) use block::capacity;
pub(crate) use cell::{Cell, MAX_BLOB, MAX_DEADLINE, View};
pub(crate) use key::CompactKey;

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("compact strings need a little-endian 64-bit target");

const MAX_INLINE: usize = 15;

/// Up to 15 bytes, zero-padded, with their count as the tag. Overlapping loads avoid a `memcpy` call.
#[inline(always)]
fn pack_inline(bytes: &[u8]) -> [u64; 2] {
    let len = bytes.len();
    debug_assert!(len <= MAX_INLINE);
    let tag = (len as u64) << 56;
    if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let rest = (u64::from_le_bytes(*tail) >> 8) >> (8 * (15 - len));
        [u64::from_le_bytes(*head), rest | tag]
    } else if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let tail = u64::from(u32::from_le_bytes(*tail)) << (8 * (len - 4));
        [u64::from(u32::from_le_bytes(*head)) | tail, tag]
    } else {
        [bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)), tag]
    }
}
