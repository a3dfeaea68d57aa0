//! The rounds that a shard has begun and not yet answered.

use slab::Slab;

use crate::base::ShardSet;
use crate::base::buffers::Buffers;
use crate::base::host::{MICROSECOND, Nanos};
use crate::round::{Part, Round};

/// A round is normally answered all at once. After this long, the channels that do not depend on
/// the slow shard stop waiting for it.
const LATE: Nanos = 200 * MICROSECOND;

#[expect(clippy::vec_box, reason = "rounds move between the two lists")]
pub(super) struct Rounds {
    pub(super) origin: usize,
    pub(super) shards: usize,
    /// The shards that share no cache with this one.
    pub(super) distant: ShardSet,
    /// By slot, which a part carries to find its way back.
    pub(super) in_flight: Slab<Box<Round>>,
    spare: Vec<Box<Round>>,
    /// The number of the latest round, counting from 1.
    pub(super) last_sequence: u64,
    /// How many of them have a part in the lane.
    pub(super) in_lane: usize,
    /// The slots of rounds that still have parts away, but may have channels that could be answered.
    incomplete: Vec<usize>,
    #[cfg(test)]
    pub(super) trace: Vec<crate::simulator::Traced>,
}

impl Rounds {
    pub(super) fn new(origin: usize, shards: usize) -> Self {
        Self {
            origin,
            shards,
            distant: ShardSet::default(),
            in_flight: Slab::new(),
            spare: Vec::new(),
            last_sequence: 0,
            in_lane: 0,
            incomplete: Vec::new(),
            #[cfg(test)]
            trace: Vec::new(),
        }
    }

    /// An empty round with the next number.
    pub(super) fn begin(&mut self, now: Nanos) -> Box<Round> {
        let new = || Box::new(Round::new(self.shards));
        let mut round = self.spare.pop().unwrap_or_else(new);
        self.last_sequence += 1;
        (round.sequence, round.began) = (self.last_sequence, now);
        round
    }

    /// Puts a part back that has run. Returns its round if that was the last part.
    pub(super) fn take_back(&mut self, part: Box<Part>) -> Option<Box<Round>> {
        let (slot, index) = (part.round, part.index);
        let round = &mut self.in_flight[slot];
        assert!(round.parts[index].replace(part).is_none(), "a part comes back once");
        if index == round.lane() {
            self.in_lane -= 1
        } else {
            round.away.remove(index)
        }
        if round.away.is_empty() && !round.is_in_lane() {
            return Some(self.remove(slot));
        }
        self.note_incomplete(slot);
        None
    }

    pub(super) fn remove(&mut self, slot: usize) -> Box<Round> {
        self.incomplete.retain(|&other| other != slot);
        self.in_flight.remove(slot)
    }

    /// Has the round looked at when it is late, if it has several runs that could be answered apart.
    pub(super) fn note_incomplete(&mut self, slot: usize) {
        let round = &mut self.in_flight[slot];
        if round.runs.len() > 1 && !std::mem::replace(&mut round.has_news, true) {
            self.incomplete.push(slot);
        }
    }

    /// The slot of a round that is late at `now`, and has not been looked at since its last news.
    pub(super) fn next_late(&mut self, now: Nanos) -> Option<usize> {
        // What waits only for the lane may wait for long.
        let is_late = |round: &Round| round.began + LATE < now || round.away.is_empty();
        let index = self.incomplete.iter().position(|&slot| is_late(&self.in_flight[slot]))?;
        let slot = self.incomplete.swap_remove(index);
        self.in_flight[slot].has_news = false;
        Some(slot)
    }

    /// Keeps an answered round for reuse.
    pub(super) fn recycle(&mut self, mut round: Box<Round>, buffers: &mut Buffers) {
        #[cfg(test)]
        self.trace_round(&round);
        if !self.distant.is_empty() {
            round.flush_what_travelled(self.distant);
        }
        round.clear(buffers);
        self.spare.push(round);
    }

    pub(super) fn free_spares(&mut self) {
        self.spare = Vec::new();
    }

    /// Whether the rounds up to that sequence number are all stamped before `horizon`. Being stamped
    /// is not enough: on a coarse clock, a later round could get the same stamp and come first.
    /// A part in the lane has no place in the order until it has run.
    pub(super) fn are_stamped(&self, sequence: u64, horizon: Nanos) -> bool {
        let mut earlier = self.in_flight.iter().filter(|(_, round)| round.sequence <= sequence);
        earlier.all(|(_, round)| round.stamp.before(horizon).is_some() && !round.is_in_lane())
    }

    /// Whether a round up to that sequence number has a part in the lane.
    #[inline]
    pub(super) fn has_in_lane(&self, sequence: u64) -> bool {
        self.in_lane > 0
            && self.in_flight.iter().any(|(_, it)| it.sequence <= sequence && it.is_in_lane())
    }

    /// Whether a round that began after this time waits for a partition.
    #[inline]
    pub(super) fn has_waited_only_since(&self, time: Nanos) -> bool {
        self.in_flight.iter().any(|(_, round)| round.began > time && !round.away.is_empty())
    }

    pub(super) fn oldest_sequence(&self) -> Option<u64> {
        self.in_flight.iter().map(|(_, round)| round.sequence).min()
    }
}
