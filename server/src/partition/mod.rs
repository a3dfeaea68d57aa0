//! One shard's data and all that works on it, with no knowledge of connections or sockets.
//!
//! A partition takes [`Work`] from its queues, puts the parts of rounds in order (`sequencer`), and
//! runs their ops (`execute`), for which it may lend its store or borrow others (`loans`). Between
//! them it expires and evicts keys (`background`), and feeds the log (`effects`), snapshots
//! (`snapshot`) and clients' caches (`invalidations`).
//!
//! It owns nothing of a thread, and is parked between uses, so any thread can take it and run it.
//! That thread passes a [`Worker`], and gets back the few ops that need a client or Lua as a [`Step`].
//! Some things only the shard's own thread, its *owner*, can do: see [`Partition::needs_owner`].

mod background;
mod effects;
mod execute;
mod interests;
mod invalidations;
mod loans;
mod plain_ops;
mod prefetch;
mod sequencer;
mod snapshot;

use background::Background;
pub(crate) use background::TICK;
use effects::Effects;
pub(crate) use execute::{Step, answer, run_data, track};
pub(crate) use interests::InterestChange;
pub(crate) use invalidations::Courier;
use loans::Loans;
use pinion_store::memory::MovableHeap;
use pinion_store::{Served, Store};
pub(crate) use plain_ops::ReplyTarget;
pub(crate) use prefetch::Prefetcher;
use sequencer::Sequencer;
use snapshot::SnapshotWalk;

use crate::base::Gate;
use crate::base::events::{Event, Mailbox};
use crate::base::host::{Host, Nanos, unix_millis};
use crate::config::Config;
use crate::gauge::Gauge;
use crate::mesh::Inbox;
use crate::meter::Meter;
use crate::outbound::Dispatch;
use crate::round::Part;
use crate::shared::Shared;

/// Visitors run no more parts while this many bytes of messages wait for the owner's subscribers.
const MAX_UNSENT_PUSHES: usize = 256 << 10;

/// A message for a partition.
pub(crate) enum Work {
    /// To be run in its place in the order.
    Part(Box<Part>),
    /// That shard's store, for the receiver's next op that needs it.
    Loan(usize, Box<Store>),
    /// The receiver's own store.
    Repayment(Box<Store>),
    /// The receiver's own store in a long series of loans: for its background work, and then to be
    /// lent again. With the number of the op that comes next in the round.
    Recess(Box<Store>, u32),
    Interest(Box<InterestChange>),
}

/// What a thread puts at the disposal of the partition that it runs.
pub(crate) struct Worker<'a> {
    /// The shard whose thread it is.
    pub(crate) shard: usize,
    pub(crate) host: &'a dyn Host,
    pub(crate) shared: &'a Shared,
    pub(crate) config: &'a Config,
    pub(crate) gate: Gate,
    /// Whether anybody listens to keyspace events.
    pub(crate) has_listeners: bool,
    /// The thread's last reading of the clock.
    pub(crate) now: &'a mut Nanos,
    pub(crate) meter: &'a mut Meter,
    pub(crate) gauge: &'a mut Gauge,
    pub(crate) prefetcher: &'a mut Prefetcher,
    pub(crate) dispatch: &'a mut Dispatch<Work>,
    pub(crate) courier: &'a mut Courier,
}

impl Worker<'_> {
    /// After work that may have taken long.
    fn read_clock(&mut self) -> Nanos {
        *self.now = self.host.now().max(*self.now);
        *self.now
    }

    fn unix_millis(&self, time: Nanos) -> i64 {
        unix_millis(time, self.host.wall_offset())
    }
}

pub(crate) struct Partition {
    pub(crate) shard: usize,
    pub(crate) heap: MovableHeap,
    inbox: Inbox<Work>,
    pub(crate) sequencer: Sequencer,
    pub(crate) loans: Loans,
    /// Changes that have arrived while the store was lent.
    postponed: Vec<InterestChange>,
    pub(crate) effects: Effects,
    snapshot: SnapshotWalk,
    background: Background,
    /// Whether the next op needs a client of the owner.
    awaits_owner: bool,
    /// The blocked commands that its ops have served, until their replies are sent.
    pub(crate) served: Vec<Served>,
}

impl Partition {
    pub(crate) fn new(shard: usize, store: Store, inbox: Inbox<Work>, shared: &Shared) -> Self {
        Self {
            shard,
            heap: MovableHeap::default(),
            inbox,
            sequencer: Sequencer::default(),
            loans: Loans::new(shard, shared.shards.len(), store),
            postponed: Vec::new(),
            effects: Effects::new(shard),
            snapshot: SnapshotWalk::default(),
            background: Background::new(shared.started),
            awaits_owner: false,
            served: Vec::new(),
        }
    }

    /// Empties the queues, and admits the parts that are stamped before `horizon`, which has just been
    /// read. Returns whether the partition's own store has come back. The caller then sees to the
    /// store's messages, and calls [`Partition::end_recess`].
    pub(crate) fn drain(&mut self, horizon: Nanos, host: &dyn Host) -> bool {
        let (was_lent, at) = (self.loans.own().is_none(), Mailbox::Partition(self.shard));
        host.may_stall();
        host.note(Event::Poll(at));
        for from in self.inbox.take_senders().iter() {
            host.may_stall();
            while let Some(work) = self.inbox.receive(from) {
                host.note(Event::Received { from, at });
                self.accept(work);
            }
        }
        self.sequencer.admit(horizon);
        let is_back = was_lent && self.loans.own().is_some();
        if is_back {
            self.apply_postponed_interests();
        }
        is_back
    }

    fn accept(&mut self, work: Work) {
        match work {
            Work::Part(part) => self.sequencer.add(part),
            Work::Loan(lender, store) => self.loans.accept(lender, store),
            Work::Repayment(store) => self.loans.take_back(store, None),
            Work::Recess(store, next_op) => self.loans.take_back(store, Some(next_op)),
            Work::Interest(change) => self.change_interest(*change),
        }
    }

    /// If the store has come back only for its background work, does that and lends it again.
    pub(crate) fn end_recess(&mut self, worker: &mut Worker) {
        if let Some(recess) = self.loans.take_recess() {
            self.share_with_background(recess.stamp, recess.next_op, worker);
            self.loans.lend(recess.borrower, recess.stamp, worker.dispatch);
        }
    }

    /// Whether all that comes before the horizon has run, so that a key may be removed at that time.
    pub(crate) fn is_caught_up(&self, gate: Gate) -> bool {
        self.loans.own().is_some() && !self.sequencer.has_due() && !gate.contains(Gate::LOADING)
    }

    /// Whether nothing comes between what it has run and the moment just before `horizon`. The caller
    /// has read that clock, and then passed a fence.
    pub(crate) fn is_idle_until(&self, horizon: Nanos) -> bool {
        self.loans.own().is_some()
            && self.sequencer.is_empty_until(horizon)
            && !self.inbox.has_mail()
    }

    /// Passes a horizon until which it [is idle](Partition::is_idle_until).
    #[inline]
    pub(crate) fn begin_barrier(&mut self, horizon: Nanos, notifies: bool) {
        self.sequencer.admit(horizon);
        if let Some(store) = self.loans.own_mut() {
            store.record_notifications(notifies);
        }
    }

    /// Whether its owner would find background work that can be done now.
    pub(crate) fn has_chores(&self, shared: &Shared, gate: Gate) -> bool {
        self.can_walk_snapshot(shared)
            || self.has_keys_to_remove(shared, gate) && self.is_caught_up(gate)
    }

    /// Whether a visitor that is about to park it must call its owner: for an op on one of the
    /// owner's clients, messages for its subscribers, or background work that has to go on.
    #[inline]
    pub(crate) fn needs_owner(&mut self, shared: &Shared, gate: Gate) -> bool {
        self.background.take_needs_owner()
            | std::mem::take(&mut self.awaits_owner)
            | (self.unsent_pushes() > 0)
            | self.is_in_snapshot()
            | (self.has_keys_to_remove(shared, gate) && self.is_caught_up(gate))
    }

    #[inline]
    fn unsent_pushes(&self) -> usize {
        self.loans.own().map_or(0, |store| store.pubsub.outbox.size())
    }

    /// Serves the blocked commands whose keys have changed in the stores at hand. `order` is the
    /// place of that among the changes of its round: see [`Keyspace::order`].
    pub(crate) fn serve_waiters(&mut self, now: i64, order: u64, host: &dyn Host) {
        let keys = &mut self.loans.keyspace(now);
        keys.resume(order, 0);
        execute::serve_waiters(keys, host, &mut self.served);
    }
}
