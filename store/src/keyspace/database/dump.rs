//! One database's share of a snapshot: its keys as they were at the cut, saved while writes go on.
//!
//! A [`Pass`] over the table saves each key before any write reaches it. Of a large value it only
//! begins the record. That value then [saves itself](crate::types::saving), in the steps that it is
//! given by whichever database holds it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Database;
use super::deadlines::Deadlines;
use crate::base::hash::{Key, KeyHash};
use crate::rdb::{Compressor, Dialect, Encoder, Outlet, long_record};
use crate::table::{Entry, Pass};
use crate::types::saving::{ELEMENT_COST, STEP_COST};
use crate::types::value::Value;

/// The keys whose values may be in the middle of a save, oldest first.
pub(super) type Unfinished = VecDeque<Box<[u8]>>;

pub(crate) struct Dump {
    pass: Pass,
    output: Output,
}

struct Output {
    /// The database's number at the cut.
    number: usize,
    records: Vec<u8>,
    compressor: Option<Compressor>,
    dialect: Dialect,
    outlet: Arc<dyn Outlet>,
}

impl Output {
    /// Returns whether the value is left in the middle of its save.
    fn save(&mut self, entry: &mut Entry<Value>, deadlines: &Deadlines) -> bool {
        let (key, deadline) = (entry.key.bytes(), deadlines.of(entry));
        if long_record::cost_at_once(&entry.value).is_none() {
            self.begin_long_record(key, &mut entry.value, deadline);
            return entry.value.is_being_saved();
        }
        let mut encoder = Encoder { out: &mut self.records, compressor: self.compressor.as_mut() };
        if encoder.out.is_empty() {
            encoder.select(self.number);
        }
        encoder.entry(key, &entry.value, deadline, self.dialect);
        false
    }

    #[cold]
    fn begin_long_record(&self, key: &[u8], value: &mut Value, deadline: Option<i64>) {
        let mut head = Vec::new();
        let mut encoder = Encoder { out: &mut head, compressor: None };
        encoder.select(self.number);
        encoder.head(key, value, deadline, self.dialect);
        long_record::begin(
            head,
            value,
            self.compressor.is_some(),
            self.dialect,
            self.outlet.clone(),
        );
    }

    fn visitor(
        &mut self,
        deadlines: &Deadlines,
        unfinished: &mut Unfinished,
    ) -> impl FnMut(&mut Entry<Value>) {
        |entry| {
            if self.save(entry, deadlines) {
                unfinished.push_back(entry.key.bytes().into());
            }
        }
    }
}

impl Dump {
    /// Saves an entry that has left the table, unless it has been saved. `salt` is the table's. A
    /// large value finishes its record under its next key, or where it is dropped.
    pub(super) fn save_removed(
        &mut self,
        entry: &mut Entry<Value>,
        salt: u64,
        deadlines: &Deadlines,
    ) {
        if !self.pass.has_visited(crate::table::position(entry.key.slot_bits(), salt)) {
            self.output.save(entry, deadlines);
        }
    }
}

impl Database {
    pub(crate) fn begin_dump(
        &mut self,
        number: usize,
        compresses: bool,
        dialect: Dialect,
        outlet: &Arc<dyn Outlet>,
    ) {
        self.dump = (self.table.len() > 0).then(|| {
            let (compressor, outlet) = (compresses.then(Compressor::default), outlet.clone());
            let output = Output { number, records: Vec::new(), compressor, dialect, outlet };
            Box::new(Dump { pass: Pass::new(&self.table), output })
        });
    }

    /// Lets a running snapshot save the key's region first. Call before the key is changed or
    /// added.
    #[inline(always)]
    pub(crate) fn preserve(&mut self, hash: KeyHash) {
        if self.dump.is_some() {
            self.save_region(self.table.position(hash.slot_bits()));
        }
    }

    #[inline(never)]
    fn save_region(&mut self, position: u32) {
        let Some(Dump { pass, output }) = self.dump.as_deref_mut() else { return };
        let save = output.visitor(&self.deadlines, &mut self.unfinished);
        pass.visit_early(&mut self.table, position, save);
    }

    /// Saves the keys of the next step of the walk.
    pub(crate) fn walk_dump(&mut self) {
        let Some(Dump { pass, output }) = self.dump.as_deref_mut() else { return };
        let cost = |entry: &Entry<Value>| {
            entry.value.0.prefetch();
            ELEMENT_COST + long_record::cost_at_once(&entry.value).unwrap_or(STEP_COST)
        };
        let save = output.visitor(&self.deadlines, &mut self.unfinished);
        pass.step(&mut self.table, 2 * STEP_COST, cost, save);
    }

    /// Moves what has been saved to `out`, and ends a finished dump. Returns false if a shuffle has
    /// spoilt the dump.
    pub(crate) fn drain_dump(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(dump) = &mut self.dump else { return true };
        out.append(&mut dump.output.records);
        let is_sound = !dump.pass.is_spoilt(&self.table);
        self.dump.take_if(|dump| dump.pass.is_over());
        is_sound
    }

    /// Notes that a value in the middle of its save has come to this key.
    #[cold]
    pub(crate) fn adopt_save(&mut self, key: Key) {
        self.unfinished.push_back(key.bytes.into());
    }

    pub(crate) fn has_unfinished_saves(&self) -> bool {
        !self.unfinished.is_empty()
    }

    /// Gives a step to the oldest unfinished save. Returns false if there is none.
    pub(crate) fn continue_save(&mut self) -> bool {
        while let Some(key) = self.unfinished.front() {
            let place = self.table.find(Key::new(key));
            let object = place.and_then(|place| self.table.value_mut(place).0.boxed_mut());
            match object.and_then(|object| object.stepwise_mut()) {
                Some(value) if value.is_being_saved() => {
                    value.save_step();
                    return true;
                }
                _ => self.unfinished.pop_front(),
            };
        }
        self.unfinished = Unfinished::new();
        false
    }
}
