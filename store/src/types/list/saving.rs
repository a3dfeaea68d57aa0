//! Saving a large list in steps, from left to right.
//!
//! The unsaved elements stay side by side in the list. A change at their left end writes them early,
//! and one at their right end sets them aside. A change among them deals in that way with all that
//! its command had to search, apart from an overwrite, which sets one element aside.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Element, End, LargeList};
use crate::types::Large;
use crate::types::saving::{ELEMENT_COST, Record, STEP_COST, Save, Saving, Stepwise};
use crate::types::tuning::Tuning;

/// The elements at `indexes`, and then those in `set_aside`.
pub(super) struct Owed {
    indexes: Range<usize>,
    /// How many have been written, which is the original index of the next.
    written: usize,
    /// By original index, what those of `indexes` that have been overwritten held.
    overwritten: BTreeMap<usize, Box<[u8]>>,
    set_aside: LargeList,
}

/// What is about to happen to a list.
#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    /// An element is put before this index.
    Insert(usize),
    Overwrite(usize),
    Trim(End, usize),
    /// Up to so many elements equal to this one go, nearest that end first.
    Remove(End, Element<'a>, usize),
}

impl Owed {
    /// Writes the elements before `index`, but none after their cost has reached `budget`.
    fn write(&mut self, list: &LargeList, index: usize, budget: usize, record: &mut dyn Record) {
        let (count, mut cost) = (index.min(self.indexes.end).saturating_sub(self.indexes.start), 0);
        if count == 0 {
            return;
        }
        for element in list.iter_from(self.indexes.start).take(count) {
            let (text, original) = (element.text(), self.overwritten.remove(&self.written));
            let text = original.as_deref().unwrap_or(&text);
            record.member(text);
            (self.written, self.indexes.start) = (self.written + 1, self.indexes.start + 1);
            cost += ELEMENT_COST + text.len();
            if cost >= budget {
                break;
            }
        }
    }

    fn set_aside_from(&mut self, list: &LargeList, index: usize) {
        let leaving = index.max(self.indexes.start)..self.indexes.end;
        if leaving.is_empty() {
            return;
        }
        let elements = Vec::from_iter(list.iter_from(leaving.start).take(leaving.len()));
        for element in elements.into_iter().rev() {
            self.indexes.end -= 1;
            let original = self.overwritten.remove(&(self.written + self.indexes.len()));
            let element = original.as_deref().map_or(element, Element::new);
            self.set_aside.push(End::Left, element, Tuning::DEFAULT.list);
        }
    }

    fn prepare(&mut self, list: &LargeList, change: Change, record: &mut dyn Record) {
        // So many elements go, among the `reach` that are nearest to `end`.
        let (end, reach, count) = match change {
            Change::Insert(index) if index < self.indexes.end => {
                self.write(list, index, usize::MAX, record);
                self.indexes = self.indexes.start + 1..self.indexes.end + 1;
                return;
            }
            Change::Overwrite(index) if self.indexes.contains(&index) => {
                let old = || list.iter_from(index).next().map(|old| Box::from(&*old.text()));
                let entry = self.overwritten.entry(self.written + index - self.indexes.start);
                entry.or_insert_with(|| old().expect("an owed element is in the list"));
                return;
            }
            Change::Insert(_) | Change::Overwrite(_) => return,
            Change::Trim(end, count) => (end, count, count),
            Change::Remove(end, unwanted, limit) => {
                let mut elements = list.iter();
                let all = std::iter::from_fn(|| end.next(&mut elements)).zip(1..);
                let doomed = all.filter(|&(element, _)| element == unwanted).take(limit);
                doomed.fold((end, 0, 0), |(end, _, count), (_, reach)| (end, reach, count + 1))
            }
        };
        if end == End::Right {
            return self.set_aside_from(list, list.len() - reach);
        }
        self.write(list, reach, usize::MAX, record);
        let Range { start, end } = self.indexes;
        self.indexes = start.saturating_sub(count)..end.saturating_sub(count);
    }

    /// Returns whether more is owed.
    fn step(&mut self, list: &LargeList, record: &mut dyn Record) -> bool {
        if !self.indexes.is_empty() {
            self.write(list, usize::MAX, STEP_COST, record);
        } else {
            let (mut count, mut cost) = (0, 0);
            for text in self.set_aside.iter().map(Element::text) {
                record.member(&text);
                (count, cost) = (count + 1, cost + ELEMENT_COST + text.len());
                if cost >= STEP_COST {
                    break;
                }
            }
            self.set_aside.trim(End::Left, count);
        }
        !self.indexes.is_empty() || self.set_aside.len() > 0
    }
}

impl LargeList {
    /// Lets a running save keep what `change` would lose.
    #[inline(always)]
    pub(super) fn prepare(&mut self, change: Change) {
        if self.saving.is_running() {
            self.prepare_save(change);
        }
    }

    #[cold]
    fn prepare_save(&mut self, change: Change) {
        let mut saving = std::mem::take(&mut self.saving);
        if let Some(Save { record, owed }) = saving.0.as_deref_mut() {
            owed.prepare(self, change, &mut **record);
        }
        self.saving = saving;
    }
}

impl Stepwise for LargeList {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        let (indexes, overwritten) = (0..self.len(), BTreeMap::new());
        let owed = Owed { indexes, written: 0, overwritten, set_aside: Self::empty() };
        self.saving = Saving::new(record, owed);
    }

    fn is_being_saved(&self) -> bool {
        self.saving.is_running()
    }

    fn save_step(&mut self) {
        let mut saving = std::mem::take(&mut self.saving);
        saving.step(|owed, record| owed.step(self, record));
        self.saving = saving;
    }
}

impl Drop for LargeList {
    fn drop(&mut self) {
        self.finish_save();
    }
}
