//! Received bytes that have not been decoded yet.
//!
//! Frames are decoded where the kernel put them. Only a frame that spans chunks is copied: its
//! pieces are gathered in one chunk, which grows as they arrive and never by a claimed length alone.
//! The chunk of a long frame is lent to the socket, so that the rest arrives in place.

use std::collections::VecDeque;
use std::sync::Arc;

use pinion_protocol::RequestDecoder;

use crate::base::buffers::{Buffers, CHUNK_SIZE, Chunk, LONG_FRAME};

/// At least this much is gathered at a time. What the frame turns out not to need is left in place.
const MIN_GATHER: usize = 512;
/// For how many reads after a long frame another is expected.
const PATIENCE: u8 = 16;

#[derive(Default)]
pub(crate) struct Input {
    pub(crate) decoder: RequestDecoder,
    /// Each with the offset of its first unread byte. None is used up.
    chunks: VecDeque<(Chunk, usize)>,
    len: usize,
    /// The front chunk holds an incomplete frame, which lacks at least this many bytes.
    lacking: usize,
    /// The front chunk ends with a copy of this many of the second chunk's unread bytes.
    overlap: usize,
    /// The length of the last long frame. The client has shown that it does send this much.
    last_long_frame: u32,
    patience: u8,
}

impl Input {
    pub(crate) fn respb() -> Self {
        Self { decoder: RequestDecoder::respb(), ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether decoding needs more bytes than there are.
    pub(crate) fn is_starved(&self) -> bool {
        self.len == 0 || self.lacking > 0 && self.chunks.len() <= 1
    }

    /// Whether the socket should read one buffer at a time, so as not to read far into a long frame.
    pub(crate) fn expects_long_frames(&self) -> bool {
        self.patience > 0
    }

    /// The chunk of an incomplete frame, if it is worth receiving into, and the most bytes to add.
    /// Nothing may be pushed until [`Input::take_back`].
    pub(crate) fn lend(&mut self, buffers: &mut Buffers) -> Option<(Chunk, usize)> {
        if self.lacking == 0 || self.chunks.len() != 1 {
            return None;
        }
        let (front, start) = &mut self.chunks[0];
        // A command's last options then arrive with its value.
        let wanted = self.lacking.saturating_add(MIN_GATHER);
        let room = front.capacity() - front.len();
        if *start > 0 || Arc::strong_count(front) > 1 || room < self.lacking.min(CHUNK_SIZE) {
            if self.lacking < CHUNK_SIZE {
                return None;
            }
            let held = &front[*start..];
            let trusted = (2 * self.last_long_frame as usize).max(3 * held.len()).max(LONG_FRAME);
            // A frame of many long strings must not be copied once for each.
            let mut own = buffers.chunk_of(held.len() + wanted.min(trusted).max(held.len() / 2));
            Arc::make_mut(&mut own).extend_from_slice(held);
            buffers.release_chunk(std::mem::replace(front, own));
        }
        self.chunks.pop_front().map(|(chunk, _)| (chunk, wanted))
    }

    /// The lent chunk has gained `added` bytes.
    pub(crate) fn take_back(&mut self, chunk: Chunk, added: usize) {
        (self.len, self.lacking) = (self.len + added, self.lacking.saturating_sub(added));
        self.chunks.push_back((chunk, 0));
    }

    /// Takes over a receive buffer.
    #[inline]
    pub(crate) fn push(&mut self, chunk: Chunk, buffers: &mut Buffers) {
        self.len += chunk.len();
        self.patience = self.patience.saturating_sub((self.lacking < LONG_FRAME).into());
        // Packing small arrivals keeps a trickle from pinning a whole chunk for each byte.
        if chunk.len() < chunk.capacity() / 2 && self.append_in_place(&chunk) {
            buffers.release_chunk(chunk);
        } else {
            self.chunks.push_back((chunk, 0));
        }
    }

    /// Copies whole frames in.
    pub(crate) fn push_copy(&mut self, frames: &[u8]) {
        self.len += frames.len();
        match self.chunks.back_mut().and_then(|(chunk, _)| Arc::get_mut(chunk)) {
            Some(bytes) if bytes.len() < 64 << 10 => bytes.extend_from_slice(frames),
            _ => self.chunks.push_back((Arc::new(frames.to_vec()), 0)),
        }
    }

    fn append_in_place(&mut self, more: &[u8]) -> bool {
        match self.chunks.back_mut().and_then(|(chunk, _)| Arc::get_mut(chunk)) {
            Some(bytes) if bytes.capacity() - bytes.len() >= more.len() => {
                bytes.extend_from_slice(more);
                self.lacking = if self.chunks.len() == 1 { 0 } else { self.lacking };
                true
            }
            _ => false,
        }
    }

    /// The chunk to decode next and the offset of its first frame, unless it is starved.
    /// If the flag is set, only that one frame may be decoded before [`Input::consume`].
    #[inline]
    pub(crate) fn front(&mut self, buffers: &mut Buffers) -> Option<(&Chunk, usize, bool)> {
        while self.lacking > 0 {
            self.gather(buffers)?;
        }
        self.chunks.front().map(|(chunk, start)| (chunk, *start, self.overlap > 0))
    }

    /// Drops decoded frames. If the bytes after them are an incomplete frame, `lacking` is above 0.
    #[inline]
    pub(crate) fn consume(&mut self, bytes: usize, lacking: usize, buffers: &mut Buffers) {
        let Some((chunk, start)) = self.chunks.front_mut() else { return };
        (self.len, self.lacking) = (self.len - bytes, lacking);
        if bytes.max(lacking) >= LONG_FRAME {
            self.patience = PATIENCE;
            if bytes >= LONG_FRAME {
                self.last_long_frame = bytes.try_into().unwrap_or(u32::MAX);
            }
        }
        *start += bytes;
        let unread = chunk.len() - *start;
        if unread <= self.overlap {
            let skipped = std::mem::take(&mut self.overlap) - unread;
            self.pop(buffers);
            self.advance(0, skipped, buffers);
        } else if lacking > 0 {
            let gathered = std::mem::take(&mut self.overlap);
            self.advance(1, gathered, buffers);
        }
    }

    #[inline]
    fn advance(&mut self, index: usize, bytes: usize, buffers: &mut Buffers) {
        if bytes > 0 {
            let (chunk, start) = &mut self.chunks[index];
            *start += bytes;
            if *start == chunk.len()
                && let Some((chunk, _)) = self.chunks.remove(index)
            {
                buffers.release_chunk(chunk);
            }
        }
    }

    #[inline]
    fn pop(&mut self, buffers: &mut Buffers) {
        if let Some((chunk, _)) = self.chunks.pop_front() {
            buffers.release_chunk(chunk);
        }
    }

    /// Copies more of an incomplete frame from the second chunk to the first.
    #[cold]
    fn gather(&mut self, buffers: &mut Buffers) -> Option<()> {
        let mut chunks = self.chunks.iter_mut();
        let ((front, start), (next, next_start)) = (chunks.next()?, chunks.next()?);
        if *start > 0 || Arc::strong_count(front) > 1 {
            let mut own = buffers.chunk_for(front.len() - *start + self.lacking);
            Arc::make_mut(&mut own).extend_from_slice(&front[*start..]);
            buffers.release_chunk(std::mem::replace(front, own));
            *start = 0;
        }
        let wanted = self.lacking.max(front.len()).max(MIN_GATHER);
        let more = &next[*next_start..];
        let more = &more[..more.len().min(wanted)];
        let gathered = Arc::make_mut(front);
        if gathered.capacity() - gathered.len() < more.len() {
            // Each step copies what is there, so a long string gets there in few.
            gathered.reserve((self.lacking + MIN_GATHER).min(3 * gathered.len()).max(more.len()));
        }
        gathered.extend_from_slice(more);
        let copied = more.len();
        self.lacking = self.lacking.saturating_sub(copied);
        if self.lacking > 0 {
            self.advance(1, copied, buffers);
        } else {
            self.overlap = copied;
        }
        Some(())
    }

    pub(crate) fn clear(&mut self, buffers: &mut Buffers) {
        self.chunks.drain(..).for_each(|(chunk, _)| buffers.release_chunk(chunk));
        (self.len, self.lacking, self.overlap) = (0, 0, 0);
    }
}
