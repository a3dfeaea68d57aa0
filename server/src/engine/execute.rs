//! Having the held partition run its due parts, and running those ops that need a client or Lua.

use pinion_store::SharedString;

use super::Engine;
use super::activities::Exec;
use super::clients::Clients;
use crate::base::Splices;
use crate::base::buffers::Buffers;
use crate::base::events::Event;
use crate::base::host::Nanos;
use crate::partition::{ReplyTarget, Step, answer};
use crate::round::{Answer, Attachment, Op, OpRef, Part, Verdict};

/// Puts replies straight into a connection's output.
struct ToConnection<'a> {
    output: &'a mut Vec<u8>,
    splices: &'a mut Splices,
    buffers: &'a mut Buffers,
    limit: usize,
    is_too_large: bool,
}

impl ReplyTarget for ToConnection<'_> {
    const IS_DIRECT: bool = true;

    #[inline(always)]
    fn begin(&mut self, _: &Op) -> (&mut Vec<u8>, usize) {
        (self.output, self.limit)
    }

    #[inline(always)]
    fn end(&mut self, _: usize, _: i64) {}

    #[inline(always)]
    fn end_unusually(&mut self, verdict: Verdict, value: Option<SharedString>) {
        self.is_too_large |= verdict == Verdict::TooLarge;
        if let (Some(value), Verdict::Done(_)) = (value, verdict) {
            self.buffers.splice(self.splices, self.output, value);
        }
    }
}

impl Engine {
    /// Runs the parts stamped up to `until` in order, unless one has to wait. Returns their ops.
    pub(super) fn run_due_parts(&mut self, horizon: Nanos, until: Nanos) -> usize {
        let (partition, mut worker, _) = self.split();
        partition.publish_watermark(horizon, &worker);
        partition.prefetch_due_parts(&mut worker);
        let mut ops = 0;
        while self.partition.sequencer.next_time().is_some_and(|time| time <= until)
            && let Some(part) = self.partition.next_due()
        {
            self.host.may_stall();
            let len = part.ops.len();
            if let Some(unfinished) = self.run_part(part) {
                self.partition.sequencer.put_back(unfinished);
                break;
            }
            ops += len;
        }
        ops
    }

    /// Runs the part and sends it home, or returns it if it has to wait for a store.
    pub(super) fn run_part(&mut self, mut part: Box<Part>) -> Option<Box<Part>> {
        let (partition, mut worker, _) = self.split();
        partition.enter(&part, &mut worker);
        let mut unfinished = None;
        part.ran_on = self.shard;
        if part.origin == self.shard && self.rounds.in_flight[part.round].is_direct(part.index) {
            self.run_directly(part);
        } else {
            while !part.is_finished() && self.step(&mut part) {}
            self.partition.leave(&self.shared);
            if part.is_finished() {
                self.send_home(part);
            } else {
                // Another thread may finish the part, and so acknowledge the writes that have run.
                self.invalidations.courier.send(&self.shared, &mut self.outbound.work);
                unfinished = Some(part);
            }
        }
        self.send_pushes();
        self.send_served();
        unfinished
    }

    /// Runs the part's next ops. Returns false if they have to wait.
    pub(super) fn step(&mut self, part: &mut Part) -> bool {
        let (partition, mut worker, _) = self.split();
        match partition.step(part, &mut worker) {
            Step::Ran => true,
            Step::Waiting => false,
            Step::ForFront { op, attachment, limit } => {
                let verdict = self.run_in_front(&op, attachment, part, limit);
                let (partition, mut worker, _) = self.split();
                partition.end_borrowing(&op, verdict, part, &mut worker);
                true
            }
        }
    }

    /// Runs a round of this shard's that has only one part, writing straight to its connections.
    fn run_directly(&mut self, part: Box<Part>) {
        let mut round = self.rounds.remove(part.round);
        let place = part.place_of(&part.ops[0]);
        let awaits_log = self.durability.log_waits.apply(self.now);
        self.partition.resume_timing(&part, &mut self.meter);
        for (index, run) in round.runs.iter().enumerate().filter(|(_, run)| !run.answered) {
            let limit = self.room_for_replies(run.connection);
            let (partition, mut worker, clients) = self.split();
            let Clients { connections, buffers, .. } = clients;
            let (output, splices) = connections[run.connection].output_and_splices(buffers);
            let start = output.len();
            let mut target = ToConnection { output, splices, buffers, limit, is_too_large: false };
            let are_ops =
                |one: &Answer, next: &Answer| matches!((one, next), (Answer::Op(_), Answer::Op(_)));
            for answers in round.answers_of(index).chunk_by(are_ops) {
                match &answers[0] {
                    Answer::Op(first) => {
                        let ops = first.index as usize..first.index as usize + answers.len();
                        partition.run_ops(&part, ops, &mut target, &mut worker);
                    }
                    Answer::Text(text) => {
                        target.output.extend_from_slice(&round.text[text.clone()])
                    }
                    Answer::Merged { .. } => unreachable!("a merger makes a round complex"),
                }
            }
            let is_too_large = target.is_too_large;
            if awaits_log && round.ops_of(index).next().is_some() {
                partition.collect_effects(place, &worker);
                let writes = |op: &OpRef| part.ops[op.index as usize].command.may_write;
                let write = round.ops_of(index).any(writes).then_some(part.time);
                self.durability.log_waits.add(&mut self.clients.connections[run.connection], write);
            }
            self.finish_run(run, round.commands_of(index), start, is_too_large);
        }
        let (shard, ops) = (part.index, part.ops.len());
        self.host.note(Event::Ran { shard, origin: self.shard, ops });
        let (partition, mut worker, _) = self.split();
        partition.collect_effects(place, &worker);
        partition.collect_invalidations(place, &mut worker);
        partition.leave(worker.shared);
        round.away.remove(shard);
        round.parts[shard] = Some(part);
        self.rounds.recycle(round, &mut self.clients.buffers);
    }

    /// Runs a mark, a barrier, a transaction, a script or a command about a client or the server. Its stores are at hand.
    fn run_in_front(
        &mut self,
        op: &Op,
        attachment: Attachment,
        part: &mut Part,
        limit: usize,
    ) -> Verdict {
        let (id, now, origin) = (op.channel as usize, part.unix_millis(), part.origin);
        self.scripting.running_stamp = part.time;
        let (place, notifies) = (part.place_of(op), part.notifies);
        let is_exec = matches!(attachment, Attachment::Exec(_));
        let tracked = is_exec.then(|| part.args().tracked.view().of(op).cloned()).flatten();
        let (args, out) = part.args_and_replies(op);
        match attachment {
            Attachment::Barrier(backlog) => {
                self.run_barrier(backlog, place, notifies);
                self.visits.wants_help = true;
                Verdict::Done(0)
            }
            Attachment::Exec(terms) => {
                let (transaction, watching) = *terms;
                let exec =
                    Exec { op: *op, origin, transaction, watching, has_client: false, tracked };
                self.run_exec(exec, now, out, limit)
            }
            Attachment::Mark => {
                self.reach_mark(id);
                Verdict::Done(0)
            }
            Attachment::Script(mut call) => {
                self.meter.start(op.command);
                let verdict = answer(op, out, limit, |reply| {
                    self.make_room_for(&mut call, op, now)?;
                    self.run_script(&call, op, args, now, reply)
                });
                self.host.note(Event::Script);
                // Waiters come after all the script's own lookups.
                self.partition.serve_waiters(
                    now,
                    (u64::from(op.order) << 32) + (1 << 31),
                    &*self.host,
                );
                self.meter.finish(origin, op, &args);
                verdict
            }
            _ => {
                let holds_freeze = self.holds_freeze(op);
                let verdict = match op.command.is_exec() {
                    true => {
                        let exec = self.take_exec(op);
                        self.run_exec(exec, now, out, limit)
                    }
                    false => answer(op, out, limit, |reply| {
                        self.run_session(op, now, args, reply).map(|()| 0)
                    }),
                };
                self.carry_out_follow_ups(self.clients.channels[id].connection, None);
                self.follow_config();
                self.unpin(id);
                if holds_freeze {
                    self.admission.freeze.command_has_run();
                }
                verdict
            }
        }
    }
}
