//! Lending a shard's store to another, for an op that needs several at once.
//!
//! The origin of such an op gives one shard, the borrower, an op to run, and each other shard an op
//! to lend. A lender that reaches its op sends its store, and runs nothing more until that is back.
//! The borrower waits at its op until all the stores have arrived, runs it, and repays them. Every
//! shard meets the ops of all rounds in the same order, so nobody can wait in a circle.
//!
//! Consecutive ops of one round that borrow from the same shard share one loan. If they take long, the
//! store goes home between two of them for a *recess*, so that its background work is not starved.

use pinion_store::{Keyspace, Store};

use super::{Work, Worker};
use crate::base::ShardSet;
use crate::base::host::{MILLISECOND, Nanos};
use crate::outbound::Dispatch;
use crate::round::{Loan, Op};

/// Consecutive ops keep the stores that they have borrowed for about this long.
const LONGEST_LOAN: Nanos = 10 * MILLISECOND;

pub(crate) struct Loans {
    shard: usize,
    /// By shard: this one's own store unless it is lent, and others while a borrowing op runs.
    at_hand: Box<[Option<Box<Store>>]>,
    /// By lender: the stores that have arrived for an op that has not run yet.
    arrived: Box<[Option<Box<Store>>]>,
    /// Since when borrowed stores have been kept from one op to the next.
    kept_since: Option<Nanos>,
    /// To whom the own store was last lent, and the stamp of that round.
    lent_for: (usize, Nanos),
    recess: Option<Recess>,
}

/// Where in the order a store stands that has come back for a recess.
pub(super) struct Recess {
    pub(super) borrower: usize,
    pub(super) stamp: Nanos,
    pub(super) next_op: u32,
}

impl Loans {
    pub(super) fn new(shard: usize, shards: usize, store: Store) -> Self {
        let none = || (0..shards).map(|_| None).collect::<Box<[_]>>();
        let mut at_hand = none();
        at_hand[shard] = Some(Box::new(store));
        Self { shard, at_hand, arrived: none(), kept_since: None, lent_for: (0, 0), recess: None }
    }

    /// The shard's own store, unless it is lent.
    #[inline(always)]
    pub(crate) fn own(&self) -> Option<&Store> {
        self.at_hand[self.shard].as_deref()
    }

    #[inline(always)]
    pub(crate) fn own_mut(&mut self) -> Option<&mut Store> {
        self.at_hand[self.shard].as_deref_mut()
    }

    pub(crate) fn is_at_hand(&self, shard: usize) -> bool {
        self.at_hand[shard].is_some()
    }

    pub(crate) fn are_all_at_hand(&self) -> bool {
        self.at_hand.iter().all(Option::is_some)
    }

    /// The stores at hand, as they are at this Unix millisecond.
    #[inline(always)]
    pub(crate) fn keyspace(&mut self, now: i64) -> Keyspace<'_> {
        Keyspace::new(&mut self.at_hand, self.shard, now)
    }

    pub(super) fn lend(&mut self, to: usize, stamp: Nanos, dispatch: &mut Dispatch<Work>) {
        let store =
            self.at_hand[self.shard].take().expect("a store is lent to one shard at a time");
        self.lent_for = (to, stamp);
        dispatch.send(to, Work::Loan(self.shard, store));
    }

    /// Moves a store between the hands of two partitions that one thread holds.
    #[inline]
    pub(crate) fn hand_over(&mut self, shard: usize, to: &mut Self) {
        to.at_hand[shard] = self.at_hand[shard].take();
    }

    /// Sends back a store that was handed over, to a partition that has been parked meanwhile.
    pub(crate) fn send_back(&mut self, shard: usize, dispatch: &mut Dispatch<Work>) {
        let store = self.at_hand[shard].take().expect("it was handed over");
        dispatch.send(shard, Work::Repayment(store));
    }

    /// `recess` has the borrower's next op, if the store is to be lent again.
    pub(super) fn take_back(&mut self, store: Box<Store>, recess: Option<u32>) {
        assert!(self.at_hand[self.shard].replace(store).is_none(), "only a lent store comes back");
        let (borrower, stamp) = self.lent_for;
        self.recess = recess.map(|next_op| Recess { borrower, stamp, next_op });
    }

    pub(super) fn take_recess(&mut self) -> Option<Recess> {
        self.recess.take()
    }

    pub(super) fn accept(&mut self, lender: usize, store: Box<Store>) {
        assert!(self.arrived[lender].replace(store).is_none(), "a shard has one store to lend");
    }

    pub(super) fn have_arrived(&self, lenders: ShardSet) -> bool {
        lenders.iter().all(|lender| self.arrived[lender].is_some())
    }

    /// Puts stores that have arrived at hand, until [`Loans::repay`].
    pub(super) fn borrow(&mut self, lenders: ShardSet) {
        for lender in lenders.iter() {
            assert!(self.at_hand[lender].is_none(), "the last op has put its stores away");
            self.at_hand[lender] = self.arrived[lender].take();
        }
    }

    /// After the op has run: sends back the stores that the next op does not need.
    pub(super) fn repay(&mut self, loan: &Loan, op: &Op, worker: &mut Worker) {
        let since = self.kept_since.take().unwrap_or(*worker.now);
        let takes_recess = worker.read_clock() - since >= LONGEST_LOAN && !op.in_transaction;
        self.kept_since = (!loan.renewed.is_empty() && !takes_recess).then_some(since);
        for lender in loan.lenders.iter() {
            let store = self.at_hand[lender].take().expect("the op has run with it");
            if !loan.renewed.contains(lender) {
                worker.dispatch.send(lender, Work::Repayment(store));
            } else if takes_recess {
                worker.dispatch.send(lender, Work::Recess(store, op.order + 1));
            } else {
                self.arrived[lender] = Some(store);
            }
        }
    }
}
