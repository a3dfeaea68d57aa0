//! Where in a table something expires next.
//!
//! Guarantee: nothing in the table expires before [`Agenda::earliest`], provided that each new or
//! earlier deadline is [noted](Agenda::note). Later deadlines and removals need no report.
//!
//! Mechanism: each region of 16 to 32 entries has a time before which nothing there expires, and a
//! tree over those times leads to the earliest. That takes about half a byte an entry.

use super::{Entry, Region, Table};

/// A region that has yet to expire keeps its entries while the table shrinks under it. With twice as
/// many, they would pass the longest probe, and the table would be rebuilt at once.
const ENTRIES_PER_REGION: usize = 32;
const FAN_OUT: usize = 16;

/// Larger means sooner, and 0 means never, so that a new agenda is zeroed memory.
type Urgency = i64;

/// Turns a deadline into its urgency, and back.
fn flip(time: i64) -> i64 {
    i64::MAX - time
}

#[derive(Clone)]
pub(crate) struct Agenda {
    /// The tree's levels, end to end: first the regions, indexed like [`Region`], and last the root.
    tree: Box<[Urgency]>,
    /// There are 2^`bits` regions.
    bits: u32,
    /// The table's salt, which decides what lies in a region.
    salt: u64,
}

/// The length of each level of a tree.
fn levels(bits: u32) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1usize << bits), |&len| (len > 1).then(|| len.div_ceil(FAN_OUT)))
}

fn fitting_bits<V>(table: &Table<V>) -> u32 {
    table.len().div_ceil(ENTRIES_PER_REGION).next_power_of_two().ilog2()
}

impl Agenda {
    pub(crate) fn new<V>(table: &Table<V>) -> Self {
        let bits = fitting_bits(table);
        Self { tree: vec![0; levels(bits).sum()].into(), bits, salt: table.salt() }
    }

    #[inline]
    pub(crate) fn earliest(&self) -> i64 {
        flip(self.tree[self.tree.len() - 1])
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&*self.tree)
    }

    /// Records a deadline of the entry whose hash has these bits.
    pub(crate) fn note<V>(&mut self, table: &Table<V>, slot_bits: u64, deadline: i64) {
        self.follow(table);
        let (mut start, mut index) = (0, Region::index_of(table.position(slot_bits), self.bits));
        for len in levels(self.bits) {
            self.tree[start + index] = self.tree[start + index].max(flip(deadline));
            (start, index) = (start + len, index / FAN_OUT);
        }
    }

    /// The region with the earliest time, if that is before `now`. It stays so until its
    /// [review](Agenda::review).
    pub(crate) fn due_region<V>(&mut self, table: &Table<V>, now: i64) -> Option<Region> {
        if self.earliest() >= now {
            return None;
        }
        self.follow(table);
        let (mut end, mut index) = (self.tree.len(), 0);
        for depth in (0..levels(self.bits).count()).rev() {
            let len = levels(self.bits).nth(depth)?;
            end -= len;
            let children = index * FAN_OUT..len.min((index + 1) * FAN_OUT);
            index = children.max_by_key(|child| self.tree[end + child])?;
        }
        Some(Region { index: index as u32, bits: self.bits })
    }

    /// Gives the region of the last [`Agenda::due_region`] the earliest deadline that is really there.
    pub(crate) fn review<V>(
        &mut self,
        table: &Table<V>,
        region: Region,
        deadline_of: impl Fn(&Entry<V>) -> Option<i64>,
    ) {
        if self.salt != table.salt() || self.bits != region.bits {
            return;
        }
        let (mut start, mut index) = (0, region.index as usize);
        let mut urgency = table.region(region).filter_map(deadline_of).min().map_or(0, flip);
        for len in levels(self.bits) {
            let level = &mut self.tree[start..start + len];
            level[index] = urgency;
            (start, index) = (start + len, index / FAN_OUT);
            urgency = most_urgent(&level[index * FAN_OUT..]);
        }
    }

    /// Adapts to a table that has grown, shrunk, or been rebuilt under a new salt.
    #[inline]
    pub(crate) fn follow<V>(&mut self, table: &Table<V>) {
        if self.salt != table.salt() {
            let root = flip(self.earliest());
            self.tree.fill(root);
            self.salt = table.salt();
        }
        let bits = fitting_bits(table);
        if !(bits..=bits + 1).contains(&self.bits) {
            self.resize(bits);
        }
    }

    /// Doubling repeats the regions, and halving folds them.
    #[cold]
    fn resize(&mut self, bits: u32) {
        let mut tree = Vec::with_capacity(levels(bits).sum());
        let mut folds = self.tree[..1 << self.bits].chunks(1 << bits);
        tree.extend_from_slice(folds.next().unwrap_or_default());
        for fold in folds {
            tree.iter_mut().zip(fold).for_each(|(kept, folded)| *kept = (*kept).max(*folded));
        }
        while tree.len() < 1 << bits {
            tree.extend_from_within(..);
        }
        for len in levels(bits).filter(|&len| len > 1) {
            let level = tree.len() - len..tree.len();
            for first in level.clone().step_by(FAN_OUT) {
                tree.push(most_urgent(&tree[first..level.end]));
            }
        }
        (self.tree, self.bits) = (tree.into(), bits);
    }
}

/// Of the siblings that `nodes` starts with.
fn most_urgent(nodes: &[Urgency]) -> Urgency {
    nodes.iter().take(FAN_OUT).copied().max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::hash::Key;

    #[test]
    fn it_leads_to_all_that_is_due_while_the_table_changes() {
        let (mut random, mut table) = (fastrand::Rng::with_seed(1), Table::<i64>::default());
        let (mut agenda, mut names) = (Agenda::new(&table), 0u32..);
        for now in 1..60 {
            for name in names.by_ref().take(if now < 20 { 400 } else { 3 }).map(u32::to_le_bytes) {
                let (key, deadline) = (Key::new(&name), now + random.i64(0..30));
                table.insert(key, deadline);
                agenda.note(&table, key.hash.slot_bits(), deadline);
            }
            if now % 16 == 0 {
                // A copy has a salt of its own.
                table = table.clone();
            }
            while let Some(region) = agenda.due_region(&table, now) {
                table.sift(region, |entry, heat| (entry.value >= now).then_some(heat), drop);
                agenda.review(&table, region, |entry| Some(entry.value));
            }
            let earliest = table.iter().map(|entry| entry.value).min().unwrap();
            assert!((now..=earliest).contains(&agenda.earliest()), "at {now}");
        }
        assert!(agenda.bits <= 2, "it has shrunk with the table");
    }

    #[test]
    fn what_is_left_of_a_wave_of_expiry_does_not_crowd_the_shrinking_table() {
        let (mut table, count) = (Table::<i64>::default(), 4000 * ENTRIES_PER_REGION as u32);
        let mut agenda = Agenda::new(&table);
        for name in (0..count).map(u32::to_le_bytes) {
            table.insert(Key::new(&name), 1);
            agenda.note(&table, Key::new(&name).hash.slot_bits(), 1);
        }
        while let Some(region) = agenda.due_region(&table, 2) {
            for name in Vec::from_iter(table.region(region).map(|it| it.key.bytes().to_vec())) {
                table.remove(table.find(Key::new(&name)).unwrap());
            }
            agenda.review(&table, region, |entry| Some(entry.value));
        }
        assert_eq!((table.len(), table.shuffles()), (0, 0));
    }
}
