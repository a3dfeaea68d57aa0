//! Turning one decoded command into ops for the shards that it needs.

use std::ops::Range;

use pinion_protocol::{Framing, Opcode, Reply};
use pinion_store::KeyHash;
use pinion_store::command::{Action, Args, Merge, Reach};
use pinion_store::commands::DataCommand;

use super::Engine;
use crate::client::{Channel, ChannelId, ReplyMode};
use crate::commands::{Handler, Implementation};
use crate::mesh::ShardSet;
use crate::round::{Answer, Op, Round, Run, Task};

impl Engine {
    /// Makes the round's last run the channel's.
    #[inline]
    pub(super) fn join(&mut self, id: ChannelId, round: &mut Round) {
        let channel = &mut self.channels[id];
        let muted = channel.reply_mode != ReplyMode::On;
        if round.runs.last().is_none_or(|run| run.channel != id || run.muted != muted) {
            let (connection, first_answer) = (channel.connection, round.answers.len());
            round.runs.push(Run { channel: id, connection, first_answer, muted, answered: false });
            (channel.round, channel.open_runs) = (round.sequence, channel.open_runs + 1);
            self.connections[connection].open_runs += 1;
        }
    }

    /// Routes the command whose arguments are those of the round from `base` on.
    /// Returns whether it has left the channel and its connection as they were.
    #[inline(always)]
    pub(super) fn route(
        &mut self,
        id: ChannelId,
        opcode: Option<Opcode>,
        base: usize,
        round: &mut Round,
    ) -> bool {
        let channel = &mut self.channels[id];
        let (framing, args) = (channel.framing, base..round.args.len());
        let command = match self.table.resolve(opcode, &round.args[base..]) {
            Ok(command) => command,
            Err(error) => {
                round.args.truncate(base);
                self.answer_error(framing, error.text(), round);
                return true;
            }
        };
        channel.last_command = command.index + 1;
        let mut op = Op::whole(command, id, framing, channel.database);
        let Some(index) = command.only_key else { return self.route_general(op, args, round) };
        op.hashed = index;
        op.hash = KeyHash::of(round.args[base + usize::from(index)].bytes());
        self.push_whole(op.hash.shard(self.shard_count()), op, args, round);
        true
    }

    #[inline(always)]
    fn push_whole(&self, shard: usize, op: Op, args: Range<usize>, round: &mut Round) {
        let op = round.push(shard, op, args.clone());
        round.answers.push(Answer::Op(op));
        if shard != self.shard {
            round.args.truncate(args.start);
        }
    }

    #[inline(never)]
    fn route_general(&mut self, op: Op, args: Range<usize>, round: &mut Round) -> bool {
        match op.command.implementation {
            Implementation::Data(command) => {
                self.route_data(command, op, args, round);
                return true;
            }
            Implementation::Session(Handler::Local(_)) => self.run_local(op, args, round),
            Implementation::Session(Handler::Global(_)) => {
                self.channels[op.channel as usize].held = true;
                let lenders = ShardSet::all(self.shard_count()).without(self.shard);
                let op = round.push_borrowing(self.shard, lenders, op, args);
                round.answers.push(Answer::Op(op));
            }
        }
        false
    }

    fn route_data(&self, command: &DataCommand, op: Op, args: Range<usize>, round: &mut Round) {
        let shards = self.shard_count();
        if shards == 1 {
            return self.push_whole(0, op, args, round);
        }
        let given = &round.args[args.clone()];
        let reach = match command.action {
            Action::PerKey { width, merge, .. } if given.len() > 1 + width => {
                if !(given.len() - 1).is_multiple_of(width) {
                    // The handler words the error, and touches no key.
                    return self.push_whole(self.shard, op, args, round);
                }
                return split(op, merge, round, |piece, round| {
                    for first in args.skip(1).step_by(width) {
                        let hash = KeyHash::of(round.args[first].bytes());
                        let piece = Op { hash, hashed: 0, ..piece };
                        let piece = round.push(hash.shard(shards), piece, first..first + width);
                        round.pieces.push(piece);
                    }
                });
            }
            Action::PerShard { merge, .. } => {
                return split(op, merge, round, |piece, round| {
                    for shard in 0..shards {
                        let piece = round.push(shard, piece, args.clone());
                        round.pieces.push(piece);
                    }
                });
            }
            Action::Reaching(_, reach) => reach(given, shards),
            Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. } => Reach::DeclaredKeys,
        };
        let owner = |position: usize| KeyHash::of(given[position].bytes()).shard(shards);
        let needed = match reach {
            Reach::DeclaredKeys => command.spec.key_positions(given).map(owner).collect(),
            Reach::Shard(shard) => ShardSet::only(shard),
            Reach::AllShards => ShardSet::all(shards),
        };
        let runner = needed.iter().next().filter(|_| !needed.contains(self.shard));
        let runner = runner.unwrap_or(self.shard);
        match needed.without(runner) {
            lenders if lenders.is_empty() => self.push_whole(runner, op, args, round),
            lenders => {
                let op = round.push_borrowing(runner, lenders, op, args);
                round.answers.push(Answer::Op(op));
            }
        }
    }

    fn run_local(&mut self, op: Op, args: Range<usize>, round: &mut Round) {
        let (id, start) = (op.channel as usize, round.text.len());
        let Channel { reply_mode, connection, .. } = self.channels[id];
        let waiting = *self.connections[connection].early_replies(round.sequence);
        let limit = start.saturating_add(self.output_allowance().saturating_sub(waiting));
        let reply = &mut Reply::new(&mut round.text, op.framing).with_limit(limit);
        self.run_session(&op, 0, Args::new(&round.args[args.clone()]), reply);
        let too_large = reply.overflowed();
        round.args.truncate(args.start);
        if self.channels[id].reply_mode != reply_mode {
            // `CLIENT REPLY` decides about its own reply.
            self.join(id, round);
        }
        if round.runs.last().is_some_and(|run| run.muted) {
            round.text.truncate(start);
        } else if too_large {
            round.text.truncate(start);
            self.drop_for_output(connection);
        }
        *self.connections[connection].early_replies(round.sequence) += round.text.len() - start;
        round.answers.push(Answer::Text(start..round.text.len()));
    }

    #[cold]
    pub(super) fn answer_error(&self, framing: Framing, text: &[u8], round: &mut Round) {
        self.stats().error_replies.add(1);
        round.answer_now(framing, |reply| reply.error(text));
    }
}

/// Has `push_pieces` add a command's pieces, and answers with their merger.
fn split(op: Op, merge: Merge, round: &mut Round, push_pieces: impl FnOnce(Op, &mut Round)) {
    let first = round.pieces.len() as u32;
    let framing = if merge.nests() { op.framing.element() } else { op.framing };
    push_pieces(Op { task: Task::Piece, framing, ..op }, round);
    let pieces = first..round.pieces.len() as u32;
    round.answers.push(Answer::Merged { pieces, merge, framing: op.framing });
    round.is_complex = true;
}
