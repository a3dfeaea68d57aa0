//! Holding commands back during `CLIENT PAUSE`.

use pinion_protocol::Arg;
use pinion_store::command::Flags;

use super::Engine;
use crate::base::host::Nanos;
use crate::client::ChannelId;
use crate::commands::table::Registered;
use crate::round::Op;
use crate::shared::Pause;

#[derive(Default)]
pub(super) struct Paused {
    /// None once it is over.
    pause: Option<Pause>,
    channels: Vec<ChannelId>,
}

impl Paused {
    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.pause.is_some()
    }

    pub(super) fn holds_any(&self) -> bool {
        !self.channels.is_empty()
    }

    pub(super) fn has_due(&self) -> bool {
        !self.is_on() && !self.channels.is_empty()
    }

    pub(super) fn end(&self) -> Nanos {
        self.pause.map_or(Nanos::MAX, |pause| pause.until)
    }
}

/// Redis counts whatever may reach a replica.
pub(super) fn writes(command: &Registered) -> bool {
    command.spec.flags.has(Flags::WRITE)
        || command.runs_writes
        || matches!(command.spec.name, "publish" | "spublish" | "pfcount")
}

impl Engine {
    /// Returns whether the command has to wait. If so, its channel is held and counts as blocked.
    pub(super) fn hold_if_paused(&mut self, op: &Op, args: &[Arg]) -> bool {
        let waits = self.paused.pause.is_some_and(|it| it.holds_all || self.op_writes(op, args));
        if waits {
            let id = op.channel as usize;
            self.hold(id);
            self.paused.channels.push(id);
            self.channels[id].paused = true;
            self.channels[id].publish(self.now, 0);
            self.count_as_blocked(id, true);
        }
        waits
    }

    fn op_writes(&mut self, op: &Op, args: &[Arg]) -> bool {
        if self.transaction_of(op).is_none() {
            return self.call_writes(op.command, args);
        }
        let id = op.channel as usize;
        let transaction = self.channels[id].activity().transaction.take().unwrap_or_default();
        let all = transaction.args.to_vec();
        let mut queued = transaction.commands.iter();
        let writes = queued.any(|(command, range)| self.call_writes(command, &all[range.clone()]));
        self.channels[id].activity().transaction = Some(transaction);
        writes
    }

    /// Lets a channel that is closing go, if a pause holds it.
    pub(super) fn leave_pause(&mut self, id: ChannelId) {
        if self.channels[id].paused {
            self.paused.channels.retain(|&other| other != id);
            self.unpause(id);
        }
    }

    fn unpause(&mut self, id: ChannelId) {
        self.channels[id].paused = false;
        self.count_as_blocked(id, false);
        self.let_go(id);
    }

    pub(super) fn follow_pause(&mut self, pause: Option<Pause>) {
        self.paused.pause = pause.filter(|pause| pause.until > self.now);
    }

    /// Begins a turn.
    #[inline]
    pub(super) fn end_pause_if_due(&mut self) {
        self.follow_pause(self.paused.pause);
        if self.paused.has_due() {
            std::mem::take(&mut self.paused.channels).into_iter().for_each(|id| self.unpause(id));
        }
    }
}
