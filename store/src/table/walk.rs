//! Visiting a table a little at a time while it changes.
//!
//! Guarantee: a walk reports every entry that is present from its start to its end, and ends.
//!
//! Mechanism: an entry's position does not depend on the table's size. A walk cuts the positions
//! into 2^k equal regions, k being fixed at its start, and visits each once. It takes them in
//! bit-reversed order. In plain order, a client that deletes or copies what it is shown would leave
//! the keys crowded into one end of a table, which linear probing cannot bear.
//!
//! Limits: a walk that meets a reshuffled table starts again, and then repeats entries.

use std::ops::RangeInclusive;

use super::{Entry, Place, Table};

const ENTRIES_PER_REGION: usize = 8;
/// Bounds one step in a table that has been emptied since the walk began.
const EMPTY_REGIONS_PER_ENTRY: usize = 64;

/// One of 2^`bits` equal ranges of positions. Consecutive indexes are far apart.
#[derive(Clone, Copy, Default)]
pub(crate) struct Region {
    pub(crate) index: u32,
    pub(crate) bits: u32,
}

impl Region {
    /// The index of the region that holds `position`.
    #[inline]
    pub(crate) fn index_of(position: u32, bits: u32) -> usize {
        position.reverse_bits() as usize & ((1 << bits) - 1)
    }

    pub(super) fn positions(self) -> RangeInclusive<u32> {
        let first = self.index.reverse_bits();
        first..=first | u32::MAX >> self.bits
    }
}

/// Where a walk stands: the table's shuffle count, then a one bit, then the next region's index.
/// 0 is both the start and the end.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Cursor(pub(crate) u64);

impl Cursor {
    pub(crate) const BITS: u32 = 36;

    fn new(shuffles: u8, next: Region) -> Self {
        Self(u64::from(shuffles % 16) << 32 | 1 << next.bits | u64::from(next.index))
    }

    fn region(self, shuffles: u8) -> Option<Region> {
        let bits = (self.0 as u32).checked_ilog2()?;
        let region = Region { index: self.0 as u32 ^ 1 << bits, bits };
        (self.0 >> 32 == u64::from(shuffles % 16)).then_some(region)
    }
}

impl<V> Table<V> {
    /// Visits whole regions until it has seen about `count` entries, and returns where to go on.
    pub(crate) fn walk<'a>(
        &'a self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a Entry<V>),
    ) -> Cursor {
        let mut region = cursor.region(self.shuffles).unwrap_or_else(|| self.first_region());
        if self.len() <= count {
            // The walk's own regions may by now be far more than the entries.
            let ahead = |entry: &&Entry<V>| {
                let position = self.position(entry.key.slot_bits());
                Region::index_of(position, region.bits) >= region.index as usize
            };
            self.iter().filter(ahead).for_each(visit);
            return Cursor(0);
        }
        let mut budget = count * EMPTY_REGIONS_PER_ENTRY;
        while budget > 0 {
            budget -= 1;
            for entry in self.region(region) {
                budget = budget.saturating_sub(EMPTY_REGIONS_PER_ENTRY);
                visit(entry);
            }
            region.index += 1;
            if region.index == 1 << region.bits {
                return Cursor(0);
            }
        }
        Cursor::new(self.shuffles, region)
    }

    /// Every entry, in the order of a walk.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Entry<V>> {
        let bits = self.first_region().bits;
        (0..1 << bits).flat_map(move |index| self.region(Region { index, bits }))
    }

    pub(crate) fn first_region(&self) -> Region {
        Region { index: 0, bits: (self.len() / ENTRIES_PER_REGION).max(1).ilog2() }
    }

    pub(crate) fn region(&self, region: Region) -> impl Iterator<Item = &Entry<V>> {
        let positions = region.positions();
        [false, true].into_iter().filter_map(|old| self.side(old)).flat_map(move |slots| {
            let positions = positions.clone();
            let homes = slots.home(*positions.start())..slots.home(*positions.end()) + 1;
            let mut from = homes.start;
            std::iter::from_fn(move || {
                loop {
                    let (slot, home) = slots.next_of(&homes, from)?;
                    from = slot + 1;
                    let entry = slots.get(slot);
                    // The first and last homes are shared with the neighbouring regions.
                    let inside = home != homes.start && home + 1 != homes.end;
                    if inside || positions.contains(&self.position(entry.key.slot_bits())) {
                        return Some(entry);
                    }
                }
            })
        })
    }

    /// Removes the entries in and just around `region` that `condemn` picks, and hands them over.
    pub(crate) fn extract_region(
        &mut self,
        region: Region,
        mut condemn: impl FnMut(&Entry<V>) -> bool,
        mut removed: impl FnMut(Entry<V>),
    ) {
        let positions = region.positions();
        for old in [false, true] {
            let Some(slots) = self.side(old) else { continue };
            let homes = slots.home(*positions.start())..slots.home(*positions.end()) + 1;
            let mut from = homes.start;
            while let Some((slot, _)) = self.side_mut(old).next_of(&homes, from) {
                if condemn(self.entry(Place { slot, old })) {
                    removed(self.side_mut(old).remove(slot));
                    from = slot;
                } else {
                    from = slot + 1;
                }
            }
        }
    }

    /// An entry drawn uniformly, unless the table is so sparse that drawing keeps missing.
    pub(crate) fn random(&self, random: &mut fastrand::Rng) -> Option<Place> {
        if self.len() == 0 {
            return None;
        }
        let old = random.usize(..self.len()) >= self.slots.len();
        let slots = self.side(old)?;
        let range = self.filled_range(old);
        let start = random.usize(range.clone());
        let draws = std::iter::repeat_with(|| random.usize(range.clone())).take(128);
        let mut candidates = draws.chain(start..range.end).chain(range.start..start);
        candidates.find(|&slot| slots.probe_length(slot) > 0).map(|slot| Place { slot, old })
    }
}
