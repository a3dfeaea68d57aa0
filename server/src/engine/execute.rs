//! Running the ops of a part.

use pinion_protocol::Reply;
use pinion_store::command::{Action, Args, Error, Result};
use pinion_store::{Keyspace, Store};

use super::{Engine, Message};
use crate::commands::{Handler, Implementation, Session};
use crate::host::unix_millis;
use crate::round::{Answer, Loan, Op, Outcome, Part, Task, Verdict};

/// Ops are prefetched in groups of this many.
const STAGE: usize = 8;

impl Engine {
    /// Runs parts in order until one has to wait for a store. Returns how many ops they held.
    pub(super) fn run_due_parts(&mut self) -> usize {
        let mut ops = 0;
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
    pub(super) fn run_part(&mut self, mut part: Box<Part>) -> Option<Box<Part>> {
        if part.origin == self.shard && self.rounds[part.round].is_direct() {
            self.run_directly(part);
            return None;
        }
        while let Some(&op) = part.ops.get(part.outcomes.len()) {
            match op.task {
                _ if self.stores[self.shard].is_none() => return Some(part),
                Task::Whole | Task::Piece => self.run_plain_ops(&mut part),
                Task::Borrow(loan) => {
                    let loan = part.loans[loan as usize];
                    if loan.lenders.iter().any(|lender| self.borrowed[lender].is_none()) {
                        return Some(part);
                    }
                    self.run_borrowing(&op, loan, &mut part);
                }
                Task::Lend(runner) => {
                    let store = self.stores[self.shard].take()?;
                    self.send(runner as usize, Message::Loan(store));
                    part.outcomes
                        .push(Outcome { end: part.replies.len(), verdict: Verdict::Done(0) });
                }
            }
        }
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
        let (first, mut errors) = (part.outcomes.len(), 0);
        let (mut channel, mut limit) = (u32::MAX, 0);
        let ops = &part.ops[first..];
        for (index, op) in ops.iter().enumerate() {
            if !matches!(op.task, Task::Whole | Task::Piece) {
                break;
            }
            prefetch(&mut keys, ops, index);
            if op.channel != channel {
                (channel, limit) = (op.channel, part.replies.len().saturating_add(allowance));
            }
            let verdict = answer(op, &mut part.replies, limit, |reply| {
                run_data(&mut keys, op, op.args(&part.args), reply)
            });
            errors += usize::from(verdict == Verdict::Failed && op.task == Task::Whole);
            part.outcomes.push(Outcome { end: part.replies.len(), verdict });
        }
        self.stats().error_replies.add(errors);
    }

    /// Runs a round that no other shard has a part in, writing straight to its connections.
    fn run_directly(&mut self, part: Box<Part>) {
        let mut round = self.rounds.remove(part.round);
        let (allowance, now) = (self.output_allowance(), part.unix_millis());
        for (index, run) in round.runs.iter().enumerate().filter(|(_, run)| !run.answered) {
            let keys = &mut Keyspace::new(&mut self.stores, self.shard, now);
            let connection = &mut self.connections[run.connection];
            let limit = allowance.saturating_sub(connection.sending);
            let output = connection.output(&mut self.buffers);
            let (start, mut errors, mut too_large) = (output.len(), 0, false);
            for next in round.answers_of(index) {
                match next {
                    Answer::Op(op) => {
                        prefetch(keys, &part.ops, op.index as usize);
                        let op = &part.ops[op.index as usize];
                        let run =
                            |reply: &mut Reply| run_data(keys, op, op.args(&part.args), reply);
                        match answer(op, output, limit, run) {
                            Verdict::Done(_) => {}
                            Verdict::Failed => errors += 1,
                            Verdict::TooLarge => too_large = true,
                        }
                    }
                    Answer::Text(text) => output.extend_from_slice(&round.text[text.clone()]),
                    Answer::Merged { .. } => unreachable!("a merger makes a round complex"),
                }
            }
            self.stats().error_replies.add(errors);
            self.finish_run(run, round.answers_of(index).len(), start, too_large);
        }
        self.incomplete.retain(|&slot| slot != part.round);
        round.away.remove(self.shard);
        round.parts[self.shard] = Some(part);
        self.recycle(round);
    }

    fn run_borrowing(&mut self, op: &Op, loan: Loan, part: &mut Part) {
        for lender in loan.lenders.iter() {
            self.stores[lender] = self.borrowed[lender].take();
        }
        let (args, now) = (op.args(&part.args), part.unix_millis());
        let limit = part.replies.len().saturating_add(self.output_allowance());
        let verdict =
            answer(op, &mut part.replies, limit, |reply| match op.command.implementation {
                Implementation::Data(_) => {
                    run_data(&mut Keyspace::new(&mut self.stores, self.shard, now), op, args, reply)
                }
                Implementation::Session(_) => {
                    self.run_session(op, now, args, reply);
                    let connection = self.channels[op.channel as usize].connection;
                    self.carry_out_requests(connection, None);
                    self.follow_config();
                    Ok(0)
                }
            });
        self.stats().error_replies.add(usize::from(verdict == Verdict::Failed));
        part.outcomes.push(Outcome { end: part.replies.len(), verdict });
        for lender in loan.lenders.iter() {
            match self.stores[lender].take() {
                Some(store) if !loan.renewed.contains(lender) => {
                    self.send(lender, Message::Repayment(store));
                }
                renewed => self.borrowed[lender] = renewed,
            }
        }
    }

    /// Runs a command about the client or the server, unless the client has gone.
    pub(super) fn run_session(&mut self, op: &Op, now: i64, args: Args, reply: &mut Reply) {
        let channel = &mut self.channels[op.channel as usize];
        let (Implementation::Session(handler), Some(card)) =
            (op.command.implementation, channel.card.clone())
        else {
            return;
        };
        channel.publish(self.now, 0);
        let session = &mut Session {
            channel,
            card: &card,
            config: &self.config,
            shared: &self.shared,
            host: &*self.host,
            requests: &mut self.requests,
        };
        let start = reply.mark();
        let result = match handler {
            Handler::Local(handler) => handler(session, args, reply),
            Handler::Global(handler) => {
                handler(session, &mut Keyspace::new(&mut self.stores, self.shard, now), args, reply)
            }
        };
        if let Err(error) = result {
            self.stats().error_replies.add(1);
            reply.rewind(start);
            reply.error(error.text());
        }
    }

    /// The most bytes that may wait to be sent to one client.
    pub(super) fn output_allowance(&self) -> usize {
        match self.config.client_output_buffer_limit.normal.hard {
            0 => usize::MAX,
            limit => limit,
        }
    }
}

impl Part {
    fn unix_millis(&self) -> i64 {
        unix_millis(self.time, self.wall_offset)
    }
}

#[inline(always)]
fn run_data(keys: &mut Keyspace, op: &Op, args: Args, reply: &mut Reply) -> Result<i64> {
    let Implementation::Data(command) = op.command.implementation else {
        unreachable!("session commands run at their origin")
    };
    keys.database = op.database.into();
    match (op.task, &command.action) {
        (Task::Piece, Action::PerKey { piece, .. } | Action::PerShard { piece, .. }) => {
            piece(keys, args, reply)
        }
        _ => command.run(keys, args, reply).map(|()| 0),
    }
}

/// Appends to `out` what `run` replies, or its error.
#[inline(always)]
fn answer(
    op: &Op,
    out: &mut Vec<u8>,
    limit: usize,
    run: impl FnOnce(&mut Reply) -> Result<i64>,
) -> Verdict {
    let start = out.len();
    let reply = &mut Reply::new(out, op.framing).with_limit(limit);
    match run(reply) {
        Ok(tally) if !reply.overflowed() => Verdict::Done(tally),
        result => fail(op, out, start, result.err()),
    }
}

#[cold]
fn fail(op: &Op, out: &mut Vec<u8>, start: usize, error: Option<Error>) -> Verdict {
    out.truncate(start);
    let Some(error) = error else { return Verdict::TooLarge };
    match op.task {
        // The origin frames a piece's error, which stands for the whole command.
        Task::Piece => out.extend_from_slice(error.text()),
        _ => Reply::new(out, op.framing).error(error.text()),
    }
    Verdict::Failed
}

/// Call before each op. A prefetch that misses the TLB holds up the instructions behind it, so a
/// stage's prefetches are issued back to back, where their page walks overlap.
#[inline(always)]
fn prefetch(keys: &mut Keyspace, ops: &[Op], running: usize) {
    if running.is_multiple_of(STAGE) && ops.len() > 1 {
        prefetch_stages(keys.own_store(), &ops[running..], running == 0);
    }
}

/// Loads the values of the next stage and the slots of the one after; at first, all up to those.
#[inline(never)]
fn prefetch_stages(store: &Store, ops: &[Op], first: bool) {
    let stage = |stage: usize| {
        let ops = ops.iter().take((stage + 1) * STAGE).skip(if first { 0 } else { stage * STAGE });
        ops.filter(|op| op.hashed != Op::UNHASHED)
    };
    stage(2).for_each(|op| store.prefetch_slots(op.database.into(), op.hash));
    stage(1).for_each(|op| store.prefetch_value(op.database.into(), op.hash));
}
