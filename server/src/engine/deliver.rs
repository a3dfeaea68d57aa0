//! Handing replies to their connections, in the order of each channel's requests.

use pinion_protocol::Reply;
use pinion_store::memory::prefetch_beyond;

use super::Engine;
use crate::base::host::Nanos;
use crate::client::{ConnectionId, Stage};
use crate::commands::table::{Handler, Implementation};
use crate::round::{Answer, OpRef, Part, Round, Run, Verdict};

impl Engine {
    pub(super) fn part_finished(&mut self, part: Box<Part>) {
        if let Some(mut round) = self.rounds.take_back(part) {
            if round.may_stall_log {
                self.durability.log_waits.retract_loop(round.began);
            }
            if round.notifies && round.parts_here().any(|part| part.has_left_events) {
                return self.publish_left_events(round);
            }
            if let Some(earlier) = round.publishes_for.take() {
                self.answer_all(earlier);
            }
            self.answer_all(round);
        }
    }

    pub(super) fn answer_all(&mut self, round: Box<Round>) {
        for index in (0..round.runs.len()).filter(|&index| !round.runs[index].answered) {
            self.answer_run(&round, index);
        }
        self.rounds.recycle(round, &mut self.clients.buffers);
    }

    /// Answers what can be answered of the rounds that are late at `now`.
    pub(super) fn answer_late_rounds(&mut self, now: Nanos) {
        while let Some(slot) = self.rounds.next_late(now) {
            let mut in_flight = std::mem::take(&mut self.rounds.in_flight);
            self.answer_finished_runs(&mut in_flight[slot]);
            self.rounds.in_flight = in_flight;
        }
    }

    /// Answers the runs whose parts are all back, unless an earlier run of their channel is not.
    fn answer_finished_runs(&mut self, round: &mut Round) {
        for index in 0..round.runs.len() {
            let run = round.runs[index];
            if run.answered || self.clients.channels[run.channel].passed_over {
                continue;
            }
            let is_back = |op: &OpRef| {
                round.parts[op.shard as usize].as_ref().is_some_and(|part| !part.has_left_events)
            };
            if round.ops_of(index).all(is_back) {
                self.answer_run(round, index);
                round.runs[index].answered = true;
            } else {
                self.clients.channels[run.channel].passed_over = true;
            }
        }
        for run in round.runs.iter().filter(|run| !run.answered) {
            self.clients.channels[run.channel].passed_over = false;
        }
    }

    /// The length that the connection's output buffer may reach.
    #[inline]
    pub(super) fn room_for_replies(&self, id: ConnectionId) -> usize {
        let connection = &self.clients.connections[id];
        let elsewhere = connection.sending + connection.queued_output;
        self.settings.output_allowance(connection).saturating_sub(elsewhere)
    }

    fn answer_run(&mut self, round: &Round, index: usize) {
        let run = &round.runs[index];
        let limit = self.room_for_replies(run.connection);
        let may_be_tracking = self.clients.channels[run.channel].activity.is_some() && !run.muted;
        let notices = may_be_tracking.then(|| self.take_own_invalidations(run.channel)).flatten();
        let start =
            self.clients.connections[run.connection].output(&mut self.clients.buffers).len();
        let too_large = match notices {
            None => self.write_answers(round, run, round.answers_of(index), limit),
            Some(notices) => self.write_answers_among(notices, round, index, limit),
        };
        if self.durability.log_waits.apply(self.now) {
            let ran = || round.ops_of(index).filter(|op| !round.part_of(op).is_refused);
            if let Some(stamp) = ran().next().map(|op| round.part_of(op).time) {
                let has_written = ran().any(|op| round.op(op).command.may_write);
                self.durability.log_waits.add(
                    &mut self.clients.connections[run.connection],
                    has_written.then_some(stamp),
                );
            }
        }
        if round.has_script {
            self.clients.channels[run.channel].publish(self.now, commands_in_scripts(round, index));
        }
        self.finish_run(run, round.commands_of(index), start, too_large);
    }

    /// Appends some of a run's replies to its connection's output. Returns whether that is then
    /// longer than `limit`, or would be.
    #[inline(always)]
    pub(super) fn write_answers(
        &mut self,
        round: &Round,
        run: &Run,
        answers: &[Answer],
        limit: usize,
    ) -> bool {
        let connection = &mut self.clients.connections[run.connection];
        let (output, splices) = connection.output_and_splices(&mut self.clients.buffers);
        let mut too_large = false;
        for answer in answers {
            match answer {
                Answer::Op(op) => {
                    let (verdict, reply) = round.outcome(op);
                    prefetch_beyond(reply);
                    too_large |= verdict == Verdict::TooLarge;
                    if let Verdict::Blocked(patience) = verdict
                        && let Some(blocked) = self.clients.channels[run.channel].blocked()
                        && let Stage::Trying(found_nothing, _) = &mut blocked.stage
                    {
                        *found_nothing = Some(patience);
                    }
                    output.extend_from_slice(reply);
                    if let Verdict::Spliced(index) = verdict {
                        self.clients.buffers.splice(splices, output, round.value(op, index));
                    }
                }
                Answer::Text(text) => output.extend_from_slice(&round.text[text.clone()]),
                Answer::Merged { pieces, merge, framing } => {
                    let places = round.pieces_in(pieces);
                    let pieces = places.iter().map(|op| round.outcome(op));
                    let done = pieces.clone().map_while(|(verdict, elements)| match verdict {
                        Verdict::Done(tally) => Some((tally, elements)),
                        _ => None,
                    });
                    let reply = &mut Reply::new(output, *framing).with_limit(limit);
                    match pieces.clone().find(|(verdict, _)| !matches!(verdict, Verdict::Done(_))) {
                        None => merge.reply(done, reply),
                        Some((Verdict::Failed, error)) => {
                            self.meter.count_failure(round.op(&places[0]).command, error);
                            reply.error(error);
                        }
                        Some(_) => too_large = true,
                    }
                    too_large |= reply.overflowed();
                }
            }
        }
        too_large | (output.len() > limit)
    }

    /// The replies to the run's `commands` stand in its connection's output from `start` on.
    #[inline]
    pub(super) fn finish_run(&mut self, run: &Run, commands: usize, start: usize, too_large: bool) {
        self.stats().commands.add(commands);
        let connection = &mut self.clients.connections[run.connection];
        let allowance = self.settings.output_allowance(connection);
        connection.fit_budget(commands, start);
        if run.muted {
            connection.output(&mut self.clients.buffers).truncate(start);
            connection.splices.truncate(start);
        } else if too_large || connection.splices.len() > 0 && connection.unsent() > allowance {
            self.drop_for_output(run.connection);
        }
        self.clients.queue_if_crowded(run.channel, start);
        let channel = &mut self.clients.channels[run.channel];
        channel.publish(self.now, commands);
        channel.unanswered_runs -= 1;
        if channel.activity.is_some() {
            let is_last = channel.open_runs == 1;
            if run.marked {
                self.clients.release_pushes(run.channel);
            }
            if is_last {
                self.begin_waiting(run.channel);
            }
        }
        self.clients.let_go(run.channel);
    }
}

/// How many commands the scripts of a run have called. That is the tally of each that has succeeded.
fn commands_in_scripts(round: &Round, run: usize) -> usize {
    let tally = |op: &OpRef| match (round.op(op).command.implementation, round.outcome(op).0) {
        (Implementation::Session(Handler::Script(_)), Verdict::Done(tally)) => tally as usize,
        _ => 0,
    };
    round.ops_of(run).map(tally).sum()
}
