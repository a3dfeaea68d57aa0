//! The allocator for keys, strings and packed collections of up to [`MAX_BLOCK`] bytes.
//!
//! A thread has one heap of 64 KB pages at a time, and a page holds blocks of one size. The pages lie side by
//! side, so huge pages waste nothing here, as they do under a general allocator that scatters its
//! buffers. Any thread may free a block.
#![allow(unsafe_code)]

mod heap;
mod page;
mod segments;
mod sync;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::sync::mpsc::SyncSender;
use std::sync::{Mutex, PoisonError};

use heap::Heap;
use page::Page;

use super::allocator::count;
use super::prefault::{Prefault, own_pager, swap_pager};

pub(crate) const MAX_BLOCK: usize = 4096;
const CLASSES: usize = class(MAX_BLOCK).0 + 1;

/// The heaps of threads that have ended. Their blocks may still be in use.
static ORPHANS: Mutex<Vec<&'static Heap>> = Mutex::new(Vec::new());

thread_local! {
    static HEAP: Cell<Option<&'static Heap>> = const { Cell::new(None) };
    static TENANCY: Tenancy = const { Tenancy };
}

struct Tenancy;

impl Drop for Tenancy {
    fn drop(&mut self) {
        ORPHANS.lock().unwrap_or_else(PoisonError::into_inner).extend(HEAP.take());
    }
}

/// A heap that belongs to some data and not to a thread. Whoever works on that data swaps it in, so
/// that blocks are freed to the heap that will hand them out again.
pub struct MovableHeap {
    heap: Option<&'static Heap>,
    /// That of the thread which made it, so that the data's pages come from one NUMA node.
    pager: Option<SyncSender<Prefault>>,
}

impl Default for MovableHeap {
    fn default() -> Self {
        Self { heap: None, pager: own_pager() }
    }
}

impl MovableHeap {
    /// Exchanges it for the calling thread's heap. A second call undoes that.
    #[inline]
    pub fn swap_with_thread(&mut self) {
        self.heap = HEAP.replace(self.heap);
        swap_pager(&mut self.pager);
    }
}

impl Drop for MovableHeap {
    fn drop(&mut self) {
        ORPHANS.lock().unwrap_or_else(PoisonError::into_inner).extend(self.heap.take());
    }
}

#[cold]
fn adopt_heap() -> &'static Heap {
    // This fails only while the thread ends, and then the heap is never used again.
    let _ = TENANCY.try_with(|_| ());
    let orphan = ORPHANS.lock().unwrap_or_else(PoisonError::into_inner).pop();
    let heap = orphan.unwrap_or_else(|| Box::leak(Box::default()));
    HEAP.set(Some(heap));
    heap
}

/// The number and block size of the class for `len` bytes. Each doubling has eight.
#[inline(always)]
pub(crate) const fn class(len: usize) -> (usize, usize) {
    let last = len.saturating_sub(1);
    let shift = (last | 64).ilog2() as usize - 3;
    ((shift - 3) * 8 + (last >> shift), ((last >> shift) + 1) << shift)
}

/// An uninitialised, word-aligned block of the class for `len`, which is at most [`MAX_BLOCK`].
#[inline]
pub(crate) fn allocate(len: usize) -> *mut u8 {
    let (class, size) = class(len);
    count(size as isize);
    // SAFETY: the heap is this thread's.
    unsafe { HEAP.get().unwrap_or_else(adopt_heap).allocate(class, size) }
}

/// # Safety
/// `block` came from [`allocate`] for a length of the same class as `len`, and is not used again.
#[inline]
pub(crate) unsafe fn free(block: *mut u8, len: usize) {
    count(-(class(len).1 as isize));
    // SAFETY: the caller's contract. A page keeps its heap while any of its blocks is in use.
    unsafe {
        let page = Page::of(block);
        match (page.heap(), HEAP.get()) {
            (owner, Some(own)) if std::ptr::eq(owner, own) => own.free(page, block),
            (owner, _) => owner.free_from_afar(page, block),
        }
    }
}

/// Call about once a second. The pages that have stayed empty since the last call become due.
pub fn age_empty_pages() {
    // SAFETY: the heap is this thread's.
    HEAP.get().inspect(|heap| unsafe { heap.age() });
}

/// Does a short step of taking back what other threads have freed, and of returning due pages to
/// the system. Returns whether more remains.
pub fn release_due_pages() -> bool {
    // SAFETY: the heap is this thread's.
    HEAP.get().is_some_and(|heap| unsafe { heap.release_step() })
}

pub(super) fn release_empty_pages() {
    while release_due_pages() {}
    age_empty_pages();
    age_empty_pages();
    while release_due_pages() {}
}
