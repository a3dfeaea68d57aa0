//! A RESPB channel's frames while they wait for their turn on the connection.

use std::collections::VecDeque;

const BLOCK: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Outbox {
    /// Each holds whole frames.
    blocks: VecDeque<Vec<u8>>,
    /// How much of the first has been taken.
    taken: usize,
    len: usize,
}

impl Outbox {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push(&mut self, frames: &[u8]) {
        self.len += frames.len();
        match self.blocks.back_mut() {
            Some(last) if last.len() + frames.len() <= BLOCK => last.extend_from_slice(frames),
            _ => self.blocks.push_back(frames.to_vec()),
        }
    }

    /// Some of the oldest frames.
    pub(crate) fn front(&self) -> &[u8] {
        self.blocks.front().map_or(&[], |block| &block[self.taken..])
    }

    pub(crate) fn consume(&mut self, bytes: usize) {
        (self.taken, self.len) = (self.taken + bytes, self.len - bytes);
        if self.front().is_empty() {
            self.blocks.pop_front();
            self.taken = 0;
        }
    }
}
