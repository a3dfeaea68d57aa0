//! Deciding whether a command runs now, waits or is refused.

use pinion_protocol::{Arg, Protocol};
use pinion_store::command::{Error, Flags, Result};

use super::Engine;
use super::memory::{OUT_OF_MEMORY, Writers};
use crate::client::{ChannelId, Transaction};
use crate::commands::table::{Handler, Implementation, Registered};
use crate::round::{Op, Round};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admission {
    Run,
    /// It joins its client's transaction.
    Queue,
    /// Its channel is held, and the command is to be decoded again when that is let go.
    Wait,
}

impl Engine {
    pub(super) fn admit(&mut self, op: &Op, args: &[Arg], round: &Round) -> Result<Admission> {
        let (id, command) = (op.channel as usize, op.command);
        if self.is_replay(self.channels[id].connection) {
            return super::replay::admit(command).map(|()| Admission::Run);
        }
        let has_freeze = self.freeze.admits(id);
        if self.freeze.is_on() && !has_freeze && !self.is_busy() {
            self.hold_while_frozen(id);
            return Ok(Admission::Wait);
        }
        self.authorize(id, command, args)?;
        let is_queued = self.check_context(op)?;
        if self.hold_if_paused(op, args)
            || self.pressure.writers != Writers::Run && self.must_wait_for_memory(op, round)
        {
            return Ok(Admission::Wait);
        }
        if self.lacks_memory_for(op) {
            return Err(Error::new(OUT_OF_MEMORY));
        }
        if !self.disk.gate.is_empty() && self.pass_gate(op, args)? {
            return Ok(Admission::Wait);
        }
        if is_queued {
            return Ok(Admission::Queue);
        }
        if command.spec.flags.has(Flags::AFTER_PIPELINE) && self.has_ops_in(id, round) {
            self.channels[id].held = true;
            return Ok(Admission::Wait);
        }
        if !has_freeze && self.carries(op, Flags::CHANGES_RULES) {
            self.ask_for_freeze(id);
            return Ok(Admission::Wait);
        }
        Ok(Admission::Run)
    }

    /// Refuses what a transaction or a subscriber may not send. Returns whether it is to be queued.
    fn check_context(&self, op: &Op) -> Result<bool> {
        let Some(activity) = &self.channels[op.channel as usize].activity else { return Ok(false) };
        let (name, queueing) = (op.command.spec.name, activity.transaction.is_some());
        if queueing && op.command.spec.flags.has(Flags::NO_MULTI) {
            return Err(format!("ERR Command '{name}' not allowed inside a transaction").into());
        }
        // In RESP2 a subscriber could not tell other replies from messages.
        if activity.is_subscribed()
            && op.framing.protocol() == Protocol::Resp2
            && !(name.ends_with("subscribe") || matches!(name, "ping" | "quit" | "reset"))
        {
            return Err(Error::from(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
                 RESET are allowed in this context"
            )));
        }
        Ok(queueing && !matches!(name, "exec" | "discard" | "quit" | "reset"))
    }

    /// Whether the channel, whose run is the round's last, may have commands there that have not run.
    fn has_ops_in(&self, id: ChannelId, round: &Round) -> bool {
        self.channels[id].open_runs > 1 || round.ops_of(round.runs.len() - 1).next().is_some()
    }

    /// The transaction that the op would run, if it is an `EXEC`.
    pub(super) fn transaction_of(&self, op: &Op) -> Option<&Transaction> {
        let activity = self.channels[op.channel as usize].activity.as_deref()?;
        let is_exec = matches!(op.command.implementation, Implementation::Session(Handler::Exec));
        activity.transaction.as_ref().filter(|_| is_exec)
    }

    /// Whether the command has this flag. `EXEC` has those of the commands that it would run.
    pub(super) fn carries(&self, op: &Op, flag: Flags) -> bool {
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
