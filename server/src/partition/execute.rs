//! Taking a part through its ops: plain ones, and those that lend or borrow.

use std::sync::Arc;

use pinion_protocol::{Arg, Reply};
use pinion_store::spec::{Action, Args, DataCommand, Error, Result};
use pinion_store::tracking::Tracked;
use pinion_store::{Keyspace, Served, Store, Waiter};

use super::plain_ops::reply_allowance;
use super::{MAX_UNSENT_PUSHES, Partition, Worker};
use crate::base::events::Event;
use crate::base::host::Host;
use crate::commands::table::Implementation;
use crate::round::{Attachment, Op, Part, Task, Verdict};
use crate::shared::Shared;

/// What [`Partition::step`] has come to.
pub(crate) enum Step {
    /// Some ops have run, and more may be left.
    Ran,
    /// The next op needs a store that is elsewhere, or another thread.
    Waiting,
    /// The next op needs a client or Lua, and its stores are at hand. The caller runs it, appends its
    /// reply to the part within `limit` bytes, and calls [`Partition::end_borrowing`].
    ForFront { op: Op, attachment: Attachment, limit: usize },
}

impl Partition {
    /// Call once before the due parts are run.
    pub(crate) fn prefetch_due_parts(&mut self, worker: &mut Worker) {
        if let (Some(store), 2..) = (self.loans.own(), self.sequencer.just_admitted().len()) {
            worker
                .prefetcher
                .start_short_parts(store, self.sequencer.just_admitted().map(|part| &part.ops[..]));
        }
    }

    /// The next part in the order, unless the store is lent or its subscribers are behind.
    pub(crate) fn next_due(&mut self) -> Option<Box<Part>> {
        self.loans.own().filter(|store| store.pubsub.outbox.size() < MAX_UNSENT_PUSHES)?;
        self.sequencer.next()
    }

    /// Call before running a part, and again when it goes on after waiting.
    #[inline]
    pub(crate) fn enter(&mut self, part: &Part, worker: &mut Worker) {
        if part.results.outcomes.is_empty() {
            self.share_with_background(part.time, 0, worker);
        }
        if let Some(store) = self.loans.own_mut() {
            store.record_notifications(part.notifies);
        }
        worker.prefetcher.restart();
    }

    /// Call when a part has finished or has to wait.
    #[inline]
    pub(crate) fn leave(&mut self, shared: &Shared) {
        self.publish_evictable_keys(shared);
        self.background.has_worked = true;
        // A transaction that only reads serves no waiters, though a key may expire in it.
        self.background.wants_round |= self.loans.own().is_some_and(Store::has_ready_keys);
    }

    /// Runs the part's next op, which it must have, and any plain ones that follow a plain one.
    pub(crate) fn step(&mut self, part: &mut Part, worker: &mut Worker) -> Step {
        let op = part.ops[part.results.outcomes.len()];
        match op.task {
            _ if self.loans.own().is_none() => return Step::Waiting,
            Task::Whole | Task::Piece(_) | Task::ServeWaiters => {
                self.run_into_part(part, worker);
                self.collect_effects(part.place_of(&op), worker);
                self.collect_invalidations(part.place_of(&op), worker);
                self.note_left_events(part);
            }
            Task::Lend(borrower) => {
                self.share_before(&op, part, worker);
                self.loans.lend(borrower as usize, part.time, worker.dispatch);
                part.results.push(Verdict::Done(0));
            }
            Task::Borrow(loan) => {
                let loan = &mut part.loans[loan as usize];
                if !self.loans.have_arrived(loan.lenders) {
                    return Step::Waiting;
                }
                if part.origin != worker.shard && loan.attachment.needs_client(&op) {
                    self.awaits_owner = true;
                    return Step::Waiting;
                }
                let (attachment, lenders) = (std::mem::take(&mut loan.attachment), loan.lenders);
                self.share_before(&op, part, worker);
                self.loans.borrow(lenders);
                lenders.iter().for_each(|lender| worker.host.note(Event::Borrowed(lender)));
                self.resume_timing(part, worker.meter);
                let allowance = reply_allowance(part, worker.config);
                let limit = part.results.replies.len().saturating_add(allowance);
                match self.run_borrowing(&op, attachment, part, limit, worker) {
                    Ok(verdict) => self.end_borrowing(&op, verdict, part, worker),
                    Err(attachment) => return Step::ForFront { op, attachment, limit },
                }
            }
        }
        Step::Ran
    }

    #[inline]
    fn note_left_events(&mut self, part: &mut Part) {
        if part.defers_events {
            let keys = &mut self.loans.keyspace(part.unix_millis());
            keys.stores_at_hand().for_each(|it| part.has_left_events |= it.leave_notifications());
        }
    }

    fn share_before(&mut self, op: &Op, part: &Part, worker: &mut Worker) {
        if !op.in_transaction {
            self.share_with_background(part.time, op.order, worker);
        }
    }

    /// Runs an op that has its stores at hand, or gives its attachment back if it is the front's.
    fn run_borrowing(
        &mut self,
        op: &Op,
        attachment: Attachment,
        part: &mut Part,
        limit: usize,
        worker: &mut Worker,
    ) -> std::result::Result<Verdict, Attachment> {
        if let Attachment::Cut(cut) = attachment {
            self.make_cut(cut, part.place_of(op), worker);
            return Ok(Verdict::Done(0));
        }
        let keys = &mut self.loans.keyspace(part.unix_millis());
        keys.begin(op.order, op.database.into());
        let tracked = part.args().tracked.view().of(op).cloned();
        let is_paused = part.is_paused;
        let (origin, (args, out)) = (part.origin, part.args_and_replies(op));
        let (command, waiter) = match (attachment, op.command.implementation) {
            (Attachment::Notify, _) => {
                keys.publish_notifications();
                return Ok(Verdict::Done(0));
            }
            (Attachment::Job(job), _) => {
                job(keys);
                serve_waiters(keys, worker.host, &mut self.served);
                return Ok(Verdict::Done(0));
            }
            (Attachment::Watch(watch), _) => {
                keys.watch(args.key(0), &watch);
                return Ok(Verdict::Done(0));
            }
            (Attachment::None, Implementation::Data(command)) => (command, None),
            (Attachment::Waiter(waiter), Implementation::Data(command)) => (command, Some(waiter)),
            (attachment, _) => return Err(attachment),
        };
        keys.is_paused = is_paused;
        worker.meter.start(op.command);
        let verdict = match &waiter {
            Some(waiter) => attempt_or_enqueue(keys, command, op, args, waiter, out, limit),
            None => answer(op, out, limit, |reply| {
                if op.grows_alone() {
                    worker.gauge.make_room(keys, op.order)?;
                }
                run_data(keys, op, &args, reply)
            }),
        };
        if let Some(tracked) = &tracked {
            track(keys, tracked, op, args);
        }
        if !op.in_transaction {
            serve_waiters(keys, worker.host, &mut self.served);
        }
        match (waiter, verdict) {
            // It enters the slow log when its wait has ended.
            (Some(waiter), Verdict::Blocked(_)) => {
                worker.meter.stop(op.command).map(|nanos| waiter.slow_attempt.set(nanos));
            }
            _ => worker.meter.finish(origin, op, &args),
        }
        Ok(verdict)
    }

    /// The borrowing op has run, and its reply stands at the end of the part's.
    pub(crate) fn end_borrowing(
        &mut self,
        op: &Op,
        verdict: Verdict,
        part: &mut Part,
        worker: &mut Worker,
    ) {
        let Task::Borrow(loan) = op.task else { unreachable!("only such ops borrow") };
        part.results.push(verdict);
        worker.host.note(Event::Ran { shard: self.shard, origin: part.origin, ops: 1 });
        if verdict == Verdict::Failed {
            let (_, reply) = part.results.get(part.results.outcomes.len() as u32 - 1);
            worker.meter.count_failed_op(op, reply);
        }
        // Before any other shard can show what it has written.
        self.collect_effects(part.place_of(op), worker);
        self.collect_invalidations(part.place_of(op), worker);
        self.note_left_events(part);
        self.loans.repay(&part.loans[loan as usize], op, worker);
    }
}

/// Tries a blocking command, and queues its waiter in place of a reply if it finds nothing.
fn attempt_or_enqueue(
    keys: &mut Keyspace,
    command: &DataCommand,
    op: &Op,
    args: Args,
    waiter: &Arc<Waiter>,
    out: &mut Vec<u8>,
    limit: usize,
) -> Verdict {
    let Action::Blocking(attempt, _) = command.action else { unreachable!("it has a waiter") };
    let (start, mut patience) = (out.len(), None);
    let verdict = answer(op, out, limit, |reply| {
        let result = attempt(keys, args, reply);
        keys.log(command, args, false, result.is_ok());
        patience = result?;
        Ok(0)
    });
    if patience.is_some() {
        out.truncate(start);
        keys.enqueue(waiter);
    }
    patience.map_or(verdict, Verdict::Blocked)
}

/// Serves the waiters of the keys that have changed.
#[cold]
pub(super) fn serve_waiters(keys: &mut Keyspace, host: &dyn Host, served: &mut Vec<Served>) {
    // The client's own shard may not have seen it hang up yet, though the pushing client has.
    keys.serve_waiters(&|waiter| host.has_hung_up(waiter.address.descriptor), served);
}

/// Runs a command on data, or a piece of one, and logs what it has done.
#[inline(always)]
pub(crate) fn run_data(
    keys: &mut Keyspace,
    op: &Op,
    given: &[Arg],
    reply: &mut Reply,
) -> Result<i64> {
    keys.begin(op.order, op.database.into());
    let Implementation::Data(command) = op.command.implementation else { return Ok(0) };
    // Building the arguments twice is cheaper than a copy, which would wait for the first build.
    let args = || op.args_from(given);
    let result = match (op.task, &command.action) {
        // The usual case, without a jump table.
        (Task::Whole, Action::Whole(handler)) if op.hashed != Op::UNHASHED => {
            handler(keys, args(), reply).map(|()| 0)
        }
        (Task::ServeWaiters, _) => return Ok(0),
        (
            Task::Piece(_),
            Action::PerKey { piece, .. }
            | Action::PerShard { piece, .. }
            | Action::Broadcast(piece),
        ) => piece(keys, args(), reply),
        _ => command.run(keys, args(), reply).map(|()| 0),
    };
    if op.command.may_write {
        keys.log(command, args(), matches!(op.task, Task::Piece(_)), result.is_ok());
    }
    result
}

/// Call after a tracking client's command on data, or a piece of one.
#[inline]
pub(crate) fn track(keys: &mut Keyspace, tracked: &Tracked, op: &Op, args: Args) {
    let (since, command) = (u64::from(op.order) << 32, op.command.spec);
    match op.task {
        Task::ServeWaiters => {}
        _ if op.hashed != Op::UNHASHED => {
            keys.track(tracked, since, command, [args.key(op.hashed.into())])
        }
        _ => keys.track_call(tracked, since, command, args),
    }
}

/// Appends to `out` what `run` replies, or its error.
#[inline(always)]
pub(crate) fn answer(
    op: &Op,
    out: &mut Vec<u8>,
    limit: usize,
    run: impl FnOnce(&mut Reply) -> Result<i64>,
) -> Verdict {
    let start = out.len();
    let reply = &mut Reply::new(out, op.framing).with_limit(limit);
    match run(reply) {
        Ok(tally) if !reply.overflowed() => Verdict::Done(tally),
        Ok(_) => {
            out.truncate(start);
            Verdict::TooLarge
        }
        Err(error) => {
            fail(op, out, start, error);
            Verdict::Failed
        }
    }
}

#[cold]
fn fail(op: &Op, out: &mut Vec<u8>, start: usize, error: Error) {
    out.truncate(start);
    match op.task {
        // The origin frames a piece's error, which stands for the whole command.
        Task::Piece(_) => out.extend_from_slice(error.text()),
        _ => Reply::new(out, op.framing).error(error.text()),
    }
}
