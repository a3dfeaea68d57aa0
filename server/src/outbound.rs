//! What a shard sends to the others, and waking them for it.

use std::sync::Arc;

use crate::base::ShardSet;
use crate::base::events::{Event, Mailbox};
use crate::base::host::{Host, MILLISECOND, Nanos};
use crate::mesh::Port;

/// A receiver that leaves its queue full for this long has stalled.
const STALL: Nanos = 5 * MILLISECOND;

pub(crate) struct Outbound<M> {
    pub(crate) port: Port<M>,
    host: Arc<dyn Host>,
    others: ShardSet,
    /// Since when some queue has been too full for this shard's messages.
    backed_up_since: Option<Nanos>,
}

impl<M> Outbound<M> {
    pub(crate) fn new(port: Port<M>, host: Arc<dyn Host>, others: ShardSet) -> Self {
        Self { port, host, others, backed_up_since: None }
    }

    /// Returns whether the message is in the receiver's queue already.
    pub(crate) fn send(&mut self, to: usize, message: impl Into<M>) -> bool {
        self.host.may_stall();
        self.host.note(Event::Send(Mailbox::Front(to)));
        self.port.send(to, message.into())
    }

    /// Wakes the sleepers among the shards that have been sent something.
    pub(crate) fn wake_sleepers(&mut self) {
        self.port.wake_sleepers(|shard| self.host.wake(shard));
    }

    /// Has the next [`Outbound::wake_sleepers`] wake these shards too, if they are others.
    pub(crate) fn nudge(&mut self, shards: ShardSet) {
        self.port.nudge(shards.intersection(self.others));
    }

    pub(crate) fn nudge_all(&mut self) {
        self.port.nudge(self.others);
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.port.is_backed_up()
    }

    /// Call once a turn, after trying the full queues again.
    pub(crate) fn note_backlog(&mut self, now: Nanos) {
        self.backed_up_since = self.is_backed_up().then(|| self.backed_up_since.unwrap_or(now));
    }

    /// Whether some shard has not drained its queue for long. A round with a part for it cannot be
    /// stamped, so until it does, each command gets a round of its own and holds up no other.
    pub(crate) fn is_stalled(&self, now: Nanos) -> bool {
        self.backed_up_since.is_some_and(|since| now - since > STALL)
    }
}
