//! A shard's spare buffers. Connections hold none while idle, and steady traffic allocates none.

use std::sync::Arc;

use pinion_store::{SharedBuffer, SharedString};

use crate::base::Splices;

/// Received bytes. Rounds share a chunk with its connection; only a sole owner adds to it.
pub(crate) type Chunk = SharedBuffer;

/// One of the allocator's size classes, and no power of two, so that chunks spread over the cache.
pub(crate) const CHUNK_SIZE: usize = 20 << 10;
/// From this length on, a frame is received into a chunk of its own, which its key may keep.
pub(crate) const LONG_FRAME: usize = 64 << 10;
const MAX_SPARE_BYTES: usize = 16 << 20;
const MAX_SPARE_SIZE: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Buffers {
    chunks: Vec<Chunk>,
    /// Chunks that grew to gather a large frame.
    large_chunks: Vec<Chunk>,
    outputs: Vec<Vec<u8>>,
    splices: Vec<Splices>,
    spare_bytes: usize,
}

impl Buffers {
    /// An empty chunk of [`CHUNK_SIZE`], with no other owner.
    pub(crate) fn chunk(&mut self) -> Chunk {
        let chunk = self.chunks.pop().inspect(|chunk| self.spare_bytes -= chunk.capacity());
        chunk.unwrap_or_else(|| Arc::new(Vec::with_capacity(CHUNK_SIZE)))
    }

    /// The same, but larger if `expected` bytes need it and a larger one is spare.
    pub(crate) fn chunk_for(&mut self, expected: usize) -> Chunk {
        let large = if expected > CHUNK_SIZE { self.large_chunks.pop() } else { None };
        large.inspect(|chunk| self.spare_bytes -= chunk.capacity()).unwrap_or_else(|| self.chunk())
    }

    /// An empty chunk of this capacity, or very little more.
    pub(crate) fn chunk_of(&mut self, capacity: usize) -> Chunk {
        let fits = |chunk: &mut Chunk| (capacity..capacity / 16 * 17).contains(&chunk.capacity());
        let spare = self.large_chunks.pop_if(fits);
        let spare = spare.inspect(|chunk| self.spare_bytes -= chunk.capacity());
        spare.unwrap_or_else(|| Arc::new(Vec::with_capacity(capacity)))
    }

    pub(crate) fn release_chunk(&mut self, mut chunk: Chunk) {
        if let Some(bytes) = Arc::get_mut(&mut chunk)
            && bytes.capacity() >= CHUNK_SIZE
            && self.keeps(bytes)
        {
            let large = chunk.capacity() > CHUNK_SIZE;
            if large { &mut self.large_chunks } else { &mut self.chunks }.push(chunk);
        }
    }

    pub(crate) fn output(&mut self) -> Vec<u8> {
        self.outputs
            .pop()
            .inspect(|output| self.spare_bytes -= output.capacity())
            .unwrap_or_default()
    }

    pub(crate) fn release_output(&mut self, mut output: Vec<u8>) {
        if self.keeps(&mut output) {
            self.outputs.push(output);
        }
    }

    /// [`Splices::push`], with a spare list if it needs one.
    pub(crate) fn splice(&mut self, splices: &mut Splices, output: &[u8], value: SharedString) {
        if !splices.has_room() {
            *splices = self.splices.pop().unwrap_or_default();
        }
        splices.push(output, value);
    }

    #[inline]
    pub(crate) fn release_splices(&mut self, mut splices: Splices) {
        if splices.has_room() {
            splices.truncate(0);
            self.splices.push(splices);
        }
    }

    /// Frees the spare buffers if they take more than `bytes`. Returns how much it freed.
    pub(crate) fn trim(&mut self, bytes: usize) -> usize {
        if self.spare_bytes > bytes { std::mem::take(self).spare_bytes } else { 0 }
    }

    fn keeps(&mut self, buffer: &mut Vec<u8>) -> bool {
        let size = buffer.capacity();
        let keep = (1..=MAX_SPARE_SIZE).contains(&size) && self.spare_bytes < MAX_SPARE_BYTES;
        if keep {
            buffer.clear();
            self.spare_bytes += size;
        }
        keep
    }
}
