//! The tracking clients of all shards, and each shard's inbox for their invalidations.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;
use pinion_store::tracking::{Invalidation, Recipient, Tracker};

use crate::base::host::Nanos;
use crate::base::lock;

/// A place in the order: a round's stamp, origin and sequence, and then one among its changes.
pub(crate) type Moment = (Nanos, usize, u64, u64);

pub(crate) struct Notice {
    /// No earlier than the change.
    pub(crate) moment: Moment,
    pub(crate) invalidation: Invalidation,
    /// Set on its way back to the tracking client: the one that it redirects to, which has gone.
    pub(crate) missed: Option<Recipient>,
}

pub(crate) struct Trackers {
    /// Whether any client has ever turned tracking on. Until then no store has invalidations.
    have_existed: CachePadded<AtomicBool>,
    /// By client ID. Locked to turn tracking on or off, and for a flush.
    active: Mutex<BTreeMap<u64, Arc<Tracker>>>,
    /// By shard. Unlike the queues between shards, these are never full: an invalidation has to be
    /// there before its write is acknowledged, and the write must not wait for that.
    pub(crate) inboxes: Box<[CachePadded<SegQueue<Vec<Notice>>>]>,
}

impl Trackers {
    pub(super) fn new(shards: usize) -> Self {
        let (have_existed, active) = Default::default();
        Self { have_existed, active, inboxes: (0..shards).map(|_| Default::default()).collect() }
    }

    /// A thread that finds a tracked key or prefix has had its store after this became true.
    #[inline]
    pub(crate) fn have_existed(&self) -> bool {
        self.have_existed.load(Relaxed)
    }

    pub(crate) fn add(&self, tracker: &Arc<Tracker>) {
        if !self.have_existed() {
            self.have_existed.store(true, Relaxed);
        }
        lock(&self.active).insert(tracker.home.client, tracker.clone());
    }

    pub(crate) fn remove(&self, tracker: &Tracker) {
        lock(&self.active).remove(&tracker.home.client);
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.active).len()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Tracker>> {
        lock(&self.active).values().cloned().collect()
    }
}
