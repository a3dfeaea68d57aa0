//! Small things that every layer uses. Nothing here imports from the rest of the crate.

pub(crate) mod buffers;
mod counter;
pub(crate) mod encoding;
pub(crate) mod events;
pub(crate) mod file_system;
mod gate;
pub(crate) mod host;
mod shard_set;
mod splices;
pub(crate) mod text;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use counter::Counter;
pub(crate) use gate::{Gate, SharedGate};
pub(crate) use shard_set::{AtomicShardSet, MAX_SHARDS, ShardSet};
pub(crate) use splices::Splices;

pub(crate) type Map<K, V> = std::collections::HashMap<K, V, rapidhash::fast::RandomState>;

/// A panic ends the process, so no lock is ever seen poisoned.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
