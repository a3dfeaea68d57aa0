//! Counters that one shard writes and any shard may read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Has one writer, so adding needs no locked instruction.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.set(self.get().wrapping_add(amount as u64));
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) connections_received: Counter,
    pub(crate) connections_rejected: Counter,
    pub(crate) commands: Counter,
    pub(crate) error_replies: Counter,
    pub(crate) input_bytes: Counter,
    pub(crate) output_bytes: Counter,
    pub(crate) reads: Counter,
    pub(crate) writes: Counter,
    pub(crate) query_limit_disconnections: Counter,
    pub(crate) output_limit_disconnections: Counter,
    /// Over the last second.
    pub(crate) commands_per_second: Counter,
    pub(crate) input_bytes_per_second: Counter,
    pub(crate) output_bytes_per_second: Counter,
}
