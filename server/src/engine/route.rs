//! Turning one decoded command into ops for the shards that it needs.

use std::ops::Range;

use pinion_protocol::{Arg, Framing, Opcode, Reply};
use pinion_store::KeyHash;
use pinion_store::command::{Action, Args, Merge, Reach};

use super::Engine;
use super::admission::Admission;
use super::execute::answer;
use super::memory::Writers;
use crate::base::ShardSet;
use crate::client::{Channel, ChannelId, Pin, ReplyMode};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::round::{Answer, Attachment, Op, Round, Run, Task, Verdict};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Routed {
    /// The channel and its connection are as they were.
    Plain,
    Changed,
    /// The channel is held, and the command is to be decoded again when it is let go.
    Deferred,
}

impl Engine {
    /// Makes the round's last run the channel's.
    #[inline]
    pub(super) fn join(&mut self, id: ChannelId, round: &mut Round) {
        let channel = &mut self.channels[id];
        let muted = channel.reply_mode != ReplyMode::On;
        if round.runs.last().is_none_or(|run| run.channel != id || run.muted != muted) {
            round.runs.push(Run::new(id, channel.connection, round.answers.len(), muted));
            (channel.round, channel.open_runs) = (round.sequence, channel.open_runs + 1);
            self.connections[channel.connection].open_runs += 1;
        }
    }

    /// ClaimMap the command whose arguments are those of the round from `base` on.
    #[inline(always)]
    pub(super) fn route(
        &mut self,
        id: ChannelId,
        opcode: Option<Opcode>,
        base: usize,
        round: &mut Round,
    ) -> Routed {
        let command = match self.table.resolve(opcode, &round.args[base..]) {
            Ok(command) => command,
            Err(error) => {
                let name = round.args[base];
                let meant = self.table.meant_by(&round.args[base..]);
                self.channels[id].last_command = meant.map_or(0, |command| command.index + 1);
                round.args.truncate(base);
                let Some(error) = self.unresolved(id, name, error) else { return Routed::Changed };
                self.refuse(id, name.is("exec"), error, round);
                return Routed::Plain;
            }
        };
        let args = base..round.args.len();
        let Some(mut op) = self.plain_op(id, command) else {
            let Channel { framing, database, .. } = self.channels[id];
            return self.route_general(Op::whole(command, id, framing, database), args, round);
        };
        self.note_call(&op, &round.args[base..]);
        op.hash = KeyHash::of(round.args[base + usize::from(op.hashed)].bytes());
        self.push_whole(op.hash.shard(self.shard_count()), op, args, round);
        Routed::Plain
    }

    /// Notes the channel's command. Returns its op, less the hash, if it just goes to its one key.
    #[inline(always)]
    pub(super) fn plain_op(&mut self, id: ChannelId, command: &'static Registered) -> Option<Op> {
        let channel = &mut self.channels[id];
        channel.last_command = command.index + 1;
        let unusual = channel.restricted
            | channel.activity.is_some()
            | (self.pressure.writers != Writers::Run)
            | self.paused.is_on()
            | self.freeze.is_on()
            | (!self.disk.gate.is_empty())
            | command.may_wake & self.routes.has_links();
        let hashed = command.only_key.filter(|_| !unusual)?;
        Some(Op { hashed, ..Op::whole(command, id, channel.framing, channel.database) })
    }

    #[inline(always)]
    pub(super) fn push_whole(&self, shard: usize, op: Op, args: Range<usize>, round: &mut Round) {
        let op = round.push(shard, op, args);
        round.answers.push(Answer::Op(op));
    }

    #[inline(never)]
    fn route_general(&mut self, op: Op, args: Range<usize>, round: &mut Round) -> Routed {
        let (id, command) = (op.channel as usize, op.command);
        let admission = self.admit(&op, &round.args[args.clone()], round);
        if admission == Ok(Admission::Wait) {
            return Routed::Deferred;
        }
        let subscribed = self.channels[id].activity.as_ref().is_some_and(|a| a.is_subscribed());
        // While a script is overdue, no mark could be reached.
        if subscribed && !self.is_busy() {
            self.push_mark(op, round);
        }
        let routed = match command.implementation {
            _ if let Err(refusal) = admission => {
                round.args.truncate(args.start);
                self.refuse(id, command.spec.name == "exec", refusal, round);
                Routed::Plain
            }
            _ if admission == Ok(Admission::Queue) => self.queue(op, args, round),
            // A logged command has found what it waited for.
            Implementation::Data(data)
                if command.blocks(&round.args[args.clone()])
                    && !self.is_replay(self.channels[id].connection) =>
            {
                self.route_blocking(data, op, args, round)
            }
            Implementation::Data(_) => {
                self.note_call(&op, &round.args[args.clone()]);
                self.route_data(op, args, round);
                Routed::Plain
            }
            Implementation::Session(handler) => self.route_session(handler, op, args, round),
        };
        if subscribed && routed == Routed::Plain { Routed::Changed } else { routed }
    }

    fn route_session(
        &mut self,
        handler: Handler,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let id = op.channel as usize;
        match handler {
            // After a mark it waits for the messages before it, unless it decides how it is answered.
            Handler::Local(_)
                if !self.channels[id].held || op.command.spec.name == "client|reply" =>
            {
                self.run_local(op, args, round)
            }
            // Only `SHUTDOWN NOSAVE` gets this far.
            Handler::Global(_) if self.is_busy() => {
                round.args.truncate(args.start);
                self.abandon_script(id)
            }
            Handler::Script(naming) => return self.route_script(naming, op, args, round),
            Handler::Watch => return self.route_watch(op, args, round),
            Handler::Exec => return self.route_exec(op, args, round),
            _ => {
                let (given, mut topics) = (&round.args[args.clone()], Vec::new());
                Self::topics_of(op.command, given, &mut topics);
                if !self.claim(id, &topics, round.sequence) {
                    return Routed::Deferred;
                }
                self.push_ordered(op, self.needs(op.command, given, round.notifies), args, round);
            }
        }
        Routed::Changed
    }

    /// Adds an op that runs here in its turn and may change the client, whose next command waits.
    pub(super) fn push_ordered(
        &mut self,
        op: Op,
        needed: ShardSet,
        args: Range<usize>,
        round: &mut Round,
    ) {
        self.push_mark(op, round);
        self.channels[op.channel as usize].pin = Pin::Pinned;
        if self.freeze.is_on() && self.holds_freeze(&op) {
            self.freeze.await_command();
        }
        let op = round.push_borrowing(self.shard, needed, op, args, Attachment::None);
        round.answers.push(Answer::Op(op));
    }

    /// The shards whose stores must be at hand to run the command whole and serve its waiters.
    pub(super) fn needs(&self, command: &Registered, args: &[Arg], notifies: bool) -> ShardSet {
        let shards = self.shard_count();
        let reach = match command.implementation {
            _ if shards == 1 => Reach::AllShards,
            Implementation::Session(Handler::Global(_)) => Reach::AllShards,
            Implementation::Session(Handler::Script(naming)) => {
                match self.is_known_confined(naming, args) {
                    true => Reach::DeclaredKeys,
                    false => Reach::AllShards,
                }
            }
            Implementation::Session(_) => Reach::Shard(self.shard),
            Implementation::Data(data) => match data.action {
                Action::Broadcast(_) => {
                    let listeners =
                        if notifies { self.routes.listeners } else { ShardSet::default() };
                    return self.routes.subscribers(KeyHash::of(args[1].bytes())).union(listeners);
                }
                Action::PerShard { .. } => Reach::AllShards,
                Action::Reaching(_, reach) => reach(args, shards),
                Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. } => {
                    Reach::DeclaredKeys
                }
            },
        };
        match reach {
            Reach::AllShards => ShardSet::all(shards),
            Reach::Shard(shard) => ShardSet::only(shard),
            Reach::DeclaredKeys => self.owners(command, args),
        }
    }

    /// The shards of the command's declared keys, and those that serving their waiters can involve.
    pub(super) fn owners(&self, command: &Registered, args: &[Arg]) -> ShardSet {
        let shards = self.shard_count();
        let keys = command.spec.key_positions(args).map(|index| KeyHash::of(args[index].bytes()));
        if command.may_wake && self.routes.has_links() {
            let reach =
                |key| self.routes.reach_of(key, shards).union(ShardSet::only(key.shard(shards)));
            return keys.map(reach).fold(ShardSet::default(), ShardSet::union);
        }
        keys.map(|key| key.shard(shards)).collect()
    }

    /// This shard if it is needed or none is, since that saves a trip.
    pub(super) fn runner_among(&self, needed: ShardSet) -> usize {
        needed.iter().next().filter(|_| !needed.contains(self.shard)).unwrap_or(self.shard)
    }

    /// ClaimMap a data command that will not block.
    pub(super) fn route_data(&self, mut op: Op, args: Range<usize>, round: &mut Round) {
        let Implementation::Data(command) = op.command.implementation else { return };
        let (shards, given) = (self.shard_count(), &round.args[args.clone()]);
        let is_linked = |index: usize| {
            !self.routes.reach_of(KeyHash::of(given[index].bytes()), shards).is_empty()
        };
        let linked = op.command.may_wake
            && self.routes.has_links()
            && command.spec.key_positions(given).any(is_linked);
        match command.action {
            Action::Whole(_) if let (Some(index), false) = (op.command.only_key, linked) => {
                (op.hashed, op.hash) = (index, KeyHash::of(given[usize::from(index)].bytes()));
                self.push_whole(op.hash.shard(shards), op, args, round);
            }
            Action::Broadcast(_) => {
                let subscribers = self.routes.subscribers(KeyHash::of(given[1].bytes()));
                self.push_notify(op, round);
                split_by_shard(op, Merge::Sum, subscribers, args, round);
            }
            _ if shards == 1 => self.push_whole(0, op, args, round),
            Action::PerKey { width, merge, .. }
                if given.len() > 1 + width
                    && (given.len() - 1).is_multiple_of(width)
                    && !linked =>
            {
                split(op, merge, round, |piece, round| {
                    for first in args.skip(1).step_by(width) {
                        let hash = KeyHash::of(round.args[first].bytes());
                        let piece = Op { hash, hashed: 0, ..piece };
                        let piece = round.push(hash.shard(shards), piece, first..first + width);
                        round.pieces.push(piece);
                    }
                });
            }
            // A flush borrows, to have one place in the log.
            Action::PerShard { merge, .. } if !op.command.may_write => {
                split_by_shard(op, merge, ShardSet::all(shards), args, round)
            }
            _ => {
                let needed = self.needs(op.command, given, false);
                let runner = self.runner_among(needed);
                if needed.without(runner).is_empty() {
                    return self.push_whole(runner, op, args, round);
                }
                let op = round.push_borrowing(runner, needed, op, args, Attachment::None);
                round.answers.push(Answer::Op(op));
            }
        }
    }

    fn run_local(&mut self, op: Op, args: Range<usize>, round: &mut Round) {
        let (id, start) = (op.channel as usize, round.text.len());
        let Channel { reply_mode, connection, .. } = self.channels[id];
        let waiting = *self.connections[connection].early_replies(round.sequence);
        let limit = start.saturating_add(self.output_allowance().saturating_sub(waiting));
        let given = Args::new(&round.args[args.clone()]);
        let run = |reply: &mut Reply| self.run_session(&op, 0, given, reply).map(|()| 0);
        let verdict = answer(&op, &mut round.text, limit, run);
        round.args.truncate(args.start);
        if verdict == Verdict::Failed {
            self.meter.count_failed_op(&op, &round.text[start..]);
        }
        if self.channels[id].reply_mode != reply_mode {
            // `CLIENT REPLY` decides about its own reply.
            self.join(id, round);
        }
        if round.runs.last().is_some_and(|run| run.muted) {
            round.text.truncate(start);
        } else if verdict == Verdict::TooLarge {
            self.drop_for_output(connection);
        }
        *self.connections[connection].early_replies(round.sequence) += round.text.len() - start;
        round.answers.push(Answer::Text(start..round.text.len()));
    }

    #[cold]
    pub(super) fn answer_error(&self, framing: Framing, text: &[u8], round: &mut Round) {
        self.stats().count_error(text);
        round.answer_now(framing, |reply| reply.error(text));
    }
}

/// Has `push_pieces` add a command's pieces, and answers with their merger.
fn split(op: Op, merge: Merge, round: &mut Round, push_pieces: impl FnOnce(Op, &mut Round)) {
    let first = round.pieces.len() as u32;
    let framing = if merge.nests() { op.framing.element() } else { op.framing };
    push_pieces(Op { task: Task::Piece(first), framing, ..op }, round);
    let pieces = first..round.pieces.len() as u32;
    round.answers.push(Answer::Merged { pieces, merge, framing: op.framing });
    round.is_complex = true;
}

fn split_by_shard(op: Op, merge: Merge, shards: ShardSet, args: Range<usize>, round: &mut Round) {
    split(op, merge, round, |piece, round| {
        for shard in shards.iter() {
            let piece = round.push(shard, piece, args.clone());
            round.pieces.push(piece);
        }
    });
}
