//! Handing replies to their connections, in the order of each channel's requests.

use pinion_protocol::Reply;
use pinion_store::memory::prefetch_beyond;

use super::Engine;
use crate::base::host::{MICROSECOND, Nanos};
use crate::client::{ChannelId, Stage};
use crate::round::{Answer, OpRef, Part, Round, Run, Verdict};

/// A round is normally answered all at once. After this long, the channels that do not depend on
/// the slow shard stop waiting for it.
const LATE: Nanos = 200 * MICROSECOND;

impl Engine {
    pub(super) fn part_finished(&mut self, shard: usize, part: Box<Part>) {
        let slot = part.round;
        let round = &mut self.rounds[slot];
        round.parts[shard] = Some(part);
        round.away.remove(shard);
        if round.away.is_empty() {
            self.incomplete.retain(|&other| other != slot);
            let round = self.rounds.remove(slot);
            if round.may_stall_log {
                self.retract_loop(round.began);
            }
            self.answer_all(round);
        } else {
            self.note_incomplete(slot);
        }
    }

    pub(super) fn note_incomplete(&mut self, slot: usize) {
        let round = &mut self.rounds[slot];
        if round.runs.len() > 1 && !std::mem::replace(&mut round.has_news, true) {
            self.incomplete.push(slot);
        }
    }

    pub(super) fn answer_all(&mut self, round: Box<Round>) {
        for index in (0..round.runs.len()).filter(|&index| !round.runs[index].answered) {
            self.answer_run(&round, index);
        }
        self.recycle(round);
    }

    pub(super) fn recycle(&mut self, mut round: Box<Round>) {
        #[cfg(test)]
        self.trace_round(&round);
        if !self.distant.is_empty() {
            round.evict_what_travelled(self.distant);
        }
        round.clear(&mut self.buffers);
        self.spare_rounds.push(round);
    }

    /// Answers what can be answered of the rounds that are late at `now`.
    pub(super) fn answer_late_rounds(&mut self, now: Nanos) {
        while let Some(late) =
            self.incomplete.iter().position(|&slot| self.rounds[slot].began + LATE < now)
        {
            let slot = self.incomplete.swap_remove(late);
            let mut rounds = std::mem::take(&mut self.rounds);
            self.answer_finished_runs(&mut rounds[slot]);
            self.rounds = rounds;
        }
    }

    fn answer_finished_runs(&mut self, round: &mut Round) {
        round.has_news = false;
        for index in 0..round.runs.len() {
            let run = round.runs[index];
            if run.answered || self.channels[run.channel].passed_over {
                continue;
            }
            let is_back = |op: &OpRef| !round.away.contains(op.shard as usize);
            if round.ops_of(index).all(is_back) {
                self.answer_run(round, index);
                round.runs[index].answered = true;
            } else {
                self.channels[run.channel].passed_over = true;
            }
        }
        for run in round.runs.iter().filter(|run| !run.answered) {
            self.channels[run.channel].passed_over = false;
        }
    }

    fn answer_run(&mut self, round: &Round, index: usize) {
        let (run, allowance) = (&round.runs[index], self.output_allowance());
        let connection = &mut self.connections[run.connection];
        let limit = allowance.saturating_sub(connection.sending + connection.queued_output);
        let (output, splices) = connection.output_and_splices(&mut self.buffers);
        let (start, mut too_large) = (output.len(), false);
        for answer in round.answers_of(index) {
            match answer {
                Answer::Op(op) => {
                    let (verdict, reply) = round.outcome(op);
                    prefetch_beyond(reply);
                    too_large |= verdict == Verdict::TooLarge;
                    if let Verdict::Blocked(patience) = verdict
                        && let Some(blocked) = self.channels[run.channel].blocked()
                        && let Stage::Trying(found_nothing, _) = &mut blocked.stage
                    {
                        *found_nothing = Some(patience);
                    }
                    output.extend_from_slice(reply);
                    if let Verdict::Spliced(index) = verdict {
                        self.buffers.splice(splices, output, round.value(op, index));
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
        too_large |= output.len() > limit;
        if self.replies_await_log() {
            let ran = || round.ops_of(index).filter(|op| !round.part_of(op).is_refused);
            if let Some(stamp) = ran().next().map(|op| round.part_of(op).time) {
                let has_written = ran().any(|op| round.op(op).command.may_write);
                self.await_log(run.connection, has_written.then_some(stamp));
            }
        }
        self.finish_run(run, round.commands_of(index), start, too_large);
    }

    /// The replies to the run's `commands` stand in its connection's output from `start` on.
    #[inline]
    pub(super) fn finish_run(&mut self, run: &Run, commands: usize, start: usize, too_large: bool) {
        self.stats().commands.add(commands);
        let allowance = self.output_allowance();
        let connection = &mut self.connections[run.connection];
        connection.fit_budget(commands, start);
        if run.muted {
            connection.output(&mut self.buffers).truncate(start);
            connection.splices.truncate(start);
        } else if too_large || connection.splices.len() > 0 && connection.unsent() > allowance {
            self.drop_for_output(run.connection);
        }
        self.wait_for_turn(run.channel, start);
        let channel = &mut self.channels[run.channel];
        channel.publish(self.now, commands);
        if channel.activity.is_some() {
            let is_last = channel.open_runs == 1;
            if run.marked {
                self.release_pushes(run.channel);
            }
            if is_last {
                self.begin_waiting(run.channel);
            }
        }
        self.let_go(run.channel);
    }

    /// Keeps the channel's next command back until [`Engine::let_go`].
    pub(super) fn hold(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        (channel.held, channel.open_runs) = (true, channel.open_runs + 1);
        self.connections[channel.connection].open_runs += 1;
    }

    /// Ends a run or a hold.
    #[inline]
    pub(super) fn let_go(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        let connection = channel.connection;
        self.connections[connection].open_runs -= 1;
        channel.open_runs -= 1;
        if channel.activity.is_some() {
            channel.publish_activity();
        }
        if channel.open_runs == 0 {
            channel.held = false;
            self.resume_channel(id);
        }
        self.review(connection);
    }
}
