//! An immutable byte string in 16 bytes.
//!
//! | Tag      | Bytes 0 to 14                                              |
//! |----------|------------------------------------------------------------|
//! | 0 to 15  | that many bytes                                            |
//! | `HEAP`   | address (6), length (4), the slot bits of the hash (5)     |
//! | `SHARED` | the same; the block ends in a byte that counts its owners  |
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::{MAX_INLINE, block, pack_inline};
use crate::base::hash::{Key, KeyHash};
use crate::memory::prefetch;

const HEAP: u64 = 0xFF;
const SHARED: u64 = 0xFE;

#[repr(transparent)]
pub(crate) struct CompactKey([u64; 2]);

impl CompactKey {
    #[inline]
    pub(crate) fn new(key: Key) -> Self {
        if key.bytes.len() <= MAX_INLINE {
            return Self(pack_inline(key.bytes));
        }
        Self::on_heap(HEAP, block::copy_of(key.bytes), key)
    }

    /// Like [`CompactKey::new`], but [`CompactKey::share`] will not copy its bytes.
    #[inline]
    pub(crate) fn shareable(key: Key) -> Self {
        let len = key.bytes.len();
        if len <= MAX_INLINE {
            return Self::new(key);
        }
        let block = block::allocate(len + 1);
        // SAFETY: the block is new, and has room for the bytes and the count.
        unsafe {
            block.copy_from_nonoverlapping(key.bytes.as_ptr(), len);
            block.add(len).write(1);
        }
        Self::on_heap(SHARED, block::address_of(block), key)
    }

    #[inline(always)]
    fn on_heap(tag: u64, address: u64, key: Key) -> Self {
        let len = u64::from(u32::try_from(key.bytes.len()).expect("arguments are under 4 GB"));
        Self([address | len << 48, len >> 16 | key.hash.slot_bits() << 16 | tag << 56])
    }

    /// An equal key. It has the same block if that is shareable and can count another owner.
    #[inline]
    pub(crate) fn share(&self) -> Self {
        let join = |owners: &AtomicU8| owners.try_update(Relaxed, Relaxed, |n| n.checked_add(1));
        if self.is_inline() || self.owners().is_some_and(|owners| join(owners).is_ok()) {
            Self(self.0)
        } else {
            Self::shareable(Key::new(self.bytes()))
        }
    }

    #[inline(always)]
    fn owners(&self) -> Option<&AtomicU8> {
        // SAFETY: `shareable` put the count after the bytes, and only this reaches it.
        (self.0[1] >> 56 == SHARED).then(|| unsafe {
            AtomicU8::from_ptr(block::pointer::<u8>(self.0[0]).add(self.heap_len()))
        })
    }

    #[inline(always)]
    fn block_len(&self) -> usize {
        self.heap_len() + usize::from(self.owners().is_some())
    }

    #[inline(always)]
    fn is_inline(&self) -> bool {
        self.0[1] >> 56 < SHARED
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

    /// The bits of the key's hash that choose its slot. This never follows the pointer, so a resize
    /// reads the table alone.
    #[inline]
    pub(crate) fn slot_bits(&self) -> u64 {
        if self.is_inline() { KeyHash::of(self.bytes()).slot_bits() } else { self.0[1] << 8 >> 24 }
    }

    /// The size of the block that it points to.
    pub(crate) fn heap_size(&self) -> usize {
        if self.is_inline() { 0 } else { block::capacity(self.block_len()) }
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
        if self.is_inline() {
            return;
        }
        let len = self.block_len();
        if self.owners().is_none_or(|owners| owners.fetch_sub(1, AcqRel) == 1) {
            // SAFETY: the block was allocated for this length, and `self` is its last owner.
            unsafe { block::free(block::pointer(self.0[0]), len) }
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

    #[test]
    fn a_block_is_shared_while_its_owners_can_be_counted() {
        let key = Key::new(&[7; 32]);
        let original = CompactKey::shareable(key);
        let (block, shares) = (original.bytes().as_ptr(), [(); 300].map(|()| original.share()));
        drop(original);
        assert_eq!(shares.iter().filter(|share| share.bytes().as_ptr() == block).count(), 254);
        for share in shares {
            assert_eq!((share.bytes(), share.slot_bits()), (key.bytes, key.hash.slot_bits()));
        }
    }
}
