//! Running the commands that a script calls.

use std::sync::Arc;

use pinion_protocol::{Arg, Framing, Protocol, Reply};
use pinion_store::KeyHash;
use pinion_store::spec::{Action, Args, Error, Flags, OwnedArgs, Result};

use crate::acl::User;
use crate::base::Gate;
use crate::base::host::{MILLISECOND, Nanos};
use crate::client::{Channel, ClientInfo, Endpoints};
use crate::commands::Session;
use crate::commands::table::{Handler, Implementation, Registered};
use crate::engine::Engine;
use crate::lua::{Caller, Input};
use crate::round::Op;
use crate::scripts::{Code, Running, ScriptCall};

/// A script while it runs, as its commands see it.
struct ScriptRun<'a> {
    engine: &'a mut Engine,
    call: &'a ScriptCall,
    op: &'a Op,
    args: Args<'a>,
    now: i64,
    /// See [`Keyspace::order`].
    order: u64,
    database: u16,
    has_written: bool,
    commands_run: i64,
    running: Option<Arc<Running>>,
    /// The last command's error. If the script ends with it, it is counted as the script's.
    uncounted: Option<Error>,
}

impl Caller for ScriptRun<'_> {
    fn call(&mut self, args: &[Arg], protocol: Protocol, out: &mut Vec<u8>) {
        let (framing, start) = (Framing::new(protocol, 0), out.len());
        let limit = start.saturating_add(self.engine.settings.config.lua_memory_limit);
        let reply = &mut Reply::new(out, framing).with_limit(limit);
        let error = match self.admit(args) {
            Ok(command) => match self.run_timed(command, Args::new(args), reply) {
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
        Ok(command.spec.accepts(args.len()) && self.call.user.as_ref().is_none_or(is_allowed))
    }

    fn check_in(&mut self) -> Result {
        let engine = &mut *self.engine;
        let (now, stragglers) = (engine.host.glance(), &engine.shared.scripts.stragglers);
        // The first call comes by the clock, so it says nothing about this script.
        let is_long = self.running.is_some();
        let running = self.running.get_or_insert_with(|| {
            let is_function = matches!(self.call.program.code, Code::Function(..));
            stragglers.add(
                is_function.then(|| OwnedArgs::new(&self.args)),
                (now, engine.scripting.running_stamp),
                self.has_written,
            )
        });
        let patience =
            (engine.settings.config.busy_reply_threshold as Nanos).saturating_mul(MILLISECOND);
        // An imported file may hold scripts, and its later commands must not be refused.
        if !running.is_overdue()
            && !engine.gate.contains(Gate::LOADING)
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
        } else if is_long {
            engine.hand_over_during_script();
        } else {
            engine.hand_over_effects(engine.scripting.running_stamp);
            engine.outbound.wake_sleepers();
        }
        running.go_on(false)
    }
}

impl ScriptRun<'_> {
    fn admit(&mut self, args: &[Arg]) -> Result<&'static Registered> {
        let (table, terms, engine) = (self.engine.table, self.call, &mut *self.engine);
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
        if terms.read_only && command.counts_as_write() {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if !engine.has_at_hand(command, args) {
            return Err(Error::new("ERR Script attempted to access a key that it was not given"));
        }
        if flags.has(Flags::WRITE) && !self.has_written {
            terms.disk_fault.clone().map_or(Ok(()), Err)?;
            terms.memory_fault.clone().filter(|_| command.grows).map_or(Ok(()), Err)?;
            self.running.iter().try_for_each(|running| running.go_on(true))?;
            self.has_written = true;
        }
        Ok(command)
    }

    /// The script's own timing goes on meanwhile.
    fn run_timed(&mut self, command: &'static Registered, args: Args, reply: &mut Reply) -> Result {
        self.commands_run += 1;
        let meter = &mut self.engine.meter;
        let of_script = meter.timing();
        meter.resume();
        meter.start(command);
        let result = self.run(command, args, reply);
        self.engine.meter.finish(self.call.origin, &Op { command, ..*self.op }, &args);
        self.engine.meter.restore(of_script);
        result
    }

    fn run(&mut self, command: &'static Registered, args: Args, reply: &mut Reply) -> Result {
        let engine = &mut *self.engine;
        engine.note_script_call(command, self.database, &args);
        let keys = &mut engine.partition.loans.keyspace(self.now);
        keys.resume(self.order, self.database.into());
        keys.in_script = true;
        keys.is_paused = self.call.read_only && engine.gate.contains(Gate::PAUSED);
        let handler = match command.implementation {
            Implementation::Data(data) => {
                let result = data.run(keys, args, reply);
                keys.log(data, args, false, result.is_ok());
                if let Some(tracked) = &self.call.tracked {
                    keys.track_call(tracked, self.order, &data.spec, args);
                }
                self.order = keys.order();
                return result;
            }
            Implementation::Session(handler) => handler,
        };
        // The client may be on another shard, and must not see the script's `SELECT` anyway.
        let stand_in = engine.scripting.stand_in.get_or_insert_with(|| {
            let user = engine.settings.config.users.default_user().clone();
            let info =
                ClientInfo::new(0, engine.shard, 0, Endpoints::internal("script"), engine.now);
            Box::new((Channel::closed(0, Framing::new(Protocol::Resp2, 0), user), info))
        });
        let (channel, info) = &mut **stand_in;
        channel.database = self.database;
        let session = &mut Session {
            channel,
            info,
            config: &engine.settings.config,
            shared: &engine.shared,
            host: &*engine.host,
            scripts: &mut engine.scripting.scripts,
            follow_ups: &mut Vec::new(),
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
    /// Runs a script whose stores are at hand, and counts its commands. The caller serves any waiters
    /// afterwards.
    pub(in crate::engine) fn run_script(
        &mut self,
        call: &ScriptCall,
        op: &Op,
        args: Args,
        now: i64,
        reply: &mut Reply,
    ) -> Result<i64> {
        self.scripting.scripts.follow(&self.shared.scripts);
        let mut interpreter = self.scripting.scripts.take_interpreter()?;
        let (keys, rest) = args.rest(3).split_at(call.key_count);
        let (input, order) = (Input { keys, args: rest }, u64::from(op.order) << 32);
        let database = op.database;
        let mut run = ScriptRun {
            engine: self,
            call,
            op,
            args,
            now,
            order,
            database,
            has_written: false,
            commands_run: 0,
            running: None,
            uncounted: None,
        };
        let result = match &call.program.code {
            Code::Script(script) => interpreter.eval(script, input, &mut run, reply),
            Code::Function(library, index) => {
                interpreter.fcall(library, *index, input, &mut run, reply)
            }
        };
        let ScriptRun { running, uncounted, commands_run, .. } = run;
        let is_result =
            |error: &Error| result.as_ref().is_err_and(|it| it.text().starts_with(error.text()));
        uncounted
            .filter(|error| !is_result(error))
            .inspect(|it| self.stats().count_error(it.text()));
        if let Some(running) = running {
            self.shared.scripts.stragglers.remove(&running, &self.shared.gate);
            self.follow_gate();
        }
        self.scripting.scripts.put_interpreter(interpreter);
        result.map(|()| commands_run)
    }

    /// Whether the command's stores are at hand, as they are for a script that was rightly found confined.
    fn has_at_hand(&self, command: &Registered, args: &[Arg]) -> bool {
        match command.implementation {
            _ if self.partition.loans.are_all_at_hand() => true,
            Implementation::Session(handler) => matches!(handler, Handler::Local(_)),
            Implementation::Data(data) => {
                let owner = |at: usize| KeyHash::of(args[at].bytes()).shard(self.shard_count());
                matches!(
                    data.action,
                    Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. }
                ) && command
                    .spec
                    .key_positions(args)
                    .all(|at| self.partition.loans.is_at_hand(owner(at)))
            }
        }
    }
}
