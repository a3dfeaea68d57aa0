//! Heap blocks known only by a 48-bit address and the length of their contents.
//!
//! A block's capacity follows from that length, so it needs no header: a 256-byte value takes 256
//! bytes. The capacities are the allocators' size classes, which also makes appending amortised O(1).
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};

use crate::memory::slab;

pub(super) const ADDRESS_MASK: u64 = (1 << 48) - 1;

#[inline]
pub(crate) fn capacity(len: usize) -> usize {
    if len <= slab::MAX_BLOCK {
        slab::class(len).1
    } else {
        let step = 1 << ((len - 1).ilog2() - 2);
        (len + step - 1) & !(step - 1)
    }
}

#[inline]
fn layout(len: usize) -> Layout {
    Layout::array::<u8>(capacity(len)).expect("lengths are far below isize::MAX")
}

#[inline]
pub(super) fn address_of<T>(pointer: *mut T) -> u64 {
    let address = pointer.expose_provenance() as u64;
    // Linux hands out wider addresses only to a process that asks for them.
    assert!(address <= ADDRESS_MASK, "a heap address needs more than 48 bits");
    address
}

/// The pointer in the low 48 bits of `word`.
#[inline(always)]
pub(super) fn pointer<T>(word: u64) -> *mut T {
    std::ptr::with_exposed_provenance_mut((word & ADDRESS_MASK) as usize)
}

/// An uninitialised block for `len` bytes.
#[inline]
pub(super) fn allocate(len: usize) -> *mut u8 {
    if len <= slab::MAX_BLOCK {
        return slab::allocate(len);
    }
    // SAFETY: a capacity is never zero.
    let block = unsafe { alloc(layout(len)) };
    if block.is_null() {
        handle_alloc_error(layout(len));
    }
    block
}

/// The address of a new block that holds `bytes`.
#[inline]
pub(super) fn copy_of(bytes: &[u8]) -> u64 {
    let block = allocate(bytes.len());
    // SAFETY: the block is new and large enough.
    unsafe { block.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    address_of(block)
}

/// # Safety
/// `block` came from [`allocate`] for a length with the same capacity as `len`, and is not used again.
#[inline]
pub(super) unsafe fn free(block: *mut u8, len: usize) {
    // SAFETY: the caller's contract.
    unsafe {
        if len <= slab::MAX_BLOCK { slab::free(block, len) } else { dealloc(block, layout(len)) }
    }
}
