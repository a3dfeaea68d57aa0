//! Lets the parts of a round point into receive buffers while other threads run them.
//!
//! This is the one place where a lifetime is erased. What makes it hold: arguments are stored only
//! in the parts of the round that owns the [`Leases`], and that round empties its parts before it
//! lets the chunks go. A shared chunk never changes, because writing needs `Arc::get_mut`.
#![allow(unsafe_code)]

use std::sync::Arc;

use crate::base::buffers::{Buffers, Chunk};

#[derive(Default)]
pub(super) struct Leases(Vec<Chunk>);

impl Leases {
    /// The chunk's bytes, valid until [`Leases::release`].
    #[inline]
    pub(super) fn hold(&mut self, chunk: &Chunk) -> &'static [u8] {
        if self.0.last().is_none_or(|last| !Arc::ptr_eq(last, chunk)) {
            self.0.push(chunk.clone());
        }
        // SAFETY: the clone keeps the bytes alive and unchanged for as long as the module's rule needs.
        unsafe { std::slice::from_raw_parts(chunk.as_ptr(), chunk.len()) }
    }

    /// Lets the chunk of the last [`Leases::hold`] go, if nothing of it has been stored since `mark`.
    #[inline]
    pub(super) fn truncate(&mut self, mark: usize) {
        self.0.truncate(mark);
    }

    #[inline]
    pub(super) fn mark(&self) -> usize {
        self.0.len()
    }

    pub(super) fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.0.iter()
    }

    pub(super) fn release(&mut self, buffers: &mut Buffers) {
        self.0.drain(..).for_each(|chunk| buffers.release_chunk(chunk));
    }
}

impl Drop for Leases {
    /// A round that is dropped unanswered may still be running elsewhere.
    fn drop(&mut self) {
        self.0.drain(..).for_each(std::mem::forget);
    }
}
