//! Memory that is on its way out, for which no key should be evicted and no write refused.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The bytes of the arrays that resizes are emptying.
pub(super) static DRAINING: AtomicUsize = AtomicUsize::new(0);
static UNFREED: AtomicUsize = AtomicUsize::new(0);

/// About [`super::allocated_bytes`], with each table that is being resized at its new size alone. Its new
/// array becomes resident only as fast as the old one is given back.
pub fn lasting_bytes() -> usize {
    super::allocator::rough_bytes().saturating_sub(DRAINING.load(Relaxed))
}

/// [`lasting_bytes`] without its error, at the cost of reading every thread's counter.
pub fn exact_lasting_bytes() -> usize {
    super::allocated_bytes().saturating_sub(DRAINING.load(Relaxed))
}

/// Whether any [`crate::Garbage`] has yet to be dropped.
pub fn has_garbage() -> bool {
    UNFREED.load(Acquire) > 0
}

/// Travels with a piece of garbage, and is dropped after it.
pub(crate) struct Unfreed(());

impl Unfreed {
    pub(crate) fn new() -> Self {
        UNFREED.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Unfreed {
    fn drop(&mut self) {
        UNFREED.fetch_sub(1, Release);
    }
}
