//! Which cores have the cache lines that threads share, and how many an event moves.
//!
//! Any two cores are equally far apart. Keys and values are left out: random ones miss the caches
//! whoever reads them, and that is in the cost of a command.

use pinion_server::bench_api::{Event, Mailbox};

use super::time::Nanos;

const LINE_BYTES: usize = 64;
/// A message points to a part or the like, whose fields span three lines.
const MESSAGE: Moves = Moves { awaited: 1, bulk: 2 };
/// Running another thread's part follows pointers to its stamp, ops, arguments and keys in turn.
const FOREIGN_PART: Moves = Moves { awaited: 4, bulk: 0 };
/// Its origin then follows those to the outcomes and the replies, and takes the stamp back.
const RETURNED_PART: Moves = Moves { awaited: 3, bulk: 0 };
/// An op's entry, arguments and outcome. These, its request and its reply cross to the thread that
/// runs it, and back when the origin reads or reuses them.
const OP_BYTES: usize = 112;
/// A partition's own fields, and behind them the sequencer's lists.
const PARTITION: Moves = Moves { awaited: 2, bulk: 6 };
/// Behind a store's first line: the database, and the head of its table.
const TABLE: Moves = Moves { awaited: 2, bulk: 0 };
/// The counters of one shard that INFO reads.
pub const STATISTICS: Moves = Moves { awaited: 1, bulk: 7 };

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moves {
    /// The thread waits for each of these before it can ask for the next.
    pub awaited: usize,
    pub bulk: usize,
}

impl Moves {
    const ONE: Self = Self { awaited: 1, bulk: 0 };

    fn add_if(&mut self, condition: bool, more: Self) {
        if condition {
            self.awaited += more.awaited;
            self.bulk += more.bulk;
        }
    }
}

/// The threads that have a copy of a line, a bit each. Both methods return whether it has to move.
#[derive(Clone, Copy, Default)]
struct Copies(u64);

impl Copies {
    fn read(&mut self, thread: usize) -> bool {
        let before = self.0;
        self.0 |= 1 << thread;
        before != self.0
    }

    fn write(&mut self, thread: usize) -> bool {
        std::mem::replace(&mut self.0, 1 << thread) != self.0
    }
}

/// A line that any number of threads may want at once. It moves to one after the other.
#[derive(Clone, Copy, Default)]
struct Word {
    copies: Copies,
    moving_until: Nanos,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    head: Copies,
    slots: Copies,
    tail: Copies,
}

#[derive(Clone, Copy, Default)]
struct Partition {
    /// Says whether it is parked.
    slot: Word,
    state: Copies,
    store: Copies,
    table: Copies,
}

#[derive(Clone, Copy, Default)]
struct Thread {
    /// Whether it has looked at a bitmap, which it clears if it finds mail.
    has_polled: bool,
    /// The shard and origin of the part that it is running, which may be reported in pieces.
    part: Option<(usize, usize)>,
    /// What other threads have touched of its parts, and it has yet to take back.
    abroad: Moves,
}

pub struct Caches {
    /// By mailbox.
    bitmaps: Vec<Word>,
    /// By mailbox, and then by sender.
    queues: Vec<Queue>,
    partitions: Vec<Partition>,
    lane: Word,
    threads: Vec<Thread>,
    bytes_per_op: usize,
}

impl Caches {
    /// An op's request and reply together have `wire_bytes`.
    pub fn new(shards: usize, wire_bytes: usize) -> Self {
        Self {
            bitmaps: vec![Word::default(); 2 * shards],
            queues: vec![Queue::default(); 2 * shards * shards],
            partitions: vec![Partition::default(); shards],
            lane: Word::default(),
            threads: vec![Thread::default(); shards],
            bytes_per_op: OP_BYTES + wire_bytes,
        }
    }

    /// The lines that an event brings to `thread`, apart from those that threads contend for.
    pub fn moves(&mut self, thread: usize, event: Event) -> Moves {
        let (mut moves, shards) = (Moves::default(), self.threads.len());
        match event {
            Event::Send(to) => {
                let queue = &mut self.queues[number(to) * shards + thread];
                moves.add_if(queue.slots.write(thread), Moves::ONE);
                moves.add_if(queue.tail.write(thread), Moves::ONE);
                self.threads[thread].part = None;
            }
            Event::Received { from, at } => {
                let queue = &mut self.queues[number(at) * shards + from];
                moves.add_if(queue.head.write(thread), Moves::ONE);
                moves.add_if(queue.slots.write(thread), Moves::ONE);
                moves.add_if(queue.tail.read(thread), Moves::ONE);
                moves.add_if(from != thread, MESSAGE);
                if at == Mailbox::Front(thread) {
                    moves.add_if(true, std::mem::take(&mut self.threads[thread].abroad));
                }
            }
            Event::Entered(shard) => {
                moves.add_if(self.partitions[shard].state.write(thread), PARTITION);
            }
            Event::Borrowed(shard) => {
                moves.add_if(self.partitions[shard].store.write(thread), Moves::ONE);
            }
            Event::Ran { shard, origin, ops } => {
                moves.add_if(self.partitions[shard].store.write(thread), Moves::ONE);
                moves.add_if(self.partitions[shard].table.write(thread), TABLE);
                let part = Some((shard, origin));
                let is_new = std::mem::replace(&mut self.threads[thread].part, part) != part;
                let bulk = (ops * self.bytes_per_op).div_ceil(LINE_BYTES);
                if origin != thread {
                    let abroad = &mut self.threads[origin].abroad;
                    for (side, pointers) in [(&mut moves, FOREIGN_PART), (abroad, RETURNED_PART)] {
                        side.add_if(is_new, pointers);
                        side.bulk += bulk;
                    }
                }
            }
            Event::Decoded { .. } | Event::Poll(_) | Event::Swap(_) => {}
            Event::Script | Event::Lane => {}
        }
        moves
    }

    /// If the event has to fetch a line that threads contend for, returns when that arrives.
    pub fn contend(
        &mut self,
        thread: usize,
        event: Event,
        now: Nanos,
        line_move: Nanos,
    ) -> Option<Nanos> {
        let has_polled = &mut self.threads[thread].has_polled;
        let (word, writes) = match event {
            Event::Poll(at) => {
                *has_polled = true;
                (&mut self.bitmaps[number(at)], false)
            }
            Event::Received { at, .. } if std::mem::take(has_polled) => {
                (&mut self.bitmaps[number(at)], true)
            }
            Event::Send(to) => (&mut self.bitmaps[number(to)], true),
            Event::Swap(shard) => (&mut self.partitions[shard].slot, true),
            Event::Lane => (&mut self.lane, true),
            _ => return None,
        };
        let moves = if writes { word.copies.write(thread) } else { word.copies.read(thread) };
        moves.then(|| {
            word.moving_until = word.moving_until.max(now) + line_move;
            word.moving_until
        })
    }
}

fn number(mailbox: Mailbox) -> usize {
    match mailbox {
        Mailbox::Front(shard) => 2 * shard,
        Mailbox::Partition(shard) => 2 * shard + 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contended_line_serves_one_thread_after_the_other() {
        let mut caches = Caches::new(64, 0);
        let arrivals =
            [1, 63, 63, 2].map(|thread| caches.contend(thread, Event::Swap(7), 1000, 50));
        assert_eq!(arrivals, [Some(1050), Some(1100), None, Some(1150)]);
        assert_eq!(caches.contend(1, Event::Swap(8), 1000, 50), Some(1050));
        assert_eq!(caches.contend(1, Event::Swap(7), 2000, 50), Some(2050));
    }

    #[test]
    fn polling_is_free_until_somebody_writes() {
        let (mut caches, at) = (Caches::new(2, 0), Mailbox::Partition(0));
        let (poll, send) = ((0, Event::Poll(at)), (1, Event::Send(at)));
        let moved = [poll, poll, send, send, poll, poll, send]
            .map(|(thread, event)| caches.contend(thread, event, 0, 1).is_some());
        assert_eq!(moved, [true, false, true, false, true, false, true]);
    }

    #[test]
    fn a_partition_moves_only_when_it_changes_hands() {
        let mut caches = Caches::new(3, 0);
        let moves = [1, 1, 2].map(|thread| caches.moves(thread, Event::Entered(0)));
        assert_eq!(moves, [PARTITION, Moves::default(), PARTITION]);
    }

    #[test]
    fn a_part_moves_both_ways_unless_its_origin_runs_it() {
        let mut caches = Caches::new(3, 2 * LINE_BYTES - OP_BYTES);
        let ran = |origin| Event::Ran { shard: 0, origin, ops: 10 };
        caches.moves(1, ran(1));
        assert_eq!(caches.moves(1, ran(1)), Moves::default());
        assert_eq!(caches.moves(1, ran(2)), Moves { bulk: 20, ..FOREIGN_PART });
        let back = Event::Received { from: 1, at: Mailbox::Front(2) };
        assert_eq!([(); 2].map(|()| caches.moves(2, back).bulk), [20 + MESSAGE.bulk, MESSAGE.bulk]);
    }
}
