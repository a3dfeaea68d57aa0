//! A value and its deadline in 16 bytes.
//!
//! | Tag            | Bytes 0 to 8            | Bytes 9 to 14 |
//! |----------------|-------------------------|---------------|
//! | 0 to 15        | that many bytes ...     | ... continued |
//! | `TIMED` + 0..9 | that many bytes         | deadline      |
//! | `INTEGER`      | an `i64`                | deadline      |
//! | `BOXED`        | address of a `T` (6)    | deadline      |
//! | `BLOB` + kind  | address (6), length (3) | deadline      |
//!
//! A deadline of 0 means none. It shares the slot's cache line, and costs no memory unless it
//! pushes a string of 10 to 15 bytes to the heap.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;

use super::{MAX_INLINE, block, pack_inline};
use crate::memory::Extent;

const TIMED: u8 = 16;
const INTEGER: u8 = 32;
const BOXED: u8 = 33;
const BLOB: u8 = 64;
const MAX_TIMED_INLINE: usize = 9;

pub(crate) const MAX_BLOB: usize = (1 << 24) - 1;
pub(crate) const MAX_DEADLINE: u64 = (1 << 48) - 1;

#[repr(transparent)]
pub(crate) struct Cell<T>([u64; 2], PhantomData<Box<T>>);

pub(crate) enum View<'a, T> {
    /// Bytes, and the kind that their owner gave them. Kind 0 may be stored inline.
    Bytes(u8, &'a [u8]),
    Integer(i64),
    Boxed(&'a T),
}

impl<T> Cell<T> {
    #[inline(always)]
    fn from_parts(tag: u8, low: u64, ninth: u8, deadline: u64) -> Self {
        assert!(deadline <= MAX_DEADLINE);
        Self([low, u64::from(ninth) | deadline << 8 | u64::from(tag) << 56], PhantomData)
    }

    #[inline]
    pub(crate) fn integer(number: i64, deadline: u64) -> Self {
        Self::from_parts(INTEGER, number as u64, 0, deadline)
    }

    pub(crate) fn boxed(object: T, deadline: u64) -> Self {
        Self::from_parts(BOXED, block::address_of(Box::into_raw(Box::new(object))), 0, deadline)
    }

    #[inline]
    pub(crate) fn bytes(kind: u8, bytes: &[u8], deadline: u64) -> Self {
        let len = bytes.len();
        if kind == 0 && deadline == 0 && len <= MAX_INLINE {
            Self(pack_inline(bytes), PhantomData)
        } else if kind == 0 && len <= MAX_TIMED_INLINE {
            let [low, high] = pack_inline(bytes);
            Self::from_parts(TIMED + len as u8, low, high as u8, deadline)
        } else {
            Self::blob(kind, block::copy_of(bytes), len, deadline)
        }
    }

    #[inline(always)]
    fn blob(kind: u8, address: u64, len: usize, deadline: u64) -> Self {
        assert!(len <= MAX_BLOB && kind < BLOB);
        Self::from_parts(BLOB + kind, address | (len as u64) << 48, (len >> 16) as u8, deadline)
    }

    #[inline(always)]
    fn tag(&self) -> u8 {
        (self.0[1] >> 56) as u8
    }

    #[inline(always)]
    fn blob_len(&self) -> usize {
        (self.0[0] >> 48 | (self.0[1] & 0xFF) << 16) as usize
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_, T> {
        let tag = self.tag();
        // SAFETY: the tag says what the constructors stored, and `self` owns it.
        unsafe {
            if tag >= BLOB {
                let start = block::pointer::<u8>(self.0[0]);
                View::Bytes(tag - BLOB, std::slice::from_raw_parts(start, self.blob_len()))
            } else if tag < INTEGER {
                let start = self.0.as_ptr().cast::<u8>();
                View::Bytes(0, std::slice::from_raw_parts(start, usize::from(tag % TIMED)))
            } else if tag == INTEGER {
                View::Integer(self.0[0] as i64)
            } else {
                View::Boxed(&*block::pointer::<T>(self.0[0]))
            }
        }
    }

    /// The bytes of [`View::Bytes`]; empty for the other forms.
    #[inline]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        let (start, len) = match self.tag() {
            BLOB.. => (block::pointer(self.0[0]), self.blob_len()),
            tag @ ..INTEGER => (self.0.as_mut_ptr().cast::<u8>(), usize::from(tag % TIMED)),
            _ => return &mut [],
        };
        // SAFETY: as in `view`; inline bytes end before the deadline and the tag.
        unsafe { std::slice::from_raw_parts_mut(start, len) }
    }

    #[inline]
    pub(crate) fn boxed_mut(&mut self) -> Option<&mut T> {
        // SAFETY: the tag says that this is the address of a box that `self` owns.
        (self.tag() == BOXED).then(|| unsafe { &mut *block::pointer::<T>(self.0[0]) })
    }

    #[inline(always)]
    pub(crate) fn deadline(&self) -> u64 {
        if self.tag() < TIMED { 0 } else { self.0[1] >> 8 & MAX_DEADLINE }
    }

    #[inline]
    pub(crate) fn set_deadline(&mut self, deadline: u64) {
        assert!(deadline <= MAX_DEADLINE);
        if self.tag() >= TIMED {
            self.0[1] = self.0[1] & !(MAX_DEADLINE << 8) | deadline << 8;
        } else if deadline != 0 {
            *self = Self::bytes(0, self.bytes_mut(), deadline);
        }
    }

    /// Like assigning [`Cell::bytes`], but reuses the block if it has the right size.
    #[inline(always)]
    pub(crate) fn overwrite(&mut self, kind: u8, bytes: &[u8], deadline: u64) {
        let len = bytes.len();
        if self.tag() >= BLOB
            && len > MAX_TIMED_INLINE
            && (len == self.blob_len() || block::capacity(len) == block::capacity(self.blob_len()))
        {
            let address = self.0[0] & block::ADDRESS_MASK;
            self.relabel(Self::blob(kind, address, len, deadline));
            // SAFETY: the block has room for `len`, and `&mut self` keeps `bytes` out of it.
            unsafe { block::pointer::<u8>(address).copy_from_nonoverlapping(bytes.as_ptr(), len) }
        } else {
            *self = Self::bytes(kind, bytes, deadline);
        }
    }

    /// Replaces the description of the block without freeing it.
    #[inline(always)]
    fn relabel(&mut self, same_block: Self) {
        std::mem::forget(std::mem::replace(self, same_block));
    }

    /// Replaces `range` of the bytes with `gap` zeros, and returns those.
    ///
    /// # Panics
    /// If the cell holds no bytes, the range is outside them, or the result passes [`MAX_BLOB`].
    pub(crate) fn splice(&mut self, range: Range<usize>, gap: usize) -> &mut [u8] {
        let View::Bytes(kind, old) = self.view() else { panic!("only bytes can be spliced") };
        let (head, tail) = (&old[..range.start], &old[range.end..]);
        let gap_end = head.len() + gap;
        assert!(range.start <= range.end && gap <= MAX_BLOB);
        let len = gap_end + tail.len();
        let deadline = self.deadline();
        if self.tag() >= BLOB && block::capacity(len) == block::capacity(old.len()) {
            let (block, tail_len) = (block::pointer::<u8>(self.0[0]), tail.len());
            self.relabel(Self::blob(kind, block::address_of(block), len, deadline));
            // SAFETY: both the old and the new length fit the block.
            unsafe {
                block.add(gap_end).copy_from(block.add(range.end), tail_len);
                block.add(range.start).write_bytes(0, gap);
            }
        } else if kind == 0 && len <= MAX_INLINE {
            let mut joined = [0; MAX_INLINE];
            joined[..head.len()].copy_from_slice(head);
            joined[gap_end..len].copy_from_slice(tail);
            *self = Self::bytes(0, &joined[..len], deadline);
        } else {
            let block = block::allocate(len);
            // SAFETY: the new block holds `len` bytes, and the three writes cover them.
            unsafe {
                block.copy_from_nonoverlapping(head.as_ptr(), head.len());
                block.add(head.len()).write_bytes(0, gap);
                block.add(gap_end).copy_from_nonoverlapping(tail.as_ptr(), tail.len());
            }
            *self = Self::blob(kind, block::address_of(block), len, deadline);
        }
        &mut self.bytes_mut()[range.start..gap_end]
    }

    /// The cell's bytes, if they are on the heap.
    pub(crate) fn block(&self) -> Option<&[u8]> {
        match self.view() {
            View::Bytes(_, bytes) if self.tag() >= BLOB => Some(bytes),
            _ => None,
        }
    }

    /// Copies the cell's heap block, if it has one, to a new address, and returns the bytes.
    pub(crate) fn relocate(&mut self) -> &[u8] {
        if let Some(bytes) = self.block() {
            let (kind, copy) = (self.tag() - BLOB, block::copy_of(bytes));
            *self = Self::blob(kind, copy, bytes.len(), self.deadline());
        }
        self.bytes_mut()
    }

    /// The size of the block or box that it points to.
    pub(crate) fn heap_size(&self) -> usize {
        match self.tag() {
            BLOB.. => block::capacity(self.blob_len()),
            BOXED => size_of::<T>(),
            _ => 0,
        }
    }

    /// The memory that the cell points to, for prefetching.
    #[inline(always)]
    pub(crate) fn extent(&self) -> Extent {
        let start = (self.0[0] & block::ADDRESS_MASK) as usize;
        match self.tag() {
            BLOB.. => Extent::new(start, self.blob_len()),
            BOXED => Extent::new(start, size_of::<T>()),
            _ => Extent::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        self.extent().prefetch();
    }
}

impl<T> Drop for Cell<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the tag says which allocation `self` owns, if any.
        unsafe {
            if self.tag() >= BLOB {
                block::free(block::pointer(self.0[0]), self.blob_len());
            } else if self.tag() == BOXED {
                drop(Box::from_raw(block::pointer::<T>(self.0[0])));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn edits_match_a_vec_and_keep_the_deadline() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut cell, mut model, mut deadline) = (Cell::<()>::bytes(0, b"", 0), Vec::new(), 0);
        for _ in 0..50_000 {
            let longest = *random.choice(&[4, 18, 300]).unwrap();
            let fresh: Vec<u8> = (0..random.usize(..longest)).map(|_| random.u8(..)).collect();
            match random.u8(..4) {
                0 => {
                    deadline = *random.choice(&[0, 1, MAX_DEADLINE]).unwrap();
                    cell.set_deadline(deadline);
                }
                1 => {
                    cell.overwrite(0, &fresh, deadline);
                    model = fresh;
                }
                _ => {
                    let start = random.usize(..=model.len());
                    let range = start..random.usize(start..=model.len());
                    let gap = cell.splice(range.clone(), fresh.len());
                    assert!(gap.iter().all(|&byte| byte == 0));
                    gap.copy_from_slice(&fresh);
                    model.splice(range, fresh);
                }
            }
            assert!(matches!(cell.view(), View::Bytes(0, bytes) if bytes == model));
            assert_eq!(cell.deadline(), deadline);
        }
    }

    #[test]
    fn a_boxed_object_is_dropped_once() {
        let object = Rc::new(());
        let mut cell = Cell::boxed(object.clone(), 7);
        assert_eq!((Rc::strong_count(&object), cell.deadline()), (2, 7));
        cell.overwrite(0, b"text", 0);
        assert_eq!(Rc::strong_count(&object), 1);
    }
}
