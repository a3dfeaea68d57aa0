//! Saving a large sorted set in steps. They go by rank, which is the quickest order to load.

use super::{LargeSortedSet, precedes};
use crate::base::hash::Key;
use crate::table::Table;
use crate::types::Large;
use crate::types::saving::{ELEMENT_COST, Record, STEP_COST, Saving, Stepwise};

type Bound = (Box<[u8]>, f64);

/// The members above `reached` and up to `last`, other than the `newcomers`.
pub(super) struct Owed {
    reached: Option<Bound>,
    last: Option<Bound>,
    /// The members in that range that have been added or moved there since the save began.
    newcomers: Table<()>,
}

fn is_at_most(pair: (&[u8], f64), bound: Option<&Bound>) -> bool {
    bound.is_some_and(|(member, score)| !precedes((member, *score), pair))
}

impl Owed {
    fn spans(&self, pair: (&[u8], f64)) -> bool {
        !is_at_most(pair, self.reached.as_ref()) && is_at_most(pair, self.last.as_ref())
    }

    /// Writes a member of the range unless it is a newcomer, and forgets it.
    fn settle(&mut self, (member, score): (&[u8], f64), record: &mut dyn Record) {
        match (self.newcomers.len() > 0).then(|| self.newcomers.find(Key::new(member))).flatten() {
            Some(place) => drop(self.newcomers.remove(place)),
            None => record.scored(member, score),
        }
    }

    #[cold]
    fn note_arrival(&mut self, member: Key, score: f64) {
        if self.spans((member.bytes, score)) {
            self.newcomers.insert(member, ());
        }
    }

    #[cold]
    fn note_departure(&mut self, pair: (&[u8], f64), record: &mut dyn Record) {
        if self.spans(pair) {
            self.settle(pair, record);
        }
    }
}

impl Saving<Owed> {
    /// Call when a member gets this score.
    #[inline(always)]
    pub(super) fn note_arrival(&mut self, member: Key, score: f64) {
        if let Some(save) = &mut self.0 {
            save.owed.note_arrival(member, score);
        }
    }

    /// Call when a member loses this score.
    #[inline(always)]
    pub(super) fn note_departure(&mut self, member: &[u8], score: f64) {
        if let Some(save) = &mut self.0 {
            save.owed.note_departure((member, score), &mut *save.record);
        }
    }
}

impl Stepwise for LargeSortedSet {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        let last = self.range(0..self.len()).next_back();
        let last = last.map(|(member, score)| (member.into(), score));
        self.saving =
            Saving::new(record, Owed { reached: None, last, newcomers: Table::default() });
    }

    fn is_being_saved(&self) -> bool {
        self.saving.is_running()
    }

    fn save_step(&mut self) {
        let mut saving = std::mem::take(&mut self.saving);
        saving.step(|owed, record| {
            let [start, end] = [&owed.reached, &owed.last].map(|bound| {
                self.order
                    .partition_point(|member, score| is_at_most((member, score), bound.as_ref()))
            });
            let mut cost = 0;
            for (member, score) in self.range(start..end) {
                owed.settle((member, score), record);
                cost += ELEMENT_COST + member.len();
                if cost >= STEP_COST {
                    owed.reached = Some((member.into(), score));
                    return true;
                }
            }
            false
        });
        self.saving = saving;
    }
}

impl Drop for LargeSortedSet {
    fn drop(&mut self) {
        self.finish_save();
    }
}
