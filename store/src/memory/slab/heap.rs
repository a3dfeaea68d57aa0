//! One thread's pages, by class.

use std::cell::UnsafeCell;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::CLASSES;
use super::page::Page;
use super::segments::Segments;
use super::sync::AtomicPtr;

/// How many pages one step takes freed blocks back from. Each costs a cache miss or two.
const COLLECTED_PER_STEP: usize = 256;

/// One thread's pages. Only that thread may call the unsafe methods, except for
/// [`Heap::free_from_afar`].
#[derive(Default)]
pub(super) struct Heap {
    notified: Notified,
    own: UnsafeCell<Own>,
}

// SAFETY: other threads reach only `notified`, and a heap changes hands only by being moved.
unsafe impl Sync for Heap {}

/// A stack of the pages in which other threads have freed blocks, in a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Notified(AtomicPtr<Page>);

struct Own {
    /// The head of each class's list of pages with room. Only the head may be empty.
    with_room: [Option<&'static Page>; CLASSES],
    /// The rest of a stack that was taken from [`Heap::notified`].
    uncollected: *mut Page,
    segments: Segments,
}

impl Default for Own {
    fn default() -> Self {
        Self { with_room: [None; CLASSES], uncollected: null_mut(), segments: Segments::default() }
    }
}

impl Heap {
    #[inline(always)]
    pub(super) unsafe fn allocate(&'static self, class: usize, size: usize) -> *mut u8 {
        // SAFETY: the caller has the heap.
        let own = unsafe { &mut *self.own.get() };
        let page = own.with_room[class].unwrap_or_else(|| own.find_room(self, class, size));
        // SAFETY: the page is of this class, and has room.
        let block = unsafe { page.take(size) };
        if page.is_full() {
            own.unlink(page);
        }
        block
    }

    #[inline(always)]
    pub(super) unsafe fn free(&self, page: &'static Page, block: *mut u8) {
        let was_full = page.is_full();
        // SAFETY: the caller has the heap, and gives up the block.
        unsafe {
            page.put(block);
            if was_full || page.is_empty() {
                (*self.own.get()).refile(page, was_full);
            }
        }
    }

    /// # Safety
    /// `block` is in `page`, which is this heap's, and is no longer in use.
    #[inline(never)]
    pub(super) unsafe fn free_from_afar(&self, page: &'static Page, block: *mut u8) {
        // SAFETY: the caller's contract. The block counts as used until the heap has popped the page.
        if unsafe { page.put_from_afar(block) } {
            self.notified.0.update(Release, Relaxed, |top| {
                page.next_notified.store(top, Relaxed);
                std::ptr::from_ref(page).cast_mut()
            });
        }
    }

    pub(super) unsafe fn age(&self) {
        // SAFETY: the caller has the heap.
        let own = unsafe { &mut *self.own.get() };
        (0..CLASSES).for_each(|class| own.retire_first_if_empty(class));
        own.segments.age();
    }

    pub(super) unsafe fn release_step(&self) -> bool {
        // SAFETY: the caller has the heap.
        let own = unsafe { &mut *self.own.get() };
        own.collect(self) || own.segments.release_step()
    }
}

impl Own {
    #[cold]
    fn find_room(&mut self, heap: &'static Heap, class: usize, size: usize) -> &'static Page {
        self.collect(heap);
        self.with_room[class].unwrap_or_else(|| {
            let page = self.segments.take_page();
            page.open(heap, class, size);
            self.link(page);
            page
        })
    }

    /// Takes back some of what other threads have freed. Returns whether more may remain.
    fn collect(&mut self, heap: &Heap) -> bool {
        for _ in 0..COLLECTED_PER_STEP {
            if self.uncollected.is_null() && !heap.notified.0.load(Relaxed).is_null() {
                self.uncollected = heap.notified.0.swap(null_mut(), Acquire);
            }
            // SAFETY: the stack holds only headers, which are never unmapped.
            let Some(page) = (unsafe { self.uncollected.as_ref() }) else { return false };
            // Read the link first: once the page is collected, another thread may push it again.
            self.uncollected = page.next_notified.load(Relaxed);
            let was_full = page.is_full();
            page.collect();
            self.refile(page, was_full);
        }
        true
    }

    /// Moves a page that has gained room to the right list. The first of a class may stay empty, so
    /// that one block that comes and goes does not open a page each time.
    #[inline(never)]
    fn refile(&mut self, page: &'static Page, was_full: bool) {
        if was_full {
            self.retire_first_if_empty(page.class.get().into());
            self.link(page);
        } else if page.is_empty() && page.previous.get().is_some() {
            self.unlink(page);
            self.segments.put_page(page);
        }
    }

    fn retire_first_if_empty(&mut self, class: usize) {
        if let Some(first) = self.with_room[class].filter(|first| first.is_empty()) {
            self.unlink(first);
            self.segments.put_page(first);
        }
    }

    fn link(&mut self, page: &'static Page) {
        let next = self.with_room[usize::from(page.class.get())].replace(page);
        page.next.set(next);
        next.inspect(|next| next.previous.set(Some(page)));
    }

    #[inline(never)]
    fn unlink(&mut self, page: &'static Page) {
        let (previous, next) = (page.previous.take(), page.next.take());
        next.inspect(|next| next.previous.set(previous));
        match previous {
            Some(previous) => previous.next.set(next),
            None => self.with_room[usize::from(page.class.get())] = next,
        }
    }
}
