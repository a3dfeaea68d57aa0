//! The queues between shards: one for each ordered pair, with one producer and one consumer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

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
    asleep: CachePadded<AtomicBool>,
}

impl<M> Mesh<M> {
    pub(crate) fn new(shards: usize, capacity: usize) -> Arc<Self> {
        let inbox = |_| Queues {
            queues: (0..shards).map(|_| ArrayQueue::new(capacity)).collect(),
            mail: CachePadded::default(),
            asleep: CachePadded::default(),
        };
        Arc::new(Self { inboxes: (0..shards).map(inbox).collect() })
    }
}

/// One shard's receiving end of the mesh.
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
    to_wake: ShardSet,
    /// How many messages it has been given to send.
    pub(crate) sent: u64,
}

impl<M> Port<M> {
    pub(crate) fn new(mesh: Arc<Mesh<M>>, shard: usize) -> Self {
        let outboxes = mesh.inboxes.iter().map(|_| VecDeque::new()).collect();
        let (backed_up, to_wake) = Default::default();
        Self { mesh, shard, outboxes, backed_up, to_wake, sent: 0 }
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
        self.to_wake.insert(to);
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

    /// Has these shards woken although nothing new was sent to them.
    pub(crate) fn nudge(&mut self, shards: ShardSet) {
        self.to_wake = self.to_wake.union(shards);
    }

    /// Calls `wake` for each sleeper that was sent something. Of several senders, one pays for it.
    pub(crate) fn wake_sleepers(&mut self, wake: impl Fn(usize)) {
        if self.to_wake.is_empty() {
            return;
        }
        fence(SeqCst);
        for shard in std::mem::take(&mut self.to_wake).iter() {
            let asleep = &self.mesh.inboxes[shard].asleep;
            if asleep.load(Relaxed) && asleep.swap(false, Relaxed) {
                wake(shard);
            }
        }
    }

    /// After announcing sleep, the shard must look for work once more: either it sees a sender's
    /// message, or that sender sees the announcement.
    pub(crate) fn announce_sleep(&self) {
        self.mesh.inboxes[self.shard].asleep.store(true, Relaxed);
        fence(SeqCst);
    }

    pub(crate) fn announce_waking(&self) {
        self.mesh.inboxes[self.shard].asleep.store(false, Relaxed);
    }
}
