//! Stands in for the slab's source of pages, which only a heap's own thread uses. The real one takes
//! zeroed memory for a page's header, but loom's atomics have to be constructed.

use std::alloc::{Layout, alloc};
use std::cell::Cell;
use std::ptr::with_exposed_provenance_mut;

use crate::page::{PAGES_PER_SEGMENT, Page, SEGMENT};

thread_local! {
    /// The address of the one segment that all of a test's interleavings use in turn.
    static START: usize = {
        // SAFETY: the layout is not empty.
        let start = unsafe { alloc(Layout::from_size_align(SEGMENT, SEGMENT).unwrap()) };
        assert!(!start.is_null());
        start.expose_provenance()
    };
    static IN_USE: Cell<usize> = const { Cell::new(0) };
}

/// How many pages the heap has taken and not put back.
pub fn pages_in_use() -> usize {
    IN_USE.get()
}

#[derive(Default)]
pub struct Segments {
    created: usize,
    empty: Vec<&'static Page>,
}

impl Segments {
    pub fn take_page(&mut self) -> &'static Page {
        IN_USE.set(IN_USE.get() + 1);
        self.empty.pop().unwrap_or_else(|| {
            assert!(self.created < PAGES_PER_SEGMENT);
            let address = START.with(|start| start + self.created * size_of::<Page>());
            let header = with_exposed_provenance_mut::<Page>(address);
            self.created += 1;
            // SAFETY: the header lies in the segment, and the heap that used it before has ended.
            unsafe {
                header.write(Page::default());
                &*header
            }
        })
    }

    pub fn put_page(&mut self, page: &'static Page) {
        assert!(page.is_empty() && page.segment.get() == 0);
        IN_USE.set(IN_USE.get() - 1);
        self.empty.push(page);
    }

    pub fn age(&mut self) {}

    pub fn release_step(&mut self) -> bool {
        false
    }
}
