//! The large form: a table for scores by member, and a tree for the order.
//!
//! A member of up to 15 bytes lies inline in both. A longer one is a single block that they share.

use std::ops::Range;

use super::saving::Owed;
use super::tree::{Item, Tree};
use crate::base::hash::Key;
use crate::table::compact::CompactKey;
use crate::table::{Entry, Table};
use crate::types::Large;
use crate::types::saving::Saving;

#[derive(Default)]
pub(crate) struct LargeSortedSet {
    pub(super) scores: Table<f64>,
    pub(super) order: Tree,
    pub(super) saving: Saving<Owed>,
}

impl LargeSortedSet {
    #[inline]
    pub(super) fn score(&self, member: Key) -> Option<f64> {
        self.scores.find_cold(member).map(|place| self.scores.entry(place).value)
    }

    /// See [`super::SortedSetMut::update`].
    #[inline]
    pub(super) fn update(
        &mut self,
        member: Key,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let Some(place) = self.scores.find_cold(member) else {
            self.add(member, decide(None)?);
            return None;
        };
        let stored = self.scores.value_mut(place);
        let old = *stored;
        if let Some(score) = decide(Some(old)).filter(|&score| score != old) {
            *stored = score;
            self.saving.note_departure(member.bytes, old);
            self.saving.note_arrival(member, score);
            let item = self.order.remove(member.bytes, old);
            self.order.insert(Item { score, ..item });
        }
        Some(old)
    }

    fn add(&mut self, member: Key, score: f64) {
        self.saving.note_arrival(member, score);
        let key = CompactKey::shareable(member);
        self.order.insert(Item { score, member: key.share() });
        self.scores.insert_entry(member.hash, Entry { key, value: score });
    }

    pub(super) fn remove(&mut self, member: Key) -> bool {
        let Some(place) = self.scores.find_cold(member) else { return false };
        let score = self.scores.remove(place).value;
        self.saving.note_departure(member.bytes, score);
        self.order.remove(member.bytes, score);
        true
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.order.remove_ranks(ranks, |item| {
            self.saving.note_departure(item.member.bytes(), item.score);
            let place = self.scores.find_cold(Key::new(item.member.bytes()));
            self.scores.remove(place.expect("the table holds every member of the tree"));
        });
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { order: &self.order, front: [].iter(), middle: ranks, back: [].iter() }
    }
}

impl<'a> FromIterator<(&'a [u8], f64)> for LargeSortedSet {
    /// The members must be distinct.
    fn from_iter<I: IntoIterator<Item = (&'a [u8], f64)>>(pairs: I) -> Self {
        let mut set = Self::default();
        pairs.into_iter().for_each(|(member, score)| set.add(Key::new(member), score));
        set
    }
}

impl Clone for LargeSortedSet {
    /// Cloning the table and the tree apart would store each long member twice.
    fn clone(&self) -> Self {
        self.range(0..self.len()).collect()
    }
}

impl Large for LargeSortedSet {
    fn len(&self) -> usize {
        self.order.len()
    }

    fn memory(&self, samples: usize) -> usize {
        self.scores.memory(samples, |_| 0) + self.order.memory()
    }
}

/// Takes the ranks in the `middle` from the tree a leaf at a time, from either end.
#[derive(Clone)]
pub(crate) struct Iter<'a> {
    order: &'a Tree,
    front: std::slice::Iter<'a, Item>,
    middle: Range<usize>,
    back: std::slice::Iter<'a, Item>,
}

fn prefetched(items: &[Item]) -> std::slice::Iter<'_, Item> {
    items.iter().for_each(|item| item.member.prefetch());
    items.iter()
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.front.len() == 0 && !self.middle.is_empty() {
            let (leaf, first) = self.order.leaf_at(self.middle.start);
            self.front = prefetched(&leaf[first..leaf.len().min(first + self.middle.len())]);
            self.middle.start += self.front.len();
        }
        self.front.next().or_else(|| self.back.next()).map(Item::pair)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.middle.is_empty() {
            let (leaf, last) = self.order.leaf_at(self.middle.end - 1);
            self.back = prefetched(&leaf[(last + 1).saturating_sub(self.middle.len())..=last]);
            self.middle.end -= self.back.len();
        }
        self.back.next_back().or_else(|| self.front.next_back()).map(Item::pair)
    }
}
