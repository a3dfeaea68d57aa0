//! Blocked commands, and serving them.
//!
//! A waiter is queued on each key that it waits for. After a command or transaction, each such key
//! that changed is offered to its waiters, oldest first, by running their commands again. The caller
//! has the stores of all their keys at hand, so this is part of the same atomic step.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use pinion_protocol::{Arg, Framing, Reply};

use super::Ready;
use crate::command::{Action, Args, OwnedArgs};
use crate::commands::DataCommand;
use crate::hash::Key;
use crate::keyspace::Keyspace;
use crate::store::Store;

/// Its command is running, or has been served.
const CLAIMED: u8 = 1;
const CANCELLED: u8 = 2;

/// Where the server finds the client. The store does not look inside.
#[derive(Clone, Copy)]
pub struct WaiterAddress {
    pub shard: usize,
    pub channel: usize,
    pub descriptor: i32,
}

pub struct Waiter {
    state: AtomicU8,
    command: &'static DataCommand,
    args: OwnedArgs,
    database: usize,
    pub framing: Framing,
    pub address: WaiterAddress,
}

/// A waiter that is done with, and its reply; None for that of a timeout.
pub struct Served(pub Arc<Waiter>, pub Option<Vec<u8>>);

impl Waiter {
    pub fn new(
        command: &'static DataCommand,
        args: &[Arg],
        database: usize,
        framing: Framing,
        address: WaiterAddress,
    ) -> Arc<Self> {
        let (state, args) = (AtomicU8::new(0), OwnedArgs::new(args));
        Arc::new(Self { state, command, args, database, framing, address })
    }

    /// Returns true if nothing will be served to it. If false, a [`Served`] is on its way, or
    /// someone else has cancelled it.
    pub fn cancel(&self) -> bool {
        self.state.fetch_or(CANCELLED, AcqRel) == 0
    }

    pub fn args(&self) -> Vec<Arg<'_>> {
        self.args.to_vec()
    }

    /// Calls `visit` with each key that it waits for.
    pub fn each_key(&self, visit: impl FnMut(Key)) {
        let args = self.args.to_vec();
        let positions = self.command.spec.keys()[0].positions(&args);
        positions.map(|position| Key::new(args[position].bytes())).for_each(visit);
    }
}

impl Store {
    /// Takes a waiter out of this shard's queues.
    pub fn forget_waiter(&mut self, waiter: &Arc<Waiter>) {
        waiter.each_key(|key| self.dequeue(key, waiter));
    }

    fn dequeue(&mut self, key: Key, waiter: &Arc<Waiter>) {
        self.journal.observers.remove(waiter.database, key, |interest| {
            if let Some(index) = interest.waiters.iter().position(|w| Arc::ptr_eq(w, waiter)) {
                interest.waiters.remove(index);
            }
        });
    }

    /// Whether [`Keyspace::serve_waiters`] has something to do here.
    #[inline(always)]
    pub fn has_ready_keys(&self) -> bool {
        !self.journal.observers.ready.is_empty()
    }
}

impl Keyspace<'_> {
    /// Queues a waiter whose command has just found nothing.
    pub fn enqueue(&mut self, waiter: &Arc<Waiter>) {
        if waiter.state.load(Acquire) == 0 {
            waiter.each_key(|key| {
                let observers = &mut self.store_of(key).journal.observers;
                let waiters = &mut observers.add(waiter.database, key).waiters;
                if waiters.back().is_none_or(|last| !Arc::ptr_eq(last, waiter)) {
                    waiters.push_back(waiter.clone());
                }
            });
        }
    }

    /// Serves the waiters of all changed keys at hand, and of the keys that this changes in turn.
    /// A waiter for which `has_gone` holds gets nothing.
    #[cold]
    pub fn serve_waiters(&mut self, has_gone: &dyn Fn(&Waiter) -> bool, served: &mut Vec<Served>) {
        let selected = self.database;
        while let Some(Ready { database, key, .. }) = self.next_ready() {
            let key = Key::new(&key);
            self.database = database;
            let mut skipped = 0;
            loop {
                let observers = &mut self.store_of(key).journal.observers;
                let Some(interest) = observers.interest(database, key) else { break };
                let waiter = interest.waiters.get(skipped).cloned();
                // While it is set, what its own waiters do to the key does not queue it again.
                interest.is_ready = true;
                let kind = self.slot(key).value().map(|value| value.kind());
                let (Some(waiter), Some(kind)) = (waiter, kind) else { break };
                let wanted = matches!(waiter.command.action, Action::Blocking(_, k) if k == kind);
                if !(wanted && self.offer(&waiter, has_gone, served)) {
                    skipped += 1;
                }
            }
            if let Some(interest) = self.store_of(key).journal.observers.interest(database, key) {
                interest.is_ready = false;
            }
        }
        self.database = selected;
    }

    fn next_ready(&mut self) -> Option<Ready> {
        let queues = self.stores_at_hand().map(|store| &mut store.journal.observers.ready);
        let queues = queues.filter(|ready| !ready.is_empty());
        queues.min_by_key(|ready| ready[0].order)?.pop_front()
    }

    /// Returns whether the waiter has left the queues at hand.
    fn offer(
        &mut self,
        waiter: &Arc<Waiter>,
        has_gone: &dyn Fn(&Waiter) -> bool,
        served: &mut Vec<Served>,
    ) -> bool {
        let Action::Blocking(attempt, _) = waiter.command.action else { return false };
        let (args, shards) = (waiter.args.to_vec(), self.shard_count());
        let owner = |position: usize| Key::new(args[position].bytes()).hash.shard(shards);
        let in_reach =
            waiter.command.spec.key_positions(&args).all(|p| self.store(owner(p)).is_some());
        if !in_reach && waiter.state.load(Acquire) == 0 {
            // Commands that can satisfy it bring all its shards along, so this one has not.
            return false;
        }
        if in_reach
            && !has_gone(waiter)
            && waiter.state.compare_exchange(0, CLAIMED, AcqRel, Acquire).is_ok()
        {
            let mut out = Vec::new();
            let result = attempt(self, Args::new(&args), &mut Reply::new(&mut out, waiter.framing));
            self.log(waiter.command, Args::new(&args), false, result.is_ok());
            let reply = match result {
                Ok(None) => Some(out),
                Ok(Some(_)) if waiter.state.fetch_and(!CLAIMED, AcqRel) == CLAIMED => {
                    return false;
                }
                Ok(Some(_)) => None,
                Err(error) => {
                    out.clear();
                    Reply::new(&mut out, waiter.framing).error(error.text());
                    Some(out)
                }
            };
            served.push(Served(waiter.clone(), reply));
        }
        waiter.each_key(|key| {
            if let Some(store) = self.store(key.hash.shard(shards)) {
                store.dequeue(key, waiter);
            }
        });
        true
    }
}
