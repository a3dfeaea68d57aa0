//! Putting the shards' effects into the order of rounds, and cutting that into blocks.
//!
//! The order is that of a stable sort by place, so segments that share a place stay as they came.
//! Each batch is in that order, so a heap of the batches' next segments merges them where they lie.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use pinion_store::memory::prefetch_near;
use slab::Slab;

use crate::base::host::Nanos;
use crate::shared::effect_queue::{Batch, Place};

/// A block ends with the first round that takes it to this length.
const BLOCK: usize = 1 << 20;
/// How many bytes ahead a batch is prefetched. The processor cannot follow so many streams itself.
const READ_AHEAD: usize = 192;

/// A batch, by the place of its next segment and then by its arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    place: Place,
    arrival: u64,
    batch: u32,
    segment: u32,
}

/// What comes next in the log.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Next<'a> {
    /// With the range that says its kind.
    Cut(Range<usize>),
    /// The frames of whole rounds.
    Block(&'a [u8]),
}

#[derive(Default)]
pub(super) struct Merge {
    /// A lone shard's segments come in order, and may share a time with earlier ones.
    is_lone: bool,
    batches: Slab<Batch>,
    heads: BinaryHeap<Reverse<Head>>,
    arrivals: u64,
    latest: Nanos,
    /// The frames that come before all of `heads`, and the round of the last of them.
    block: Vec<u8>,
    round: (Nanos, usize, u64),
    used_up: Vec<Batch>,
}

impl Merge {
    pub(super) fn new(shards: usize) -> Self {
        Self { is_lone: shards == 1, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.heads.is_empty() && self.block.is_empty()
    }

    /// The latest time of all that is pending, or 0.
    pub(super) fn latest(&self) -> Nanos {
        self.latest
    }

    pub(super) fn has_cut(&self) -> bool {
        self.heads.iter().any(|Reverse(head)| {
            let rest = &self.batches[head.batch as usize].segments[head.segment as usize..];
            rest.iter().any(|(_, range)| range.is_empty())
        })
    }

    /// The batch must have a segment.
    pub(super) fn add(&mut self, mut batch: Batch) {
        if !self.is_lone && !batch.segments.is_sorted_by_key(|segment| segment.0) {
            batch.segments.sort_by_key(|segment| segment.0);
        }
        self.latest =
            batch.segments.iter().map(|segment| segment.0.0).fold(self.latest, Nanos::max);
        self.arrivals += 1;
        let place = if self.is_lone { Place::default() } else { batch.segments[0].0 };
        let batch = self.batches.insert(batch) as u32;
        self.heads.push(Reverse(Head { place, arrival: self.arrivals, batch, segment: 0 }));
    }

    /// The first of what was stamped before `safe`. It stays pending until [`Merge::pop`], and a
    /// block may grow meanwhile.
    pub(super) fn peek(&mut self, safe: Nanos) -> Option<Next<'_>> {
        while let Some(Reverse(head)) = self.heads.peek() {
            let batch = &self.batches[head.batch as usize];
            let segment = &batch.segments[head.segment as usize];
            let &((time, origin, sequence, _), ref range) = segment;
            let round = (time, origin, sequence);
            if time < safe && range.is_empty() && self.block.is_empty() {
                return Some(Next::Cut(range.clone()));
            }
            if time >= safe || range.is_empty() || self.block.len() >= BLOCK && round != self.round
            {
                break;
            }
            prefetch_near(std::ptr::from_ref(segment).cast::<u8>().wrapping_add(READ_AHEAD));
            prefetch_near(batch.frames.as_ptr().wrapping_add(range.end + READ_AHEAD));
            self.block.extend_from_slice(&batch.frames[range.clone()]);
            self.round = round;
            self.advance();
        }
        (!self.block.is_empty()).then_some(Next::Block(&self.block))
    }

    /// Drops what [`Merge::peek`] has just shown, and gives `recycle` each batch that is used up.
    pub(super) fn pop(&mut self, recycle: impl FnMut(Batch)) {
        if self.block.is_empty() {
            self.advance();
        }
        self.block.clear();
        self.block.shrink_to(2 * BLOCK);
        self.used_up.drain(..).for_each(recycle);
        if self.heads.is_empty() {
            self.latest = 0;
        }
    }

    /// Passes over the first segment.
    #[inline]
    fn advance(&mut self) {
        let Some(mut first) = self.heads.peek_mut() else { return };
        let Reverse(head) = &mut *first;
        head.segment += 1;
        match self.batches[head.batch as usize].segments.get(head.segment as usize) {
            Some(_) if self.is_lone => {}
            Some(&(place, _)) => head.place = place,
            None => self.used_up.push(self.batches.remove(PeekMut::pop(first).0.batch as usize)),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::shared::disk::{FRESH_START, ROTATION};

    /// A segment's place, its range and its bytes.
    type Plain = (Place, Range<usize>, Vec<u8>);

    /// Places are drawn from few, so that many are shared. No two segments have the same bytes.
    fn random_batch(random: &mut Rng, now: Nanos, all: &mut Vec<Plain>) -> Batch {
        let mut batch = Batch::default();
        for _ in 0..random.usize(1..12) {
            let place =
                (now + random.u64(..6), random.usize(..2), random.u64(..2), random.u32(..3));
            let start = batch.frames.len();
            let range = match random.u8(..) {
                0 => ROTATION,
                1 => FRESH_START,
                kind => {
                    batch.frames.extend(random.u64(..).to_le_bytes());
                    batch.frames.resize(start + if kind < 5 { BLOCK / 2 } else { 8 }, 0);
                    start..batch.frames.len()
                }
            };
            let bytes = if range.is_empty() { Vec::new() } else { batch.frames[start..].to_vec() };
            all.push((place, range.clone(), bytes));
            batch.segments.push((place, range));
        }
        batch
    }

    /// How many of the sorted segments make the next cut or block.
    fn count_of_next(sorted: &[Plain], safe: Nanos) -> usize {
        let due = sorted.iter().take_while(|it| it.0.0 < safe);
        let effects = due.clone().take_while(|it| !it.1.is_empty()).count();
        let round = |it: &Plain| (it.0.0, it.0.1, it.0.2);
        let (mut count, mut len) = (0, 0);
        for round in sorted[..effects].chunk_by(|one, next| round(one) == round(next)) {
            if len < BLOCK {
                count += round.len();
                len += round.iter().map(|it| it.2.len()).sum::<usize>();
            }
        }
        count.max(due.count().min(1))
    }

    #[test]
    fn the_log_is_what_a_plain_stable_sort_gives() {
        for seed in 0..60 {
            let random = &mut Rng::with_seed(seed);
            let shards = random.choice([1, 2, 64]).unwrap();
            let (mut merge, mut expected, mut held) = (Merge::new(shards), Vec::new(), 0);
            for now in (1..=40).chain([Nanos::MAX]) {
                for _ in 0..if now == Nanos::MAX { 0 } else { random.usize(..4) } {
                    merge.add(random_batch(random, now, &mut expected));
                    held += 1;
                }
                if shards > 1 {
                    expected.sort_by_key(|segment| segment.0);
                }
                assert_eq!(merge.has_cut(), expected.iter().any(|it| it.1.is_empty()));
                assert!(expected.iter().all(|it| it.0.0 <= merge.latest()), "seed {seed}");
                loop {
                    let count = count_of_next(&expected, now);
                    let bytes =
                        Vec::from_iter(expected[..count].iter().map(|it| &it.2[..])).concat();
                    let next = expected[..count].first().map(|first| match first.1.is_empty() {
                        true => Next::Cut(first.1.clone()),
                        false => Next::Block(&bytes),
                    });
                    assert!(merge.peek(now) == next, "seed {seed} at {now}");
                    // As after a failed write, which is tried again later.
                    if count == 0 || now < Nanos::MAX && random.u8(..4) == 0 {
                        break;
                    }
                    merge.pop(|_| held -= 1);
                    expected.drain(..count);
                }
            }
            assert_eq!((merge.is_empty(), merge.latest(), held), (true, 0, 0), "seed {seed}");
        }
    }
}
