//! Stands in for the server's clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) type Nanos = u64;

pub(crate) trait Host {
    fn now(&self) -> Nanos;

    fn may_stall(&self) {}
}

/// Like the real clock, it never goes back, and reading it orders no other memory.
pub(crate) struct Clock {
    readings: AtomicU64,
    /// How many readings in a row give the same time.
    ties: u64,
}

impl Clock {
    pub(crate) fn new(ties: u64) -> Self {
        Self { readings: AtomicU64::new(0), ties }
    }
}

impl Host for Clock {
    fn now(&self) -> Nanos {
        1 + self.readings.fetch_add(1, Relaxed) / self.ties
    }
}
