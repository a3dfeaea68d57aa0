//! The atomics through which threads free one another's blocks. The tests in `store/loom` compile
//! `heap.rs` and `page.rs` with loom's atomics in place of these.

pub(super) use std::sync::atomic::{AtomicPtr, AtomicU64};
