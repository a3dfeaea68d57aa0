//! Blocked commands, and serving them.
//!
//! A waiter is queued on each key that it waits for. After a command or transaction, each such key
//! that changed is offered to its waiters, oldest first, by running their commands again. The caller
//! has the stores of all their keys at hand, so this is part of the same atomic step.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock};

use pinion_protocol::{Arg, Framing, Reply};

use super::positions::pin_positions;
use super::{Interest, Ready};
use crate::base::hash::Key;
use crate::changes::tracking::Tracked;
use crate::keyspace::{Keyspace, Store};
use crate::spec::{Action, Args, DataCommand, Error, Flags, OwnedArgs};
use crate::types::value::Kind;

/// In [`Waiter::state`]: the waiter's command is running, or has been served.
const CLAIMED: u8 = 1;
const CANCELLED: u8 = 2;
/// The waiter was served while some of its keys' stores were not at hand, so those still queue it.
const LEFT_QUEUED: u8 = 4;
/// The waiter's reply has passed its length limit, and is incomplete.
const OVERFLOWED: u8 = 8;

/// Where the server finds the client. The store does not look inside.
#[derive(Clone, Copy)]
pub struct WaiterAddress {
    pub shard: usize,
    pub channel: usize,
    pub descriptor: i32,
}

pub struct Waiter {
    state: AtomicU8,
    /// Whether the command's first attempt has run, and found nothing.
    is_queued: AtomicBool,
    /// How many nanoseconds that attempt took, if it was slow enough for the server's slow log.
    pub slow_attempt: OnceLock<u64>,
    /// Set before the first attempt, if its client has tracking on.
    pub tracked: OnceLock<Tracked>,
    command: &'static DataCommand,
    args: OwnedArgs,
    /// The arguments for later attempts, if `args` has a `$` for a stream's last ID when the wait
    /// began.
    pinned: OnceLock<OwnedArgs>,
    failure: OnceLock<Error>,
    database: usize,
    pub framing: Framing,
    max_reply_len: usize,
    pub address: WaiterAddress,
}

/// A waiter whose wait is over, and its encoded reply. None stands for the reply to a timeout.
pub struct Served(pub Arc<Waiter>, pub Option<Vec<u8>>);

impl Waiter {
    pub fn new(
        command: &'static DataCommand,
        args: &[Arg],
        database: usize,
        framing: Framing,
        max_reply_len: usize,
        address: WaiterAddress,
    ) -> Arc<Self> {
        let (state, args) = (AtomicU8::new(0), OwnedArgs::new(args));
        Arc::new(Self {
            state,
            is_queued: AtomicBool::new(false),
            slow_attempt: OnceLock::new(),
            tracked: OnceLock::new(),
            command,
            args,
            pinned: OnceLock::new(),
            failure: OnceLock::new(),
            database,
            framing,
            max_reply_len,
            address,
        })
    }

    /// Ends the wait. Returns true if nothing will be served to the waiter. If false, a [`Served`]
    /// is on its way, or someone else has cancelled it.
    pub fn cancel(&self) -> bool {
        self.state.fetch_or(CANCELLED, AcqRel) == 0
    }

    /// Whether its command has found nothing, and has been neither served nor cancelled since.
    pub fn is_waiting(&self) -> bool {
        self.is_queued.load(Acquire) && self.state.load(Acquire) == 0
    }

    /// Whether, though served, it is still in the queues of some shards.
    pub fn is_left_queued(&self) -> bool {
        self.state.load(Acquire) & LEFT_QUEUED != 0
    }

    /// Whether its reply was too long to finish, so that its client must go.
    pub fn has_overflowed(&self) -> bool {
        self.state.load(Acquire) & OVERFLOWED != 0
    }

    /// Its command's name and the error that it has been served, if any.
    pub fn failure(&self) -> Option<(&'static str, &Error)> {
        self.failure.get().map(|error| (self.command.spec.name, error))
    }

    fn awaits(&self, kind: Option<Kind>) -> bool {
        matches!(self.command.action, Action::Blocking(_, awaited) if Some(awaited) == kind)
    }

    /// Whether it reads for a consumer group, and so fails when one of its streams goes.
    pub(super) fn is_consumer(&self) -> bool {
        self.awaits(Some(Kind::Stream)) && self.command.spec.flags.has(Flags::WRITE)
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
            waiter.is_queued.store(true, Release);
            if waiter.awaits(Some(Kind::Stream))
                && let Some(pinned) =
                    pin_positions(self, &waiter.command.spec.keys()[0], Args::new(&waiter.args()))
            {
                waiter.pinned.get_or_init(|| pinned);
            }
            waiter.each_key(|key| {
                let observers = &mut self.store_of(key).journal.observers;
                let Interest { waiters, has_had_consumers, .. } =
                    observers.add(waiter.database, key);
                *has_had_consumers |= waiter.is_consumer();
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
        // A reload replays history, and those who wait meanwhile get only its result.
        if self.is_replay() {
            return;
        }
        let selected = self.database;
        while let Some(Ready { database, key, .. }) = self.next_ready() {
            let key = Key::new(&key);
            self.database = database;
            let mut skipped = 0;
            loop {
                let observers = &mut self.store_of(key).journal.observers;
                let Some(interest) = observers.interest(database, key) else { break };
                let waiter = interest.waiters.get(skipped).cloned();
                let has_consumers = interest.has_had_consumers;
                // While this is set, changes that the key's own waiters make do not queue the key
                // again.
                interest.is_ready = true;
                let kind = self.slot(key).value().map(|value| value.kind());
                let Some(waiter) = waiter.filter(|_| kind.is_some() || has_consumers) else {
                    break;
                };
                let lost = (waiter.is_consumer() && !waiter.awaits(kind)).then_some(key);
                let wanted = waiter.awaits(kind) || lost.is_some();
                if !(wanted && self.offer(&waiter, lost, has_gone, served)) {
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

    /// Tries a waiter's command again, and returns whether the waiter has left the queues at hand.
    /// `lost` is a stream that it reads as a consumer, and that has been deleted or replaced.
    fn offer(
        &mut self,
        waiter: &Arc<Waiter>,
        lost: Option<Key>,
        has_gone: &dyn Fn(&Waiter) -> bool,
        served: &mut Vec<Served>,
    ) -> bool {
        let Action::Blocking(attempt, _) = waiter.command.action else { return false };
        let mut args = waiter.pinned.get().unwrap_or(&waiter.args).to_vec();
        let shards = self.shard_count();
        let owner = |position: usize| Key::new(args[position].bytes()).hash.shard(shards);
        let in_reach =
            waiter.command.spec.key_positions(&args).all(|p| self.store(owner(p)).is_some());
        match lost {
            _ if in_reach => {}
            // `SET`, expiry and eviction borrow no other shard, so retry with the lost key alone,
            // which is enough to give the error.
            Some(key) => {
                let options = waiter.command.spec.key_positions(&args).next().unwrap_or(0);
                args.truncate(options);
                args.extend([key.bytes, b">"].map(Arg::Bytes));
            }
            // A command that could satisfy the waiter would have borrowed all its shards. This one
            // has not, so the wait goes on.
            None if waiter.state.load(Acquire) == 0 => return false,
            None => {}
        }
        if (in_reach || lost.is_some())
            && !has_gone(waiter)
            && waiter.state.compare_exchange(0, CLAIMED, AcqRel, Acquire).is_ok()
        {
            let mut out = Vec::new();
            let mut reply = Reply::new(&mut out, waiter.framing).with_limit(waiter.max_reply_len);
            let since = self.order();
            let result = attempt(self, Args::new(&args), &mut reply);
            if let Some(tracked) = waiter.tracked.get() {
                self.track_call(tracked, since, &waiter.command.spec, Args::new(&args));
            }
            if result == Ok(None) && reply.overflowed() {
                waiter.state.fetch_or(OVERFLOWED, AcqRel);
            }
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
                    waiter.failure.get_or_init(|| error);
                    Some(out)
                }
            };
            if !in_reach {
                waiter.state.fetch_or(LEFT_QUEUED, AcqRel);
            }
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
