//! Holding commands back during `CLIENT PAUSE`.

use pinion_protocol::Arg;

use crate::base::Gate;
use crate::base::host::Nanos;
use crate::client::ChannelId;
use crate::engine::Engine;
use crate::engine::clients::Clients;
use crate::round::Op;
use crate::shared::Pause;

#[derive(Default)]
pub(in crate::engine) struct Paused {
    /// None once it is over.
    pause: Option<Pause>,
    /// The channels that it holds, which count as blocked.
    channels: Vec<ChannelId>,
}

impl Paused {
    pub(super) fn holds_all(&self) -> bool {
        self.pause.is_some_and(|pause| pause.holds_all)
    }

    pub(in crate::engine) fn holds_any(&self) -> bool {
        !self.channels.is_empty()
    }

    /// Whether it has ended, and still holds channels.
    pub(super) fn has_due(&self) -> bool {
        self.pause.is_none() && self.holds_any()
    }

    pub(in crate::engine) fn end(&self) -> Nanos {
        self.pause.map_or(Nanos::MAX, |pause| pause.until)
    }

    pub(super) fn hold(&mut self, id: ChannelId, now: Nanos, clients: &mut Clients) {
        self.channels.push(id);
        clients.hold(id);
        clients.channels[id].paused = true;
        clients.channels[id].publish(now, 0);
        clients.count_as_blocked(id, true);
    }

    /// Lets go a channel that it holds, and that is closing.
    pub(in crate::engine) fn leave(&mut self, id: ChannelId, clients: &mut Clients) {
        self.channels.retain(|&other| other != id);
        release(id, clients);
    }

    /// Takes on the server's pause, or its end.
    #[inline]
    pub(in crate::engine) fn follow(&mut self, pause: Option<Pause>, now: Nanos, gate: &mut Gate) {
        self.pause = pause.filter(|pause| pause.until > now);
        gate.set(Gate::PAUSED, self.pause.is_some());
    }

    /// Begins a turn.
    #[inline]
    pub(in crate::engine) fn end_if_due(
        &mut self,
        now: Nanos,
        gate: &mut Gate,
        clients: &mut Clients,
    ) {
        self.follow(self.pause, now, gate);
        if self.has_due() {
            std::mem::take(&mut self.channels).into_iter().for_each(|id| release(id, clients));
        }
    }
}

fn release(id: ChannelId, clients: &mut Clients) {
    clients.channels[id].paused = false;
    clients.count_as_blocked(id, false);
    clients.let_go(id);
}

impl Engine {
    /// Whether a write pause holds the command, or any in the transaction that it would run.
    pub(super) fn op_writes(&mut self, op: &Op, args: &[Arg]) -> bool {
        if self.transaction_of(op).is_none() {
            return self.call_writes(op.command, args);
        }
        let id = op.channel as usize;
        let transaction =
            self.clients.channels[id].activity().transaction.take().unwrap_or_default();
        let all = transaction.args.to_vec();
        let mut queued = transaction.commands.iter();
        let writes = queued.any(|(command, range)| self.call_writes(command, &all[range.clone()]));
        self.clients.channels[id].activity().transaction = Some(transaction);
        writes
    }
}
