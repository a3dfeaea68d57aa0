//! The way of one shard's effects to the log writer.
//!
//! Without pipelining a turn logs one or two effects, and a message for each turn would cost the log
//! writer more than the effects do. So they collect in a *parcel*, which lies in a cell. The shard
//! takes it out, adds to it and puts it back; the log writer takes it for good. Neither ever waits.

use std::ops::Range;

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::atomic::AtomicCell;

use crate::base::host::Nanos;

/// A batch of up to this many bytes is copied to the end of the one before it, while that is short.
const SMALL_BATCH: usize = 4 << 10;
const SHORT_BATCH: usize = 60 << 10;

/// An effect's place in the order of all writes: its round's stamp, origin and sequence, and its op.
pub(crate) type Place = (Nanos, usize, u64, u32);

/// Effects of one shard, in the order in which it had them.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) frames: Vec<u8>,
    /// Each is a range of `frames`. An empty one stands for a cut, and its bounds say for which kind.
    pub(crate) segments: Vec<(Place, Range<usize>)>,
}

impl Batch {
    /// Leaves `other` empty.
    fn append(&mut self, other: &mut Self) {
        let base = self.frames.len();
        self.frames.append(&mut other.frames);
        self.segments.extend(other.segments.drain(..).map(|(place, range)| {
            (place, if range.is_empty() { range } else { base + range.start..base + range.end })
        }));
    }
}

/// All that a shard has handed over since the log writer last looked.
#[derive(Default)]
pub(crate) struct Parcel {
    pub(crate) batches: Vec<Batch>,
    /// The shard has logged all that was stamped before this.
    pub(crate) watermark: Nanos,
    /// The earliest and the latest time that replies have begun to wait for the log to pass.
    pub(crate) awaited: Option<(Nanos, Nanos)>,
}

#[derive(Default)]
pub(crate) struct EffectQueue {
    open: AtomicCell<Option<Box<Parcel>>>,
    emptied: AtomicCell<Option<Box<Parcel>>>,
}

const _: () = assert!(AtomicCell::<Option<Box<Parcel>>>::is_lock_free());

impl EffectQueue {
    /// Empties `batch` into the parcel. Returns whether that is a new one, of which the log writer
    /// must be told. Only one thread at a time may call this.
    #[inline]
    pub(crate) fn add(
        &self,
        batch: &mut Batch,
        watermark: Nanos,
        awaited: Nanos,
        spares: &ArrayQueue<Batch>,
    ) -> bool {
        let open = self.open.take();
        let is_new = open.is_none();
        let mut parcel = open.or_else(|| self.emptied.take()).unwrap_or_default();
        match parcel.batches.last_mut() {
            _ if batch.segments.is_empty() => {}
            Some(last) if batch.frames.len() <= SMALL_BATCH && last.frames.len() <= SHORT_BATCH => {
                last.append(batch);
            }
            _ => parcel.batches.push(std::mem::replace(batch, spares.pop().unwrap_or_default())),
        }
        parcel.watermark = parcel.watermark.max(watermark);
        if awaited > 0 {
            let (earliest, latest) = parcel.awaited.unwrap_or((awaited, awaited));
            parcel.awaited = Some((earliest.min(awaited), latest.max(awaited)));
        }
        assert!(self.open.swap(Some(parcel)).is_none(), "two threads hand over for one shard");
        is_new
    }

    /// For the log writer, once it has been told of a parcel. `None` while the shard adds to that.
    pub(crate) fn take(&self) -> Option<Box<Parcel>> {
        self.open.take()
    }

    /// Keeps a parcel whose batches have been taken out, for the shard to fill again.
    pub(crate) fn give_back(&self, mut parcel: Box<Parcel>) {
        (parcel.watermark, parcel.awaited) = (0, None);
        self.emptied.store(Some(parcel));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;
    use crate::shared::disk::{FRESH_START, ROTATION};

    #[test]
    fn a_parcel_keeps_the_kinds_of_cuts_the_highest_watermark_and_both_ends_of_the_waits() {
        let (queue, spares) = (EffectQueue::default(), ArrayQueue::new(1));
        let turns = [(0..2, 7, 5), (FRESH_START, 9, 3), (ROTATION, 0, 0), (0..2, 0, 6)];
        let news = turns.map(|(range, watermark, awaited)| {
            let mut batch =
                Batch { frames: vec![0; range.len()], segments: vec![(Place::default(), range)] };
            queue.add(&mut batch, watermark, awaited, &spares)
        });
        assert_eq!(news, [true, false, false, false]);
        let parcel = queue.take().unwrap();
        let ranges = parcel.batches[0].segments.iter().map(|segment| segment.1.clone());
        assert_eq!(Vec::from_iter(ranges), [0..2, FRESH_START, ROTATION, 2..4]);
        assert_eq!((parcel.watermark, parcel.awaited), (9, Some((3, 6))));
    }

    #[test]
    fn every_effect_arrives_once_in_order_and_no_later_than_its_watermark() {
        const TURNS: Nanos = 100_000;
        let frame = |time: Nanos| vec![time as u8; if time.is_multiple_of(97) { 5000 } else { 9 }];
        let (queue, spares) = (&EffectQueue::default(), &ArrayQueue::new(1));
        let (tell, told) = channel();
        let mut next = 0;
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut batch = Batch::default();
                for time in 0..TURNS {
                    batch.frames.extend(frame(time));
                    batch.segments.push(((time, 0, 0, 0), 0..batch.frames.len()));
                    if queue.add(&mut batch, time + 1, 0, spares) {
                        tell.send(()).unwrap();
                    }
                }
            });
            for () in told {
                let mut parcel = std::iter::repeat_with(|| queue.take()).flatten().next().unwrap();
                for batch in parcel.batches.drain(..) {
                    for (place, range) in batch.segments {
                        assert_eq!((place.0, &batch.frames[range]), (next, &frame(next)[..]));
                        next += 1;
                    }
                }
                assert_eq!(parcel.watermark, next);
                queue.give_back(parcel);
            }
        });
        assert_eq!(next, TURNS);
    }
}
