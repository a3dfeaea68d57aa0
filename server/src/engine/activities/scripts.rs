//! Finding the script that a command calls, and routing it.
//!
//! Its origin finds the program and settles its terms. A confined one then runs on a shard of its
//! keys, and borrows any others that they have. Any other waits in the lane for every store.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use pinion_protocol::Arg;
use pinion_store::spec::{Args, Error, Flags, Result};

use crate::base::host::Nanos;
use crate::base::{Gate, ShardSet};
use crate::client::{Channel, ChannelId, ClientInfo, Tracking};
use crate::commands::Naming;
use crate::commands::table::{Handler, Implementation, Registered};
use crate::engine::route::Routed;
use crate::engine::{Engine, Pump};
use crate::gauge::OUT_OF_MEMORY;
use crate::lua::sha_of;
use crate::round::{Answer, Attachment, Op, Round};
use crate::scripts::{NO_SCRIPT, ScriptCall, ShardScripts};

/// So many data commands may follow each script into the lane. The next waits for them to have run, and
/// then stops no other shard.
const LANE_RIDERS: u8 = 8;

/// What a shard's thread needs to run scripts.
pub(in crate::engine) struct Scripting {
    pub(in crate::engine) scripts: ShardScripts,
    /// The client that scripts' commands about the server run as.
    pub(in crate::engine) stand_in: Option<Box<(Channel, ClientInfo)>>,
    /// The stamp of the round whose script is running.
    pub(in crate::engine) running_stamp: Nanos,
    /// For serving clients while a script is overdue.
    pub(in crate::engine) sockets: Option<Rc<RefCell<dyn Pump>>>,
}

impl Scripting {
    pub(in crate::engine) fn new(memory_limit: usize) -> Self {
        let scripts = ShardScripts::new(memory_limit);
        Self { scripts, stand_in: None, running_stamp: 0, sockets: None }
    }
}

impl Engine {
    pub(in crate::engine) fn route_script(
        &mut self,
        naming: Naming,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let (id, given) = (op.channel as usize, round.args.get(&args));
        let call = self.invoke(naming, &op, Args::new(given));
        let takes_lane = call.as_ref().is_ok_and(|call| self.takes_lane(id, call));
        // The lane is outside the round's stamp, so it could overtake the client's earlier commands.
        if takes_lane && self.clients.channels[id].lane_credit == 0 && self.has_ops_in(id, round) {
            self.clients.channels[id].held = true;
            return Routed::Deferred;
        }
        self.note_call(&op, given);
        match call {
            Ok(call) => {
                round.may_stall_log |= call.program.may_loop && self.is_log_shared();
                round.has_script = true;
                if takes_lane {
                    self.clients.channels[id].lane_credit = 1 + LANE_RIDERS;
                    round.push_to_lane(op, args, Attachment::Script(call));
                    return Routed::Plain;
                }
                let needed = match call.program.is_confined {
                    true => self.owners(op.command, given),
                    false => ShardSet::all(self.shard_count()),
                };
                let (runner, script) = (self.runner_among(needed), Attachment::Script(call));
                let op = round.push_borrowing(runner, needed, op, args, script);
                round.answers.push(Answer::Op(op));
            }
            Err(error) => {
                round.args.truncate(args.start);
                self.meter.count_failure(op.command, error.text());
                round.answer_now(op.framing, |reply| reply.error(error.text()));
            }
        }
        Routed::Plain
    }

    /// A subscriber's replies need their place among its messages, and the data files their order.
    fn takes_lane(&self, id: ChannelId, call: &ScriptCall) -> bool {
        let channel = &self.clients.channels[id];
        self.shard_count() > 1
            && (!call.program.is_confined || channel.lane_credit > 0)
            && !channel.is_subscribed()
            && !self.clients.is_replay(id)
    }

    /// Whether other shards could acknowledge logged writes while one runs a script. Even if the
    /// script borrows them all, they can answer for other clients in its round.
    pub(in crate::engine) fn is_log_shared(&self) -> bool {
        self.settings.config.appendonly && self.shard_count() > 1
    }

    /// Whether a queued script keeps to its keys. A transaction's scripts are looked up only as it runs.
    pub(in crate::engine) fn is_known_confined(&self, naming: Naming, args: &[Arg]) -> bool {
        match naming {
            Naming::Source => self.scripting.scripts.knows_confined(&sha_of(args[1].bytes())),
            Naming::Sha => self.scripting.scripts.knows_confined(args[1].bytes()),
            Naming::Function => false,
        }
    }

    /// Looks the script up and settles the terms of the call, on the client's shard.
    pub(in crate::engine) fn invoke(
        &mut self,
        naming: Naming,
        op: &Op,
        args: Args,
    ) -> Result<ScriptCall> {
        let (registry, name) = (&self.shared.scripts, args.bytes(1));
        let (program, key_count) = match naming {
            Naming::Sha if name.len() != 40 => return Err(NO_SCRIPT),
            Naming::Function => {
                let program = self
                    .scripting
                    .scripts
                    .by_name(registry, name)
                    .ok_or(Error::new("ERR Function not found"))?;
                (program, key_count(args, Error::new("ERR Bad number of keys provided"))?)
            }
            _ => {
                let count = key_count(args, Error::NOT_AN_INTEGER)?;
                match naming {
                    Naming::Sha => {
                        (self.scripting.scripts.by_sha(registry, name).ok_or(NO_SCRIPT)?, count)
                    }
                    _ => (self.scripting.scripts.by_source(registry, name)?, count),
                }
            }
        };
        let channel = &self.clients.channels[op.channel as usize];
        if channel.restricted {
            // A denial describes the client, which must show this command.
            channel.publish(self.now, 0);
        }
        let user = channel.restricted.then(|| channel.user.clone());
        let mut call = ScriptCall {
            program,
            key_count,
            origin: self.shard,
            user,
            tracked: channel.tracking().map(Tracking::tracked),
            read_only: op.command.spec.flags.has(Flags::READONLY),
            memory_fault: self.gate.contains(Gate::MEMORY_FULL).then_some(OUT_OF_MEMORY),
            disk_fault: self.disk_fault(),
        };
        call.apply_flags().map(|()| call)
    }

    /// Whether a write pause holds this call. A script may declare that it does not write.
    pub(in crate::engine) fn call_writes(&mut self, command: &Registered, args: &[Arg]) -> bool {
        let Implementation::Session(Handler::Script(naming)) = command.implementation else {
            return command.counts_as_write();
        };
        let (registry, name) = (&self.shared.scripts, args[1].bytes());
        let program = match naming {
            _ if !command.runs_writes => return false,
            Naming::Source => self.scripting.scripts.by_source(registry, name).ok(),
            Naming::Sha => self.scripting.scripts.by_sha(registry, name),
            Naming::Function => self.scripting.scripts.by_name(registry, name),
        };
        !program.and_then(|program| program.flags()).is_some_and(|flags| flags.no_writes)
    }

    /// Looks at the memory limit again, just before a script that is in no transaction runs.
    pub(in crate::engine) fn make_room_for(
        &mut self,
        script: &mut ScriptCall,
        op: &Op,
        now: i64,
    ) -> Result {
        let keys = &mut self.partition.loans.keyspace(now);
        if !script.read_only
            && let Err(error) = self.gauge.make_room(keys, op.order)
        {
            script.memory_fault = Some(error);
            script.apply_flags()?;
        }
        Ok(())
    }
}

fn key_count(args: Args, no_number: Error) -> Result<usize> {
    match usize::try_from(args[2].to_i64().ok_or(no_number)?) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
    }
}
