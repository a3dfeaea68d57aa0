//! Where memory comes from, how much is in use, and hints to the processor's caches.

mod allocator;
mod cache_flush;
mod leaving;
mod pages;
mod prefault;
mod prefetch;
pub(crate) mod slab;

pub use allocator::{
    Allocator, MAX_UNREPORTED, allocated_bytes, release_free_memory, release_general_memory,
    thread_bytes, uncounted,
};
pub use cache_flush::flush_from_caches;
pub(crate) use leaving::{Leaving, Unfreed};
pub use leaving::{exact_lasting_bytes, has_garbage, lasting_bytes, pieces_of_garbage};
pub(crate) use pages::Pages;
pub(crate) use prefault::Runway;
pub use prefault::{Prefault, use_pager};
pub(crate) use prefetch::{Extent, prefetch};
pub use prefetch::{prefetch_all, prefetch_beyond, prefetch_end, prefetch_near};
pub use slab::{MovableHeap, age_empty_pages, release_due_pages};
