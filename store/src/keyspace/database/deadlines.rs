//! What a database knows about its deadlines beyond the 48 bits in each value.
//!
//! To find expired keys without reading the whole table, it keeps, for each region of 16 to 32 keys,
//! a time before which nothing there expires. That costs at most a quarter of a byte a key.

use std::collections::HashMap;

use crate::table::compact::MAX_DEADLINE;
use crate::table::{Entry, Region};
use crate::types::value::Value;

const KEYS_PER_REGION: usize = 32;
/// Times in the index count steps of 2^6 ms. They run out after eight years, and from then on every
/// region with a deadline is always due.
const STEP_BITS: u32 = 6;

/// What a value stores for a deadline after the year 10,000. [`Deadlines::far`] has the real one.
pub(super) const FAR: u64 = MAX_DEADLINE;

/// A time in the index. Larger means sooner, and 0 means never, so that a new index is zeroed
/// memory.
type Urgency = u32;

#[derive(Default)]
pub(super) struct Deadlines {
    pub(super) count: usize,
    pub(super) sum: u128,
    pub(super) far: HashMap<Box<[u8]>, i64>,
    /// Each region's urgency. Indexed like [`Region`], so doubling repeats the array and halving
    /// folds it.
    regions: Vec<Urgency>,
    epoch: i64,
    next_region: usize,
    /// No region is more urgent than this.
    soonest: Urgency,
    /// No region that the current pass has left behind is more urgent than this.
    soonest_passed: Urgency,
}

impl Deadlines {
    pub(super) fn of(&self, entry: &Entry<Value>) -> Option<i64> {
        match entry.value.0.deadline() {
            0 => None,
            FAR => self.far.get(entry.key.bytes()).copied(),
            near => Some(near as i64),
        }
    }

    pub(super) fn restart(&mut self, now: i64) {
        self.epoch = now;
        self.suspect_all();
    }

    pub(super) fn urgency(&self, time: i64) -> Urgency {
        let steps = (time - self.epoch).max(0) >> STEP_BITS;
        Urgency::MAX - steps.min(i64::from(Urgency::MAX - 1)) as Urgency
    }

    /// The earliest time at which a pass may find something.
    pub(super) fn next_due(&self) -> Option<i64> {
        let steps = i64::from(Urgency::MAX - self.soonest);
        (self.count > 0).then_some(self.epoch + (steps << STEP_BITS))
    }

    #[inline]
    pub(super) fn note(&mut self, position: u32, deadline: i64, keys: usize, now: i64) {
        if self.regions.len() * KEYS_PER_REGION < keys {
            self.fit(keys, now);
        }
        let index = Region::index_of(position, self.regions.len().ilog2());
        self.raise(index, self.urgency(deadline));
    }

    #[inline]
    pub(super) fn raise(&mut self, index: usize, urgency: Urgency) {
        self.regions[index] = self.regions[index].max(urgency);
        self.soonest = self.soonest.max(urgency);
        self.soonest_passed = self.soonest_passed.max(urgency);
    }

    /// Sizes the index for `keys` keys.
    #[cold]
    pub(super) fn fit(&mut self, keys: usize, now: i64) {
        let wanted = keys.div_ceil(KEYS_PER_REGION).next_power_of_two();
        if self.regions.is_empty() {
            (self.regions, self.epoch) = (vec![0; wanted], now);
        }
        while self.regions.len() < wanted {
            self.regions.extend_from_within(..);
        }
        while self.regions.len() > wanted * 2 {
            let half = self.regions.len() / 2;
            let (kept, folded) = self.regions.split_at_mut(half);
            kept.iter_mut().zip(folded).for_each(|(kept, folded)| *kept = (*kept).max(*folded));
            self.regions.truncate(half);
            self.regions.shrink_to_fit();
            (self.next_region, self.soonest_passed) = (self.next_region % half, self.soonest);
        }
    }

    /// Makes every region due, for when the keys have changed places.
    pub(super) fn suspect_all(&mut self) {
        (0..self.regions.len()).for_each(|index| self.raise(index, Urgency::MAX));
    }

    pub(super) fn index_size(&self) -> usize {
        size_of_val(&self.regions[..])
    }

    pub(super) fn region_count(&self) -> usize {
        self.regions.len()
    }

    /// Moves `hand` past `samples` regions that may have deadlines, but by at most `reach`, and
    /// returns the most urgent of them.
    pub(super) fn most_urgent(
        &self,
        hand: &mut u32,
        samples: usize,
        reach: usize,
    ) -> Option<Region> {
        let bits = self.regions.len().checked_ilog2()?;
        let indexes = std::iter::repeat_with(|| {
            *hand = (*hand + 1) % (1 << bits);
            *hand
        });
        let urgency = |index: &u32| self.regions[*index as usize];
        let timed = indexes.take(reach.min(1 << bits)).filter(|index| urgency(index) > 0);
        timed.take(samples).max_by_key(urgency).map(|index| Region { index, bits })
    }

    /// Records the earliest deadline that is really in one of the index's regions.
    pub(super) fn correct(&mut self, region: Region, earliest: Option<u64>) {
        let index = region.index as usize;
        self.regions[index] = 0;
        self.raise(index, earliest.map_or(0, |deadline| self.urgency(deadline as i64)));
    }

    /// Clears and returns the next region that is due, looking at no more than `reach` of them.
    /// The caller raises it again for the deadlines that remain there.
    pub(super) fn take_due(&mut self, now: i64, reach: &mut usize) -> Option<Region> {
        let due = self.urgency(now);
        while *reach > 0 && self.soonest >= due {
            if self.next_region == self.regions.len() {
                (self.next_region, self.soonest) = (0, std::mem::take(&mut self.soonest_passed));
                continue;
            }
            let index = self.next_region;
            self.next_region += 1;
            *reach -= 1;
            if self.regions[index] >= due {
                self.regions[index] = 0;
                return Some(Region { index: index as u32, bits: self.regions.len().ilog2() });
            }
            self.soonest_passed = self.soonest_passed.max(self.regions[index]);
        }
        None
    }
}
