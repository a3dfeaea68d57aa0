//! The queues between shards: one for each ordered pair, with one producer and one consumer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use crate::base::{AtomicShardSet, ShardSet};

pub(crate) struct Mesh<M> {
    inboxes: Box<[Queues<M>]>,
}

/// All that leads to one shard.
struct Queues<M> {
    /// By sender.
    queues: Box<[ArrayQueue<M>]>,
    /// The senders whose queues may hold something, so that a turn need not look at all of them.
    mail: CachePadded<AtomicShardSet>,
}

impl<M> Mesh<M> {
    pub(crate) fn new(shards: usize, capacity: usize) -> Arc<Self> {
        let inbox = |_| Queues {
            queues: (0..shards).map(|_| ArrayQueue::new(capacity)).collect(),
            mail: CachePadded::default(),
        };
        Arc::new(Self { inboxes: (0..shards).map(inbox).collect() })
    }
}

/// One shard's receiving end of the mesh. One thread at a time may receive from it.
pub(crate) struct Inbox<M> {
    mesh: Arc<Mesh<M>>,
    shard: usize,
}

impl<M> Inbox<M> {
    pub(crate) fn has_mail(&self) -> bool {
        !self.mesh.inboxes[self.shard].mail.get().is_empty()
    }

    /// The senders to [`Inbox::receive`] from, until their queues are empty. They include all that
    /// sent something before the caller's last reading of the clock, which is its horizon.
    pub(crate) fn take_senders(&self) -> ShardSet {
        fence(SeqCst);
        self.mesh.inboxes[self.shard].mail.take()
    }

    pub(crate) fn receive(&self, from: usize) -> Option<M> {
        self.mesh.inboxes[self.shard].queues[from].pop()
    }
}

/// One shard's sending end of the mesh. Messages to one shard arrive in the order sent.
pub(crate) struct Port<M> {
    mesh: Arc<Mesh<M>>,
    shard: usize,
    /// By receiver: what its queue had no room for.
    outboxes: Box<[VecDeque<M>]>,
    backed_up: ShardSet,
    /// The receivers that have been sent something, or have to make room, since this was cleared.
    pub(crate) addressed: ShardSet,
    /// How many messages it has been given to send.
    pub(crate) sent: u64,
}

impl<M> Port<M> {
    pub(crate) fn new(mesh: Arc<Mesh<M>>, shard: usize) -> Self {
        let outboxes = mesh.inboxes.iter().map(|_| VecDeque::new()).collect();
        let (backed_up, addressed) = Default::default();
        Self { mesh, shard, outboxes, backed_up, addressed, sent: 0 }
    }

    /// The receiving end of the same shard.
    pub(crate) fn inbox(&self) -> Inbox<M> {
        Inbox { mesh: self.mesh.clone(), shard: self.shard }
    }

    /// Returns whether the message is in the queue already. If not, [`Port::retry`] puts it there.
    pub(crate) fn send(&mut self, to: usize, message: M) -> bool {
        self.sent += 1;
        let refused =
            if self.backed_up.contains(to) { Err(message) } else { self.push(to, message) };
        let Err(message) = refused else { return true };
        self.outboxes[to].push_back(message);
        self.backed_up.insert(to);
        false
    }

    fn push(&mut self, to: usize, message: M) -> Result<(), M> {
        let inbox = &self.mesh.inboxes[to];
        self.addressed.insert(to);
        inbox.queues[self.shard].push(message)?;
        inbox.mail.publish(self.shard);
        Ok(())
    }

    /// Queues what now has room, and reports the `label` of each such message.
    pub(crate) fn retry<L>(&mut self, label: impl Fn(&M) -> L, mut queued: impl FnMut(L)) {
        for to in self.backed_up.iter() {
            while let Some(message) = self.outboxes[to].pop_front() {
                let label = label(&message);
                if let Err(message) = self.push(to, message) {
                    self.outboxes[to].push_front(message);
                    break;
                }
                queued(label);
            }
            if self.outboxes[to].is_empty() {
                self.backed_up.remove(to);
            }
        }
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        !self.backed_up.is_empty()
    }
}
