//! What a shard's thread sends to other fronts and to partitions, and waking others for it.

use std::sync::Arc;

use crate::base::ShardSet;
use crate::base::events::{Event, Mailbox};
use crate::base::host::{Host, MILLISECOND, Nanos};
use crate::mesh::{Port, Sleepers};

/// A receiver that leaves its queue full for this long has stalled.
const STALL: Nanos = 5 * MILLISECOND;

/// The way to the partitions, whose messages are `W`. Sending to one wakes nobody: the thread has to
/// visit it, or call its owner.
pub(crate) struct Dispatch<W> {
    pub(crate) port: Port<W>,
    pub(crate) sleepers: Arc<Sleepers>,
    host: Arc<dyn Host>,
    to_wake: ShardSet,
}

impl<W> Dispatch<W> {
    pub(crate) fn new(port: Port<W>, sleepers: Arc<Sleepers>, host: Arc<dyn Host>) -> Self {
        Self { port, sleepers, host, to_wake: ShardSet::default() }
    }

    /// Returns whether the message is in the partition's queue already.
    pub(crate) fn send(&mut self, to: usize, work: W) -> bool {
        self.host.may_stall();
        self.host.note(Event::Send(Mailbox::Partition(to)));
        self.port.send(to, work)
    }

    /// The partitions that the thread has to visit.
    #[inline]
    pub(crate) fn unvisited(&mut self) -> &mut ShardSet {
        &mut self.port.addressed
    }

    /// Has these shards look at their own partitions, from the next [`Dispatch::wake_sleepers`] on.
    pub(crate) fn call_owners(&mut self, shards: ShardSet) {
        shards.iter().for_each(|shard| self.call_owner(shard));
    }

    pub(crate) fn call_owner(&mut self, shard: usize) {
        self.host.may_stall();
        self.sleepers.call(shard);
        self.to_wake.insert(shard);
    }

    /// Has the next [`Dispatch::wake_sleepers`] wake the shard, for something that it will find itself.
    pub(crate) fn nudge(&mut self, shard: usize) {
        self.host.may_stall();
        self.to_wake.insert(shard);
    }

    /// Wakes the sleepers among the shards that have been called or sent something.
    #[inline]
    pub(crate) fn wake_sleepers(&mut self) {
        if !self.to_wake.is_empty() {
            self.sleepers.wake(std::mem::take(&mut self.to_wake), |shard| self.host.wake(shard));
        }
    }
}

/// The same, with the way to the other fronts, whose messages are `M`.
pub(crate) struct Outbound<M, W> {
    pub(crate) mail: Port<M>,
    pub(crate) work: Dispatch<W>,
    others: ShardSet,
    /// Since when some queue has been too full for this shard's messages.
    backed_up_since: Option<Nanos>,
}

impl<M, W> Outbound<M, W> {
    pub(crate) fn new(mail: Port<M>, work: Dispatch<W>, others: ShardSet) -> Self {
        Self { mail, work, others, backed_up_since: None }
    }

    pub(crate) fn send(&mut self, to: usize, message: M) {
        self.work.host.may_stall();
        self.work.host.note(Event::Send(Mailbox::Front(to)));
        self.mail.send(to, message);
    }

    #[inline]
    pub(crate) fn wake_sleepers(&mut self) {
        let addressed = std::mem::take(&mut self.mail.addressed);
        self.nudge(addressed);
        self.work.wake_sleepers();
    }

    /// Has the next [`Outbound::wake_sleepers`] wake these shards too, if they are others.
    #[inline]
    pub(crate) fn nudge(&mut self, shards: ShardSet) {
        self.work.to_wake = self.work.to_wake.union(shards.intersection(self.others));
    }

    pub(crate) fn nudge_all(&mut self) {
        self.nudge(self.others);
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.mail.is_backed_up() || self.work.port.is_backed_up()
    }

    /// Call once a turn, after trying the full queues again.
    pub(crate) fn note_backlog(&mut self, now: Nanos) {
        let is_backed_up = self.work.port.is_backed_up();
        self.backed_up_since = is_backed_up.then(|| self.backed_up_since.unwrap_or(now));
    }

    /// Whether some partition's queue has not been drained for long. A round with a part for it cannot
    /// be stamped, so until it is, each command gets a round of its own and holds up no other.
    pub(crate) fn is_stalled(&self, now: Nanos) -> bool {
        self.backed_up_since.is_some_and(|since| now - since > STALL)
    }
}
