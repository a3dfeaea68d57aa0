//! Which of a round's ops come from tracking clients. An op has no room to say so itself.

use std::ops::Range;
use std::sync::Arc;

use pinion_store::tracking::{Tracked, Tracker};

use super::Op;

/// Ranges of [`Op::order`], ascending.
#[derive(Default)]
pub(crate) struct TrackedOps(Vec<(Range<u32>, Tracked)>);

#[derive(Clone, Copy)]
pub(crate) struct TrackedView<'a>(&'a [(Range<u32>, Tracked)]);

impl TrackedOps {
    /// The other arguments are the fields of a [`Tracked`].
    pub(crate) fn add(
        &mut self,
        ops: Range<u32>,
        tracker: &Arc<Tracker>,
        remembers: bool,
        skips_own: bool,
    ) {
        match self.0.last_mut() {
            Some((range, last))
                if range.end == ops.start
                    && Arc::ptr_eq(&last.tracker, tracker)
                    && (last.remembers, last.skips_own) == (remembers, skips_own) =>
            {
                range.end = ops.end
            }
            _ => self.0.push((ops, Tracked { tracker: tracker.clone(), remembers, skips_own })),
        }
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> TrackedView<'_> {
        TrackedView(&self.0)
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

impl<'a> TrackedView<'a> {
    #[inline(always)]
    pub(crate) fn of(self, op: &Op) -> Option<&'a Tracked> {
        if self.0.is_empty() { None } else { self.search(op.order) }
    }

    #[inline(never)]
    fn search(self, order: u32) -> Option<&'a Tracked> {
        let (range, tracked) =
            self.0.get(self.0.partition_point(|(range, _)| range.end <= order))?;
        range.contains(&order).then_some(tracked)
    }
}
