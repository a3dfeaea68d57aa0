//! A set of shard numbers.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Release, SeqCst},
};

pub(crate) const MAX_SHARDS: usize = 256;
const WORDS: usize = MAX_SHARDS / 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShardSet([u64; WORDS]);

impl ShardSet {
    pub(crate) fn all(shards: usize) -> Self {
        let word = |index: usize| shards.saturating_sub(index * 64).min(64) as u32;
        Self(std::array::from_fn(|index| u64::MAX.checked_shr(64 - word(index)).unwrap_or(0)))
    }

    pub(crate) fn only(shard: usize) -> Self {
        Self::from_iter([shard])
    }

    #[inline]
    pub(crate) fn insert(&mut self, shard: usize) {
        self.0[shard / 64] |= 1 << (shard % 64);
    }

    #[inline]
    pub(crate) fn remove(&mut self, shard: usize) {
        self.0[shard / 64] &= !(1 << (shard % 64));
    }

    #[inline]
    pub(crate) fn contains(&self, shard: usize) -> bool {
        self.0[shard / 64] >> (shard % 64) & 1 == 1
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] | other.0[index]))
    }

    #[inline]
    pub(crate) fn intersection(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] & other.0[index]))
    }

    #[inline]
    pub(crate) fn without(mut self, shard: usize) -> Self {
        self.remove(shard);
        self
    }

    /// In ascending order.
    #[inline]
    pub(crate) fn iter(mut self) -> impl Iterator<Item = usize> + Clone {
        let mut index = 0;
        std::iter::from_fn(move || {
            while *self.0.get(index)? == 0 {
                index += 1;
            }
            let bit = self.0[index].trailing_zeros() as usize;
            self.0[index] &= self.0[index] - 1;
            Some(index * 64 + bit)
        })
    }
}

/// A set that any thread may change.
#[derive(Default)]
pub(crate) struct AtomicShardSet([AtomicU64; WORDS]);

impl AtomicShardSet {
    pub(crate) fn insert(&self, shard: usize) {
        if !self.get().contains(shard) {
            self.0[shard / 64].fetch_or(1 << (shard % 64), SeqCst);
        }
    }

    /// Inserts it, and releases the caller's earlier writes to whoever takes the set.
    #[inline]
    pub(crate) fn publish(&self, shard: usize) {
        self.0[shard / 64].fetch_or(1 << (shard % 64), Release);
    }

    pub(crate) fn remove(&self, shard: usize) {
        self.0[shard / 64].fetch_and(!(1 << (shard % 64)), SeqCst);
    }

    #[inline]
    pub(crate) fn get(&self) -> ShardSet {
        ShardSet(self.0.each_ref().map(|word| word.load(SeqCst)))
    }

    #[inline]
    pub(crate) fn take(&self) -> ShardSet {
        let take = |word: &AtomicU64| if word.load(SeqCst) == 0 { 0 } else { word.swap(0, SeqCst) };
        ShardSet(self.0.each_ref().map(take))
    }
}

impl FromIterator<usize> for ShardSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        let mut set = Self::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

#[test]
fn all_holds_exactly_the_first_shards() {
    for shards in [0, 1, 63, 64, 65, 200, MAX_SHARDS] {
        assert!(ShardSet::all(shards).iter().eq(0..shards));
    }
}
