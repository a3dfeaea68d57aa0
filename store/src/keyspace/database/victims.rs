//! Choosing the keys of one database that have to go.
//!
//! A hand passes over the table's regions in the spread order of a walk. It takes the cold keys and
//! cools the others by one degree: on every pass for recency, on one in four for frequency. For the
//! volatile policies it follows the index of deadlines, and skips the regions that have none.

use super::{Database, SLOTS_PER_STEP, unbook};
use crate::keyspace::eviction::{Policy, Victims};
use crate::table::{Entry, Region};
use crate::types::value::Value;

/// `volatile-ttl` takes the soonest key of this many regions.
const SAMPLED_REGIONS: usize = 16;
/// Each time the hand has spared this many keys in a row it accepts one more degree of heat, so that
/// no eviction waits for whole passes over a warm table.
const PATIENCE: u32 = 256;
/// How far one move of the hand looks for regions with deadlines.
const INDEX_REACH: usize = 1024;

impl Database {
    pub(crate) fn evictable_keys(&self, policy: Policy) -> usize {
        match policy {
            Policy::NoEviction => 0,
            Policy::AllKeys(_) => self.table.len(),
            Policy::Volatile(_) => self.deadlines.count,
        }
    }

    /// Moves the hand by one region, and hands over the keys that it takes.
    pub(crate) fn evict(
        &mut self,
        policy: Policy,
        random: &mut fastrand::Rng,
        mut evicted: impl FnMut(Entry<Value>),
    ) {
        let (region, victims, volatile) = match policy {
            Policy::NoEviction => return,
            Policy::AllKeys(victims) => (self.next_region(), victims, false),
            Policy::Volatile(victims) => {
                let samples = if victims == Victims::Soonest { SAMPLED_REGIONS } else { 1 };
                let found = self.deadlines.most_urgent(&mut self.hand.index, samples, INDEX_REACH);
                let Some(region) = found else { return };
                (region, victims, true)
            }
        };
        let mut soonest = None;
        if victims == Victims::Soonest {
            let deadlines = self.table.region(region).map(|entry| entry.value.0.deadline());
            soonest = deadlines.filter(|&deadline| deadline != 0).min();
        }
        let mut earliest_left = None;
        let judge = |entry: &mut Entry<Value>, heat: u8| {
            let deadline = if volatile { entry.value.0.deadline() } else { 0 };
            let verdict = match victims {
                _ if volatile && deadline == 0 => return Some(heat),
                Victims::LeastRecent | Victims::LeastFrequent
                    if u32::from(heat) <= self.spared / PATIENCE =>
                {
                    None
                }
                Victims::LeastRecent => Some(heat - 1),
                Victims::LeastFrequent => Some(heat - u8::from(random.u8(..4) == 0)),
                Victims::Random => (random.u8(..8) != 0).then_some(heat),
                Victims::Soonest => {
                    soonest.take_if(|due| *due == deadline).is_none().then_some(heat)
                }
            };
            self.spared = verdict.map_or(0, |_| self.spared.saturating_add(1));
            if verdict.is_some() && earliest_left.is_none_or(|earliest| deadline < earliest) {
                earliest_left = Some(deadline);
            }
            verdict
        };
        let salt = self.table.salt();
        self.table.sift(region, judge, |mut entry| {
            if let Some(dump) = &mut self.dump {
                dump.save_removed(&mut entry, salt, &self.deadlines);
            }
            unbook(&mut self.deadlines, entry.key.bytes(), entry.value.0.deadline());
            self.timed_hashes.forget(&entry.value);
            evicted(entry);
        });
        if volatile {
            self.deadlines.correct(region, earliest_left);
        }
    }

    /// Lets the table shrink after a step of eviction, whose removals never resize it themselves.
    pub(crate) fn tighten(&mut self) {
        self.table.tighten();
        self.table.tidy(SLOTS_PER_STEP / 2);
    }

    fn next_region(&mut self) -> Region {
        let fitting = self.table.first_region();
        if self.hand.index >> self.hand.bits != 0 {
            self.hand = fitting;
        } else if self.hand.bits.abs_diff(fitting.bits) > 1 {
            self.hand = Region { index: self.hand.index % (1 << fitting.bits), ..fitting };
        }
        self.hand.index += 1;
        Region { index: self.hand.index - 1, ..self.hand }
    }
}
