//! One shard's data and all that works on it, with no knowledge of connections or sockets.
//!
//! A partition takes [`Work`] from its queues, puts the parts of rounds in order (`sequencer`), and
//! runs their ops (`execute`), for which it may lend its store or borrow others (`loans`). Between
//! them it expires and evicts keys (`background`), and feeds the log (`effects`) and snapshots
//! (`snapshot`).
//!
//! It owns nothing of a thread. Whoever runs it passes a [`Worker`], and gets back the few ops that
//! need a client or Lua as a [`Step`].

mod background;
mod effects;
mod execute;
mod interests;
mod loans;
mod plain_ops;
mod prefetch;
mod sequencer;
mod snapshot;

use background::Background;
pub(crate) use background::TICK;
use effects::Effects;
pub(crate) use execute::{Step, answer, run_data};
pub(crate) use interests::InterestChange;
use loans::Loans;
use pinion_store::{Served, Store};
pub(crate) use plain_ops::ReplyTarget;
use prefetch::Prefetcher;
use sequencer::Sequencer;
use snapshot::SnapshotWalk;

use crate::base::Gate;
use crate::base::host::{Host, Nanos, unix_millis};
use crate::config::Config;
use crate::gauge::Gauge;
use crate::mesh::Inbox;
use crate::meter::Meter;
use crate::outbound::Outbound;
use crate::round::Part;
use crate::shared::Shared;

/// What travels between shards. A partition passes the front's messages `F` on unopened.
pub(crate) enum Mail<F> {
    Work(Work),
    Front(F),
}

/// A message for a partition.
pub(crate) enum Work {
    /// To be run in its place in the order.
    Part(Box<Part>),
    /// The sender's store, for the receiver's next op that needs it.
    Loan(Box<Store>),
    /// The receiver's own store.
    Repayment(Box<Store>),
    /// The receiver's own store in a long series of loans: for its background work, and then to be
    /// lent again. With the number of the op that comes next in the round.
    Recess(Box<Store>, u32),
    Interest(Box<InterestChange>),
}

impl<F> From<Work> for Mail<F> {
    fn from(work: Work) -> Self {
        Self::Work(work)
    }
}

/// What a thread puts at the disposal of the partition that it runs.
pub(crate) struct Worker<'a, F> {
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
    pub(crate) outbound: &'a mut Outbound<Mail<F>>,
}

impl<F> Worker<'_, F> {
    /// After work that may have taken long.
    fn read_clock(&mut self) -> Nanos {
        *self.now = self.host.now().max(*self.now);
        *self.now
    }

    fn unix_millis(&self, time: Nanos) -> i64 {
        unix_millis(time, self.host.wall_offset())
    }
}

pub(crate) struct Partition<F> {
    shard: usize,
    pub(crate) inbox: Inbox<Mail<F>>,
    pub(crate) sequencer: Sequencer,
    pub(crate) loans: Loans,
    /// Changes that have arrived while the store was lent.
    postponed: Vec<InterestChange>,
    pub(crate) effects: Effects,
    snapshot: SnapshotWalk,
    background: Background,
    prefetcher: Prefetcher,
    /// The blocked commands that its ops have served, until their replies are sent.
    pub(crate) served: Vec<Served>,
}

impl<F> Partition<F> {
    pub(crate) fn new(shard: usize, store: Store, inbox: Inbox<Mail<F>>, shared: &Shared) -> Self {
        Self {
            shard,
            inbox,
            sequencer: Sequencer::default(),
            loans: Loans::new(shard, shared.shards.len(), store),
            postponed: Vec::new(),
            effects: Effects::new(shard),
            snapshot: SnapshotWalk::default(),
            background: Background::new(shared.started),
            prefetcher: Prefetcher::default(),
            served: Vec::new(),
        }
    }

    /// Takes a message from shard `from`. Returns whether that has brought the partition's own store
    /// back. The caller then sees to the store's messages, and calls [`Partition::end_recess`].
    pub(crate) fn accept(&mut self, from: usize, work: Work) -> bool {
        let is_back = matches!(work, Work::Repayment(_) | Work::Recess(..));
        match work {
            Work::Part(part) => self.sequencer.add(part),
            Work::Loan(store) => self.loans.accept(from, store),
            Work::Repayment(store) => self.loans.take_back(store, None),
            Work::Recess(store, next_op) => self.loans.take_back(store, Some((from, next_op))),
            Work::Interest(change) => self.change_interest(*change),
        }
        if is_back {
            std::mem::take(&mut self.postponed).into_iter().for_each(|it| self.change_interest(it));
        }
        is_back
    }

    /// If the store has come back only for its background work, does that and lends it again.
    pub(crate) fn end_recess(&mut self, worker: &mut Worker<F>) {
        if let Some(recess) = self.loans.take_recess() {
            self.share_with_background(recess.stamp, recess.next_op, worker);
            self.loans.lend(recess.borrower, recess.stamp, worker.outbound);
        }
    }

    /// Whether all that comes before the horizon has run, so that a key may be removed at that time.
    pub(crate) fn is_caught_up(&self, gate: Gate) -> bool {
        self.loans.own().is_some() && !self.sequencer.has_due() && !gate.contains(Gate::LOADING)
    }

    /// Whether another turn would find something to do here.
    pub(crate) fn has_work(&self, shared: &Shared, gate: Gate) -> bool {
        self.inbox.has_mail()
            || self.sequencer.has_stamped()
            || self.can_walk_snapshot(shared)
            || self.has_keys_to_remove(shared, gate) && self.is_caught_up(gate)
    }

    /// Serves the blocked commands whose keys have changed in the stores at hand. `order` is the
    /// place of that among the changes of its round: see [`Keyspace::order`].
    pub(crate) fn serve_waiters(&mut self, now: i64, order: u64, host: &dyn Host) {
        let keys = &mut self.loans.keyspace(now);
        keys.resume(order, 0);
        execute::serve_waiters(keys, host, &mut self.served);
    }
}
