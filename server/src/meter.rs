//! Times the commands that one shard runs, and counts their failures.
//!
//! Reading the clock around every command would cost too much, so a sample is timed. After the
//! others only the kernel's coarse clock is read: a slow command cannot end in the tick in which it
//! began. It is then charged the time since the last exact reading, which is too much by less than
//! a tick. A threshold too low for that has every command timed.

use std::sync::Arc;

use pinion_protocol::{Arg, Protocol};
use pinion_store::Waiter;
use pinion_store::spec::{Action, Flags};

use crate::base::host::{Host, MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::base::lock;
use crate::commands::table::{Implementation, Registered};
use crate::config::Config;
use crate::round::{Op, Part, Task};
use crate::shared::latency_events::Sample;
use crate::shared::slow_log::{Entry, SplitId};
use crate::shared::stats::Stats;
use crate::shared::{CommandStats, Shared, shown_arguments};

/// A command's first runs are all timed, and then one in this many.
const SAMPLING: u64 = 64;

pub(crate) struct Meter {
    shard: usize,
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    samples: bool,
    /// From this duration on, a command is logged.
    slow: Option<Nanos>,
    /// From this one on, it is a latency event.
    eventful: Option<Nanos>,
    has_threshold: bool,
    times_all: bool,
    log_len: usize,
    /// The latest readings of the two clocks.
    exact: Nanos,
    coarse: Nanos,
    /// How many runs the current one stands for; 0 unless it is a sample.
    weight: u64,
}

impl Meter {
    pub(crate) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        let (samples, slow, times_all, log_len, exact, coarse, weight) = Default::default();
        let (eventful, has_threshold) = Default::default();
        Self {
            shard,
            shared,
            host,
            samples,
            slow,
            eventful,
            has_threshold,
            times_all,
            log_len,
            exact,
            coarse,
            weight,
        }
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        let micros = u64::try_from(config.slowlog_log_slower_than).ok();
        self.slow = micros.map(|micros| micros.saturating_mul(MICROSECOND));
        let millis = Some(config.latency_monitor_threshold).filter(|&millis| millis > 0);
        self.eventful = millis.map(|millis| millis.saturating_mul(MILLISECOND));
        let least = self.slow.into_iter().chain(self.eventful).min();
        self.has_threshold = least.is_some();
        self.times_all = least.is_some_and(|least| least < 2 * self.host.coarse_tick());
        (self.samples, self.log_len) = (config.latency_tracking, config.slowlog_max_len);
    }

    fn stats(&self) -> &Stats {
        &self.shared.shards[self.shard].stats
    }

    #[inline(always)]
    fn stats_of(&self, command: &Registered) -> &CommandStats {
        self.stats().by_command.of(command)
    }

    /// The state of the running command's timing, for [`Meter::restore`] after others have run.
    pub(crate) fn timing(&self) -> [u64; 3] {
        [self.exact, self.coarse, self.weight]
    }

    pub(crate) fn restore(&mut self, timing: [u64; 3]) {
        [self.exact, self.coarse, self.weight] = timing;
    }

    /// The coarse clock, as read by [`Meter::resume`] or after a slow command.
    #[inline]
    pub(crate) fn coarse_time(&self) -> Nanos {
        self.coarse
    }

    /// Call before a series of commands that run back to back.
    #[inline]
    pub(crate) fn resume(&mut self) {
        let coarse = self.host.coarse_now();
        if coarse != self.coarse {
            (self.coarse, self.exact) = (coarse, self.host.now());
        }
    }

    #[inline(always)]
    pub(crate) fn start(&mut self, command: &Registered) {
        self.weight = 0;
        if self.samples {
            let runs = &self.stats_of(command).runs;
            runs.add(1);
            self.weight = match runs.since_reset() {
                ..=SAMPLING => 1,
                runs if runs.is_multiple_of(SAMPLING) => SAMPLING,
                _ => 0,
            };
        }
        if self.weight > 0 || self.times_all {
            self.exact = self.host.now();
        }
    }

    /// Returns the command's duration if it was slow.
    #[inline(always)]
    pub(crate) fn stop(&mut self, command: &Registered) -> Option<Nanos> {
        if self.needs_reading(command) { self.read_clock(command) } else { None }
    }

    /// The first half of [`Meter::stop`]. Even without a slow log, it notices that a command which
    /// can be slow has taken time, so that [`Meter::coarse_time`] stays true.
    #[inline(always)]
    pub(crate) fn needs_reading(&self, command: &Registered) -> bool {
        self.weight > 0
            || self.times_all
            || (self.has_threshold || !command.is_quick) && self.host.coarse_now() != self.coarse
    }

    /// The second half.
    #[inline(never)]
    pub(crate) fn read_clock(&mut self, command: &Registered) -> Option<Nanos> {
        let began = self.exact;
        (self.coarse, self.exact) = (self.host.coarse_now(), self.host.now());
        let nanos = self.exact - began;
        if self.weight > 0 {
            self.stats_of(command).record(nanos, self.weight);
        }
        if self.eventful.is_some_and(|least| nanos >= least) {
            self.record_event(command, nanos);
        }
        self.slow.is_some_and(|slow| nanos >= slow).then_some(nanos)
    }

    #[cold]
    fn record_event(&self, command: &Registered, nanos: Nanos) {
        let kind = if command.spec.flags.has(Flags::FAST) { "fast-command" } else { "command" };
        let millis = (nanos / MILLISECOND) as i64;
        let sample = Sample { unix_seconds: self.unix_seconds(), millis };
        lock(&self.shared.latency_events).add(kind, sample);
    }

    fn unix_seconds(&self) -> i64 {
        (self.exact as i64 + self.host.wall_offset()) / SECOND as i64
    }

    /// [`Meter::stop`] for a whole command of a client of shard `origin`.
    #[inline(always)]
    pub(crate) fn finish(&mut self, origin: usize, op: &Op, args: &[Arg]) {
        if let Some(nanos) = self.stop(op.command) {
            self.log(origin, op.channel, args, nanos, None);
        }
    }

    /// Logs a blocking command whose wait has ended, if its first attempt was slow.
    pub(crate) fn log_waiter(&self, waiter: &Waiter) {
        if let Some(&nanos) = waiter.slow_attempt.get() {
            self.log(self.shard, waiter.address.channel as u32, &waiter.args(), nanos, None);
        }
    }

    /// Logs a slow command of which `ops` are the whole, or this shard's pieces.
    #[cold]
    pub(crate) fn log_ops(&self, part: &Part, ops: &[Op], nanos: Nanos) {
        let op = &ops[0];
        let Task::Piece(first) = op.task else {
            return self.log(part.origin, op.channel, &op.args(part.args().all()), nanos, None);
        };
        let per_key = matches!(
            op.command.implementation,
            Implementation::Data(command) if matches!(command.action, Action::PerKey { .. })
        );
        let name = op.command.spec.name.to_uppercase();
        let mut args = Vec::from_iter(per_key.then_some(Arg::Bytes(name.as_bytes())));
        args.extend(ops.iter().flat_map(|op| op.args(part.args().all()).rest(0)));
        let split = SplitId { origin: part.origin, round: part.sequence, first, per_key };
        self.log(part.origin, op.channel, &args, nanos, Some(split));
    }

    #[cold]
    fn log(&self, origin: usize, channel: u32, args: &[Arg], nanos: Nanos, split: Option<SplitId>) {
        let info = self.shared.client_at(origin, channel as usize);
        let mut entry = Entry::new(self.unix_seconds(), nanos, info.as_deref(), split);
        entry.add_arguments(shown_arguments(args));
        self.shared.slow_log.add(entry, self.log_len);
    }

    /// Counts a command that has run and failed with this error.
    #[cold]
    pub(crate) fn count_failure(&self, command: &Registered, text: &[u8]) {
        self.stats_of(command).failed.add(1);
        self.stats().count_error(text);
    }

    /// The same, given the op's encoded reply.
    #[cold]
    pub(crate) fn count_failed_op(&self, op: &Op, reply: &[u8]) {
        let header = match op.framing.protocol() {
            // A tag or a frame's header, and then a length.
            Protocol::Respb if op.framing == op.framing.element() => 1 + 2,
            Protocol::Respb => 4 + 2,
            Protocol::Resp2 | Protocol::Resp3 => 1,
        };
        self.count_failure(op.command, reply.get(header..).unwrap_or_default());
    }
}
