//! The one place that decides whether a command runs now, waits or is refused.
//!
//! It goes by the command's declared flags, the state of its client, and the [`Gate`]. A command that
//! waits stays undecoded while its channel is held, and is judged afresh when that is let go.

mod access;
mod busy;
mod freeze;
mod memory;
mod pause;

use std::sync::Arc;

pub(crate) use busy::Pump;
use freeze::Freeze;
use memory::MemoryWaits;
use pause::Paused;
use pinion_protocol::{Arg, Protocol};
use pinion_store::spec::{Error, Flags, Group, Result, Spec};

use super::Engine;
use super::clients::{Clients, HeldChannels};
use crate::base::host::{Host, Nanos};
use crate::base::{Gate, lock};
use crate::client::{Channel, ChannelId, Transaction};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::round::{Op, Round};
use crate::shared::Shared;
use crate::shared::disk::WRITER_PAUSE;

const LOADING: Error = Error::new("LOADING Pinion is loading the dataset in memory");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admission {
    Run,
    /// It joins its client's transaction.
    Queue,
    /// Its channel is held, and the command is to be decoded again when that is let go.
    Wait,
}

/// What a command can wait for.
enum Awaited {
    /// The end of another command's freeze.
    Thaw,
    /// A freeze of its own.
    Freeze,
    PauseEnd,
    Memory,
    /// Start-up, the disk, or the end of an overdue script.
    Server,
    /// Its client's earlier commands.
    Pipeline,
}

/// The channels that wait, by what they wait for.
pub(super) struct Waits {
    pub(super) freeze: Freeze,
    pub(super) paused: Paused,
    memory: MemoryWaits,
    server: HeldChannels,
}

impl Waits {
    pub(super) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        let (paused, memory, server) = Default::default();
        Self { freeze: Freeze::new(shard, shared, host), paused, memory, server }
    }

    fn hold(&mut self, id: ChannelId, awaited: Awaited, now: Nanos, clients: &mut Clients) {
        match awaited {
            Awaited::Thaw => self.freeze.held.hold(id, clients),
            Awaited::Freeze => self.freeze.ask(id, clients),
            Awaited::PauseEnd => self.paused.hold(id, now, clients),
            Awaited::Memory => self.memory.held.hold(id, clients),
            Awaited::Server => self.server.hold(id, clients),
            // The end of its run in the current round lets it go.
            Awaited::Pipeline => clients.channels[id].held = true,
        }
    }

    #[inline]
    pub(super) fn has_work(&self, clients: &Clients, has_open_rounds: bool) -> bool {
        self.paused.has_due() || self.freeze.has_work(clients, has_open_rounds)
    }

    /// Whether some channel waits for something that will not wake the shard.
    pub(super) fn polls(&self) -> bool {
        !self.memory.held.is_empty() || !self.server.is_empty()
    }
}

impl Engine {
    /// Reads the server's gate, and lets go the channels that it no longer holds.
    #[inline]
    pub(super) fn follow_gate(&mut self) {
        self.gate = self.gate.difference(Gate::SERVER_WIDE).union(self.shared.gate.get());
        self.gate.set(Gate::DISK_BEHIND, self.shared.disk.queued() > WRITER_PAUSE);
        self.pass_on_settings();
        let last = self.durability.last_before_stop.unwrap_or(self.rounds.last_sequence);
        self.durability.last_before_stop = self.gate.contains(Gate::STOPPING).then_some(last);
        if !self.admission.server.is_empty() && !holds_commands(self.gate) {
            self.admission.server.release(&mut self.clients);
        }
        if self.gate.contains(Gate::BUSY) {
            self.admission.freeze.release_all(&mut self.clients);
        }
    }

    /// The error is the command's reply.
    pub(super) fn admit(&mut self, op: &Op, args: &[Arg], round: &Round) -> Result<Admission> {
        let id = op.channel as usize;
        if self.clients.is_replay(id) {
            return check_replayed(op.command).map(|()| Admission::Run);
        }
        let channel = &self.clients.channels[id];
        let is_queued =
            channel.transaction().is_some() && !op.command.spec.flags.has(Flags::ENDS_MULTI);
        Ok(match self.judge(op, args, is_queued, round)? {
            Some(awaited) => {
                self.admission.hold(id, awaited, self.now, &mut self.clients);
                Admission::Wait
            }
            None if is_queued => Admission::Queue,
            None => Admission::Run,
        })
    }

    /// What the command has to wait for, if anything. The first rule that has a say decides.
    fn judge(
        &mut self,
        op: &Op,
        args: &[Arg],
        is_queued: bool,
        round: &Round,
    ) -> Result<Option<Awaited>> {
        let (id, flags, gate) = (op.channel as usize, op.command.spec.flags, self.gate);
        let has_freeze = self.admission.freeze.admits(id);
        if gate.contains(Gate::FROZEN) && !gate.contains(Gate::BUSY) && !has_freeze {
            return Ok(Some(Awaited::Thaw));
        }
        self.authorize(id, op.command, args)?;
        check_context(&self.clients.channels[id], op)?;
        if gate.contains(Gate::PAUSED)
            && (self.admission.paused.holds_all() || self.op_writes(op, args))
        {
            return Ok(Some(Awaited::PauseEnd));
        }
        if gate.intersects(Gate::MEMORY_FALLING | Gate::MEMORY_FULL)
            && self.waits_for_memory(op, round)?
        {
            return Ok(Some(Awaited::Memory));
        }
        if gate.intersects(Gate::SERVER_WIDE | Gate::DISK_BEHIND | Gate::NO_REPLICAS)
            && self.waits_for_server(op, args)?
        {
            return Ok(Some(Awaited::Server));
        }
        Ok(if is_queued {
            None
        } else if flags.has(Flags::AFTER_PIPELINE) && self.has_ops_in(id, round)
            || !may_follow_lane(&self.clients.channels[id], op, args)
        {
            Some(Awaited::Pipeline)
        } else if !has_freeze && self.carries(op, Flags::CHANGES_RULES) {
            Some(Awaited::Freeze)
        } else {
            None
        })
    }

    /// While a script is overdue, the data is being loaded, or the disk is behind or has failed.
    #[cold]
    fn waits_for_server(&self, op: &Op, args: &[Arg]) -> Result<bool> {
        let flags = op.command.spec.flags;
        if self.gate.contains(Gate::BUSY) {
            match op.command.implementation {
                Implementation::Session(handler) if flags.has(Flags::ALLOW_BUSY) => match handler {
                    Handler::Local(_) => return Ok(false),
                    // It needs the stores of its keys.
                    Handler::Watch => return Ok(true),
                    // Stopping needs no store only if nothing is to be saved.
                    Handler::Global(_) if args.iter().any(|arg| arg.is("nosave")) => {
                        return Ok(false);
                    }
                    _ => {}
                },
                _ => {}
            }
            Err(self.shared.scripts.stragglers.busy_error())
        } else if self.gate.contains(Gate::RELOADING) {
            Ok(true)
        } else if self.gate.contains(Gate::LOADING) {
            match flags.has(Flags::LOADING) {
                true => Ok(false),
                false if self.gate.contains(Gate::STARTING) => Ok(true),
                false => Err(LOADING),
            }
        } else if holds_commands(self.gate) {
            Ok(self.may_carry(op, Flags::WRITE))
        } else {
            self.disk_fault().filter(|_| self.carries(op, Flags::WRITE)).map_or(Ok(false), Err)
        }
    }

    /// Why writes are refused, if they are.
    #[inline]
    pub(super) fn disk_fault(&self) -> Option<Error> {
        if self.gate.contains(Gate::LOG_FAILED) {
            let cause = lock(&self.shared.disk.status).log_error.clone().unwrap_or_default();
            return Some(format!("MISCONF Errors writing to the AOF file: {cause}").into());
        }
        if self.gate.contains(Gate::NO_REPLICAS) && !self.gate.contains(Gate::LOADING) {
            return Some(Error::new("NOREPLICAS Not enough good replicas to write."));
        }
        self.gate.contains(Gate::SAVE_FAILED).then_some(Error::new(
            "MISCONF The last snapshot could not be saved, so writes are refused \
             (stop-writes-on-bgsave-error). The server's log has the cause.",
        ))
    }

    /// Whether the channel, whose run is the round's last, may have commands there that have not run.
    pub(super) fn has_ops_in(&self, id: ChannelId, round: &Round) -> bool {
        self.clients.channels[id].open_runs > 1
            || round.ops_of(round.runs.len() - 1).next().is_some()
    }

    /// The transaction that the op would run, if it is an `EXEC`.
    fn transaction_of(&self, op: &Op) -> Option<&Transaction> {
        self.clients.channels[op.channel as usize].transaction().filter(|_| op.command.is_exec())
    }

    /// Whether the command has this flag. `EXEC` has those of the commands that it would run.
    fn carries(&self, op: &Op, flag: Flags) -> bool {
        self.runs_any(op, |command| command.spec.flags.has(flag))
    }

    /// The same, or whether it runs a script that could call such a command.
    pub(super) fn may_carry(&self, op: &Op, flag: Flags) -> bool {
        self.runs_any(op, |command| command.spec.flags.has(flag) || command.runs_writes)
    }

    fn runs_any(&self, op: &Op, holds: impl Fn(&Registered) -> bool) -> bool {
        match self.transaction_of(op) {
            Some(queued) => queued.commands.iter().any(|(command, _)| holds(command)),
            None => holds(op.command),
        }
    }
}

/// Whether commands wait for the server. A failed log leaves effects queued, which must not turn its
/// errors into waits.
fn holds_commands(gate: Gate) -> bool {
    gate.intersects(
        Gate::STOPPING | Gate::STARTING | Gate::RELOADING | Gate::MIGRATING | Gate::BUSY,
    ) || gate.contains(Gate::DISK_BEHIND) && !gate.contains(Gate::LOG_FAILED)
}

/// Whether the command can keep its order after any ops that its channel has in the lane.
fn may_follow_lane(channel: &Channel, op: &Op, args: &[Arg]) -> bool {
    match op.command.implementation {
        _ if channel.lane_credit == 0 => true,
        Implementation::Data(_) => channel.lane_credit > 1 && !op.command.blocks(args),
        Implementation::Session(handler) => {
            matches!(handler, Handler::Script(_) | Handler::Local(_))
        }
    }
}

/// Refuses what a transaction or a subscriber may not send.
fn check_context(channel: &Channel, op: &Op) -> Result {
    let Spec { name, flags, .. } = *op.command.spec;
    if channel.transaction().is_some() && flags.has(Flags::NO_MULTI) {
        return Err(format!("ERR Command '{name}' not allowed inside a transaction").into());
    }
    // In RESP2 a subscriber could not tell other replies from messages.
    if channel.is_subscribed()
        && op.framing.protocol() == Protocol::Resp2
        && !flags.has(Flags::WHILE_SUBSCRIBED)
    {
        return Err(Error::from(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
             RESET are allowed in this context"
        )));
    }
    Ok(())
}

/// No rule for clients applies to the data files. But an imported one could hold a command that
/// would make the rest go unapplied, such as `QUIT`.
fn check_replayed(command: &Registered) -> Result {
    let Spec { name, group, flags, .. } = *command.spec;
    let belongs = matches!(command.implementation, Implementation::Data(_))
        || group == Group::Scripting
        || flags.has(Flags::IN_FILES);
    if belongs {
        Ok(())
    } else {
        Err(format!("ERR '{name}' does not belong in a data file").into())
    }
}
