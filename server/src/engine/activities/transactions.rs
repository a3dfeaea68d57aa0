//! `WATCH` and `EXEC`.
//!
//! A transaction of data commands alone is routed like a pipeline, since a round is atomic anyway.
//! Any other is one op, with the stores of all its keys and watches at hand. If that needs its client,
//! also for a monitor's lines, it runs at its origin, and the client's next command waits for it.

use std::ops::Range;

use pinion_protocol::{Arg, Reply};
use pinion_store::spec::{Action, Args, Error};
use pinion_store::tracking::Tracked;
use pinion_store::{Key, KeyHash};

use super::topics_of;
use crate::base::buffers::Chunk;
use crate::base::{Gate, ShardSet};
use crate::client::{Caching, ChannelId, Tracking, Transaction, Watching};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::engine::Engine;
use crate::engine::route::Routed;
use crate::partition::{InterestChange, answer, run_data, track};
use crate::round::{Answer, Attachment, Op, Round, Task, Verdict};

/// An `EXEC` whose stores are at hand.
pub(in crate::engine) struct Exec {
    pub(in crate::engine) op: Op,
    pub(in crate::engine) origin: usize,
    pub(in crate::engine) transaction: Transaction,
    pub(in crate::engine) watching: Option<Watching>,
    /// Whether it runs at its origin, and its commands may read or change the client.
    pub(in crate::engine) has_client: bool,
    /// If it has no client at hand: set if that client has tracking on.
    pub(in crate::engine) tracked: Option<Tracked>,
}

fn abort_error(cause: &Error) -> Error {
    let reason = cause.text().strip_prefix(b"ERR ").unwrap_or(cause.text());
    [b"EXECABORT Transaction discarded because of: ", reason].concat().into()
}

fn publishes(command: &Registered) -> bool {
    matches!(command.implementation, Implementation::Data(data) if matches!(data.action, Action::Broadcast(_)))
}

impl Engine {
    pub(in crate::engine) fn route_watch(
        &mut self,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        self.note_call(&op, round.args.get(&args));
        let shards = self.shard_count();
        let watching =
            self.clients.channels[op.channel as usize].activity().watching.get_or_insert_default();
        for index in args.skip(1) {
            let key = round.args.all()[index].bytes();
            if watching.keys.insert((op.database, key.into())) {
                let hash = KeyHash::of(key);
                let (owner, op) = (hash.shard(shards), Op { hash, hashed: 0, ..op });
                let watch = Attachment::Watch(watching.watch.clone());
                let op =
                    round.push_borrowing(owner, ShardSet::default(), op, index..index + 1, watch);
                round.wait_for(op);
            }
        }
        round.answer_now(op.framing, |reply| reply.ok());
        Routed::Changed
    }

    /// Has the owners of the watched keys forget a watch that no `EXEC` will settle.
    pub(in crate::engine) fn unwatch(&mut self, id: ChannelId) {
        let watching = self.clients.channels[id].activity.as_mut().and_then(|a| a.watching.take());
        let Some(Watching { watch, keys }) = watching else { return };
        watch.break_off();
        for (database, key) in keys {
            let owner = KeyHash::of(&key).shard(self.shard_count());
            let change =
                InterestChange::Unwatch { database: database.into(), key, watch: watch.clone() };
            self.change_interest(owner, change);
        }
    }

    /// Adds the command to its client's transaction.
    pub(in crate::engine) fn queue(
        &mut self,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let channel = &mut self.clients.channels[op.channel as usize];
        let (connection, transaction) = (channel.connection, &mut channel.activity().transaction);
        let transaction = transaction.get_or_insert_default();
        transaction.push(op.command, round.args.get(&args));
        round.args.truncate(args.start);
        round.answer_now(op.framing, |reply| reply.status("QUEUED"));
        if transaction.args.memory() <= self.settings.config.client_query_buffer_limit {
            return Routed::Plain;
        }
        self.drop_for_input(connection);
        Routed::Changed
    }

    /// Answers a command that will not run, which spoils an open transaction.
    #[cold]
    pub(in crate::engine) fn refuse(
        &mut self,
        id: ChannelId,
        is_exec: bool,
        error: Error,
        round: &mut Round,
    ) {
        if let Some(index) = self.clients.channels[id].last_command.checked_sub(1) {
            self.stats().by_command.of(&self.table.all[usize::from(index)]).rejected.add(1);
        }
        let (framing, activity) =
            (self.clients.channels[id].framing, self.clients.channels[id].activity.as_mut());
        let transaction = activity.map(|activity| &mut activity.transaction);
        if is_exec {
            transaction.map(Option::take);
            self.unwatch(id);
            return self.answer_error(framing, abort_error(&error).text(), round);
        }
        if let Some(Some(transaction)) = transaction {
            transaction.spoilt = true;
        }
        self.answer_error(framing, error.text(), round);
    }

    pub(in crate::engine) fn route_exec(
        &mut self,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let exec_name = round.args.all()[args.start].bytes().try_into().unwrap_or(*b"EXEC");
        round.args.truncate(args.start);
        let id = op.channel as usize;
        let Some(mut transaction) = self.clients.channels[id].activity().transaction.take() else {
            self.fail_exec(&op, exec_name, b"ERR EXEC without MULTI", round);
            return Routed::Changed;
        };
        transaction.exec_name = exec_name;
        if transaction.spoilt {
            self.unwatch(id);
            let text = b"EXECABORT Transaction discarded because of previous errors.";
            self.fail_exec(&op, exec_name, text, round);
            return Routed::Changed;
        }
        let is_data =
            |command: &Registered| matches!(command.implementation, Implementation::Data(_));
        // The rules may have changed since the commands were queued, so they are checked as each runs.
        let needs_client = self.clients.channels[id].restricted
            || !transaction.commands.iter().all(|(command, _)| is_data(command));
        let splits = !needs_client && self.clients.channels[id].activity().watching.is_none();
        // Only one op can be refused as a whole when it finds that memory has run short.
        let may_pass_limit =
            self.gauge.is_on() && transaction.commands.iter().any(|(command, _)| command.amplifies);
        if splits && !may_pass_limit && !self.claiming.map.has_links() {
            self.route_pipelined(op, transaction, round);
            return Routed::Changed;
        }
        let (all, shards) = (transaction.args.to_vec(), self.shard_count());
        let (mut needed, mut topics) = (ShardSet::default(), Vec::new());
        for (command, range) in &transaction.commands {
            needed = needed.union(self.needs(command, &all[range.clone()], round.notifies));
            topics_of(command, &all[range.clone()], &mut topics);
        }
        let has_script = transaction.commands.iter().any(|(command, _)| {
            matches!(command.implementation, Implementation::Session(Handler::Script(_)))
        });
        round.has_script |= has_script;
        round.may_stall_log |= has_script && self.is_log_shared();
        let activity = self.clients.channels[id].activity();
        let watched = activity.watching.iter().flat_map(|watching| &watching.keys);
        needed = needed.union(watched.map(|(_, key)| KeyHash::of(key).shard(shards)).collect());
        let count = transaction.commands.len();
        // A monitor's lines name the client.
        if needs_client || !self.monitors.shards.is_empty() {
            activity.transaction = Some(transaction);
            if !self.claim(id, &topics, round.sequence) {
                return Routed::Deferred;
            }
            self.push_ordered(op, needed, 0..0, round);
        } else {
            let terms = Box::new((transaction, activity.watching.take()));
            if terms.0.commands.iter().any(|(command, _)| publishes(command)) {
                self.push_notify(op, round);
            }
            let runner = self.runner_among(needed);
            let op = round.push_borrowing(runner, needed, op, 0..0, Attachment::Exec(terms));
            round.answers.push(Answer::Op(op));
        }
        // Reserve an order number for each queued command, right after EXEC's, and one for its waiters.
        round.op_count += count as u32 + 1;
        Routed::Changed
    }

    fn fail_exec(&mut self, exec: &Op, name: [u8; 4], text: &[u8], round: &mut Round) {
        self.note_call(exec, &[Arg::Bytes(&name)]);
        self.meter.count_failure(exec.command, text);
        round.answer_now(exec.framing, |reply| reply.error(text));
    }

    /// Routes each command of the transaction on its own, as the elements of one reply.
    fn route_pipelined(&mut self, exec: Op, mut transaction: Transaction, round: &mut Round) {
        let (count, framing) = (transaction.commands.len(), exec.framing.element());
        round.answer_now(exec.framing, |reply| reply.array(count));
        let (bytes, mut waking) = (Chunk::new(transaction.args.take_bytes()), ShardSet::default());
        for (command, range) in transaction.commands {
            let base = round.args.len();
            round.args.extend(&transaction.args, &bytes, range);
            // A swap can serve any waiter, and any write can take a stream from its consumers.
            if command.may_write {
                waking = waking.union(self.needs(command, round.args.since(base), false));
            }
            let op = Op { command, framing, in_transaction: true, ..exec };
            self.note_call(&op, round.args.since(base));
            self.route_data(op, base..round.args.len(), round);
        }
        // Waiters see the transaction's result, and nothing halfway.
        for shard in waking.iter() {
            round.push(shard, Op { task: Task::ServeWaiters, ..exec }, 0..0);
            round.is_complex = true;
        }
        round.count_inner_answers(count);
        self.note_call(&exec, &[Arg::Bytes(&transaction.exec_name)]);
    }

    /// Takes what an `EXEC` at its origin runs from its client.
    pub(in crate::engine) fn take_exec(&mut self, op: &Op) -> Exec {
        let activity = self.clients.channels[op.channel as usize].activity();
        let (transaction, watching) = (activity.transaction.take(), activity.watching.take());
        let transaction = transaction.expect("EXEC has pinned its client");
        Exec { op: *op, origin: self.shard, transaction, watching, has_client: true, tracked: None }
    }

    /// Checks the watch and runs the transaction. All the stores that either needs are at hand.
    pub(in crate::engine) fn run_exec(
        &mut self,
        Exec { op: ref exec, origin, transaction, watching, has_client, tracked }: Exec,
        now: i64,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Verdict {
        let id = exec.channel as usize;
        let note_call = |engine: &mut Self, op: &Op, args: &[Arg]| match has_client {
            true => engine.note_call(op, args),
            false => engine.stats().by_command.of(op.command).calls.add(1),
        };
        let keys = &mut self.partition.loans.keyspace(now);
        let any =
            |holds: fn(&Registered) -> bool| transaction.commands.iter().any(|it| holds(it.0));
        let room = match any(|command| command.grows || command.runs_writes)
            && !self.gate.contains(Gate::PAUSED)
        {
            true => self.gauge.make_room(keys, exec.order),
            false => Ok(()),
        };
        let mut is_broken = false;
        if let Some(Watching { watch, keys: watched }) = watching {
            keys.begin(exec.order, 0);
            for (database, key) in &watched {
                keys.settle_watch((*database).into(), Key::new(key), &watch);
            }
            is_broken = watch.is_broken();
        }
        let refusal = room.err().filter(|_| any(|command| command.grows));
        if is_broken || refusal.is_some() {
            let order = keys.order();
            self.partition.serve_waiters(now, order, &*self.host);
            note_call(self, exec, &[Arg::Bytes(&transaction.exec_name)]);
            return answer(exec, out, limit, |reply| {
                reply.null_array();
                refusal.map_or(Ok(0), |error| Err(abort_error(&error)))
            });
        }
        Reply::new(out, exec.framing).array(transaction.commands.len());
        let (all, mut verdict) = (transaction.args.to_vec(), Verdict::Done(0));
        let mut order = exec.order;
        for (command, range) in transaction.commands {
            order += 1;
            let (framing, database) = match has_client.then(|| &self.clients.channels[id]) {
                Some(channel) => (channel.framing.element(), channel.database),
                None => (exec.framing.element(), exec.database),
            };
            let (op, args) =
                (Op { command, framing, database, order, ..*exec }, Args::new(&all[range]));
            let start = out.len();
            let result = answer(&op, out, limit, |reply| match command.implementation {
                _ if has_client && let Err(error) = self.authorize(id, command, &args) => {
                    Err(error)
                }
                Implementation::Data(_) => {
                    note_call(self, &op, &args);
                    self.meter.resume();
                    self.meter.start(command);
                    let keys = &mut self.partition.loans.keyspace(now);
                    // The transaction itself may have begun the pause, and then still writes.
                    keys.is_paused = self.gate.contains(Gate::PAUSED) && !command.may_write;
                    let result = run_data(keys, &op, &args, reply);
                    // The transaction itself may have turned tracking on or off.
                    let current = has_client.then(|| self.clients.channels[id].tracking());
                    let current = current.flatten().map(Tracking::tracked);
                    if let Some(tracked) = tracked.as_ref().or(current.as_ref()) {
                        track(keys, tracked, &op, args);
                    }
                    self.meter.finish(origin, &op, &args);
                    result
                }
                Implementation::Session(_) => self.run_session(&op, now, args, reply).map(|()| 0),
            });
            match result {
                Verdict::Failed => self.meter.count_failed_op(&op, &out[start..]),
                Verdict::TooLarge => verdict = result,
                _ => {}
            }
        }
        if has_client && let Some(tracking) = self.clients.channels[id].tracking_mut() {
            // A `CLIENT CACHING` among the commands ends with them.
            tracking.caching = Caching::Unsaid;
        }
        note_call(self, exec, &[Arg::Bytes(&transaction.exec_name)]);
        self.partition.serve_waiters(now, u64::from(order + 1) << 32, &*self.host);
        verdict
    }
}
