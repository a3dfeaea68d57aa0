//! The memory limit is the whole server's. This is how the shards share the work of keeping it.

mod resident;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_utils::CachePadded;
use pinion_store::Store;
pub(crate) use resident::Resident;

use crate::base::ShardSet;

pub(crate) struct Budget {
    pub(crate) shares: Box<[CachePadded<Share>]>,
    pub(crate) resident: Resident,
    /// The bytes in use before any data was loaded.
    pub(crate) empty: AtomicUsize,
    peak: CachePadded<AtomicUsize>,
}

/// One shard's part.
#[derive(Default)]
pub(crate) struct Share {
    evictable_keys: AtomicUsize,
    /// The bytes that it has been asked to evict.
    debt: AtomicUsize,
    /// Set to ask for a pass of defragmentation, and cleared at its end.
    pub(crate) defragmenting: AtomicBool,
}

impl Share {
    /// For whoever has the shard's store at hand.
    #[inline]
    pub(crate) fn publish(&self, store: &Store) {
        let keys = store.evictable_keys();
        if self.evictable_keys.load(Relaxed) != keys {
            self.evictable_keys.store(keys, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn debt(&self) -> usize {
        self.debt.load(Relaxed)
    }

    /// Only its own shard may lower the debt.
    pub(crate) fn pay(&self, bytes: usize) {
        self.debt.fetch_sub(bytes.min(self.debt()), Relaxed);
    }
}

impl Budget {
    pub(crate) fn new(shards: usize) -> Self {
        let shares = (0..shards).map(|_| CachePadded::default()).collect();
        Self {
            shares,
            resident: Resident::default(),
            empty: AtomicUsize::new(0),
            peak: CachePadded::default(),
        }
    }

    /// Takes note of a reading of the memory in use, and returns the highest so far.
    pub(crate) fn peak(&self, used: usize) -> usize {
        match self.peak.load(Relaxed) {
            peak if peak >= used => peak,
            _ => self.peak.fetch_max(used, Relaxed).max(used),
        }
    }

    pub(crate) fn can_evict(&self) -> bool {
        self.shares.iter().any(|share| share.evictable_keys.load(Relaxed) > 0)
    }

    fn evictable_keys(&self) -> usize {
        self.shares.iter().map(|share| share.evictable_keys.load(Relaxed)).sum()
    }

    /// Shares out the part of `excess` that is not owed yet, if it is at least `least`, and returns
    /// the new debtors. Shares follow the number of keys, so that all age at the same rate.
    pub(crate) fn levy(&self, excess: usize, least: usize) -> ShardSet {
        let unowed = excess.saturating_sub(self.shares.iter().map(|share| share.debt()).sum());
        let mut debtors = ShardSet::default();
        if unowed < least.max(1) {
            return debtors;
        }
        let all_keys = self.evictable_keys();
        for (shard, share) in self.shares.iter().enumerate() {
            let keys = share.evictable_keys.load(Relaxed).min(all_keys);
            if keys > 0 {
                let bytes = (unowed as u128 * keys as u128).div_ceil(all_keys as u128);
                share.debt.fetch_add(bytes as usize, Relaxed);
                debtors.insert(shard);
            }
        }
        debtors
    }
}

#[test]
fn an_excess_is_owed_once_and_in_proportion_to_the_keys() {
    let budget = Budget::new(3);
    for (share, keys) in budget.shares.iter().zip([30, 0, 10]) {
        share.evictable_keys.store(keys, Relaxed);
    }
    assert_eq!(Vec::from_iter(budget.levy(1000, 100).iter()), [0, 2]);
    assert!(budget.levy(1050, 100).is_empty());
    budget.shares[2].pay(usize::MAX);
    assert_eq!(Vec::from_iter(budget.shares.iter().map(|share| share.debt())), [750, 0, 0]);
}
