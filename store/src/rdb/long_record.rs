//! The record of a value that is too large to write in one step.
//!
//! A file cannot have anything else in the middle of a record. So a long one is gathered apart
//! from all others, in pieces that are never copied again, and is delivered once it is whole.

use std::collections::VecDeque;
use std::sync::Arc;

use super::hash::HashLayout;
use super::listpack::Listpack;
use super::lzf::{Compressor, MAX_COMPRESSED};
use super::module::ModuleWriter;
use super::version::Dialect;
use super::write::Encoder;
use super::{bloom, json, stream};
use crate::memory::Leaving;
use crate::types::saving::{ELEMENT_COST, Record, STEP_COST};
use crate::types::shared_string::SharedString;
use crate::types::stream::Entry;
use crate::types::value::{Object, Value};

const PIECE_LEN: usize = 4 * STEP_COST;
/// Strings and filters up to this size are written at once, and so can be compressed.
const MAX_PLAIN_BYTES: usize = if cfg!(test) { 20 << 10 } else { MAX_COMPRESSED };
/// A record gets a compressor at this length, so that one that has hardly begun takes little memory.
const COMPRESSED_FROM: usize = STEP_COST / 8;
const SIZE_SAMPLES: usize = 8;

/// Where a snapshot's long records go, from any thread. Each unfinished record holds it, so once it
/// is dropped no more will come.
pub trait Outlet: Send + Sync {
    fn deliver(&self, record: LongRecord);

    /// Reports that a record is lost.
    fn spoil(&self);
}

/// One key's record, preceded by its database. What it has allocated is left out of
/// [`crate::memory::lasting_bytes`].
#[derive(Default)]
pub struct LongRecord {
    pieces: Vec<SharedString>,
    leaving: Leaving,
    /// The length of a string that it shares with the key, and that therefore still counts.
    shared: usize,
}

impl LongRecord {
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|piece| &**piece)
    }

    /// Puts up to `most` of its bytes back into [`crate::memory::lasting_bytes`], for a caller that
    /// accounts for them itself. Returns how many, counting any that it shares with the key.
    pub fn reclaim(&mut self, most: usize) -> usize {
        (self.leaving.take(most) + self.shared).min(most)
    }

    fn push(&mut self, piece: SharedString) {
        self.leaving.add(piece.capacity());
        self.pieces.push(piece);
    }
}

/// About what writing the value costs, in the units of [`STEP_COST`], or None if it needs a long
/// record.
#[inline]
pub(crate) fn cost_at_once(value: &Value) -> Option<usize> {
    let Some(object) = value.as_object() else {
        return Some(value.0.block().map_or(0, <[u8]>::len));
    };
    let (cost, most) = match object {
        Object::String(bytes) => (bytes.len(), MAX_PLAIN_BYTES),
        Object::Bloom(filter) => (filter.bytes(), MAX_PLAIN_BYTES),
        _ => match object.element_count() * ELEMENT_COST {
            cost @ ..=STEP_COST => (cost + value.memory(SIZE_SAMPLES), STEP_COST),
            _ => return None,
        },
    };
    (cost <= most).then_some(cost)
}

/// Begins the record of a value for which [`cost_at_once`] is None. `head` is all that comes before
/// the value. A string is delivered at once, without a copy, and any other is left being saved.
pub(crate) fn begin(
    head: Vec<u8>,
    value: &mut Value,
    compresses: bool,
    dialect: Dialect,
    outlet: Arc<dyn Outlet>,
) {
    let mut draft = Box::new(Draft {
        record: LongRecord::default(),
        out: head,
        frames: VecDeque::new(),
        is_text: false,
        compresses,
        compressor: None,
        listpack: Listpack::default(),
        hash_layout: HashLayout::of(value, dialect),
        outlet: Some(outlet),
    });
    let object = value.0.boxed_mut().expect("a long value is an object");
    draft.begin(object);
    match object.stepwise_mut() {
        Some(stepwise) => stepwise.begin_save(draft),
        None => draft.finish(),
    }
}

struct Draft {
    record: LongRecord,
    /// The piece that is being filled.
    out: Vec<u8>,
    /// What follows each layer of a filter, or the contents of another value.
    frames: VecDeque<Vec<u8>>,
    /// Whether all after the first piece is one string, whose length is yet to be written.
    is_text: bool,
    compresses: bool,
    compressor: Option<Compressor>,
    listpack: Listpack,
    hash_layout: HashLayout,
    /// None once the record has been delivered.
    outlet: Option<Arc<dyn Outlet>>,
}

impl Draft {
    fn begin(&mut self, object: &Object) {
        let mut frame = Vec::new();
        let mut encoder = Encoder { out: &mut frame, compressor: None };
        match object {
            Object::String(bytes) => {
                self.encoder(0).length(bytes.len() as u64);
                self.seal();
                self.record.shared = bytes.len();
                return self.record.pieces.push(bytes.clone());
            }
            Object::Stream(stream) => {
                self.encoder(0).length(stream.entries().node_count() as u64);
                stream::write_counters_and_groups(stream, &mut encoder);
            }
            Object::Bloom(filter) => {
                ModuleWriter::frame(&mut encoder, bloom::NAME, bloom::VERSION, |writer| {
                    bloom::write_with(filter, writer, |writer, bits| {
                        self.frames.push_back(writer.take_up_to_string(Some(bits.len())));
                    });
                });
                self.end_frame();
            }
            Object::Json(_) => {
                ModuleWriter::frame(&mut encoder, json::NAME, json::VERSION, |writer| {
                    self.out.extend(writer.take_up_to_string(None));
                });
                self.seal();
                self.is_text = true;
            }
            Object::Hash(_) => {
                let layout = self.hash_layout;
                layout.begin(object.element_count(), &mut self.encoder(0));
            }
            _ => self.encoder(0).length(object.element_count() as u64),
        }
        self.frames.push_back(frame);
    }

    /// For writing about `len` more bytes.
    #[inline]
    fn encoder(&mut self, len: usize) -> Encoder<'_> {
        if self.out.len() >= PIECE_LEN {
            self.seal();
            self.out.reserve_exact(PIECE_LEN + PIECE_LEN / 32);
        }
        if self.compresses && self.out.len() + len >= COMPRESSED_FROM {
            self.compressor.get_or_insert_default();
        }
        Encoder { out: &mut self.out, compressor: self.compressor.as_mut() }
    }

    fn seal(&mut self) {
        self.record.push(SharedString::new(std::mem::take(&mut self.out)));
    }

    fn end_frame(&mut self) {
        self.out.extend(self.frames.pop_front().unwrap_or_default());
    }

    /// Makes a string of the text, compressed if it is short enough for that.
    fn end_text(&mut self) {
        self.seal();
        let len = self.record.pieces().skip(1).map(<[u8]>::len).sum();
        let mut pieces = std::mem::take(&mut self.record).pieces.into_iter();
        self.out.extend_from_slice(&pieces.next().expect("the head is a piece"));
        if len <= MAX_PLAIN_BYTES {
            let text = Vec::from_iter(pieces.as_slice().iter().map(|piece| &**piece)).concat();
            return self.encoder(len).string(&text);
        }
        self.encoder(0).length(len as u64);
        self.seal();
        pieces.for_each(|piece| self.record.push(piece));
    }
}

impl Record for Draft {
    fn member(&mut self, member: &[u8]) {
        self.encoder(member.len()).string(member);
    }

    fn field(&mut self, name: &[u8], text: &[u8], deadline: Option<i64>) {
        let layout = self.hash_layout;
        layout.write_field(name, text, deadline, &mut self.encoder(text.len()));
    }

    fn scored(&mut self, member: &[u8], score: f64) {
        self.encoder(member.len()).scored(member, score);
    }

    fn stream_node(&mut self, entries: &[Entry]) {
        let mut listpack = std::mem::take(&mut self.listpack);
        stream::write_node(entries, &mut listpack, &mut self.encoder(COMPRESSED_FROM));
        self.listpack = listpack;
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.encoder(0).out.extend_from_slice(bytes);
    }

    fn end_layer(&mut self) {
        self.end_frame();
    }

    fn finish(mut self: Box<Self>) {
        if self.is_text {
            self.end_text();
        }
        self.end_frame();
        self.seal();
        if let Some(outlet) = self.outlet.take() {
            outlet.deliver(std::mem::take(&mut self.record));
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.outlet.iter().for_each(|outlet| outlet.spoil());
    }
}
