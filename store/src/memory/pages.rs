//! Memory for a table's arrays. Large ones sit on huge pages and can be given back piecemeal.
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::Relaxed;

use super::allocator::count;
use super::leaving::DRAINING;
use super::prefault::Runway;

pub(super) const HUGE_PAGE: usize = 2 << 20;
const ALIGN: usize = 32;
/// A multiple of every base page size.
const ANY_PAGE: usize = 64 << 10;
/// Writing zeros over more than this could fault in too many pages for one turn.
const CLEARED_AT_ONCE: usize = 256 << 10;

pub(crate) struct Pages {
    start: NonNull<u8>,
    size: usize,
    /// How many huge pages at the start have gone back to the system.
    released: u32,
    retired: bool,
}

// SAFETY: `Pages` owns its memory alone.
unsafe impl Send for Pages {}

impl Pages {
    pub(crate) fn zeroed(size: usize) -> Self {
        let pages = Self::uninitialised(size);
        if size < HUGE_PAGE {
            // SAFETY: the block has that size, and comes from the allocator's anonymous memory.
            unsafe { clear(pages.start(), size) };
        }
        pages
    }

    pub(crate) fn uninitialised(size: usize) -> Self {
        let layout = layout(size);
        let start = match size {
            0 => std::ptr::without_provenance_mut(ALIGN),
            // SAFETY: the size is not zero.
            1..HUGE_PAGE => unsafe { alloc(layout) },
            _ => {
                count(size as isize);
                map_aligned(size, true)
            }
        };
        let start = NonNull::new(start).unwrap_or_else(|| handle_alloc_error(layout));
        Self { start, size, released: 0, retired: false }
    }

    #[inline(always)]
    pub(crate) fn start<T>(&self) -> *mut T {
        const { assert!(align_of::<T>() <= ALIGN) };
        self.start.as_ptr().cast()
    }

    /// For having its pages faulted in by another thread. A small block needs none of that.
    pub(crate) fn runway(&self) -> Runway {
        let start = self.start.addr().get();
        if self.size < HUGE_PAGE {
            Runway::default()
        } else {
            Runway::new(start..start + self.size)
        }
    }

    fn unreleased(&self) -> usize {
        self.size - self.released as usize * HUGE_PAGE
    }

    /// Takes it out of [`super::lasting_bytes`].
    pub(crate) fn retire(&mut self) {
        if !std::mem::replace(&mut self.retired, true) {
            DRAINING.fetch_add(self.unreleased(), Relaxed);
        }
    }

    fn note_gone(&self, bytes: usize) {
        if self.retired {
            DRAINING.fetch_sub(bytes, Relaxed);
        }
    }

    /// Gives back the whole huge pages among the first `size` bytes, which may then read as zeros.
    pub(crate) fn release_prefix(&mut self, size: usize) {
        let end = size.min(self.size) / HUGE_PAGE * HUGE_PAGE;
        let released = self.released as usize * HUGE_PAGE;
        if end > released {
            let length = end - released;
            // SAFETY: a block this large is our own mapping, and the range lies inside it.
            unsafe {
                let from = self.start.add(released).as_ptr();
                libc::madvise(from.cast(), length, libc::MADV_DONTNEED);
            }
            count(-(length as isize));
            self.note_gone(length);
            self.released = (end / HUGE_PAGE) as u32;
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        match self.size {
            0 => {}
            // SAFETY: allocated in `uninitialised` with this layout.
            1..HUGE_PAGE => unsafe { dealloc(self.start.as_ptr(), layout(self.size)) },
            _ => {
                // SAFETY: mapped in `map_aligned` with this size.
                unsafe { libc::munmap(self.start.as_ptr().cast(), mapped_size(self.size)) };
                count(-(self.unreleased() as isize));
            }
        }
        self.note_gone(self.unreleased());
    }
}

/// Zeroes a block. The whole pages of a long one are given back instead, and come back as zeros
/// one by one as they are touched.
///
/// # Safety
/// The caller owns the block, which lies in a private anonymous mapping.
unsafe fn clear(start: *mut u8, size: usize) {
    let head = start.addr().next_multiple_of(ANY_PAGE) - start.addr();
    let whole = size.saturating_sub(head) / ANY_PAGE * ANY_PAGE;
    // SAFETY: all these ranges lie inside the block.
    unsafe {
        if size > CLEARED_AT_ONCE
            && libc::madvise(start.add(head).cast(), whole, libc::MADV_DONTNEED) == 0
        {
            start.write_bytes(0, head);
            start.add(head + whole).write_bytes(0, size - head - whole);
        } else {
            start.write_bytes(0, size);
        }
    }
}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGN).expect("a table fits in the address space")
}

/// Whole base pages, so that the end of a mapping is not a half-used huge page.
fn mapped_size(size: usize) -> usize {
    size.next_multiple_of(ANY_PAGE)
}

/// Maps `size` bytes starting on a huge page boundary, or returns null.
pub(super) fn map_aligned(size: usize, on_huge_pages: bool) -> *mut u8 {
    let length = mapped_size(size);
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a fresh anonymous mapping, of which only the two unaligned ends are unmapped.
    unsafe {
        let mapping = libc::mmap(null_mut(), length + HUGE_PAGE, access, flags, -1, 0);
        if mapping == libc::MAP_FAILED {
            return null_mut();
        }
        let head = mapping.addr().next_multiple_of(HUGE_PAGE) - mapping.addr();
        let start = mapping.add(head);
        if head > 0 {
            libc::munmap(mapping, head);
        }
        libc::munmap(start.add(length), HUGE_PAGE - head);
        let advice = if on_huge_pages { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        libc::madvise(start, length, advice);
        start.cast()
    }
}

#[test]
fn memory_that_is_used_again_is_zeroed_at_any_size() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let size = random.usize(..HUGE_PAGE * 5 / 4) >> random.u32(..6);
        let pages = Pages::zeroed(size);
        // SAFETY: that many bytes have been zeroed, and nothing else refers to them.
        let bytes = unsafe { std::slice::from_raw_parts_mut(pages.start::<u8>(), size) };
        assert!(*bytes == *vec![0; size], "{size}");
        bytes.fill(0xFF);
    }
}
