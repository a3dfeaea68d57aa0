//! Saving a large value in steps, while commands go on changing it.
//!
//! Guarantee: the [`Record`] gets exactly what the value held when the save began.
//!
//! Mechanism: the value itself carries the save, so that follows it to another key or shard. Each
//! type knows which elements it still *owes* to the record, and before a change it writes or sets
//! aside those that the change would lose. A value that is dropped first writes all that it owes.
//!
//! Limits: one element is never split over steps.

use super::stream::Entry;

/// What one step writes, which takes about 100 µs. A byte costs 1. Tests take tiny steps.
pub(crate) const STEP_COST: usize = if cfg!(test) { 1 << 10 } else { 64 << 10 };
/// What an element costs besides its bytes.
pub(crate) const ELEMENT_COST: usize = 64;

/// Takes a value's contents in the order in which a file has them. Dropping it unfinished spoils
/// the snapshot.
pub(crate) trait Record: Send + Sync {
    /// Takes an element of a list or a set.
    fn member(&mut self, member: &[u8]);

    fn field(&mut self, name: &[u8], text: &[u8], deadline: Option<i64>);

    fn scored(&mut self, member: &[u8], score: f64);

    fn stream_node(&mut self, entries: &[Entry]);

    /// Takes more of a document's text, or of the bits of a filter's layer.
    fn bytes(&mut self, bytes: &[u8]);

    fn end_layer(&mut self);

    fn finish(self: Box<Self>);
}

/// A value that can be saved in steps.
pub(crate) trait Stepwise {
    fn begin_save(&mut self, record: Box<dyn Record>);

    fn is_being_saved(&self) -> bool;

    /// Writes about [`STEP_COST`], and finishes the record once nothing more is owed.
    fn save_step(&mut self);

    fn finish_save(&mut self) {
        while self.is_being_saved() {
            self.save_step();
        }
    }
}

pub(super) struct Save<O> {
    pub(super) record: Box<dyn Record>,
    pub(super) owed: O,
}

/// A value's save, if one is running. A copy of the value has none.
pub(super) struct Saving<O>(pub(super) Option<Box<Save<O>>>);

impl<O> Saving<O> {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn new(record: Box<dyn Record>, owed: O) -> Self {
        Self(Some(Box::new(Save { record, owed })))
    }

    #[inline(always)]
    pub(super) fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// Runs `step`, which returns whether anything is still owed, and finishes the record if not.
    pub(super) fn step(&mut self, step: impl FnOnce(&mut O, &mut dyn Record) -> bool) {
        if let Some(save) = self.0.take_if(|save| !step(&mut save.owed, &mut *save.record)) {
            save.record.finish();
        }
    }
}

impl<O> Default for Saving<O> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<O> Clone for Saving<O> {
    fn clone(&self) -> Self {
        Self::NONE
    }
}
