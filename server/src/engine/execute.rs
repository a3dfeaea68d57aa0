//! Running the ops of a part.

use pinion_protocol::{Arg, Reply};
use pinion_store::command::{Action, Args, Error, Flags, Result};
use pinion_store::memory::{prefetch_beyond, prefetch_end};
use pinion_store::{Keyspace, SharedString};

use super::blocking::serve_waiters;
use super::{Engine, Message};
use crate::base::ShardSet;
use crate::base::host::{MILLISECOND, Nanos, unix_millis};
use crate::commands::Session;
use crate::commands::table::{Handler, Implementation};
use crate::meter::Meter;
use crate::round::{Answer, Attachment, Op, OpRef, Outcome, Part, Task, Verdict};
use crate::shared::disk::Place;

/// Consecutive ops keep the stores that they have borrowed for about this long.
const LONGEST_LOAN: Nanos = 10 * MILLISECOND;
/// The keys of a part that runs this long after its stamp get their lifetimes from the real time.
const LATE: Nanos = 10 * MILLISECOND;

impl Engine {
    /// Runs parts in order until one has to wait for a store. Returns how many ops they held.
    pub(super) fn run_due_parts(&mut self) -> usize {
        let mut ops = 0;
        if let (Some(store), 2..) = (&self.stores[self.shard], self.sequencer.due().len()) {
            self.prefetcher
                .start_short_parts(store, self.sequencer.due().map(|part| &part.ops[..]));
        }
        while self.stores[self.shard].is_some()
            && let Some(part) = self.sequencer.next()
        {
            let len = part.ops.len();
            if let Some(unfinished) = self.run_part(part) {
                self.sequencer.put_back(unfinished);
                break;
            }
            ops += len;
        }
        ops
    }

    /// Runs the part and sends it home, or returns it if it has to wait for a store.
    pub(super) fn run_part(&mut self, part: Box<Part>) -> Option<Box<Part>> {
        if part.outcomes.is_empty() {
            self.share_with_background(part.time, 0);
        }
        if let Some(store) = &mut self.stores[self.shard] {
            store.record_notifications(part.notifies);
        }
        let unfinished = self.run_ops(part);
        // A transaction that only reads serves no waiters, though a key may expire in it.
        self.upkeep.needs_round |=
            self.stores[self.shard].as_ref().is_some_and(|store| store.has_ready_keys());
        self.send_pushes();
        if !self.served.is_empty() {
            self.send_served();
        }
        unfinished
    }

    fn run_ops(&mut self, mut part: Box<Part>) -> Option<Box<Part>> {
        self.prefetcher.restart();
        if part.origin == self.shard && self.rounds[part.round].is_direct() {
            self.run_directly(part);
            return None;
        }
        while let Some(&op) = part.ops.get(part.outcomes.len()) {
            match op.task {
                _ if self.stores[self.shard].is_none() => return Some(part),
                Task::Whole | Task::Piece(_) | Task::ServeWaiters => {
                    self.run_plain_ops(&mut part);
                    self.collect_effects(part.place_of(&op));
                }
                Task::Borrow(loan) => {
                    let loan = &mut part.loans[loan as usize];
                    if loan.lenders.iter().any(|lender| self.borrowed[lender].is_none()) {
                        return Some(part);
                    }
                    let attachment = std::mem::take(&mut loan.attachment);
                    let (lenders, renewed) = (loan.lenders, loan.renewed);
                    if !op.in_transaction {
                        self.share_with_background(part.time, op.order);
                    }
                    for lender in lenders.iter() {
                        self.stores[lender] = self.borrowed[lender].take();
                    }
                    if let Attachment::Cut(cut) = attachment {
                        self.make_cut(cut, part.place_of(&op));
                        part.outcomes
                            .push(Outcome { end: part.replies.len(), verdict: Verdict::Done(0) });
                    } else {
                        self.run_borrowing(&op, attachment, &mut part);
                        self.collect_effects(part.place_of(&op));
                    }
                    self.repay(lenders, renewed, &op, part.time);
                }
                Task::Lend(runner) => {
                    if !op.in_transaction {
                        self.share_with_background(part.time, op.order);
                    }
                    let store = self.stores[self.shard].take()?;
                    self.send(runner as usize, Message::Loan(store));
                    part.outcomes
                        .push(Outcome { end: part.replies.len(), verdict: Verdict::Done(0) });
                }
            }
        }
        self.publish_evictable_keys();
        match part.origin {
            origin if origin == self.shard => self.part_finished(origin, part),
            origin => _ = self.send(origin, Message::Finished(part)),
        }
        None
    }

    /// Runs the next ops that need this shard's store alone.
    fn run_plain_ops(&mut self, part: &mut Part) {
        let allowance = self.output_allowance();
        let mut keys = Keyspace::new(&mut self.stores, self.shard, part.unix_millis());
        (keys.shares_values, keys.long_frames) = (true, &part.long_frames);
        let first = part.outcomes.len();
        // Where the running command began. The pieces of a split one are timed together.
        let mut began = 0;
        self.meter.resume();
        keys.own_store().late_clock = part.late_clock(&self.meter);
        let checks_growth = self.growth.is_on();
        let (mut channel, mut limit) = (u32::MAX, 0);
        let all_args = &part.args[..];
        let remote_args = (part.origin != self.shard).then_some(all_args);
        let ops = &part.ops[first..];
        for (index, op) in ops.iter().enumerate() {
            if matches!(op.task, Task::Borrow(_) | Task::Lend(_)) {
                break;
            }
            self.prefetcher.advance(keys.own_store(), &part.ops, first + index, remote_args);
            if op.channel != channel {
                (channel, limit) = (op.channel, part.replies.len().saturating_add(allowance));
            }
            let (start, is_timed) = (part.replies.len(), op.task != Task::ServeWaiters);
            if began == index && is_timed {
                self.meter.start(op.command);
            }
            let verdict = answer(op, &mut part.replies, limit, |reply| {
                if checks_growth && op.grows_alone() {
                    self.growth.make_room(&mut keys, op.order)?;
                }
                run_data(&mut keys, op, &op.args(all_args), reply)
            });
            let end = part.replies.len();
            if remote_args.is_some() {
                prefetch_beyond(&part.replies[start..]);
                prefetch_end(&part.outcomes);
            }
            match verdict {
                // A copy of the verdict would wait for the stores that wrote the reply.
                Verdict::Done(tally) if keys.shared_value.is_none() => {
                    part.outcomes.push(Outcome { end, verdict: Verdict::Done(tally) });
                }
                _ => {
                    if verdict == Verdict::Failed && op.task == Task::Whole {
                        self.meter.count_failed_op(op, &part.replies[start..]);
                    }
                    let shared = keys.shared_value.take();
                    push_rare_outcome(&mut part.outcomes, &mut part.values, end, verdict, shared);
                }
            }
            if keys.own_store().has_ready_keys() && !op.in_transaction {
                serve_waiters(&mut keys, &*self.host, &mut self.served);
            }
            if !matches!(op.task, Task::Piece(_))
                || ops.get(index + 1).is_none_or(|next| next.task != op.task)
            {
                if is_timed && let Some(nanos) = self.meter.stop(op.command) {
                    self.meter.log_ops(part, &ops[began..=index], nanos);
                    keys.own_store().late_clock = part.late_clock(&self.meter);
                }
                began = index + 1;
            }
        }
    }

    /// Runs a round that no other shard has a part in, writing straight to its connections.
    fn run_directly(&mut self, part: Box<Part>) {
        let mut round = self.rounds.remove(part.round);
        let (allowance, now) = (self.output_allowance(), part.unix_millis());
        self.meter.resume();
        if let Some(store) = &mut self.stores[self.shard] {
            store.late_clock = part.late_clock(&self.meter);
        }
        let (checks_growth, awaits_log) = (self.growth.is_on(), self.replies_await_log());
        let all_args = &part.args[..];
        for (index, run) in round.runs.iter().enumerate().filter(|(_, run)| !run.answered) {
            let keys = &mut Keyspace::new(&mut self.stores, self.shard, now);
            (keys.shares_values, keys.long_frames) = (true, &part.long_frames);
            let connection = &mut self.connections[run.connection];
            let limit = allowance.saturating_sub(connection.sending + connection.queued_output);
            let (output, splices) = connection.output_and_splices(&mut self.buffers);
            let (start, mut too_large) = (output.len(), false);
            for next in round.answers_of(index) {
                match next {
                    Answer::Op(op) => {
                        let at = op.index as usize;
                        self.prefetcher.advance(keys.own_store(), &part.ops, at, None);
                        let op = &part.ops[at];
                        let (args, reply_start) = (op.args(all_args).rest(0), output.len());
                        self.meter.start(op.command);
                        let verdict = answer(op, output, limit, |reply| {
                            if checks_growth && op.grows_alone() {
                                self.growth.make_room(keys, op.order)?;
                            }
                            run_data(keys, op, args, reply)
                        });
                        if self.meter.finish(self.shard, op, args) {
                            keys.own_store().late_clock = part.late_clock(&self.meter);
                        }
                        if !matches!(verdict, Verdict::Done(_)) {
                            std::hint::cold_path();
                            keys.shared_value = None;
                            too_large |= verdict == Verdict::TooLarge;
                            if verdict == Verdict::Failed {
                                self.meter.count_failed_op(op, &output[reply_start..])
                            }
                        } else if keys.shared_value.is_some()
                            && let Some(value) = keys.shared_value.take()
                        {
                            self.buffers.splice(splices, output, value)
                        }
                        if keys.own_store().has_ready_keys() && !op.in_transaction {
                            serve_waiters(keys, &*self.host, &mut self.served);
                        }
                    }
                    Answer::Text(text) => output.extend_from_slice(&round.text[text.clone()]),
                    Answer::Merged { .. } => unreachable!("a merger makes a round complex"),
                }
            }
            if awaits_log && round.ops_of(index).next().is_some() {
                self.collect_effects(part.place_of(&part.ops[0]));
                let writes = |op: &OpRef| part.ops[op.index as usize].command.may_write;
                self.await_log(
                    run.connection,
                    round.ops_of(index).any(writes).then_some(part.time),
                );
            }
            self.finish_run(run, round.commands_of(index), start, too_large);
        }
        self.collect_effects(part.place_of(&part.ops[0]));
        self.publish_evictable_keys();
        self.incomplete.retain(|&slot| slot != part.round);
        round.away.remove(self.shard);
        round.parts[self.shard] = Some(part);
        self.recycle(round);
    }

    /// After a borrowing op: returns the stores that the next does not need. Those that have been
    /// kept for long go home for a moment, so that their background work is not starved.
    fn repay(&mut self, lenders: ShardSet, renewed: ShardSet, op: &Op, stamp: Nanos) {
        let since = self.borrowing_since.take().unwrap_or(self.now);
        self.now = self.now.max(self.host.now());
        let takes_recess = self.now - since >= LONGEST_LOAN && !op.in_transaction;
        self.borrowing_since = (!renewed.is_empty() && !takes_recess).then_some(since);
        for lender in lenders.iter() {
            let store = self.stores[lender].take().expect("the op has run with it");
            if !renewed.contains(lender) {
                self.send(lender, Message::Repayment(store));
            } else if takes_recess {
                self.send(lender, Message::Recess(store, stamp, op.order + 1));
            } else {
                self.borrowed[lender] = Some(store);
            }
        }
    }

    fn run_borrowing(&mut self, op: &Op, attachment: Attachment, part: &mut Part) {
        let (args, now) = (op.args(&part.args), part.unix_millis());
        let limit = part.replies.len().saturating_add(self.output_allowance());
        // The other attachments are no commands, and `run_session` times its own.
        let is_timed = matches!(attachment, Attachment::None | Attachment::Waiter(_))
            && matches!(op.command.implementation, Implementation::Data(_))
            || matches!(attachment, Attachment::Script(_));
        self.running_stamp = part.time;
        let start = part.replies.len();
        self.meter.resume();
        if let Some(store) = &mut self.stores[self.shard] {
            store.late_clock = part.late_clock(&self.meter);
        }
        if is_timed {
            self.meter.start(op.command);
        }
        let waiter = if let Attachment::Waiter(it) = &attachment { Some(it.clone()) } else { None };
        let verdict = self.run_at_hand(op, attachment, args, now, &mut part.replies, limit);
        if let (Some(waiter), Verdict::Blocked(_)) = (waiter, verdict) {
            // It enters the slow log when its wait has ended.
            self.meter.stop(op.command).map(|nanos| waiter.slow_attempt.set(nanos));
        } else if is_timed {
            self.meter.finish(part.origin, op, &args);
        }
        if verdict == Verdict::Failed {
            self.meter.count_failed_op(op, &part.replies[start..]);
        }
        part.outcomes.push(Outcome { end: part.replies.len(), verdict });
    }

    /// Does a borrowing op's work, and appends its reply to `out`.
    fn run_at_hand(
        &mut self,
        op: &Op,
        attachment: Attachment,
        args: Args,
        now: i64,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Verdict {
        let (id, start) = (op.channel as usize, out.len());
        let keys = &mut Keyspace::new(&mut self.stores, self.shard, now);
        keys.begin(op.order, op.database.into());
        let mut verdict = Verdict::Done(0);
        match (attachment, op.command.implementation) {
            (Attachment::Mark, _) => self.reach_mark(id),
            (Attachment::Notify, _) => keys.publish_notifications(),
            (Attachment::Watch(watch), _) => keys.watch(args.key(0), &watch),
            (Attachment::Script(mut invocation), _) => {
                verdict = answer(op, out, limit, |reply| {
                    self.make_room_for(&mut invocation, op, now)?;
                    self.run_script(&invocation, op, args, now, reply).map(|()| 0)
                });
                let keys = &mut Keyspace::new(&mut self.stores, self.shard, now);
                // After all the script's own lookups.
                keys.resume((u64::from(op.order) << 32) + (1 << 31), 0);
                serve_waiters(keys, &*self.host, &mut self.served);
            }
            (attachment, Implementation::Data(command)) => {
                verdict = match (attachment, command.action) {
                    (Attachment::Waiter(waiter), Action::Blocking(attempt, _)) => {
                        let mut patience = None;
                        let verdict = answer(op, out, limit, |reply| {
                            let result = attempt(keys, args, reply);
                            keys.log(command, args, false, result.is_ok());
                            patience = result?;
                            Ok(0)
                        });
                        if patience.is_some() {
                            out.truncate(start);
                            keys.enqueue(&waiter);
                        }
                        patience.map_or(verdict, Verdict::Blocked)
                    }
                    _ => answer(op, out, limit, |reply| {
                        if op.grows_alone() {
                            self.growth.make_room(keys, op.order)?;
                        }
                        run_data(keys, op, &args, reply)
                    }),
                };
                if !op.in_transaction {
                    serve_waiters(keys, &*self.host, &mut self.served);
                }
            }
            (_, Implementation::Session(handler)) => {
                let holds_freeze = self.holds_freeze(op);
                verdict = match handler {
                    Handler::Exec => self.run_exec(op, now, out, limit),
                    _ => answer(op, out, limit, |reply| {
                        self.run_session(op, now, args, reply).map(|()| 0)
                    }),
                };
                self.carry_out_requests(self.channels[id].connection, None);
                self.follow_config();
                self.unpin(id);
                if holds_freeze {
                    self.freeze.command_has_run();
                }
            }
        }
        verdict
    }

    /// Runs a command about the client or the server, unless the client has gone.
    pub(super) fn run_session(
        &mut self,
        op: &Op,
        now: i64,
        args: Args,
        reply: &mut Reply,
    ) -> Result {
        let channel = &mut self.channels[op.channel as usize];
        let (Implementation::Session(handler), Some(info)) =
            (op.command.implementation, channel.info.clone())
        else {
            return Ok(());
        };
        channel.publish(self.now, 0);
        channel.publish_activity();
        self.meter.resume();
        self.meter.start(op.command);
        let session = &mut Session {
            channel,
            info: &info,
            config: &self.config,
            shared: &self.shared,
            host: &*self.host,
            scripts: &mut self.scripts,
            requests: &mut self.requests,
        };
        let result = match handler {
            Handler::Local(handler) => handler(session, args, reply),
            Handler::Global(handler) => {
                handler(session, &mut Keyspace::new(&mut self.stores, self.shard, now), args, reply)
            }
            Handler::Subscribe(feed) => self.change_subscriptions(op, (feed, true), args, reply),
            Handler::Unsubscribe(feed) => self.change_subscriptions(op, (feed, false), args, reply),
            Handler::Script(naming) => {
                // Its own line comes before those of its commands.
                self.note_call(op, &args);
                let invocation = self.invoke(naming, op, args);
                let result = invocation.and_then(|it| self.run_script(&it, op, args, now, reply));
                self.meter.finish(self.shard, op, &args);
                return result;
            }
            Handler::Watch | Handler::Exec => unreachable!("neither is ever queued"),
        };
        self.meter.finish(self.shard, op, &args);
        self.note_call(op, &args);
        if op.command.spec.flags.has(Flags::CHANGES_RULES) {
            self.enforce_new_rules();
        }
        result
    }

    /// The most bytes that may wait to be sent to one client. Loading must meet no limit.
    pub(super) fn output_allowance(&self) -> usize {
        match self.config.client_output_buffer_limit.normal.hard {
            _ if self.is_loading() => usize::MAX,
            0 => usize::MAX,
            limit => limit,
        }
    }
}

impl Op {
    /// Whether it can take memory, and is a whole atomic step.
    #[inline(always)]
    fn grows_alone(&self) -> bool {
        self.command.grows
            && !self.in_transaction
            && matches!(self.task, Task::Whole | Task::Borrow(_))
    }
}

impl Part {
    fn unix_millis(&self) -> i64 {
        if self.is_replay { 1 } else { unix_millis(self.time, self.wall_offset) }
    }

    /// The value for [`pinion_store::Store::late_clock`].
    #[inline]
    fn late_clock(&self, meter: &Meter) -> i64 {
        let is_late = meter.coarse_time() > self.time + LATE && !self.is_replay;
        if is_late { unix_millis(meter.coarse_time(), self.wall_offset) } else { 0 }
    }

    fn place_of(&self, op: &Op) -> Place {
        (self.time, self.origin, self.sequence, op.order)
    }
}

#[cold]
#[inline(never)]
fn push_rare_outcome(
    outcomes: &mut Vec<Outcome>,
    values: &mut Vec<SharedString>,
    end: usize,
    mut verdict: Verdict,
    shared: Option<SharedString>,
) {
    if let (Some(value), Verdict::Done(_)) = (shared, verdict) {
        verdict = Verdict::Spliced(values.len());
        values.push(value);
    }
    outcomes.push(Outcome { end, verdict });
}

#[inline(always)]
pub(super) fn run_data(
    keys: &mut Keyspace,
    op: &Op,
    given: &[Arg],
    reply: &mut Reply,
) -> Result<i64> {
    keys.begin(op.order, op.database.into());
    let Implementation::Data(command) = op.command.implementation else { return Ok(0) };
    // Building them twice is cheaper than a copy, which waits for the stores that made the first.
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

/// Appends to `out` what `run` replies, or its error.
#[inline(always)]
pub(super) fn answer(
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
