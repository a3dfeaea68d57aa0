//! One queue for the scripts of all shards that need every store.
//!
//! Gathering every store costs in proportion to the shards, and stops them all. So such scripts do not
//! do it one by one. They wait in the *lane*, and one thread at a time runs all that have come behind
//! one *barrier*. While there is other work, barriers rest in between and leave it most of the time.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;

use super::Part;
use crate::base::host::{MILLISECOND, Nanos};
use crate::mesh::{AskedBy, Spot};

/// However long a barrier has taken, the next waits no longer than this.
const LONGEST_REST: Nanos = 10 * MILLISECOND;

pub(crate) struct Lane {
    /// A channel is in one round at a time, which bounds it.
    arrivals: SegQueue<Box<Part>>,
    backlog: CachePadded<Spot<Backlog>>,
    /// Whether a barrier has ended, and no other work has been launched since.
    is_alone: CachePadded<AtomicBool>,
}

/// Whoever has this runs the lane.
#[derive(Default)]
pub(crate) struct Backlog {
    pub(crate) parts: VecDeque<Box<Part>>,
    /// When the running barrier was begun.
    pub(crate) began: Nanos,
    pub(crate) rests_until: Nanos,
    /// Whether some thread has undertaken to come back when the rest is over.
    pub(crate) is_attended: bool,
}

impl Default for Lane {
    fn default() -> Self {
        let backlog = Spot::vacant();
        let _ = backlog.park(Box::default());
        Self { arrivals: SegQueue::new(), backlog: backlog.into(), is_alone: Default::default() }
    }
}

impl Lane {
    /// The caller then has to try [`Lane::take_or_knock`].
    pub(crate) fn push(&self, part: Box<Part>) {
        self.arrivals.push(part);
    }

    /// Call for each round that has other work. It writes at most once a barrier.
    #[inline]
    pub(crate) fn note_other_work(&self) {
        if self.is_alone.load(Relaxed) {
            self.is_alone.store(false, Relaxed);
        }
    }

    /// Whether a barrier is under way, or about to be.
    pub(crate) fn is_running(&self) -> bool {
        self.backlog.is_taken()
    }

    /// All the parts that wait. If another thread has them, that one will come for the new ones.
    pub(crate) fn take_or_knock(&self) -> Option<Box<Backlog>> {
        let mut backlog = self.backlog.take_or_knock()?;
        backlog.parts.extend(std::iter::from_fn(|| self.arrivals.pop()));
        Some(backlog)
    }

    /// Returns whether somebody has knocked, so that the caller must come again.
    #[must_use]
    pub(crate) fn park(&self, backlog: Box<Backlog>) -> bool {
        self.backlog.park(backlog) != AskedBy::Nobody
    }

    /// Parks it after a barrier. Returns whether the caller must come again.
    #[must_use]
    pub(crate) fn end_barrier(&self, mut backlog: Box<Backlog>, now: Nanos) -> bool {
        let was_alone = self.is_alone.load(Relaxed) || self.is_alone.swap(true, Relaxed);
        let rest = if was_alone { 0 } else { now.saturating_sub(backlog.began) * 2 };
        (backlog.rests_until, backlog.is_attended) = (now + rest.min(LONGEST_REST), false);
        let has_more = !backlog.parts.is_empty();
        self.park(backlog) | has_more
    }
}
