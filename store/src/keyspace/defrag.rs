//! Defragmentation: packing blocks together, so that the allocator can give half-empty pages back.
//!
//! A pass copies each small block, and the allocator fills its pages with the copies one by one. A
//! page that has taken a copy keeps all its blocks, so every page ends up either full or empty.

use crate::base::hash::Key;
use crate::keyspace::Store;
use crate::table::compact::CompactKey;
use crate::table::{Entry, Region};
use crate::types::value::Value;

/// The bytes that one step copies, which takes some tens of microseconds.
const COPIED_PER_STEP: usize = 64 << 10;
/// Visiting a key costs about as much as copying this many bytes.
const VISIT_COST: usize = 256;
/// The allocator's pages are aligned multiples of this.
const PAGE: usize = 64 << 10;
/// The bits in [`FilledPages`]. Pages this far apart share a bit, which at worst leaves some blocks
/// unmoved.
const TRACKED_PAGES: usize = 1 << 20;

/// Where a pass of [`Store::defrag`] stands.
#[derive(Default)]
pub struct Defrag {
    database: usize,
    next: Option<Region>,
    filled: FilledPages,
}

impl Defrag {
    pub fn has_begun(&self) -> bool {
        self.database > 0 || self.next.is_some()
    }
}

/// A bit for each page that has taken a copy in this pass.
#[derive(Default)]
struct FilledPages(Vec<u64>);

impl FilledPages {
    fn word_and_bit(&mut self, block: &[u8]) -> (&mut u64, u64) {
        self.0.resize(TRACKED_PAGES / 64, 0);
        let page = block.as_ptr().addr() / PAGE % TRACKED_PAGES;
        (&mut self.0[page / 64], 1 << (page % 64))
    }

    fn should_move(&mut self, block: &[u8]) -> bool {
        let (word, bit) = self.word_and_bit(block);
        *word & bit == 0 && block.len() <= COPIED_PER_STEP
    }

    /// Marks the page of a new copy as filled, and returns the cost of making that copy.
    fn note_copy(&mut self, block: &[u8]) -> usize {
        let (word, bit) = self.word_and_bit(block);
        *word |= bit;
        block.len()
    }

    fn pack(&mut self, Entry { key, value }: &mut Entry<Value>) -> usize {
        let mut cost = VISIT_COST;
        if key.heap_size() > 0 && self.should_move(key.bytes()) {
            *key = CompactKey::new(Key::new(key.bytes()));
            cost += self.note_copy(key.bytes());
        }
        if value.0.block().is_some_and(|block| self.should_move(block)) {
            cost += self.note_copy(value.0.relocate());
        }
        cost
    }
}

impl Store {
    /// Does a short step of a defragmentation pass. Returns whether more remains.
    pub fn defrag(&mut self, pass: &mut Defrag) -> bool {
        let mut cost = 0;
        while let Some(database) = self.databases.get_mut(pass.database) {
            if cost >= COPIED_PER_STEP {
                return true;
            }
            let fitting = database.table.first_region();
            // A table that has grown or shrunk much since the pass began is started again.
            let region = pass.next.filter(|next| next.bits.abs_diff(fitting.bits) < 3);
            let region = region.unwrap_or(fitting);
            let pack = |entry: &mut Entry<Value>, heat| {
                cost += pass.filled.pack(entry);
                Some(heat)
            };
            database.table.sift(region, pack, drop);
            cost += VISIT_COST;
            pass.next = Some(Region { index: region.index + 1, ..region })
                .filter(|next| next.index >> next.bits == 0);
            pass.database += usize::from(pass.next.is_none());
        }
        false
    }
}
