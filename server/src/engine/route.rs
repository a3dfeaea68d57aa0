//! Turning one decoded command into ops for the shards that it needs.

use std::ops::Range;

use pinion_protocol::{Arg, Framing, Opcode, Reply};
use pinion_store::KeyHash;
use pinion_store::spec::{Action, Args, Error, Flags, Merge, Reach};

use super::Engine;
use super::activities::topics_of;
use super::admission::Admission;
use crate::base::{Gate, ShardSet};
use crate::client::{Channel, ChannelId, Pin};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::partition::answer;
use crate::round::{Answer, Attachment, Op, Round, Task, Verdict};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Routed {
    /// The channel and its connection are as they were.
    Plain,
    /// Either may have changed, so the next frame gets all checks.
    Changed,
    /// The channel is held, and the command is to be decoded again when it is let go.
    Deferred,
}

impl Engine {
    /// Routes the command whose arguments are those of the round from `base` on.
    #[inline(always)]
    pub(super) fn route(
        &mut self,
        id: ChannelId,
        opcode: Option<Opcode>,
        base: usize,
        round: &mut Round,
    ) -> Routed {
        let command = match self.table.resolve(opcode, round.args.since(base)) {
            Ok(command) => command,
            Err(error) => return self.refuse_unresolved(id, error, base, round),
        };
        let args = base..round.args.len();
        let Some(mut op) = self.plain_op(id, command) else {
            let Channel { framing, database, .. } = self.clients.channels[id];
            return self.route_general(Op::whole(command, id, framing, database), args, round);
        };
        self.stats().by_command.of(command).calls.add(1);
        op.hash = KeyHash::of(round.args.all()[base + usize::from(op.hashed)].bytes());
        self.push_whole(op.hash.shard(self.shard_count()), op, args, round);
        Routed::Plain
    }

    /// Answers a command that does not exist or has the wrong number of arguments.
    #[cold]
    fn refuse_unresolved(
        &mut self,
        id: ChannelId,
        error: Error,
        base: usize,
        round: &mut Round,
    ) -> Routed {
        let given = round.args.since(base);
        let meant = self.table.meant_by(given);
        self.clients.channels[id].last_command = meant.map_or(0, |command| command.index + 1);
        self.begin_tracked_command(id, None);
        let error = self.unresolved(id, given[0], error);
        round.args.truncate(base);
        let Some(error) = error else { return Routed::Changed };
        self.refuse(id, meant.is_some_and(Registered::is_exec), error, round);
        Routed::Plain
    }

    /// Notes the channel's command. Returns its op, less the hash, if it just goes to its one key.
    #[inline(always)]
    pub(super) fn plain_op(&mut self, id: ChannelId, command: &'static Registered) -> Option<Op> {
        let channel = &mut self.clients.channels[id];
        channel.last_command = command.index + 1;
        let is_plain = channel.is_plain() & !self.gate.intersects(command.heeds);
        let hashed = command.only_key.filter(|_| is_plain)?;
        Some(Op { hashed, ..Op::whole(command, id, channel.framing, channel.database) })
    }

    #[inline(always)]
    pub(super) fn push_whole(&self, shard: usize, op: Op, args: Range<usize>, round: &mut Round) {
        let op = round.push(shard, op, args);
        round.answers.push(Answer::Op(op));
    }

    /// Routes any command, with all checks.
    #[inline(never)]
    fn route_general(&mut self, op: Op, args: Range<usize>, round: &mut Round) -> Routed {
        let id = op.channel as usize;
        let admission = self.admit(&op, round.args.get(&args), round);
        if admission == Ok(Admission::Wait) {
            return Routed::Deferred;
        }
        if self.clients.channels[id].tracking().is_some() {
            return self.route_tracked(op, admission, args, round);
        }
        self.route_admitted(op, admission, args, round)
    }

    /// Routes a command that does not have to wait. An error is its reply.
    #[inline(always)]
    pub(super) fn route_admitted(
        &mut self,
        op: Op,
        admission: Result<Admission, Error>,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let (id, command) = (op.channel as usize, op.command);
        let subscribed = self.clients.channels[id].is_subscribed();
        // While a script is overdue, no mark could be reached.
        if subscribed && !self.gate.contains(Gate::BUSY) {
            self.push_mark(op, round);
        }
        let routed = match command.implementation {
            _ if let Err(refusal) = admission => {
                round.args.truncate(args.start);
                self.refuse(id, command.is_exec(), refusal, round);
                Routed::Plain
            }
            _ if admission == Ok(Admission::Queue) => self.queue(op, args, round),
            Implementation::Data(data) if self.replays_by_borrowing(id) => {
                self.route_replayed(data, op, args, round)
            }
            // A logged command has found what it waited for.
            Implementation::Data(data)
                if command.blocks(round.args.get(&args)) && !self.clients.is_replay(id) =>
            {
                self.route_blocking(data, op, args, round)
            }
            Implementation::Data(_) => {
                self.note_call(&op, round.args.get(&args));
                match &mut self.clients.channels[id].lane_credit {
                    0 => self.route_data(op, args, round),
                    credit => {
                        *credit -= 1;
                        round.push_to_lane(op, args, Attachment::None);
                    }
                }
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
            // A subscriber's channel is held by its mark, and its command must wait for earlier messages.
            Handler::Local(_)
                if !self.clients.channels[id].held
                    || op.command.spec.flags.has(Flags::CHOOSES_REPLY) =>
            {
                self.run_local(op, args, round)
            }
            // Only `SHUTDOWN NOSAVE` gets this far.
            Handler::Global(_) if self.gate.contains(Gate::BUSY) => {
                round.args.truncate(args.start);
                self.abandon_script(id)
            }
            Handler::Script(naming) => return self.route_script(naming, op, args, round),
            Handler::Watch => return self.route_watch(op, args, round),
            Handler::Exec => return self.route_exec(op, args, round),
            _ => {
                let (given, mut topics) = (round.args.get(&args), Vec::new());
                topics_of(op.command, given, &mut topics);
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
        self.clients.channels[op.channel as usize].pin = Pin::Pinned;
        if self.holds_freeze(&op) {
            self.admission.freeze.await_command();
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
            // Every store needs the prefixes.
            Implementation::Session(Handler::Tracking) if args.iter().any(|it| it.is("bcast")) => {
                Reach::AllShards
            }
            Implementation::Session(_) => Reach::Shard(self.shard),
            Implementation::Data(data) => match data.action {
                Action::Broadcast(_) => {
                    let listeners =
                        if notifies { self.claiming.map.listeners } else { ShardSet::default() };
                    return self
                        .claiming
                        .map
                        .subscribers(KeyHash::of(args[1].bytes()))
                        .union(listeners);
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
        if command.may_wake && self.claiming.map.has_links() {
            let reach = |key| {
                self.claiming.map.reach_of(key, shards).union(ShardSet::only(key.shard(shards)))
            };
            return keys.map(reach).fold(ShardSet::default(), ShardSet::union);
        }
        keys.map(|key| key.shard(shards)).collect()
    }

    /// The shard that runs an op which needs these: this one if it can be, since that saves a trip.
    pub(super) fn runner_among(&self, needed: ShardSet) -> usize {
        needed.iter().next().filter(|_| !needed.contains(self.shard)).unwrap_or(self.shard)
    }

    /// Routes a data command that will not block.
    pub(super) fn route_data(&self, mut op: Op, args: Range<usize>, round: &mut Round) {
        let Implementation::Data(command) = op.command.implementation else { return };
        let (shards, given) = (self.shard_count(), round.args.get(&args));
        let is_linked = |index: usize| {
            !self.claiming.map.reach_of(KeyHash::of(given[index].bytes()), shards).is_empty()
        };
        let linked = op.command.may_wake
            && self.claiming.map.has_links()
            && command.spec.key_positions(given).any(is_linked);
        match command.action {
            Action::Whole(_) if let (Some(index), false) = (op.command.only_key, linked) => {
                (op.hashed, op.hash) = (index, KeyHash::of(given[usize::from(index)].bytes()));
                self.push_whole(op.hash.shard(shards), op, args, round);
            }
            Action::Broadcast(_) => {
                let subscribers = self.claiming.map.subscribers(KeyHash::of(given[1].bytes()));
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
                        let hash = KeyHash::of(round.args.all()[first].bytes());
                        let piece = Op { hash, hashed: 0, ..piece };
                        let piece = round.push(hash.shard(shards), piece, first..first + width);
                        round.pieces.push(piece);
                    }
                });
            }
            // A flush is not split but borrows, so that it has one place in the log.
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

    /// Runs a command about the client or the server as soon as it is decoded.
    fn run_local(&mut self, op: Op, args: Range<usize>, round: &mut Round) {
        let (id, start) = (op.channel as usize, round.text.len());
        let Channel { reply_mode, connection, .. } = self.clients.channels[id];
        let waiting = *self.clients.connections[connection].early_replies(round.sequence);
        let allowance = self.settings.output_allowance(&self.clients.connections[connection]);
        let limit = start.saturating_add(allowance.saturating_sub(waiting));
        let given = Args::new(round.args.get(&args));
        let run = |reply: &mut Reply| self.run_session(&op, 0, given, reply).map(|()| 0);
        let verdict = answer(&op, &mut round.text, limit, run);
        round.args.truncate(args.start);
        if verdict == Verdict::Failed {
            self.meter.count_failed_op(&op, &round.text[start..]);
        }
        if self.clients.channels[id].reply_mode != reply_mode {
            // `CLIENT REPLY` decides about its own reply.
            self.clients.join(id, round);
        }
        if round.runs.last().is_some_and(|run| run.muted) {
            round.text.truncate(start);
        } else if verdict == Verdict::TooLarge {
            self.drop_for_output(connection);
        }
        *self.clients.connections[connection].early_replies(round.sequence) +=
            round.text.len() - start;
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
