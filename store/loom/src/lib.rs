//! Checks the slab's cross-thread frees with loom, which tries the interleavings of a few threads
//! and the stale values that each atomic ordering allows.
//!
//! `heap` and `page` are the store's own files. They find this crate's `sync` and `segments` in
//! place of the slab's, so no other code has to be built for loom.
#![cfg(test)]

mod block;
#[path = "../../src/memory/slab/heap.rs"]
mod heap;
#[path = "../../src/memory/slab/page.rs"]
mod page;
mod segments;
mod sync;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use block::Block;
use heap::Heap;
use loom::thread::{self, JoinHandle};

const CLASSES: usize = 1;

/// Runs `scenario` on the thread that owns a new heap, once for each interleaving. The scenario
/// frees every block that it allocates, so afterwards the heap must give up all its pages.
///
/// A scenario returns whether the owner took blocks back before it joined the other threads. That
/// must happen in some interleaving, or no race has been tested.
fn check(scenario: fn(&'static Heap) -> bool) {
    let has_raced = Arc::new(AtomicBool::new(false));
    let races = has_raced.clone();
    let mut model = loom::model::Builder::new();
    // `LOOM_MAX_PREEMPTIONS` raises this bound. With none, a run takes half a minute.
    model.preemption_bound.get_or_insert(4);
    model.check(move || {
        block::forget_all();
        let heap = Box::leak(Box::default());
        races.fetch_or(scenario(heap), Relaxed);
        collect(heap);
        // SAFETY: this thread owns the heap.
        unsafe { heap.age() };
        assert_eq!(segments::pages_in_use(), 0, "a freed block never came back to its heap");
    });
    assert!(has_raced.load(Relaxed), "the owner never took a block back early");
}

fn collect(heap: &Heap) {
    // SAFETY: scenarios call this only on the thread that owns the heap.
    while unsafe { heap.release_step() } {}
}

fn free_on_another_thread<const N: usize>(blocks: [Block; N]) -> JoinHandle<()> {
    thread::spawn(move || blocks.into_iter().for_each(Block::free_from_afar))
}

fn join<const N: usize>(threads: [JoinHandle<()>; N]) {
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

/// The two blocks of a page.
fn fill_page(heap: &'static Heap) -> [Block; 2] {
    [Block::allocate(heap), Block::allocate(heap)]
}

#[test]
fn two_threads_free_into_one_page_while_its_owner_allocates() {
    check(|heap| {
        let threads = fill_page(heap).map(|block| free_on_another_thread([block]));
        let reused = fill_page(heap);
        let has_reused = segments::pages_in_use() == 1;
        join(threads);
        reused.into_iter().for_each(Block::free);
        has_reused
    });
}

#[test]
fn two_threads_announce_different_pages_while_their_owner_collects() {
    check(|heap| {
        let ([first, kept], [second, also_kept]) = (fill_page(heap), fill_page(heap));
        let threads = [first, second].map(|block| free_on_another_thread([block]));
        kept.free();
        collect(heap);
        also_kept.free();
        let has_emptied_a_page = segments::pages_in_use() < 2;
        join(threads);
        has_emptied_a_page
    });
}

#[test]
fn a_page_is_announced_again_while_its_owner_collects() {
    check(|heap| {
        let ([first, second], [other, kept]) = (fill_page(heap), fill_page(heap));
        let threads = [free_on_another_thread([other, first]), free_on_another_thread([second])];
        collect(heap);
        collect(heap);
        kept.free();
        let has_emptied_a_page = segments::pages_in_use() < 2;
        join(threads);
        has_emptied_a_page
    });
}
