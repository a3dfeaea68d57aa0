//! A block whose use loom can see.
//!
//! Loom does not track raw memory, so each address has a loom cell that stands for its bytes. A
//! block writes that cell when it is allocated and when it is freed. Loom then fails the test unless
//! the slab orders each free before the next allocation of the same address.

use std::cell::RefCell;
use std::collections::BTreeMap;

use loom::cell::UnsafeCell;

use crate::heap::Heap;
use crate::page::{HEADERS, PAGE, Page};

/// Two blocks fill a page, even the first of a segment.
const SIZE: usize = (PAGE - HEADERS) / 2;

thread_local! {
    /// Whether each address is allocated. All of a model's threads run on one real thread, so they
    /// share this map without any synchronisation that could hide a race.
    static IN_USE: RefCell<BTreeMap<usize, UnsafeCell<bool>>> = RefCell::default();
}

/// Call at the start of each interleaving, since a loom cell lasts for only one.
pub fn forget_all() {
    IN_USE.take();
}

pub struct Block(*mut u8);

impl Block {
    /// Call only on the thread that owns `heap`.
    pub fn allocate(heap: &'static Heap) -> Self {
        // SAFETY: this thread owns the heap, whose only class has this size.
        let block = Self(unsafe { heap.allocate(0, SIZE) });
        block.set_in_use(true);
        block
    }

    /// Call only on the thread that allocated the block.
    pub fn free(self) {
        self.set_in_use(false);
        // SAFETY: this thread owns the block's heap, and gives up the block.
        unsafe {
            let page = Page::of(self.0);
            page.heap().free(page, self.0);
        }
    }

    pub fn free_from_afar(self) {
        self.set_in_use(false);
        // SAFETY: the block came from this page's heap, and is given up.
        unsafe {
            let page = Page::of(self.0);
            page.heap().free_from_afar(page, self.0);
        }
    }

    fn set_in_use(&self, in_use: bool) {
        let was_in_use = IN_USE.with_borrow_mut(|cells| {
            // SAFETY: loom panics before it hands out a pointer that another thread may be using.
            cells.entry(self.0.addr()).or_default().with_mut(|cell| unsafe { cell.replace(in_use) })
        });
        assert_ne!(was_in_use, in_use, "a block was handed out twice");
    }
}
