//! Client-side caching: who has read which keys, and the invalidations that changes cause.
//!
//! A store only records invalidations. The server collects them after each step, and takes them to
//! their clients. As in Redis, a key is tracked by its name alone, whatever its database.

mod number_set;
mod prefixes;
mod readers;
mod tracker;

use std::collections::HashSet;
use std::sync::Arc;

use prefixes::Prefixes;
use readers::ReadKeys;
pub use tracker::{Recipient, Tracker};

use crate::base::hash::Key;
use crate::keyspace::{Keyspace, Store};
use crate::spec::{Args, Flags, Spec};

/// With more invalidations than this in one step, it pays to look for repeats.
const MANY_PENDING: usize = 1 << 15;

/// How one command of a tracking client is treated.
#[derive(Clone)]
pub struct Tracked {
    pub tracker: Arc<Tracker>,
    /// Whether the keys that it reads are remembered.
    pub remembers: bool,
    /// `NOLOOP`: the client is not told of this command's writes.
    pub skips_own: bool,
}

pub struct Invalidation {
    pub tracker: Arc<Tracker>,
    pub subject: Subject,
    /// The change's place in its round. See [`Keyspace::order`].
    pub order: u64,
    /// Whether the running command has made the change, and not expiry or a limit.
    is_by_command: bool,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Subject {
    /// A key that the client has read.
    Key(Arc<[u8]>),
    /// A key under one of the client's prefixes, which has that length.
    Prefixed(Arc<[u8]>, usize),
    /// A database has been flushed or swapped.
    Everything,
}

impl Invalidation {
    /// The `order` of a change that no lookup has numbered: after those of all ops in its round.
    const AFTER_OPS: u64 = u64::MAX - 1;

    pub fn of_everything(tracker: Arc<Tracker>) -> Self {
        Self { tracker, subject: Subject::Everything, order: Self::AFTER_OPS, is_by_command: false }
    }
}

/// The figures of `INFO`, for one store.
pub struct TrackingSize {
    pub keys: usize,
    /// A key counts once for each of its readers.
    pub items: usize,
    /// Every store has all prefixes.
    pub prefixes: usize,
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// Whether a change could concern anybody.
    pub(crate) is_active: bool,
    has_flushed: bool,
    pending: Vec<Invalidation>,
    /// How many of those the last [`Tracking::drop_repeats`] has left.
    distinct: usize,
    read_keys: ReadKeys,
    prefixes: Prefixes,
}

impl Tracking {
    pub(crate) fn changed(&mut self, key: Key, is_by_command: bool, order: u64) {
        let mut name = None::<Arc<[u8]>>;
        let mut name = || name.get_or_insert_with(|| key.bytes.into()).clone();
        let mut record = |tracker: Arc<Tracker>, subject| {
            self.pending.push(Invalidation { tracker, subject, order, is_by_command })
        };
        self.read_keys.forget(key, |tracker| record(tracker, Subject::Key(name())));
        for (len, tracker) in self.prefixes.matching(key.bytes) {
            record(tracker.clone(), Subject::Prefixed(name(), len));
        }
        if self.pending.len() > MANY_PENDING.max(2 * self.distinct) {
            self.drop_repeats();
        }
        self.review();
    }

    /// A script may write one key any number of times, and each listener to a prefix needs to hear
    /// of it once. The earliest stays, since `NOLOOP` takes back only the running command's.
    #[cold]
    fn drop_repeats(&mut self) {
        let mut seen = HashSet::new();
        self.pending.retain(|it| {
            !matches!(it.subject, Subject::Prefixed(..))
                || seen.insert((Arc::as_ptr(&it.tracker), it.subject.clone(), it.is_by_command))
        });
        self.distinct = self.pending.len();
    }

    /// Forgets all keys, since every client is about to drop its whole cache. Returns them, to be
    /// freed, unless there are none.
    pub(crate) fn flushed(&mut self) -> Option<impl Send + use<>> {
        let forgotten = self.read_keys.take_all();
        self.has_flushed = true;
        self.review();
        forgotten
    }

    /// Invalidates keys at random until the rest are within the limit.
    fn trim(&mut self, random: &mut fastrand::Rng, order: u64) {
        while let Some(name) = self.read_keys.surplus(random) {
            self.read_keys.forget(Key::new(&name), |tracker| {
                let subject = Subject::Key(name.clone());
                self.pending.push(Invalidation { tracker, subject, order, is_by_command: false });
            });
        }
        self.review();
    }

    fn review(&mut self) {
        self.is_active = self.read_keys.len() + self.prefixes.len() > 0;
    }
}

impl Store {
    /// Sets how many read keys are remembered. None is no limit.
    pub fn limit_tracked_keys(&mut self, limit: Option<usize>) {
        self.journal.tracking.read_keys.limit = limit;
        self.journal.tracking.trim(&mut self.random, Invalidation::AFTER_OPS);
    }

    pub fn track_prefix(&mut self, prefix: &Arc<[u8]>, tracker: &Arc<Tracker>) {
        self.journal.tracking.prefixes.add(prefix, tracker);
        self.journal.tracking.review();
    }

    pub fn untrack_prefix(&mut self, prefix: &[u8], tracker: &Arc<Tracker>) {
        self.journal.tracking.prefixes.remove(prefix, tracker);
        self.journal.tracking.review();
    }

    /// Whether a database has been flushed or swapped since the last call.
    #[inline]
    pub fn take_has_flushed(&mut self) -> bool {
        std::mem::take(&mut self.journal.tracking.has_flushed)
    }

    /// Hands over the invalidations so far, in their order.
    #[inline]
    pub fn take_invalidations(&mut self, take: impl FnMut(Invalidation)) {
        const KEPT_CAPACITY: usize = 1024;
        let Tracking { pending, distinct, .. } = &mut self.journal.tracking;
        if !pending.is_empty() {
            *distinct = 0;
            pending.drain(..).for_each(take);
            pending.shrink_to(KEPT_CAPACITY);
        }
    }

    pub fn tracking_size(&self) -> TrackingSize {
        let Tracking { read_keys, prefixes, .. } = &self.journal.tracking;
        TrackingSize { keys: read_keys.len(), items: read_keys.items(), prefixes: prefixes.len() }
    }
}

impl Keyspace<'_> {
    /// Call after a tracking client's command, and before any waiter is served. `since` is the
    /// [`Keyspace::order`] at which the command began.
    pub fn track_call(&mut self, tracked: &Tracked, since: u64, command: &Spec, args: Args) {
        let keys = command.key_positions(args.rest(0)).map(|position| args.key(position));
        self.track(tracked, since, command, keys);
    }

    /// The same for a part of a command, which has had these keys.
    pub fn track<'k>(
        &mut self,
        tracked: &Tracked,
        since: u64,
        command: &Spec,
        keys: impl IntoIterator<Item = Key<'k>>,
    ) {
        if !command.flags.has(Flags::READONLY) {
            if tracked.skips_own {
                self.drop_own_invalidations(&tracked.tracker, since);
            }
        } else if tracked.remembers {
            let order = self.order();
            for key in keys {
                let Store { journal, random, .. } = self.store_of(key);
                journal.tracking.read_keys.remember(key, &tracked.tracker);
                journal.tracking.trim(random, order);
            }
        }
    }

    fn drop_own_invalidations(&mut self, tracker: &Arc<Tracker>, since: u64) {
        for store in self.stores_at_hand() {
            let pending = &mut store.journal.tracking.pending;
            let first = pending.iter().rposition(|it| it.order <= since).map_or(0, |at| at + 1);
            let is_own =
                |it: &mut Invalidation| it.is_by_command && Arc::ptr_eq(&it.tracker, tracker);
            pending.extract_if(first.., is_own).for_each(drop);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_writes_under_a_prefix_take_bounded_memory() {
        let mut tracking = Tracking::default();
        for client in 1..=10 {
            let tracker = Arc::new(Tracker::new(Recipient { client, shard: 0 }, 0));
            tracking.prefixes.add(&b"k"[..].into(), &tracker);
        }
        for order in 0..10_000 {
            tracking.changed(Key::new(&[b'k', order as u8 % 3]), true, order);
            assert!(tracking.pending.len() <= MANY_PENDING);
        }
        tracking.changed(Key::new(&[b'k', 0]), false, 10_000);
        tracking.drop_repeats();
        let left = tracking.pending.iter().map(|it| (it.order, it.tracker.home.client));
        assert!(
            left.eq([0, 1, 2, 10_000].into_iter().flat_map(|at| (1..=10).map(move |it| (at, it))))
        );
    }
}
