//! mimalloc, with a count of the bytes in use that seldom writes a shared cache line.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

#[repr(align(128))]
struct Counter(AtomicIsize);

/// Counter 0 is shared by the threads that start after the others have been handed out.
static COUNTERS: [Counter; 1024] = [const { Counter(AtomicIsize::new(0)) }; 1024];
static COUNTERS_TAKEN: AtomicUsize = AtomicUsize::new(1);

/// The sum of the counters, but for what each thread has not yet reported.
static ROUGH_TOTAL: Counter = Counter(AtomicIsize::new(0));
pub const MAX_UNREPORTED: usize = 32 << 10;

thread_local! {
    /// How much of its own counter is in the rough total.
    static REPORTED: Cell<isize> = const { Cell::new(0) };
    static OWN_COUNTER: Cell<Option<&'static Counter>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn count(bytes: isize) {
    let Some(Counter(own)) = OWN_COUNTER.get() else { return count_without_counter(bytes) };
    let total = own.load(Relaxed) + bytes;
    own.store(total, Relaxed);
    if total.abs_diff(REPORTED.get()) > MAX_UNREPORTED {
        ROUGH_TOTAL.0.fetch_add(total - REPORTED.replace(total), Relaxed);
    }
}

/// Counts on the shared counter, and takes one of its own for the next time if any is left.
#[cold]
fn count_without_counter(bytes: isize) {
    OWN_COUNTER.set(COUNTERS.get(COUNTERS_TAKEN.fetch_add(1, Relaxed)));
    COUNTERS[0].0.fetch_add(bytes, Relaxed);
    ROUGH_TOTAL.0.fetch_add(bytes, Relaxed);
}

/// The bytes that the whole process holds through [`Allocator`], in the slab and in tables.
pub fn allocated_bytes() -> usize {
    let counters = COUNTERS.iter().take(COUNTERS_TAKEN.load(Relaxed));
    counters.fold(0isize, |sum, counter| sum.wrapping_add(counter.0.load(Relaxed))).max(0) as usize
}

/// [`allocated_bytes`] from one cache line, within 32 KB for each other thread.
pub(super) fn rough_bytes() -> usize {
    let own = OWN_COUNTER.get().map_or(0, |own| own.0.load(Relaxed));
    (ROUGH_TOTAL.0.load(Relaxed) + own - REPORTED.get()).max(0) as usize
}

/// What this thread has allocated, less what it has freed. Only its changes mean anything.
#[inline]
pub fn thread_bytes() -> isize {
    OWN_COUNTER.get().map_or(0, |own| own.0.load(Relaxed))
}

/// Runs `work`, and leaves what it allocates or frees out of all counts.
pub fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    // A thread gets its counter when it first counts.
    count(0);
    let before = thread_bytes();
    let result = work();
    count(before - thread_bytes());
    result
}

/// Returns this thread's unused pages to the system, with those that other threads emptied.
pub fn release_free_memory() {
    super::slab::release_empty_pages();
    release_general_memory();
}

/// The same for the general allocator alone.
pub fn release_general_memory() {
    // SAFETY: collecting has no precondition.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// The server's global allocator.
pub struct Allocator;

// SAFETY: every call goes to mimalloc unchanged.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's, whose blocks are all word-aligned.
        unsafe {
            if layout.align() <= align_of::<usize>() {
                libmimalloc_sys::mi_malloc(layout.size()).cast()
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }
}
