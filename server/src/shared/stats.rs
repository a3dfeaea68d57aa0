//! Counters that one shard writes and any shard may read.

use crate::base::Counter;
use crate::shared::{CommandTable, ErrorCounts};

/// A counter that another shard can reset, by moving its baseline.
#[derive(Default)]
pub(crate) struct Total {
    count: Counter,
    baseline: Counter,
}

impl Total {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.count.add(amount);
    }

    /// Since the server started.
    pub(crate) fn get(&self) -> u64 {
        self.count.get()
    }

    pub(crate) fn reset(&self) {
        self.baseline.set(self.get());
    }

    #[inline]
    pub(crate) fn since_reset(&self) -> u64 {
        self.get().saturating_sub(self.baseline.get())
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) connections_received: Total,
    pub(crate) connections_rejected: Total,
    pub(crate) commands: Total,
    pub(crate) error_replies: Total,
    pub(crate) input_bytes: Total,
    pub(crate) output_bytes: Total,
    pub(crate) reads: Total,
    pub(crate) writes: Total,
    pub(crate) query_limit_disconnections: Total,
    pub(crate) output_limit_disconnections: Total,
    /// Of the ops in this shard's rounds, those on its own store and all others.
    pub(crate) local_ops: Total,
    pub(crate) remote_ops: Total,
    pub(crate) by_command: CommandTable,
    pub(crate) by_error: ErrorCounts,
    /// In nanoseconds of CPU time.
    pub(crate) longest_turn: Counter,
    pub(crate) lua_bytes: Counter,
    pub(crate) blocked_clients: Counter,
    pub(crate) last_turn: Counter,
    /// Copies that are refreshed once a second, for the metrics endpoint.
    pub(crate) keys: Counter,
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) expired: Counter,
    pub(crate) cpu_nanos: Counter,
    /// Over the last second.
    pub(crate) cpu_nanos_per_second: Counter,
    pub(crate) commands_per_second: Counter,
    pub(crate) input_bytes_per_second: Counter,
    pub(crate) output_bytes_per_second: Counter,
}

impl Stats {
    #[cold]
    pub(crate) fn count_error(&self, text: &[u8]) {
        self.error_replies.add(1);
        self.by_error.add(text);
    }

    pub(crate) fn remote_share(&self) -> f64 {
        let remote = self.remote_ops.since_reset();
        remote as f64 / (remote + self.local_ops.since_reset()).max(1) as f64
    }

    /// Only one shard at a time may call this.
    pub(crate) fn reset(&self) {
        let totals = [
            &self.connections_received,
            &self.connections_rejected,
            &self.commands,
            &self.error_replies,
            &self.input_bytes,
            &self.output_bytes,
            &self.local_ops,
            &self.remote_ops,
            &self.reads,
            &self.writes,
            &self.query_limit_disconnections,
            &self.output_limit_disconnections,
        ];
        totals.into_iter().for_each(Total::reset);
        self.longest_turn.set(0);
        self.by_command.reset();
        self.by_error.reset();
    }
}
