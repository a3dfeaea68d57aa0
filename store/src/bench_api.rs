//! The store's private parts, as far as the benchmarks need them.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, handle_alloc_error};
use std::cell::Cell;

use crate::base::hash::Key;
use crate::memory::{Allocator, slab};
use crate::table;
use crate::table::compact::CompactKey;

#[derive(Default)]
pub struct Table<V>(table::Table<V>);

impl<V> Table<V> {
    /// Adds the key or replaces its value, as a map does.
    #[inline]
    pub fn insert(&mut self, key: Key, value: V) {
        match self.0.find_cold(key) {
            Some(place) => *self.0.value_mut(place) = value,
            None => _ = self.0.insert(key, value),
        }
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&V> {
        self.0.find_cold(key).map(|place| &self.0.entry(place).value)
    }

    #[inline]
    pub fn remove(&mut self, key: Key) -> Option<V> {
        self.0.find_cold(key).map(|place| self.0.remove(place).value)
    }

    pub fn is_resizing(&self) -> bool {
        self.0.is_untidy()
    }

    /// The slots that a hit visits, for each entry of a table that is not resizing.
    pub fn probe_lengths(&self) -> impl Iterator<Item = usize> {
        self.0.probe_lengths()
    }
}

pub struct CompactString(CompactKey);

impl CompactString {
    #[inline]
    pub fn new(key: Key) -> Self {
        Self(CompactKey::new(key))
    }

    #[inline]
    pub fn matches(&self, bytes: &[u8]) -> bool {
        self.0.matches(bytes)
    }
}

/// A block from the slab, or else from mimalloc. Either is counted as the server counts it.
pub struct Block<const SLAB: bool> {
    start: *mut u8,
    layout: Layout,
}

impl<const SLAB: bool> Block<SLAB> {
    /// Writes the first byte, so that a cold block costs what it would cost its user.
    #[inline]
    pub fn new(len: usize) -> Self {
        assert!((1..=slab::MAX_BLOCK).contains(&len));
        let layout = Layout::array::<u8>(len).expect("the length is small");
        // SAFETY: the layout is not empty.
        let start = if SLAB { slab::allocate(len) } else { unsafe { Allocator.alloc(layout) } };
        if start.is_null() {
            handle_alloc_error(layout);
        }
        // SAFETY: the block is new, and has at least one byte.
        unsafe { start.write(1) };
        Self { start, layout }
    }
}

impl<const SLAB: bool> Drop for Block<SLAB> {
    #[inline]
    fn drop(&mut self) {
        let Self { start, layout } = *self;
        // SAFETY: `new` took the block from the same allocator for this layout, and nothing shares it.
        unsafe {
            if SLAB { slab::free(start, layout.size()) } else { Allocator.dealloc(start, layout) }
        }
    }
}

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

/// [`Allocator`], with a count for each thread. A shared count would slow the threads down.
pub struct CountingAllocator;

impl CountingAllocator {
    /// The calling thread's allocations and reallocations. The slab's blocks are not among them.
    pub fn allocations() -> u64 {
        ALLOCATIONS.get()
    }

    #[inline]
    fn count() {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
    }
}

// SAFETY: every call goes to `Allocator` unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        Self::count();
        // SAFETY: the caller's contract.
        unsafe { Allocator.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        Self::count();
        // SAFETY: the caller's contract.
        unsafe { Allocator.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { Allocator.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        Self::count();
        // SAFETY: the caller's contract.
        unsafe { Allocator.realloc(block, layout, size) }
    }
}
