//! Memory that is on its way out, for which no key should be evicted and no write refused.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The bytes of the arrays that resizes are emptying, and of all that is [`Leaving`].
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
    pieces_of_garbage() > 0
}

pub fn pieces_of_garbage() -> usize {
    UNFREED.load(Acquire)
}

/// Leaves some allocated bytes out of [`lasting_bytes`] until it is dropped.
#[derive(Default)]
pub(crate) struct Leaving(usize);

impl Leaving {
    pub(crate) fn add(&mut self, bytes: usize) {
        self.0 += bytes;
        DRAINING.fetch_add(bytes, Relaxed);
    }

    /// Lets up to `most` bytes count again, and returns how many.
    pub(crate) fn take(&mut self, most: usize) -> usize {
        let bytes = self.0.min(most);
        self.0 -= bytes;
        DRAINING.fetch_sub(bytes, Relaxed);
        bytes
    }
}

impl Drop for Leaving {
    fn drop(&mut self) {
        self.take(usize::MAX);
    }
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
