//! The loop that runs ops on the shard's own store. Nearly every command goes through it.

use std::ops::Range;

use pinion_store::SharedString;
use pinion_store::memory::{prefetch_beyond, prefetch_end};

use super::execute::serve_waiters;
use super::{Partition, Worker, answer, run_data, track};
use crate::base::events::Event;
use crate::base::host::{MILLISECOND, Nanos, unix_millis};
use crate::config::Config;
use crate::meter::Meter;
use crate::round::{Op, Part, Results, Task, Verdict};

/// The keys of a part that runs this long after its stamp get their lifetimes from the real time.
const LATE: Nanos = 10 * MILLISECOND;

/// Where the loop puts replies: in the part, or straight in a client's output.
pub(crate) trait ReplyTarget {
    /// Whether all ops are whole commands that this core has decoded, which saves some checks.
    const IS_DIRECT: bool;

    /// The buffer for the op's reply, and the length that it may reach.
    fn begin(&mut self, op: &Op) -> (&mut Vec<u8>, usize);

    /// The op has succeeded, and its whole reply stands in the buffer from `start` on.
    fn end(&mut self, start: usize, tally: i64);

    /// Any other end. A reply may lack the bytes of one long string, `value`.
    fn end_unusually(&mut self, verdict: Verdict, value: Option<SharedString>);
}

/// Keeps replies in their part, for the origin to deliver.
struct InPart {
    results: Results,
    is_remote: bool,
    /// The most bytes of replies for one channel.
    allowance: usize,
    /// The channel of the last op, and where its allowance ends.
    channel: u32,
    limit: usize,
}

impl ReplyTarget for InPart {
    const IS_DIRECT: bool = false;

    #[inline(always)]
    fn begin(&mut self, op: &Op) -> (&mut Vec<u8>, usize) {
        if op.channel != self.channel {
            self.channel = op.channel;
            self.limit = self.results.replies.len().saturating_add(self.allowance);
        }
        (&mut self.results.replies, self.limit)
    }

    #[inline(always)]
    fn end(&mut self, start: usize, tally: i64) {
        if self.is_remote {
            prefetch_beyond(&self.results.replies[start..]);
            prefetch_end(&self.results.outcomes);
        }
        self.results.push(Verdict::Done(tally));
    }

    #[cold]
    #[inline(never)]
    fn end_unusually(&mut self, mut verdict: Verdict, value: Option<SharedString>) {
        if let (Some(value), Verdict::Done(_)) = (value, verdict) {
            verdict = Verdict::Spliced(self.results.values.len());
            self.results.values.push(value);
        }
        self.results.push(verdict);
    }
}

impl Partition {
    /// Runs the part's next ops, up to one that lends or borrows.
    pub(super) fn run_into_part(&mut self, part: &mut Part, worker: &mut Worker) {
        let mut target = InPart {
            results: std::mem::take(&mut part.results),
            is_remote: part.origin != worker.shard,
            allowance: reply_allowance(part, worker.config),
            channel: u32::MAX,
            limit: 0,
        };
        self.resume_timing(part, worker.meter);
        let first = target.results.outcomes.len();
        self.run_ops(part, first..part.ops.len(), &mut target, worker);
        let ops = target.results.outcomes.len() - first;
        worker.host.note(Event::Ran { shard: self.shard, origin: part.origin, ops });
        part.results = target.results;
    }

    /// Call before ops of the part that run back to back.
    #[inline]
    pub(crate) fn resume_timing(&mut self, part: &Part, meter: &mut Meter) {
        meter.resume();
        if let Some(store) = self.loans.own_mut() {
            store.late_clock = late_clock(part, meter);
        }
    }

    /// Runs this range of the part's ops, or stops at one that lends or borrows.
    #[inline(always)]
    pub(crate) fn run_ops<T: ReplyTarget>(
        &mut self,
        part: &Part,
        range: Range<usize>,
        target: &mut T,
        worker: &mut Worker,
    ) {
        let Worker { meter, gauge, host, prefetcher, shard, .. } = worker;
        let keys = &mut self.loans.keyspace(part.unix_millis());
        (keys.shares_values, keys.long_frames) = (true, part.args().long_frames());
        keys.is_paused = part.is_paused;
        let (all_args, checks_growth) = (part.args().all(), gauge.is_on());
        let remote_args = (!T::IS_DIRECT && part.origin != *shard).then_some(all_args);
        let spans = part.args().tracked.view();
        // The first op of the running command. The pieces of a split one are timed together.
        let mut began = range.start;
        for (index, op) in range.clone().zip(&part.ops[range]) {
            let task = if T::IS_DIRECT { Task::Whole } else { op.task };
            if matches!(task, Task::Borrow(_) | Task::Lend(_)) {
                break;
            }
            prefetcher.advance(keys.own_store(), &part.ops, index, remote_args);
            let (args, is_timed) = (op.args(all_args).rest(0), task != Task::ServeWaiters);
            if (T::IS_DIRECT || began == index) && is_timed {
                meter.start(op.command);
            }
            let (out, limit) = target.begin(op);
            let start = out.len();
            let verdict = answer(op, out, limit, |reply| {
                if checks_growth && op.grows_alone() {
                    gauge.make_room(keys, op.order)?;
                }
                run_data(keys, op, args, reply)
            });
            match verdict {
                // Passing the verdict on whole would wait for the stores that wrote the reply.
                Verdict::Done(tally) if keys.shared_value.is_none() => target.end(start, tally),
                _ => {
                    std::hint::cold_path();
                    if verdict == Verdict::Failed && task == Task::Whole {
                        meter.count_failed_op(op, &out[start..]);
                    }
                    target.end_unusually(verdict, keys.shared_value.take());
                }
            }
            if !T::IS_DIRECT
                && let Some(tracked) = spans.of(op)
            {
                track(keys, tracked, op, op.args(all_args));
            }
            if keys.own_store().has_ready_keys() && !op.in_transaction {
                serve_waiters(keys, *host, &mut self.served);
            }
            let has_more_pieces = matches!(task, Task::Piece(_))
                && part.ops.get(index + 1).is_some_and(|next| next.task == task);
            if !has_more_pieces {
                if is_timed && meter.needs_reading(op.command) {
                    if let Some(nanos) = meter.read_clock(op.command) {
                        let first = if T::IS_DIRECT { index } else { began };
                        meter.log_ops(part, &part.ops[first..=index], nanos);
                    }
                    keys.own_store().late_clock = late_clock(part, meter);
                }
                began = index + 1;
            }
        }
    }
}

/// The most bytes of replies that the part may hold for one channel. Loading must meet no limit.
pub(super) fn reply_allowance(part: &Part, config: &Config) -> usize {
    if part.is_loading { usize::MAX } else { config.output_allowance() }
}

/// The value for [`Store::late_clock`].
#[inline]
fn late_clock(part: &Part, meter: &Meter) -> i64 {
    let is_late = meter.coarse_time() > part.time + LATE && !part.is_loading;
    if is_late { unix_millis(meter.coarse_time(), part.wall_offset) } else { 0 }
}
