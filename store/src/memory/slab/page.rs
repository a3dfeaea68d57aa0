//! One page of equal blocks. Its header lies at the start of its segment, with those of the others.

use std::cell::Cell;
use std::ptr::with_exposed_provenance_mut;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::heap::Heap;
use super::sync::{AtomicPtr, AtomicU64};

pub(super) const PAGE: usize = 64 << 10;
pub(super) const PAGES_PER_SEGMENT: usize = 32;
pub(super) const SEGMENT: usize = PAGE * PAGES_PER_SEGMENT;
/// What a segment's first page gives up to the headers.
pub(super) const HEADERS: usize = 4096;
const _: () = assert!(size_of::<Page>() * PAGES_PER_SEGMENT <= HEADERS);

/// One more than a free block's offset in words, or 0 for none. A free block starts with the next.
type Link = u16;

/// All zeros is a valid header. Only the heap's thread touches the cells.
#[cfg_attr(test, derive(Default))]
#[repr(align(64))]
pub(super) struct Page {
    heap: AtomicPtr<Heap>,
    /// The blocks that other threads have freed: the first and last links, and their number.
    remote: AtomicU64,
    pub(super) next_notified: AtomicPtr<Page>,
    /// Its neighbours among the pages of its class that have room.
    pub(super) previous: Cell<Option<&'static Page>>,
    pub(super) next: Cell<Option<&'static Page>>,
    pub(super) segment: Cell<u32>,
    /// Blocks that have never been handed out start here.
    untouched: Cell<u32>,
    free: Cell<Link>,
    used: Cell<u16>,
    capacity: Cell<u16>,
    pub(super) class: Cell<u8>,
}

impl Page {
    /// # Safety
    /// `address` lies in a segment, whose headers are never unmapped.
    #[inline(always)]
    pub(super) unsafe fn of(address: *mut u8) -> &'static Self {
        let (segment, index) = (address.addr() & !(SEGMENT - 1), address.addr() % SEGMENT / PAGE);
        // SAFETY: the caller's contract.
        unsafe { &*with_exposed_provenance_mut(segment + index * size_of::<Self>()) }
    }

    #[inline(always)]
    pub(super) fn index(&self) -> usize {
        std::ptr::from_ref(self).addr() % SEGMENT / size_of::<Self>()
    }

    #[inline(always)]
    fn at(&self, offset: usize) -> *mut u8 {
        let segment = std::ptr::from_ref(self).addr() & !(SEGMENT - 1);
        with_exposed_provenance_mut(segment + self.index() * PAGE + offset)
    }

    #[inline(always)]
    fn follow(&self, link: Link) -> *mut Link {
        self.at(usize::from(link - 1) * 8).cast()
    }

    #[inline(always)]
    fn link_to(block: *mut u8) -> Link {
        (block.addr() % PAGE / 8 + 1) as Link
    }

    /// Readies an empty page.
    pub(super) fn open(&self, heap: &'static Heap, class: usize, size: usize) {
        let start = if self.index() == 0 { HEADERS } else { 0 };
        self.heap.store(std::ptr::from_ref(heap).cast_mut(), Relaxed);
        self.untouched.set(start as u32);
        self.free.set(0);
        self.capacity.set(((PAGE - start) / size) as u16);
        self.class.set(class as u8);
    }

    /// # Safety
    /// One of its blocks is in use.
    #[inline(always)]
    pub(super) unsafe fn heap(&self) -> &'static Heap {
        // SAFETY: `open` has stored a static reference.
        unsafe { &*self.heap.load(Relaxed) }
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.used.get() == self.capacity.get()
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.used.get() == 0
    }

    /// # Safety
    /// It is not full, and `size` is that of its blocks.
    #[inline(always)]
    pub(super) unsafe fn take(&self, size: usize) -> *mut u8 {
        self.used.set(self.used.get() + 1);
        if self.free.get() == 0 {
            return self.at(self.untouched.replace(self.untouched.get() + size as u32) as usize);
        }
        let block = self.follow(self.free.get());
        // SAFETY: a free block starts with a link.
        self.free.set(unsafe { block.read() });
        block.cast()
    }

    /// # Safety
    /// `block` is one of its own, and no longer in use.
    #[inline(always)]
    pub(super) unsafe fn put(&self, block: *mut u8) {
        // SAFETY: the caller's contract.
        unsafe { block.cast::<Link>().write(self.free.replace(Self::link_to(block))) };
        self.used.set(self.used.get() - 1);
    }

    /// [`Page::put`] from any thread. Returns whether the heap has yet to be told of such blocks.
    ///
    /// # Safety
    /// As for [`Page::put`].
    pub(super) unsafe fn put_from_afar(&self, block: *mut u8) -> bool {
        let link = u64::from(Self::link_to(block));
        let before = self.remote.update(AcqRel, Relaxed, |list| {
            // SAFETY: the block is the caller's until the swap succeeds.
            unsafe { block.cast::<Link>().write(list as Link) };
            let last = if list == 0 { link << 16 } else { list & 0xFFFF_0000 };
            ((list >> 32) + 1) << 32 | last | link
        });
        before == 0
    }

    /// Takes back the blocks of [`Page::put_from_afar`]. Call once each time that it returned true.
    pub(super) fn collect(&self) {
        let list = self.remote.swap(0, AcqRel);
        assert!(list != 0);
        // SAFETY: the swap has made the listed blocks this thread's.
        unsafe { self.follow((list >> 16) as Link).write(self.free.replace(list as Link)) };
        self.used.set(self.used.get() - (list >> 32) as u16);
    }
}
