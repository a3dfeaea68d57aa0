//! Puts the parts that reach a partition into the order in which every partition runs them.

use std::collections::VecDeque;

use crate::base::host::Nanos;
use crate::round::Part;

#[derive(Default)]
#[expect(clippy::vec_box, reason = "parts travel between shards as pointers")]
pub(crate) struct Sequencer {
    /// The parts that are open, or stamped after the last horizon.
    waiting: Vec<Box<Part>>,
    /// In order. No part that is still to come belongs before any of these.
    due: VecDeque<Box<Part>>,
    /// How many of the last of those the latest horizon has admitted.
    fresh: usize,
    /// The latest horizon so far.
    pub(super) passed: Nanos,
    /// Runs parts as they come, so that a test can show what stamps are for.
    #[cfg(test)]
    pub(crate) ignore_stamps: bool,
}

impl Sequencer {
    pub(crate) fn add(&mut self, part: Box<Part>) {
        self.waiting.push(part);
    }

    /// `horizon` was read before the queues were last drained.
    pub(crate) fn admit(&mut self, horizon: Nanos) {
        let (known, passed) = (self.due.len(), self.passed);
        (self.passed, self.fresh) = (passed.max(horizon), 0);
        if self.waiting.is_empty() {
            return;
        }
        let is_due = |part: &mut Box<Part>| {
            #[cfg(test)]
            if self.ignore_stamps {
                part.time = horizon;
                return true;
            }
            let Some(time) = part.stamp.before(horizon) else { return false };
            assert!(time >= passed, "a part is stamped before a horizon that has been passed");
            part.time = time;
            true
        };
        self.due.extend(self.waiting.extract_if(.., is_due));
        self.fresh = self.due.len() - known;
        if self.fresh > 1 {
            let admitted = &mut self.due.make_contiguous()[known..];
            admitted.sort_unstable_by_key(|part| (part.time, part.origin, part.sequence));
        }
    }

    pub(crate) fn next(&mut self) -> Option<Box<Part>> {
        self.due.pop_front()
    }

    /// Returns the part from [`Sequencer::next`] unfinished.
    pub(crate) fn put_back(&mut self, part: Box<Part>) {
        self.due.push_front(part);
    }

    /// Takes out parts that will not be run.
    pub(crate) fn take_due_if(&mut self, pick: impl Fn(&Part) -> bool) -> VecDeque<Box<Part>> {
        let taken;
        (taken, self.due) = self.due.drain(..).partition(|part| pick(part));
        taken
    }

    /// The stamp of the next part to run.
    pub(crate) fn next_time(&self) -> Option<Nanos> {
        self.due.front().map(|part| part.time)
    }

    /// Call before any part is taken out.
    pub(crate) fn just_admitted(&self) -> impl ExactSizeIterator<Item = &Part> + Clone {
        self.due.range(self.due.len() - self.fresh..).map(Box::as_ref)
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Whether it has no part, and has passed no horizon as late as this.
    pub(crate) fn is_empty_until(&self, horizon: Nanos) -> bool {
        self.waiting.is_empty() && self.due.is_empty() && self.passed < horizon
    }

    /// Whether the next horizon will admit a part. For one that is still open, its origin will come.
    pub(crate) fn has_stamped(&self) -> bool {
        self.waiting.iter().any(|part| part.stamp.is_sealed())
    }
}
