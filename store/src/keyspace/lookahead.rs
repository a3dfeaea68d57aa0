//! Loading what a batch of lookups will need, before the first of them runs.
//!
//! A lookup follows three addresses: metadata, entry and value. Each pass starts one of them for the
//! whole batch. A prefetch that misses the TLB holds up the instructions behind it, so those of a pass
//! stand back to back, where their page walks overlap.

use crate::base::hash::KeyHash;
use crate::keyspace::Store;
use crate::memory::{Extent, prefetch, prefetch_near};

/// Where one lookup will probably go.
#[derive(Clone, Copy, Default)]
pub struct Trail {
    metadata: usize,
    entry: usize,
    value: Extent,
}

impl Trail {
    /// Brings the slot from the second-level cache into the first. Call a few lookups ahead.
    #[inline(always)]
    pub fn approach(&self) {
        prefetch_near(self.metadata as *const u8);
        prefetch_near(self.entry as *const u8);
    }
}

/// Prefetches for up to `N` keys, each given with its store and database, and fills in a trail for
/// each.
#[inline(always)]
pub fn look_ahead<'a, const N: usize>(
    keys: impl Iterator<Item = (&'a Store, usize, KeyHash)> + Clone,
    trails: &mut [Trail; N],
) {
    let keys = keys.map(|(store, database, hash)| (&store.databases[database].table, hash));
    let mut count = 0;
    for (trail, (table, hash)) in trails.iter_mut().zip(keys.clone()) {
        (trail.metadata, count) = (table.prefetch_metadata(hash), count + 1);
    }
    let (trails, mut entries) = (&mut trails[..count], [None; N]);
    for ((trail, entry), (table, hash)) in trails.iter_mut().zip(&mut entries).zip(keys) {
        (trail.entry, *entry) = table.guess(hash);
    }
    trails.iter().for_each(|trail| prefetch(trail.entry as *const u8));
    for (trail, entry) in trails.iter_mut().zip(&entries) {
        let entry = entry.inspect(|entry| entry.key.prefetch());
        trail.value = entry.map_or(Extent::default(), |entry| entry.value.0.extent());
    }
    trails.iter().for_each(|trail| trail.value.prefetch());
}
