//! Asking the processor to load memory ahead of its use. No address needs to be valid.

const LINE: usize = 64;
/// The processor follows on from there by itself.
const PREFETCHED_BYTES: usize = 512;
/// Enough to hide a wait for memory.
const AHEAD: usize = 1024;

/// Where some bytes lay when it was made.
#[derive(Clone, Copy, Default)]
pub(crate) struct Extent {
    start: usize,
    len: usize,
}

impl Extent {
    #[inline(always)]
    pub(crate) fn new(start: usize, len: usize) -> Self {
        Self { start, len: len.min(PREFETCHED_BYTES) }
    }

    #[inline(always)]
    pub(crate) fn prefetch(self) {
        lines(self.start, self.len).for_each(prefetch);
    }
}

/// The cache lines that hold some of these bytes.
#[inline(always)]
pub(super) fn lines(start: usize, len: usize) -> impl Iterator<Item = *const u8> {
    let (mut next, end) = (start & !(LINE - 1), if len == 0 { 0 } else { start + len });
    std::iter::from_fn(move || {
        let line = (next < end).then_some(next as *const u8);
        next += LINE;
        line
    })
}

/// Loads all of `items` into the second-level cache.
#[inline(always)]
pub fn prefetch_all<T>(items: &[T]) {
    lines(items.as_ptr().addr(), size_of_val(items)).for_each(prefetch);
}

/// Loads the line that a vector will soon have grown to.
#[inline(always)]
pub fn prefetch_end<T>(items: &[T]) {
    prefetch_near(items.as_ptr_range().end.cast::<u8>().wrapping_add(AHEAD));
}

/// Loads what follows `bytes` at some distance, for a walk through a buffer in steps of that length.
#[inline(always)]
pub fn prefetch_beyond(bytes: &[u8]) {
    let start = bytes.as_ptr().addr() + 2 * AHEAD;
    lines(start, bytes.len().min(PREFETCHED_BYTES)).for_each(prefetch_near);
}

/// Loads a line into the second-level cache, which can wait for several times as many as the first.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    prefetch_with::<2>(address.cast());
}

/// Loads a line that is probably in the second level into the first.
#[inline(always)]
pub fn prefetch_near(address: *const u8) {
    prefetch_with::<3>(address);
}

#[inline(always)]
#[allow(unsafe_code)]
fn prefetch_with<const HINT: i32>(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<HINT>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
