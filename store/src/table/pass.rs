//! Visiting a table as it was at one instant, a step at a time while it changes.
//!
//! Guarantee: a pass visits each entry that was there at its start exactly once and unchanged, and
//! no other, provided that each change is preceded by [`Pass::visit_early`].
//!
//! Mechanism: steps go in position order. A change ahead of them first visits the one or two entries
//! of its region and marks that, so that neither the change nor an entry that it adds is seen later.
//!
//! Limits: a shuffle changes every position, and spoils the pass.

use super::{Entry, Region, Table};

/// A step covers up to 2^7 regions.
const STEP_BITS: u32 = 7;
const END: u64 = 1 << 32;

pub(crate) struct Pass {
    /// There are 2^`bits` regions.
    bits: u32,
    /// A bit for each region that has been visited early.
    early: Vec<u64>,
    /// The positions below this have been visited.
    reached: u64,
    /// The table's count of shuffles at the start.
    shuffles: u8,
}

fn around(position: u32, bits: u32) -> Region {
    Region { index: Region::index_of(position, bits) as u32, bits }
}

impl Pass {
    pub(crate) fn new<V>(table: &Table<V>) -> Self {
        let bits = table.len().max(1).ilog2();
        let early = vec![0; (1usize << bits).div_ceil(64)];
        Self { bits, early, reached: 0, shuffles: table.shuffles() }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.reached >= END
    }

    pub(crate) fn is_spoilt<V>(&self, table: &Table<V>) -> bool {
        self.shuffles != table.shuffles()
    }

    fn region_of(&self, position: u32) -> usize {
        (u64::from(position) >> (32 - self.bits)) as usize
    }

    pub(crate) fn has_visited(&self, position: u32) -> bool {
        let region = self.region_of(position);
        u64::from(position) < self.reached || self.early[region / 64] >> (region % 64) & 1 == 1
    }

    /// Call before the entry at `position` is changed, added or removed.
    pub(crate) fn visit_early<V>(
        &mut self,
        table: &mut Table<V>,
        position: u32,
        visit: impl FnMut(&mut Entry<V>),
    ) {
        if !self.has_visited(position) {
            table.visit_region(around(position, self.bits), visit);
            let region = self.region_of(position);
            self.early[region / 64] |= 1 << (region % 64);
        }
    }

    /// Visits the next entries: a few hundred, or fewer if their `cost` would pass `budget`, but at
    /// least one region. Each is shown to `cost` well before its visit, which suits prefetching.
    pub(crate) fn step<V>(
        &mut self,
        table: &mut Table<V>,
        budget: usize,
        cost: impl Fn(&Entry<V>) -> usize,
        mut visit: impl FnMut(&mut Entry<V>),
    ) {
        if self.is_over() {
            return;
        }
        let (start, salt) = (self.reached as u32, table.salt());
        let widest = self.bits.saturating_sub(STEP_BITS).max(32 - start.trailing_zeros());
        let is_affordable = |&bits: &u32| {
            let mut entries = table.region(around(start, bits));
            entries.try_fold(budget, |left, entry| left.checked_sub(cost(entry))).is_some()
        };
        let bits = (widest..self.bits).find(is_affordable).unwrap_or(self.bits);
        table.visit_region(around(start, bits), |entry| {
            if !self.has_visited(super::position(entry.key.slot_bits(), salt)) {
                visit(entry);
            }
        });
        self.reached += END >> bits;
    }
}

impl<V> Table<V> {
    fn visit_region(&mut self, region: Region, mut visit: impl FnMut(&mut Entry<V>)) {
        let keep = |entry: &mut Entry<V>, heat| {
            visit(entry);
            Some(heat)
        };
        self.sift(region, keep, drop);
    }
}
