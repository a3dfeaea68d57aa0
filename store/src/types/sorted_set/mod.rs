//! Sorted sets: distinct members, ordered by score and then by their bytes.
//!
//! [`SortedSet`] and [`SortedSetMut`] hide which form a value has. Every kind of range is first
//! turned into ranks, which can then be counted, read or removed. No score is NaN.

mod large;
mod packed;
mod saving;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::{Bound, Range};

pub(crate) use large::LargeSortedSet;
use packed::Packed;

use super::litter::Litter;
use super::tuning::SortedSetLimits;
use super::{Large, Pool};
use crate::base::hash::Key;
use crate::table::Cursor;
use crate::table::compact::View;
use crate::types::value::{Kind, Object, Text, Value};

/// The order of members with their scores. 0 and -0 tie.
#[inline(always)]
pub(crate) fn order(first: (&[u8], f64), second: (&[u8], f64)) -> Ordering {
    if first.1 == second.1 { first.0.cmp(second.0) } else { first.1.total_cmp(&second.1) }
}

/// Whether [`order`] is `Less`, in fewer instructions.
#[inline(always)]
fn precedes(first: (&[u8], f64), second: (&[u8], f64)) -> bool {
    if first.1 == second.1 { first.0 < second.0 } else { first.1 < second.1 }
}

/// The number of leading ranks, out of `len`, that are `before` something.
#[inline(always)]
fn leading_ranks(len: usize, before: impl Fn(usize) -> bool) -> usize {
    let (mut base, mut size) = (0, len);
    while size > 1 {
        let middle = base + size / 2;
        base = std::hint::select_unpredictable(before(middle), middle, base);
        size -= size / 2;
    }
    base + usize::from(size == 1 && before(base))
}

/// A sorted set to read, in either form. The default is the empty set, which a missing key stands
/// for.
#[derive(Clone, Copy)]
pub(crate) enum SortedSet<'a> {
    Packed(Packed<'a>),
    Large(&'a LargeSortedSet),
}

impl Default for SortedSet<'_> {
    fn default() -> Self {
        Self::Packed(Packed::default())
    }
}

impl<'a> SortedSet<'a> {
    /// `value` must be a sorted set.
    #[inline(always)]
    pub(crate) fn of(value: &'a Value) -> Self {
        debug_assert_eq!(value.kind(), Kind::SortedSet);
        match value.0.view() {
            View::Boxed(Object::SortedSet(large)) => Self::Large(large),
            _ => Self::Packed(Packed::of(&value.0)),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.len(),
            Self::Large(large) => large.len(),
        }
    }

    #[inline]
    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Packed(packed) => packed.rank(Key::new(member)).map(|rank| packed.score_at(rank)),
            Self::Large(large) => large.score(Key::new(member)),
        }
    }

    pub(crate) fn rank_and_score(&self, member: &[u8]) -> Option<(usize, f64)> {
        let key = Key::new(member);
        match self {
            Self::Packed(packed) => packed.rank(key).map(|rank| (rank, packed.score_at(rank))),
            Self::Large(large) => {
                let score = large.score(key)?;
                let before = |other: &[u8], its| precedes((other, its), (member, score));
                Some((large.order.partition_point(before), score))
            }
        }
    }

    /// The ranks of the scores between two bounds.
    pub(crate) fn score_ranks(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |limit, with_equal| {
            let before = |score| if with_equal { score <= limit } else { score < limit };
            match self {
                Self::Packed(packed) => packed.count_scores(before),
                Self::Large(large) => large.order.partition_point(|_, score| before(score)),
            }
        })
    }

    /// The ranks of the members between two bounds. It has a meaning only if all scores are equal.
    /// Otherwise it is still the same in either form and any shape of tree, as replay needs.
    pub(crate) fn member_ranks(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        let is_level = || self.len() == 0 || self.at(0).1 == self.at(self.len() - 1).1;
        let searches_tree = matches!(self, Self::Large(_)) && is_level();
        self.ranks_between(min, max, |limit, with_equal| {
            let before = |member: &[u8]| if with_equal { member <= limit } else { member < limit };
            match self {
                Self::Packed(packed) => packed.count_members(before),
                Self::Large(large) if searches_tree => {
                    large.order.partition_point(|member, _| before(member))
                }
                Self::Large(_) => leading_ranks(self.len(), |rank| before(self.at(rank).0)),
            }
        })
    }

    /// `count` gives the number of members below a limit, with or without those equal to it.
    fn ranks_between<T>(
        &self,
        min: Bound<T>,
        max: Bound<T>,
        count: impl Fn(T, bool) -> usize,
    ) -> Range<usize> {
        let start = match min {
            Bound::Included(limit) => count(limit, false),
            Bound::Excluded(limit) => count(limit, true),
            Bound::Unbounded => 0,
        };
        let end = match max {
            Bound::Included(limit) => count(limit, true),
            Bound::Excluded(limit) => count(limit, false),
            Bound::Unbounded => self.len(),
        };
        start..end.max(start)
    }

    /// The members and scores with these ranks, which must exist.
    #[inline]
    pub(crate) fn range(&self, ranks: Range<usize>) -> Iter<'a> {
        match self {
            Self::Packed(packed) => Iter::Packed(packed.range(ranks)),
            Self::Large(large) => Iter::Large(large.range(ranks)),
        }
    }

    pub(crate) fn iter(&self) -> Iter<'a> {
        self.range(0..self.len())
    }

    /// The member and score with this rank, which must exist.
    pub(crate) fn at(&self, rank: usize) -> (&'a [u8], f64) {
        self.range(rank..rank + 1).next().expect("the rank exists")
    }

    /// One step of a scan. A packed set is visited whole.
    pub(crate) fn walk(
        &self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a [u8], f64),
    ) -> Cursor {
        if let Self::Large(large) = self {
            return large.scores.walk(cursor, count, |entry| visit(entry.key.bytes(), entry.value));
        }
        self.iter().for_each(|(member, score)| visit(member, score));
        Cursor(0)
    }
}

impl<'a> Pool<'a> for SortedSet<'a> {
    type Detail = f64;

    fn size(&self) -> usize {
        self.len()
    }

    fn elements(&self) -> impl Iterator<Item = (Text<'a>, f64)> {
        self.iter().map(|(member, score)| (Text::Borrowed(member), score))
    }

    fn draw(&self, random: &mut fastrand::Rng) -> (Text<'a>, f64) {
        let (member, score) = self.at(random.usize(..self.len()));
        (Text::Borrowed(member), score)
    }
}

/// Members and their scores, from the lowest rank or, reversed, from the highest.
#[derive(Clone)]
pub(crate) enum Iter<'a> {
    Packed(Packed<'a>),
    Large(large::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], f64);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(rest) => rest.next(),
            Self::Large(rest) => rest.next(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(rest) => rest.next_back(),
            Self::Large(rest) => rest.next_back(),
        }
    }
}

/// A value that must be a sorted set, for changing it.
pub(crate) struct SortedSetMut<'a>(pub(crate) &'a mut Value);

impl SortedSetMut<'_> {
    #[inline(always)]
    fn large(&mut self) -> Option<&mut LargeSortedSet> {
        match self.0.0.boxed_mut() {
            Some(Object::SortedSet(large)) => Some(large),
            _ => None,
        }
    }

    /// Takes the large form at once if the members that are about to come would need it.
    #[inline]
    pub(crate) fn prepare_for<'m>(
        &mut self,
        count: usize,
        mut members: impl Iterator<Item = &'m [u8]>,
        limits: SortedSetLimits,
    ) {
        let is_long = |member: &[u8]| member.len() > limits.member_len.into();
        if (count > limits.members.into() || members.any(is_long)) && self.large().is_none() {
            self.unpack();
        }
    }

    #[cold]
    fn unpack(&mut self) -> &mut LargeSortedSet {
        let large = SortedSet::of(self.0).iter().collect();
        self.0.become_object(Object::SortedSet(large));
        self.large().expect("it has just become large")
    }

    /// Adds the member or changes its score. Returns the old score.
    pub(crate) fn insert(
        &mut self,
        member: &[u8],
        score: f64,
        limits: SortedSetLimits,
    ) -> Option<f64> {
        self.update(member, limits, |_| Some(score))
    }

    /// Shows `decide` the member's score, and stores the one that it returns, if any. Returns the
    /// old score.
    #[inline]
    pub(crate) fn update(
        &mut self,
        member: &[u8],
        limits: SortedSetLimits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let member = Key::new(member);
        if let Some(large) = self.large() {
            return large.update(member, decide);
        }
        let packed = Packed::of(&self.0.0);
        let Some(rank) = packed.rank(member) else {
            let score = decide(None)?;
            if !packed.has_room_for(member.bytes, limits) {
                return self.unpack().update(member, |_| Some(score));
            }
            packed::insert(&mut self.0.0, member, score);
            return None;
        };
        let old = packed.score_at(rank);
        if let Some(score) = decide(Some(old)).filter(|&score| score != old) {
            packed::rescore(&mut self.0.0, rank, member, score);
        }
        Some(old)
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        let member = Key::new(member);
        if let Some(large) = self.large() {
            return large.remove(member);
        }
        let rank = Packed::of(&self.0.0).rank(member);
        rank.map(|rank| self.remove_ranks(rank..rank + 1)).is_some()
    }

    /// [`SortedSetMut::remove_ranks`] for what may be most of a huge set. Then the rest is copied
    /// instead, and the old set becomes litter.
    pub(crate) fn remove_many(&mut self, ranks: Range<usize>, litter: &mut Litter) {
        const MANY: usize = if cfg!(test) { 16 } else { 4096 };
        match self.large() {
            Some(large) if ranks.len() > MANY.max(large.len() / 3 * 2) => {
                let rest = large.range(0..ranks.start).chain(large.range(ranks.end..large.len()));
                let rest = rest.collect();
                litter.add(std::mem::replace(large, rest), usize::MAX);
            }
            _ => self.remove_ranks(ranks),
        }
    }

    /// Removes the members with these ranks, which must exist.
    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        match self.large() {
            Some(large) => large.remove_ranks(ranks),
            None => packed::remove_ranks(&mut self.0.0, ranks),
        }
    }
}

/// A new sorted set of these members and scores, of which there are `count`.
pub(crate) fn build<'a>(
    count: usize,
    pairs: impl Iterator<Item = (&'a [u8], f64)> + Clone,
    limits: SortedSetLimits,
) -> Value {
    let mut value = Value::empty(Kind::SortedSet);
    let mut set = SortedSetMut(&mut value);
    set.prepare_for(count, pairs.clone().map(|(member, _)| member), limits);
    for (member, score) in pairs {
        set.insert(member, score, limits);
    }
    value
}
