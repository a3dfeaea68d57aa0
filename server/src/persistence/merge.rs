//! Putting the shards' effects into the order of rounds, and cutting that into blocks.
//!
//! The order is that of a stable sort by place, so segments that share a place stay as they came.

use std::collections::VecDeque;
use std::ops::Range;

use slab::Slab;

use crate::base::host::Nanos;
use crate::shared::effect_queue::{Batch, Place};

/// A block ends with the first round that takes it to this length.
const BLOCK: usize = 1 << 20;
/// The lists keep room for this many segments after a backlog has gone.
const USUAL_SEGMENTS: usize = 1 << 17;

#[derive(Clone)]
struct Segment {
    place: Place,
    batch: usize,
    range: Range<usize>,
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
    is_sorted: bool,
    /// Each with the number of its segments that are pending.
    batches: Slab<(Batch, usize)>,
    pending: VecDeque<Segment>,
    latest: Nanos,
    block: Vec<u8>,
    /// How many segments the last [`Merge::peek`] has shown.
    shown: usize,
    /// Room for sorting.
    keys: Vec<u128>,
    sorted: Vec<Segment>,
}

impl Merge {
    pub(super) fn new(shards: usize) -> Self {
        Self { is_lone: shards == 1, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// The latest time of all that is pending, or 0.
    pub(super) fn latest(&self) -> Nanos {
        self.latest
    }

    pub(super) fn has_cut(&self) -> bool {
        self.pending.iter().any(|segment| segment.range.is_empty())
    }

    /// The batch must have a segment.
    pub(super) fn add(&mut self, batch: Batch) {
        let key = self.batches.vacant_key();
        self.pending.extend(batch.segments.iter().cloned().map(|(place, range)| {
            self.latest = self.latest.max(place.0);
            Segment { place, batch: key, range }
        }));
        let count = batch.segments.len();
        self.batches.insert((batch, count));
        self.is_sorted = self.is_lone;
    }

    /// The first of what was stamped before `safe`. It stays pending until [`Merge::pop`].
    pub(super) fn peek(&mut self, safe: Nanos) -> Option<Next<'_>> {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.sort();
        }
        let first = self.pending.front().filter(|first| first.place.0 < safe)?;
        if first.range.is_empty() {
            self.shown = 1;
            return Some(Next::Cut(first.range.clone()));
        }
        self.block.clear();
        self.block.shrink_to(2 * BLOCK);
        let (mut count, mut round) = (0, None);
        for &Segment { place: (time, origin, sequence, _), batch, ref range } in &self.pending {
            let last_round = round.replace((time, origin, sequence));
            if time >= safe || range.is_empty() || self.block.len() >= BLOCK && last_round != round
            {
                break;
            }
            self.block.extend_from_slice(&self.batches[batch].0.frames[range.clone()]);
            count += 1;
        }
        self.shown = count;
        Some(Next::Block(&self.block))
    }

    /// Drops what [`Merge::peek`] has just shown, and gives `recycle` each batch that is used up.
    pub(super) fn pop(&mut self, mut recycle: impl FnMut(Batch)) {
        for Segment { batch, .. } in self.pending.drain(..std::mem::take(&mut self.shown)) {
            let left = &mut self.batches[batch].1;
            *left -= 1;
            if *left == 0 {
                recycle(self.batches.remove(batch).0);
            }
        }
        if self.pending.is_empty() {
            self.latest = 0;
        }
        if self.pending.len() < USUAL_SEGMENTS / 2 {
            self.pending.shrink_to(USUAL_SEGMENTS);
        }
    }

    /// Segments are large, and their times nearly always decide. So this sorts integers made of a
    /// time and an index, which come in long runs, and then mends the ties.
    fn sort(&mut self) {
        let Self { pending, keys, sorted, .. } = self;
        let segments = &*pending.make_contiguous();
        keys.extend((0..).zip(segments).map(|(index, it)| u128::from(it.place.0) << 64 | index));
        keys.sort();
        sorted.extend(keys.drain(..).map(|key| segments[key as u64 as usize].clone()));
        for tied in sorted.chunk_by_mut(|one, next| one.place.0 == next.place.0) {
            tied.sort_by_key(|segment| segment.place);
        }
        pending.clear();
        *sorted = std::mem::replace(pending, std::mem::take(sorted).into()).into();
        keys.shrink_to(USUAL_SEGMENTS);
        sorted.shrink_to(USUAL_SEGMENTS);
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
