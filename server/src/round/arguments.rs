//! A round's arguments, which point into the receive buffers that they were decoded from.
//!
//! This is the one place where a lifetime is erased. It holds because [`Arguments`] owns a reference
//! to every chunk that its arguments point into, and hands them out only for as long as it is
//! borrowed itself. A chunk with several owners never changes, since writing needs `Arc::get_mut`.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::{Arg, Decoded, Limits, ProtocolError, RequestDecoder};
use pinion_store::memory::{flush_from_caches, prefetch_end};
use pinion_store::spec::OwnedArgs;

use super::{TrackedOps, trim};
use crate::base::buffers::{Buffers, CHUNK_SIZE, Chunk, LONG_FRAME};

#[derive(Default)]
pub(crate) struct Arguments {
    items: Vec<Arg<'static>>,
    /// The bytes that [`Arguments::decode`] reads.
    input: &'static [u8],
    chunks: Vec<Chunk>,
    /// Those of the chunks that a key may keep in place of a copy of its value.
    long_frames: Vec<Chunk>,
    /// No item before this one points into the last chunk. 0 if that is not known.
    first_in_last_chunk: usize,
    /// Kept here because all parts of the round need it too.
    pub(crate) tracked: TrackedOps,
}

impl Arguments {
    /// The chunk's bytes, which must not be used or handed out once the chunk is let go.
    fn hold(&mut self, chunk: &Chunk) -> &'static [u8] {
        if self.chunks.last().is_none_or(|last| !Arc::ptr_eq(last, chunk)) {
            self.chunks.push(chunk.clone());
            self.long_frames.extend((chunk.len() >= LONG_FRAME).then(|| chunk.clone()));
            self.first_in_last_chunk = self.items.len();
        }
        // SAFETY: the clone keeps the bytes alive and unchanged. Only `close_input` and `clear` let a
        // chunk go, and both first make sure that neither `input` nor any item points into it.
        unsafe { std::slice::from_raw_parts(chunk.as_ptr(), chunk.len()) }
    }

    /// Makes the chunk the one that [`Arguments::decode`] reads.
    #[inline]
    pub(crate) fn open_input(&mut self, chunk: &Chunk) {
        self.input = self.hold(chunk);
    }

    /// Lets the last chunk go if no argument came from it, so that its connection can add to it.
    #[inline]
    pub(crate) fn close_input(&mut self) {
        self.input = &[];
        if self.items.len() <= std::mem::take(&mut self.first_in_last_chunk)
            && let Some(unused) = self.chunks.pop()
        {
            self.long_frames.pop_if(|last| Arc::ptr_eq(last, &unused));
        }
    }

    /// Decodes the frame at this offset of the open chunk, and appends its arguments.
    #[inline(always)]
    pub(crate) fn decode(
        &mut self,
        decoder: &mut RequestDecoder,
        offset: usize,
        limits: &Limits,
    ) -> Result<Decoded, ProtocolError> {
        decoder.decode(&self.input[offset..], limits, &mut self.items)
    }

    /// Appends the arguments of a chunk that holds one RESP command. Returns whether there were any.
    pub(crate) fn decode_whole(&mut self, chunk: &Chunk, limits: &Limits) -> bool {
        let (bytes, before) = (self.hold(chunk), self.items.len());
        let decoded = RequestDecoder::resp().decode(bytes, limits, &mut self.items);
        decoded.is_ok() && self.items.len() > before
    }

    /// Appends some of the arguments of `owned`, whose bytes have been moved to the chunk.
    pub(crate) fn extend(&mut self, owned: &OwnedArgs, chunk: &Chunk, range: Range<usize>) {
        let bytes = self.hold(chunk);
        self.items.extend(owned.over(bytes, range));
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    #[inline(always)]
    pub(crate) fn all(&self) -> &[Arg<'_>] {
        &self.items
    }

    #[inline(always)]
    pub(crate) fn get(&self, range: &Range<usize>) -> &[Arg<'_>] {
        &self.items[range.clone()]
    }

    /// Those from `first` on, which are a frame's just after it is decoded.
    #[inline(always)]
    pub(crate) fn since(&self, first: usize) -> &[Arg<'_>] {
        &self.items[first..]
    }

    #[inline(always)]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.items.truncate(len);
        self.first_in_last_chunk = self.first_in_last_chunk.min(len);
    }

    #[inline]
    pub(crate) fn long_frames(&self) -> &[Chunk] {
        &self.long_frames
    }

    #[inline(always)]
    pub(super) fn prefetch_end(&self) {
        prefetch_end(&self.items);
    }

    pub(super) fn flush_from_caches(&self) {
        flush_from_caches(&self.items);
        let short = self.chunks.iter().filter(|chunk| chunk.len() <= CHUNK_SIZE);
        short.for_each(|chunk| flush_from_caches(chunk));
    }

    pub(super) fn clear(&mut self, buffers: &mut Buffers) {
        trim(&mut self.items);
        (self.input, self.first_in_last_chunk) = (&[], 0);
        trim(&mut self.long_frames);
        self.tracked.clear();
        self.chunks.drain(..).for_each(|chunk| buffers.release_chunk(chunk));
    }
}

#[test]
fn a_chunk_is_kept_exactly_while_arguments_point_into_it() {
    let (mut args, limits) = (Arguments::default(), Limits::default());
    let [whole, partial] = [&b"GET key\n"[..], b"GET k"].map(|bytes| Chunk::new(bytes.to_vec()));
    for chunk in [&whole, &partial, &whole, &partial] {
        args.open_input(chunk);
        args.decode(&mut RequestDecoder::resp(), 0, &limits).unwrap();
        args.close_input();
        args.close_input();
    }
    assert_eq!([&whole, &partial].map(Arc::strong_count), [2, 1]);
    assert_eq!(Vec::from_iter(args.all().iter().map(|arg| arg.bytes())).concat(), b"GETkeyGETkey");
    args.clear(&mut Buffers::default());
    assert_eq!(Arc::strong_count(&whole), 1);
}
