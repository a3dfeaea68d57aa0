//! Routing a script, and running the commands that it calls.
//!
//! Its origin finds the program and settles its terms. A confined one then runs on a shard of its
//! keys, and borrows any others that they have. Any other borrows every shard.

use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::{Arg, Framing, Protocol, Reply};
use pinion_store::command::{Action, Args, Error, Flags, OwnedArgs, Result};
use pinion_store::{KeyHash, Keyspace};

use super::Engine;
use super::memory::{OUT_OF_MEMORY, Writers};
use super::route::Routed;
use crate::acl::User;
use crate::base::ShardSet;
use crate::base::host::{MILLISECOND, Nanos};
use crate::client::{Channel, ClientInfo, Endpoints};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::commands::{Naming, Session};
use crate::lua::{Caller, Input, sha_of};
use crate::round::{Answer, Attachment, Op, Round};
use crate::scripts::{Code, NO_SCRIPT, Program, Running};

/// A call of a script, with all that its runner has to know of the client.
pub(crate) struct Invocation {
    program: Arc<Program>,
    key_count: usize,
    origin: usize,
    /// None if it may do anything.
    user: Option<Arc<User>>,
    read_only: bool,
    /// Commands that can take memory fail, unless the script has written already.
    lacks_memory: bool,
    /// It is refused as a whole if memory is short when its turn comes.
    needs_memory: bool,
    /// Whether it has declared flags, and so is refused as a whole or not at all.
    has_flags: bool,
    /// Why writes fail.
    disk_fault: Option<Error>,
}

impl Engine {
    pub(super) fn route_script(
        &mut self,
        naming: Naming,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let given = &round.args[args.clone()];
        self.note_call(&op, given);
        match self.invoke(naming, &op, Args::new(given)) {
            Ok(invocation) => {
                let needed = match invocation.program.is_confined {
                    true => self.owners(op.command, given),
                    false => ShardSet::all(self.shard_count()),
                };
                round.may_stall_log |=
                    invocation.program.may_loop && self.leaves_writers_out(needed);
                let (runner, script) = (self.runner_among(needed), Attachment::Script(invocation));
                let op = round.push_borrowing(runner, needed, op, args, script);
                round.answers.push(Answer::Op(op));
                round.has_script = true;
            }
            Err(error) => {
                round.args.truncate(args.start);
                self.meter.count_failure(op.command, error.text());
                round.answer_now(op.framing, |reply| reply.error(error.text()));
            }
        }
        Routed::Plain
    }

    /// Whether other shards would go on acknowledging logged writes while these run a script.
    pub(super) fn leaves_writers_out(&self, needed: ShardSet) -> bool {
        self.config.appendonly
            && self.shard_count() > 1
            && needed != ShardSet::all(self.shard_count())
    }

    /// For a transaction, whose scripts are looked up only as it runs.
    pub(super) fn is_known_confined(&self, naming: Naming, args: &[Arg]) -> bool {
        match naming {
            Naming::Source => self.scripts.knows_confined(&sha_of(args[1].bytes())),
            Naming::Sha => self.scripts.knows_confined(args[1].bytes()),
            Naming::Function => false,
        }
    }

    /// On the client's shard.
    pub(super) fn invoke(&mut self, naming: Naming, op: &Op, args: Args) -> Result<Invocation> {
        let (registry, name) = (&self.shared.scripts, args.bytes(1));
        let (program, key_count) = match naming {
            Naming::Sha if name.len() != 40 => return Err(NO_SCRIPT),
            Naming::Function => {
                let program = self
                    .scripts
                    .by_name(registry, name)
                    .ok_or(Error::new("ERR Function not found"))?;
                (program, key_count(args, Error::new("ERR Bad number of keys provided"))?)
            }
            _ => {
                let count = key_count(args, Error::NOT_AN_INTEGER)?;
                match naming {
                    Naming::Sha => (self.scripts.by_sha(registry, name).ok_or(NO_SCRIPT)?, count),
                    _ => (self.scripts.by_source(registry, name)?, count),
                }
            }
        };
        let (mut read_only, disk_fault) =
            (op.command.spec.flags.has(Flags::READONLY), self.disk_fault());
        let mut lacks_memory = self.pressure.writers == Writers::Fail;
        // One with flags is refused as a whole, and any other only at a command.
        if let Some(flags) = program.flags() {
            if !flags.no_writes && read_only {
                return Err(Error::new(
                    "ERR Can not execute a script with write flag using *_ro command.",
                ));
            } else if !flags.no_writes
                && let Some(fault) = disk_fault
            {
                return Err(fault);
            } else if !flags.no_writes && !flags.allow_oom && lacks_memory {
                return Err(Error::new(OUT_OF_MEMORY));
            }
            (read_only, lacks_memory) = (flags.no_writes, false);
        }
        let channel = &self.channels[op.channel as usize];
        if channel.restricted {
            // A denial describes the client, which must show this command.
            channel.publish(self.now, 0);
        }
        let user = channel.restricted.then(|| channel.user.clone());
        let flags = program.flags();
        Ok(Invocation {
            needs_memory: flags.is_some_and(|flags| !flags.no_writes && !flags.allow_oom),
            has_flags: flags.is_some(),
            program,
            key_count,
            origin: self.shard,
            user,
            read_only,
            lacks_memory,
            disk_fault,
        })
    }

    /// Whether a write pause holds this call. A script may declare that it does not write.
    pub(super) fn call_writes(&mut self, command: &Registered, args: &[Arg]) -> bool {
        let Implementation::Session(Handler::Script(naming)) = command.implementation else {
            return super::pause::writes(command);
        };
        let (registry, name) = (&self.shared.scripts, args[1].bytes());
        let program = match naming {
            _ if !command.runs_writes => return false,
            Naming::Source => self.scripts.by_source(registry, name).ok(),
            Naming::Sha => self.scripts.by_sha(registry, name),
            Naming::Function => self.scripts.by_name(registry, name),
        };
        !program.and_then(|program| program.flags()).is_some_and(|flags| flags.no_writes)
    }

    /// Looks at the memory limit again, just before a script that is in no transaction runs.
    pub(super) fn make_room_for(&mut self, script: &mut Invocation, op: &Op, now: i64) -> Result {
        let keys = &mut Keyspace::new(&mut self.stores, self.shard, now);
        match if script.read_only { Ok(()) } else { self.growth.make_room(keys, op.order) } {
            Err(error) if script.needs_memory => return Err(error),
            Err(_) if !script.has_flags => script.lacks_memory = true,
            _ => {}
        }
        Ok(())
    }

    /// The stores that it needs are at hand. The caller serves any waiters afterwards.
    pub(super) fn run_script(
        &mut self,
        invocation: &Invocation,
        op: &Op,
        args: Args,
        now: i64,
        reply: &mut Reply,
    ) -> Result {
        self.scripts.follow(&self.shared.scripts);
        let mut interpreter = self.scripts.take_interpreter()?;
        let (keys, rest) = args.rest(3).split_at(invocation.key_count);
        let (input, order) = (Input { keys, args: rest }, u64::from(op.order) << 32);
        let database = op.database;
        let mut run = Run {
            engine: self,
            invocation,
            op,
            args,
            now,
            order,
            database,
            has_written: false,
            running: None,
            uncounted: None,
        };
        let result = match &invocation.program.code {
            Code::Script(script) => interpreter.eval(script, input, &mut run, reply),
            Code::Function(library, index) => {
                interpreter.fcall(library, *index, input, &mut run, reply)
            }
        };
        let Run { running, uncounted, .. } = run;
        let is_result =
            |error: &Error| result.as_ref().is_err_and(|it| it.text().starts_with(error.text()));
        uncounted
            .filter(|error| !is_result(error))
            .inspect(|it| self.stats().count_error(it.text()));
        if let Some(running) = running {
            self.shared.scripts.stragglers.remove(&running, &self.shared.gate);
            self.follow_disk();
        }
        self.scripts.put_interpreter(interpreter);
        result
    }
}

fn key_count(args: Args, no_number: Error) -> Result<usize> {
    match usize::try_from(args[2].to_i64().ok_or(no_number)?) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
    }
}

struct Run<'a> {
    engine: &'a mut Engine,
    invocation: &'a Invocation,
    op: &'a Op,
    args: Args<'a>,
    now: i64,
    /// See [`Keyspace::order`].
    order: u64,
    database: u16,
    has_written: bool,
    running: Option<Arc<Running>>,
    /// The last command's error. If the script ends with it, it is counted as the script's.
    uncounted: Option<Error>,
}

impl Caller for Run<'_> {
    fn call(&mut self, args: &[Arg], protocol: Protocol, out: &mut Vec<u8>) {
        let (framing, start) = (Framing::new(protocol, 0), out.len());
        let limit = start.saturating_add(self.engine.config.lua_memory_limit);
        let reply = &mut Reply::new(out, framing).with_limit(limit);
        let error = match self.admit(args) {
            Ok(command) => match self.run(command, Args::new(args), reply) {
                Ok(()) if !reply.overflowed() => return,
                result => {
                    let error = result
                        .err()
                        .unwrap_or(Error::new("ERR the reply is larger than lua-memory-limit"));
                    self.engine.stats().by_command.of(command).failed.add(1);
                    error
                }
            },
            Err(error) => {
                let stats = self.engine.stats();
                self.engine
                    .table
                    .meant_by(args)
                    .inspect(|meant| stats.by_command.of(meant).rejected.add(1));
                error
            }
        };
        out.truncate(start);
        Reply::new(out, framing).error(error.text());
        self.uncounted
            .replace(error)
            .inspect(|earlier| self.engine.stats().count_error(earlier.text()));
    }

    fn is_allowed(&mut self, args: &[Arg]) -> Result<bool> {
        let command = self.engine.table.meant_by(args);
        let command =
            command.ok_or(Error::new("ERR Invalid command passed to server.acl_check_cmd()"))?;
        let is_allowed = |user: &Arc<User>| user.check(command, args).is_ok();
        Ok(command.spec.accepts(args.len()) && self.invocation.user.as_ref().is_none_or(is_allowed))
    }

    fn check_in(&mut self) -> Result {
        let engine = &mut *self.engine;
        let (now, stragglers) = (engine.host.now(), &engine.shared.scripts.stragglers);
        let running = self.running.get_or_insert_with(|| {
            let is_function = matches!(self.invocation.program.code, Code::Function(..));
            stragglers.add(
                is_function.then(|| OwnedArgs::new(&self.args)),
                (now, engine.running_stamp),
                self.has_written,
            )
        });
        let patience = (engine.config.busy_reply_threshold as Nanos).saturating_mul(MILLISECOND);
        // An imported file may hold scripts, and its later commands must not be refused.
        if !running.is_overdue()
            && !engine.is_loading()
            && (1..=now - running.began).contains(&patience)
        {
            tracing::warn!(
                "a script has run for over busy-reply-threshold, so other commands get BUSY"
            );
            stragglers.mark_overdue(running, &engine.shared.gate);
            (0..engine.shard_count()).for_each(|shard| engine.host.wake(shard));
        }
        if running.is_overdue() {
            engine.serve_while_busy();
        } else {
            engine.hand_over_during_script();
        }
        running.go_on(false)
    }
}

impl Run<'_> {
    fn admit(&mut self, args: &[Arg]) -> Result<&'static Registered> {
        let (table, terms, engine) = (self.engine.table, self.invocation, &mut *self.engine);
        let command = table.resolve(None, args).map_err(|error| match table.meant_by(args) {
            Some(_) => Error::new("ERR Wrong number of args calling command from script"),
            None if table.named(args[0].bytes()).is_some() => error,
            None => Error::new("ERR Unknown command called from script"),
        })?;
        let flags = command.spec.flags;
        if flags.has(Flags::NO_SCRIPT) {
            return Err(Error::new("ERR This Valkey command is not allowed from script"));
        }
        if let Some(user) = &terms.user
            && let Err(denial) = user.check(command, args)
        {
            let info = engine.shared.client_at(terms.origin, self.op.channel as usize);
            let error = engine.deny(denial, command, user, info.as_deref(), "lua");
            return Err([b"ERR ACL failure in script: ", &error.text()[b"NOPERM ".len()..]]
                .concat()
                .into());
        }
        if terms.read_only && super::pause::writes(command) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if !engine.has_at_hand(command, args) {
            return Err(Error::new("ERR Script attempted to access a key that it was not given"));
        }
        if flags.has(Flags::WRITE) && !self.has_written {
            terms.disk_fault.clone().map_or(Ok(()), Err)?;
            if terms.lacks_memory && flags.has(Flags::DENY_OOM) {
                return Err(Error::new(OUT_OF_MEMORY));
            }
            self.running.iter().try_for_each(|running| running.go_on(true))?;
            self.has_written = true;
        }
        Ok(command)
    }

    fn run(&mut self, command: &'static Registered, args: Args, reply: &mut Reply) -> Result {
        let engine = &mut *self.engine;
        engine.note_script_call(command, self.database, &args);
        let keys = &mut Keyspace::new(&mut engine.stores, engine.shard, self.now);
        keys.resume(self.order, self.database.into());
        keys.in_script = true;
        let handler = match command.implementation {
            Implementation::Data(data) => {
                let result = data.run(keys, args, reply);
                keys.log(data, args, false, result.is_ok());
                self.order = keys.order();
                return result;
            }
            Implementation::Session(handler) => handler,
        };
        // The client may be on another shard, and must not see the script's `SELECT` anyway.
        let stand_in = engine.stand_in.get_or_insert_with(|| {
            let user = engine.config.users.default_user().clone();
            let info =
                ClientInfo::new(0, engine.shard, 0, Endpoints::internal("script"), engine.now);
            Box::new((Channel::closed(0, Framing::new(Protocol::Resp2, 0), user), info))
        });
        let (channel, info) = &mut **stand_in;
        channel.database = self.database;
        let session = &mut Session {
            channel,
            info,
            config: &engine.config,
            shared: &engine.shared,
            host: &*engine.host,
            scripts: &mut engine.scripts,
            requests: &mut Vec::new(),
        };
        let result = match handler {
            Handler::Local(handler) => handler(session, args, reply),
            Handler::Global(handler) => handler(session, keys, args, reply),
            _ => unreachable!("the engine's own commands are not allowed in scripts"),
        };
        self.database = session.channel.database;
        result
    }
}

impl Engine {
    /// Always so for a script that was rightly found confined.
    fn has_at_hand(&self, command: &Registered, args: &[Arg]) -> bool {
        match command.implementation {
            _ if self.stores.iter().all(Option::is_some) => true,
            Implementation::Session(handler) => matches!(handler, Handler::Local(_)),
            Implementation::Data(data) => {
                let owner = |at: usize| KeyHash::of(args[at].bytes()).shard(self.stores.len());
                matches!(
                    data.action,
                    Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. }
                ) && command.spec.key_positions(args).all(|at| self.stores[owner(at)].is_some())
            }
        }
    }
}
