//! Taking invalidations from the stores to the shards of the clients that get them.
//!
//! One for a key that was read is sent before its store is let go. The store has forgotten the key, so
//! a later write sends none, and must not be acknowledged before this one is there. Those for prefixes
//! come with every write. They collect until a reply can leave the thread, so that one message has all
//! the keys of a command.

use pinion_store::tracking::{Invalidation, Subject};

use super::{Partition, Work, Worker};
use crate::base::ShardSet;
use crate::base::host::Nanos;
use crate::outbound::Dispatch;
use crate::shared::Shared;
use crate::shared::disk::Place;
use crate::shared::tracking::Notice;

/// For changes outside any round. Their invalidations follow all replies that are on their way.
pub(super) const AFTER_ALL: Place = (Nanos::MAX, 0, 0, 0);

/// What a thread has collected and not yet sent.
pub(crate) struct Courier {
    by_shard: Box<[Vec<Notice>]>,
    addressed: ShardSet,
}

impl Courier {
    pub(crate) fn new(shards: usize) -> Self {
        Self { by_shard: (0..shards).map(|_| Vec::new()).collect(), addressed: ShardSet::default() }
    }

    pub(crate) fn add(&mut self, shard: usize, notice: Notice) {
        self.by_shard[shard].push(notice);
        self.addressed.insert(shard);
    }

    #[inline]
    pub(crate) fn send(&mut self, shared: &Shared, dispatch: &mut Dispatch<Work>) {
        if !self.addressed.is_empty() {
            self.send_batches(shared, dispatch);
        }
    }

    #[inline(never)]
    fn send_batches(&mut self, shared: &Shared, dispatch: &mut Dispatch<Work>) {
        for shard in std::mem::take(&mut self.addressed).iter() {
            dispatch.nudge(shard);
            shared.trackers.inboxes[shard].push(std::mem::take(&mut self.by_shard[shard]));
        }
    }
}

impl Partition {
    /// Takes what the stores at hand have recorded for ops that have just run, the first of which has
    /// this place.
    #[inline]
    pub(crate) fn collect_invalidations(&mut self, place: Place, worker: &mut Worker) {
        // A flush has every store at hand, so the own one shows it.
        let has_flushed = self.loans.own_mut().is_some_and(|store| store.take_has_flushed());
        if has_flushed || worker.shared.trackers.have_existed() {
            self.pass_on_invalidations(place, has_flushed, worker);
        }
    }

    #[inline(never)]
    fn pass_on_invalidations(&mut self, place: Place, has_flushed: bool, worker: &mut Worker) {
        let ((time, origin, sequence, _), mut is_urgent) = (place, false);
        let mut address = |invalidation: Invalidation| {
            let Some(recipient) = invalidation.tracker.recipient() else { return };
            let is_prefixed = matches!(invalidation.subject, Subject::Prefixed(..));
            is_urgent |= !is_prefixed;
            // As in Redis, those follow all the replies to a pipeline.
            let order = if is_prefixed { u64::MAX } else { invalidation.order };
            let notice =
                Notice { moment: (time, origin, sequence, order), invalidation, missed: None };
            worker.courier.add(recipient.shard, notice);
        };
        for store in self.loans.keyspace(0).stores_at_hand() {
            store.take_has_flushed();
            store.take_invalidations(&mut address);
        }
        if has_flushed {
            let trackers = worker.shared.trackers.all().into_iter();
            trackers.map(Invalidation::of_everything).for_each(address);
        }
        if is_urgent {
            worker.courier.send(worker.shared, worker.dispatch);
        }
    }
}
