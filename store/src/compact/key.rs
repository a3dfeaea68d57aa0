//! An immutable byte string in 16 bytes.
//!
//! | Tag     | Bytes 0 to 14                                          |
//! |---------|--------------------------------------------------------|
//! | 0 to 15 | that many bytes                                        |
//! | `HEAP`  | address (6), length (4), the slot bits of the hash (5) |
#![allow(unsafe_code)]

use super::{MAX_INLINE, block, pack_inline};
use crate::hash::{Key, KeyHash};
use crate::memory::prefetch;

const HEAP: u64 = 0xFF;

#[repr(transparent)]
pub(crate) struct CompactKey([u64; 2]);

impl CompactKey {
    #[inline]
    pub(crate) fn new(key: Key) -> Self {
        if key.bytes.len() <= MAX_INLINE {
            return Self(pack_inline(key.bytes));
        }
        let len = u64::from(u32::try_from(key.bytes.len()).expect("arguments are under 4 GB"));
        let rest = len >> 16 | key.hash.slot_bits() << 16 | HEAP << 56;
        Self([block::copy_of(key.bytes) | len << 48, rest])
    }

    #[inline(always)]
    fn is_inline(&self) -> bool {
        self.0[1] >> 56 != HEAP
    }

    #[inline(always)]
    fn heap_len(&self) -> usize {
        (self.0[0] >> 48 | (self.0[1] & 0xFFFF) << 16) as usize
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        let (start, len) = if self.is_inline() {
            (self.0.as_ptr().cast::<u8>(), (self.0[1] >> 56) as usize)
        } else {
            (block::pointer::<u8>(self.0[0]).cast_const(), self.heap_len())
        };
        // SAFETY: `new` put that many bytes there, and they live as long as `self`.
        unsafe { std::slice::from_raw_parts(start, len) }
    }

    #[inline(always)]
    pub(crate) fn matches(&self, bytes: &[u8]) -> bool {
        if bytes.len() <= MAX_INLINE { self.0 == pack_inline(bytes) } else { self.bytes() == bytes }
    }

    /// Never follows the pointer, so a resize reads the table alone.
    #[inline]
    pub(crate) fn slot_bits(&self) -> u64 {
        if self.is_inline() { KeyHash::of(self.bytes()).slot_bits() } else { self.0[1] << 8 >> 24 }
    }

    /// The size of the block that it points to.
    pub(crate) fn heap_size(&self) -> usize {
        if self.is_inline() { 0 } else { block::capacity(self.heap_len()) }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        if !self.is_inline() {
            let start = block::pointer::<u8>(self.0[0]);
            prefetch(start);
            prefetch(start.wrapping_add(self.heap_len() - 1));
        }
    }
}

impl Drop for CompactKey {
    #[inline]
    fn drop(&mut self) {
        if !self.is_inline() {
            // SAFETY: the block was allocated in `new` for this length, and `self` owns it.
            unsafe { block::free(block::pointer(self.0[0]), self.heap_len()) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_keeps_its_bytes_and_hash() {
        for len in (0..40).chain([65_535, 65_536, 70_000]) {
            let bytes: Vec<u8> = (0..len).map(|i| 255 - (i % 251) as u8).collect();
            let key = Key::new(&bytes);
            let compact = CompactKey::new(key);
            assert_eq!(compact.bytes(), bytes);
            assert_eq!(compact.slot_bits(), key.hash.slot_bits());
            assert!(compact.matches(&bytes));
            assert!(!compact.matches(&[&bytes[..], &[0]].concat()));
        }
    }
}
