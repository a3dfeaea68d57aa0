//! The large form of hashes and sets: a table of names that can be saved in steps.

use super::saving::{ELEMENT_COST, Record, STEP_COST, Saving, Stepwise};
use crate::base::hash::KeyHash;
use crate::table::{Entry, Pass, Place, Table};

/// What goes with a name: a field's value, or nothing.
pub(crate) trait Detail {
    /// The length of its bytes, which it starts to load.
    fn prefetch(&self) -> usize;

    fn save(&self, name: &[u8], record: &mut dyn Record);
}

#[derive(Clone)]
pub(crate) struct NameTable<D: Detail> {
    table: Table<D>,
    saving: Saving<Pass>,
}

impl<D: Detail> NameTable<D> {
    pub(super) fn new(table: Table<D>) -> Self {
        Self { table, saving: Saving::NONE }
    }

    #[inline(always)]
    pub(super) fn table(&self) -> &Table<D> {
        &self.table
    }

    /// The table, for adding, changing or removing the name with this hash, and no other.
    #[inline(always)]
    pub(super) fn table_for(&mut self, hash: KeyHash) -> &mut Table<D> {
        if self.saving.is_running() {
            self.preserve(hash.slot_bits());
        }
        &mut self.table
    }

    #[inline]
    pub(super) fn remove(&mut self, place: Place) -> Entry<D> {
        if self.saving.is_running() {
            self.preserve(self.table.entry(place).key.slot_bits());
        }
        self.table.remove(place)
    }

    #[cold]
    fn preserve(&mut self, slot_bits: u64) {
        let Some(save) = self.saving.0.as_deref_mut() else { return };
        let position = self.table.position(slot_bits);
        save.owed.visit_early(&mut self.table, position, |entry| {
            entry.value.save(entry.key.bytes(), &mut *save.record);
        });
    }
}

impl<D: Detail> Stepwise for NameTable<D> {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        self.saving = Saving::new(record, Pass::new(&self.table));
    }

    fn is_being_saved(&self) -> bool {
        self.saving.is_running()
    }

    fn save_step(&mut self) {
        /// How many of a pass's steps make one of a save.
        const PASS_STEPS: usize = 2;
        self.saving.0.take_if(|save| save.owed.is_spoilt(&self.table));
        self.saving.step(|pass, record| {
            let cost = |entry: &Entry<D>| {
                entry.key.prefetch();
                ELEMENT_COST + entry.key.bytes().len() + entry.value.prefetch()
            };
            for _ in 0..PASS_STEPS {
                pass.step(&mut self.table, STEP_COST / PASS_STEPS, cost, |entry| {
                    entry.value.save(entry.key.bytes(), record);
                });
            }
            !pass.is_over()
        });
    }
}

impl<D: Detail> Drop for NameTable<D> {
    fn drop(&mut self) {
        self.finish_save();
    }
}
