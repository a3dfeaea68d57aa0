//! Packed elements in one block, with room at both ends.
//!
//! A chunk is a cell's bytes: a header, room, the elements, room. A short list is one chunk, held
//! by its key's own cell. A chunk without elements has no bytes.

use std::ops::Range;

use super::End;
use super::element::{Element, Packed};
use crate::table::compact::{Cell, View, capacity};
use crate::types::tuning::ListLimits;
use crate::types::value::Object;

pub(super) type Block = Cell<Object>;

const HEADER: usize = 6;
/// A block up to this size is cheap to slide elements in, and not worth shrinking.
const SMALL_BLOCK: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sizing {
    /// The block is kept little larger than its elements.
    Tight,
    /// For the ends of a long list, where room is negligible and soon used.
    Roomy,
}

#[derive(Clone, Copy)]
struct Header {
    len: usize,
    start: usize,
    end: usize,
}

impl Header {
    #[inline(always)]
    fn read(bytes: &[u8]) -> Self {
        let Some(header) = bytes.first_chunk::<HEADER>() else {
            return Self { len: 0, start: 0, end: 0 };
        };
        let field = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
        Self { len: field(0), start: field(2), end: field(4) }
    }

    #[inline(always)]
    fn write(self, bytes: &mut [u8]) {
        let word = self.len | self.start << 16 | self.end << 32;
        bytes[..HEADER].copy_from_slice(&word.to_le_bytes()[..HEADER]);
    }

    #[inline(always)]
    fn size(self) -> usize {
        self.end - self.start
    }

    /// Moves the elements within `bytes`.
    fn slide(&mut self, bytes: &mut [u8], start: usize) {
        bytes.copy_within(self.start..self.end, start);
        (self.start, self.end) = (start, start + self.size());
    }
}

#[derive(Clone, Copy)]
pub(super) struct Chunk<'a> {
    pub(super) len: usize,
    packed: &'a [u8],
}

impl<'a> Chunk<'a> {
    #[inline(always)]
    pub(super) fn of(block: &'a Block) -> Self {
        let View::Bytes(_, bytes) = block.view() else { unreachable!("a chunk is bytes") };
        let header = Header::read(bytes);
        Self { len: header.len, packed: &bytes[header.start..header.end] }
    }

    pub(super) fn size(self) -> usize {
        self.packed.len()
    }

    #[inline(always)]
    pub(super) fn iter(self) -> Packed<'a> {
        Packed(self.packed)
    }

    /// The packed bytes before element `index`.
    #[inline]
    fn offset(self, index: usize) -> usize {
        if index <= self.len / 2 {
            self.iter().head_size(index)
        } else {
            self.size() - self.iter().tail_size(self.len - index)
        }
    }

    #[inline]
    pub(super) fn starting_at(self, index: usize) -> Self {
        Self { len: self.len - index, packed: &self.packed[self.offset(index)..] }
    }
}

pub(super) struct ChunkMut<'a>(pub(super) &'a mut Block);

impl ChunkMut<'_> {
    /// Adds an element at one end, and returns whether it fitted.
    #[inline]
    pub(super) fn push(
        &mut self,
        end: End,
        element: Element,
        sizing: Sizing,
        limits: ListLimits,
    ) -> bool {
        let out = self.extend(end, 1, element.packed_len(), sizing, limits);
        out.map(|out| element.pack(out)).is_some()
    }

    /// Adds the elements of `other` at the right end, and returns whether they fitted.
    pub(super) fn append(&mut self, other: Chunk, limits: ListLimits) -> bool {
        let out = self.extend(End::Right, other.len, other.size(), Sizing::Tight, limits);
        out.map(|out| out.copy_from_slice(other.packed)).is_some()
    }

    /// The place for `count` more elements of `size` bytes in all.
    #[inline(always)]
    fn extend(
        &mut self,
        end: End,
        count: usize,
        size: usize,
        sizing: Sizing,
        limits: ListLimits,
    ) -> Option<&mut [u8]> {
        let bytes = self.0.bytes_mut();
        let mut header = Header::read(bytes);
        if header.len + count > limits.elements.into() {
            return None;
        }
        let room = match end {
            End::Left => header.start.saturating_sub(HEADER),
            End::Right => bytes.len() - header.end,
        };
        if room < size {
            header = self.make_room(end, size, sizing, limits.bytes.into())?;
        }
        header.len += count;
        let place = match end {
            End::Left => {
                header.start -= size;
                header.start
            }
            End::Right => {
                header.end += size;
                header.end - size
            }
        };
        let bytes = self.0.bytes_mut();
        header.write(bytes);
        Some(&mut bytes[place..place + size])
    }

    /// Slides or reallocates to get `size` free bytes at one end. Returns the new header, for the
    /// caller to write.
    #[inline(never)]
    fn make_room(
        &mut self,
        end: End,
        size: usize,
        sizing: Sizing,
        max_block: usize,
    ) -> Option<Header> {
        let bytes = self.0.bytes_mut();
        let (mut header, old) = (Header::read(bytes), bytes.len());
        let needed = HEADER + header.size() + size;
        // Sliding must gain enough room to pay for itself, or a queue would slide on every push.
        let slides = old >= needed + if old > SMALL_BLOCK { needed / 16 } else { 0 };
        let mut new = old;
        if !slides {
            if needed > max_block || old >= max_block {
                return None;
            }
            let least = if sizing == Sizing::Roomy { old * 4 } else { old + 1 };
            new = capacity(needed.max(least)).min(max_block);
            let at = if end == End::Left { header.start } else { old };
            self.0.splice(at..at, new - old);
            if old == 0 {
                (header.start, header.end) = (HEADER, HEADER);
            }
            if end == End::Left {
                let shift = new - old.max(HEADER);
                (header.start, header.end) = (header.start + shift, header.end + shift);
            }
        }
        let spare = new - needed;
        let start = match end {
            End::Left if header.start < HEADER + size => HEADER + size + spare - spare / 4,
            End::Right if header.end + size > new => HEADER + spare / 4,
            _ => return Some(header),
        };
        header.slide(self.0.bytes_mut(), start);
        Some(header)
    }

    /// Drops `count` of its elements.
    #[inline]
    pub(super) fn trim(&mut self, end: End, count: usize, sizing: Sizing) {
        let bytes = self.0.bytes_mut();
        let mut header = Header::read(bytes);
        let packed = Packed(&bytes[header.start..header.end]);
        match end {
            End::Left => header.start += packed.head_size(count),
            End::Right => header.end -= packed.tail_size(count),
        }
        header.len -= count;
        self.shrunk(header, sizing);
    }

    /// Writes the header, and frees the room if it has become most of the block.
    #[inline(always)]
    fn shrunk(&mut self, header: Header, sizing: Sizing) {
        let bytes = self.0.bytes_mut();
        let old = bytes.len();
        header.write(bytes);
        if header.len == 0 {
            self.0.splice(0..old, 0);
        } else if sizing == Sizing::Tight && old > SMALL_BLOCK && header.size() < old / 2 {
            self.fit();
        }
    }

    /// Moves into the smallest block that holds the elements.
    pub(super) fn fit(&mut self) {
        let bytes = self.0.bytes_mut();
        let (mut header, old) = (Header::read(bytes), bytes.len());
        let new = capacity(HEADER + header.size());
        if new < old {
            header.slide(bytes, HEADER);
            header.write(bytes);
            self.0.splice(new..old, 0);
        }
    }

    /// Puts `element` in place of `range`, which spans at most one. Returns whether it fitted.
    pub(super) fn replace(
        &mut self,
        range: Range<usize>,
        element: Element,
        limits: ListLimits,
    ) -> bool {
        let chunk = Chunk::of(self.0);
        let from = chunk.offset(range.start);
        let to = from + Packed(&chunk.packed[from..]).head_size(range.len());
        let (size, old_size) = (element.packed_len(), chunk.size());
        let growth = size.saturating_sub(to - from);
        if self.extend(End::Right, 1 - range.len(), growth, Sizing::Tight, limits).is_none() {
            return false;
        }
        let bytes = self.0.bytes_mut();
        let mut header = Header::read(bytes);
        let packed = &mut bytes[header.start..];
        if size != to - from {
            packed.copy_within(to..old_size, from + size);
        }
        element.pack(&mut packed[from..from + size]);
        header.end = header.start + old_size + size - (to - from);
        self.shrunk(header, Sizing::Tight);
        true
    }

    /// Removes the `limit` elements equal to `unwanted` that are nearest `end`, or all that there
    /// are. Returns how many.
    pub(super) fn remove(&mut self, end: End, unwanted: Element, limit: usize) -> usize {
        let bytes = self.0.bytes_mut();
        let mut header = Header::read(bytes);
        let (size, mut unread, mut removed) = (unwanted.packed_len(), header.start..header.end, 0);
        // Each pass moves the elements up to the next match over the gap that earlier ones left.
        loop {
            let (gap, mut packed) = (removed * size, Packed(&bytes[unread.clone()]));
            let found = removed < limit
                && match end {
                    End::Left => packed.any(|element| element == unwanted),
                    End::Right => packed.rfind(|&element| element == unwanted).is_some(),
                };
            let (rest, skipped) = if found { (packed.0.len(), size) } else { (0, 0) };
            let (kept, target);
            if end == End::Left {
                kept = unread.start..unread.end - rest - skipped;
                (target, unread.start) = (kept.start - gap, unread.end - rest);
            } else {
                kept = unread.start + rest + skipped..unread.end;
                (target, unread.end) = (kept.start + gap, unread.start + rest);
            }
            if gap > 0 {
                bytes.copy_within(kept, target);
            }
            if !found {
                break;
            }
            removed += 1;
        }
        match end {
            End::Left => header.end -= removed * size,
            End::Right => header.start += removed * size,
        }
        header.len -= removed;
        self.shrunk(header, Sizing::Tight);
        removed
    }
}
