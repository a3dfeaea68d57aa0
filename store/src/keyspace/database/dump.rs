//! One database's share of a snapshot: its keys as they were at the cut, saved while writes go on.
//!
//! A walk saves the keys in position order. A write ahead of the walk first saves the one or two keys
//! of its region and marks that, so that neither its change nor a key that it adds is saved later.

use super::Database;
use super::deadlines::Deadlines;
use crate::base::hash::KeyHash;
use crate::rdb::{Compressor, Encoder};
use crate::table::{Entry, Region, Table};
use crate::types::value::Value;

/// A step of the walk covers 2^7 regions.
const STEP_BITS: u32 = 7;

pub(crate) struct Dump {
    /// The database's number at the cut.
    number: usize,
    bits: u32,
    /// A bit for each region ahead of the walk that has been saved.
    saved: Vec<u64>,
    /// The positions below this have been saved.
    walked: u64,
    /// The table's count of shuffles at the cut. Another shuffle changes every position, and spoils
    /// the dump.
    shuffles: u8,
    records: Vec<u8>,
    compressor: Option<Compressor>,
}

impl Dump {
    fn region_of(&self, position: u32) -> usize {
        (u64::from(position) >> (32 - self.bits)) as usize
    }

    fn has_saved(&self, position: u32) -> bool {
        let region = self.region_of(position);
        u64::from(position) < self.walked || self.saved[region / 64] >> (region % 64) & 1 == 1
    }

    fn save(&mut self, entry: &Entry<Value>, deadlines: &Deadlines) {
        let mut encoder = Encoder { out: &mut self.records, compressor: self.compressor.as_mut() };
        if encoder.out.is_empty() {
            encoder.select(self.number);
        }
        encoder.entry(entry.key.bytes(), &entry.value, deadlines.of(entry));
    }

    /// Saves an entry that is leaving the table, unless it has been saved. `salt` is the table's.
    pub(super) fn save_removed(&mut self, entry: &Entry<Value>, salt: u64, deadlines: &Deadlines) {
        if !self.has_saved(crate::table::position(entry.key.slot_bits(), salt)) {
            self.save(entry, deadlines);
        }
    }
}

fn around(table: &Table<Value>, position: u32, bits: u32) -> impl Iterator<Item = &Entry<Value>> {
    table.region(Region { index: Region::index_of(position, bits) as u32, bits })
}

impl Database {
    pub(crate) fn begin_dump(&mut self, number: usize, compresses: bool) {
        self.dump = self.table.len().checked_ilog2().map(|bits| {
            let (saved, shuffles) = (vec![0; (1usize << bits).div_ceil(64)], self.table.shuffles());
            let (records, compressor) = (Vec::new(), compresses.then(Compressor::default));
            Box::new(Dump { number, bits, saved, walked: 0, shuffles, records, compressor })
        });
    }

    /// Lets a running snapshot save the key's region first. Call before the key is changed or
    /// added.
    #[inline(always)]
    pub(crate) fn preserve(&mut self, hash: KeyHash) {
        if self.dump.is_some() {
            self.save_region(self.table.position(hash.slot_bits()));
        }
    }

    #[inline(never)]
    fn save_region(&mut self, position: u32) {
        let Some(dump) = self.dump.as_mut().filter(|dump| !dump.has_saved(position)) else {
            return;
        };
        around(&self.table, position, dump.bits)
            .for_each(|entry| dump.save(entry, &self.deadlines));
        let region = dump.region_of(position);
        dump.saved[region / 64] |= 1 << (region % 64);
    }

    /// Saves the keys of the next step of the walk.
    pub(crate) fn walk_dump(&mut self) {
        let Some(dump) = self.dump.as_mut().filter(|dump| dump.walked < 1 << 32) else { return };
        let (start, bits) = (dump.walked as u32, dump.bits.saturating_sub(STEP_BITS));
        around(&self.table, start, bits).for_each(|entry| entry.value.0.prefetch());
        for entry in around(&self.table, start, bits) {
            if !dump.has_saved(self.table.position(entry.key.slot_bits())) {
                dump.save(entry, &self.deadlines);
            }
        }
        dump.walked += 1 << (32 - bits);
    }

    /// Moves what has been saved to `out`, and ends a finished dump. Returns false if a shuffle has
    /// spoilt the dump.
    pub(crate) fn drain_dump(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(dump) = &mut self.dump else { return true };
        out.append(&mut dump.records);
        let sound = dump.shuffles == self.table.shuffles();
        self.dump.take_if(|dump| dump.walked >= 1 << 32);
        sound
    }
}
