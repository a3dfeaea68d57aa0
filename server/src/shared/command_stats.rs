//! One shard's counts by command and by error code, and their sums over all shards.

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};

use hdrhistogram::Histogram;
use pinion_store::memory::uncounted;

use crate::base::host::{Nanos, SECOND};
use crate::base::lock;
use crate::commands::table::{Registered, TABLE};
use crate::shared::Shared;
use crate::shared::stats::Total;

const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_LEN: usize = 32;

#[derive(Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: Total,
    pub(crate) rejected: Total,
    pub(crate) failed: Total,
    /// How often this shard has run it or a share of it, whichever shard was called.
    pub(crate) runs: Total,
    nanos: Total,
    /// Left out of the memory in use, so that a command's first run on each shard evicts no key.
    latencies: Mutex<Option<Box<Histogram<u64>>>>,
}

fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(8, 60 * SECOND, 2).expect("the bounds are valid")
}

impl CommandStats {
    /// Adds a timing that stands for `weight` runs. It never waits for a reader of the histogram.
    pub(crate) fn record(&self, nanos: Nanos, weight: u64) {
        self.nanos.add(nanos.saturating_mul(weight) as usize);
        if let Ok(mut latencies) = self.latencies.try_lock() {
            let histogram =
                latencies.get_or_insert_with(|| uncounted(|| Box::new(new_histogram())));
            histogram.saturating_record_n(nanos, weight);
        }
    }
}

pub(crate) struct CommandTable(Box<[CommandStats]>);

impl Default for CommandTable {
    fn default() -> Self {
        Self(TABLE.all.iter().map(|_| CommandStats::default()).collect())
    }
}

impl CommandTable {
    #[inline(always)]
    pub(crate) fn of(&self, command: &Registered) -> &CommandStats {
        &self.0[usize::from(command.index)]
    }

    pub(crate) fn reset(&self) {
        for stats in &self.0 {
            let CommandStats { calls, rejected, failed, runs, nanos, latencies } = stats;
            [calls, rejected, failed, runs, nanos].into_iter().for_each(Total::reset);
            uncounted(|| *lock(latencies) = None);
        }
    }
}

/// One command's figures for the whole server, since the last reset.
pub(crate) struct Summary {
    pub(crate) command: &'static Registered,
    pub(crate) calls: u64,
    pub(crate) rejected: u64,
    pub(crate) failed: u64,
    pub(crate) nanos: Nanos,
}

impl Summary {
    /// Of the commands that have been called or refused.
    pub(crate) fn all(shared: &Shared) -> impl Iterator<Item = Self> {
        let summaries = TABLE.all.iter().map(|command| {
            let sum = |read: fn(&CommandStats) -> &Total| {
                let shards = shared.shards.iter().map(|shard| shard.stats.by_command.of(command));
                shards.map(|stats| read(stats).since_reset()).sum()
            };
            Self {
                command,
                calls: sum(|stats| &stats.calls),
                rejected: sum(|stats| &stats.rejected),
                failed: sum(|stats| &stats.failed),
                nanos: sum(|stats| &stats.nanos),
            }
        });
        summaries.filter(|summary| summary.calls + summary.rejected > 0)
    }

    /// In nanoseconds, if any run has been timed.
    pub(crate) fn latencies(&self, shared: &Shared) -> Option<Histogram<u64>> {
        let mut merged = None;
        for shard in &shared.shards {
            if let Some(own) = &*lock(&shard.stats.by_command.of(self.command).latencies) {
                merged.get_or_insert_with(new_histogram).add(&**own).expect("the bounds are equal");
            }
        }
        merged
    }
}

/// Error replies by their first word. Codes that find no room go uncounted.
pub(crate) struct ErrorCounts(Box<[(OnceLock<Box<str>>, Total)]>);

impl Default for ErrorCounts {
    fn default() -> Self {
        Self((0..MAX_ERROR_CODES).map(|_| Default::default()).collect())
    }
}

impl ErrorCounts {
    pub(crate) fn add(&self, text: &[u8]) {
        let is_in_code = |c: &&u8| matches!(c, b'A'..=b'Z' | b'0'..=b'9' | b'_');
        let len = text.iter().take(MAX_CODE_LEN).take_while(is_in_code).count();
        let code = str::from_utf8(&text[..len]).ok().filter(|_| len > 0).unwrap_or("ERR");
        let mut slots = self.0.iter();
        if let Some((_, count)) =
            slots.find(|(name, _)| **name.get_or_init(|| code.into()) == *code)
        {
            count.add(1);
        }
    }

    pub(crate) fn reset(&self) {
        self.0.iter().for_each(|(_, count)| count.reset());
    }

    pub(crate) fn sum(shared: &Shared) -> BTreeMap<&str, u64> {
        let mut sums = BTreeMap::new();
        for (code, count) in shared.shards.iter().flat_map(|shard| &shard.stats.by_error.0) {
            if let (Some(code), count @ 1..) = (code.get(), count.since_reset()) {
                *sums.entry(&**code).or_default() += count;
            }
        }
        sums
    }
}
