//! The large form of a hash: a table of fields. A field's deadline lies in the 16 bytes of its
//! value, as a key's does.

use super::{REGION_COST, removal_cost};
use crate::base::hash::Key;
use crate::table::compact::MAX_DEADLINE;
use crate::table::{Agenda, Place, Table};
use crate::types::Large;
use crate::types::name_table::{Detail, NameTable};
use crate::types::saving::{Record, Stepwise};
use crate::types::value::{Text, Value};

/// What a value stores for a deadline after the year 10,000. The real one then follows its text.
const FAR: u64 = MAX_DEADLINE;
/// A text of up to this many bytes may lie in the table itself, depending on its deadline.
const SHORT: usize = 15;

/// A field's value, and its deadline.
pub(crate) struct Content(Value);

impl Content {
    #[inline]
    fn new(text: &[u8], deadline: Option<i64>) -> Self {
        let mut value = Value::integer(0);
        match deadline.unwrap_or(0) as u64 {
            near @ ..FAR => value.overwrite(text, near),
            far => value.overwrite(&[text, &far.to_le_bytes()].concat(), FAR),
        }
        Self(value)
    }

    #[inline(always)]
    pub(super) fn text(&self) -> Text<'_> {
        if self.0.0.deadline() == FAR { self.split_far().0 } else { self.stored() }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<i64> {
        match self.0.0.deadline() {
            0 => None,
            FAR => Some(self.split_far().1),
            near => Some(near as i64),
        }
    }

    fn set_deadline(&mut self, deadline: Option<i64>) {
        let stored = deadline.unwrap_or(0) as u64;
        if stored.max(self.0.0.deadline()) < FAR && self.stored().len() > SHORT {
            self.0.0.set_deadline(stored);
        } else {
            *self = Self::new(&self.text(), deadline);
        }
    }

    #[inline(always)]
    fn stored(&self) -> Text<'_> {
        self.0.text().expect("a field holds a string")
    }

    #[cold]
    fn split_far(&self) -> (Text<'_>, i64) {
        let stored = self.stored();
        let (text, &deadline) = stored.split_last_chunk().expect("a far deadline follows its text");
        let len = text.len();
        let text = match stored {
            Text::Borrowed(bytes) => Text::Borrowed(&bytes[..len]),
            Text::Digits(digits, _) => Text::Digits(digits, len as u8),
        };
        (text, i64::from_le_bytes(deadline))
    }
}

impl Clone for Content {
    fn clone(&self) -> Self {
        let mut copy = self.0.duplicate();
        copy.0.set_deadline(self.0.0.deadline());
        Self(copy)
    }
}

impl Detail for Content {
    #[inline]
    fn prefetch(&self) -> usize {
        self.0.0.prefetch();
        self.0.memory(0)
    }

    fn save(&self, name: &[u8], record: &mut dyn Record) {
        record.field(name, &self.text(), self.deadline());
    }
}

#[derive(Clone)]
pub(crate) struct LargeHash {
    fields: NameTable<Content>,
    /// None unless a field has a deadline.
    timing: Option<Box<Timing>>,
}

#[derive(Clone)]
struct Timing {
    /// How many fields have a deadline.
    count: usize,
    agenda: Agenda,
}

impl LargeHash {
    pub(super) fn with_capacity(fields: usize) -> Self {
        Self { fields: NameTable::new(Table::with_capacity(fields)), timing: None }
    }

    #[inline(always)]
    pub(super) fn table(&self) -> &Table<Content> {
        self.fields.table()
    }

    #[inline(always)]
    pub(super) fn earliest_deadline(&self) -> Option<i64> {
        self.timing.as_ref().map(|timing| timing.agenda.earliest())
    }

    /// Sets a field and its deadline, and returns whether the field is new.
    #[inline(always)]
    pub(super) fn insert(&mut self, field: Key, text: &[u8], deadline: Option<i64>) -> bool {
        if self.timing.is_some() || deadline.is_some() {
            return self.insert_timed(field, text, deadline);
        }
        let table = self.fields.table_for(field.hash);
        let place = table.find_cold(field);
        match place {
            Some(place) => table.value_mut(place).0.overwrite(text, 0),
            None => _ = table.insert(field, Content(Value::string(text))),
        }
        place.is_none()
    }

    #[inline(never)]
    fn insert_timed(&mut self, field: Key, text: &[u8], deadline: Option<i64>) -> bool {
        let (table, content) = (self.fields.table_for(field.hash), Content::new(text, deadline));
        let (place, mut old) = (table.find_cold(field), None);
        match place {
            Some(place) => old = std::mem::replace(table.value_mut(place), content).deadline(),
            // This makes up for the values of 10 to 15 bytes that deadlines push out of the table.
            None => _ = table.insert_frugally(field, content),
        }
        self.rebook(field, old, deadline);
        place.is_none()
    }

    pub(super) fn set_deadline(&mut self, field: Key, deadline: Option<i64>) {
        let table = self.fields.table_for(field.hash);
        let Some(content) = table.find(field).map(|place| table.value_mut(place)) else { return };
        let old = content.deadline();
        content.set_deadline(deadline);
        self.rebook(field, old, deadline);
    }

    fn rebook(&mut self, field: Key, old: Option<i64>, new: Option<i64>) {
        let table = self.fields.table();
        if let Some(new) = new {
            let timing = self
                .timing
                .get_or_insert_with(|| Box::new(Timing { count: 0, agenda: Agenda::new(table) }));
            timing.count += 1;
            timing.agenda.note(table, field.hash.slot_bits(), new);
        } else if let Some(timing) = &mut self.timing {
            timing.agenda.follow(table);
        }
        if old.is_some() {
            self.unbook();
        }
    }

    fn unbook(&mut self) {
        self.timing.take_if(|timing| {
            timing.count -= 1;
            timing.count == 0
        });
    }

    #[inline]
    pub(super) fn remove(&mut self, place: Place) {
        if self.fields.remove(place).value.0.0.deadline() != 0 {
            self.unbook();
        }
    }

    /// See [`super::remove_expired`].
    pub(super) fn remove_expired(
        &mut self,
        now: i64,
        budget: &mut usize,
        mut removed: impl FnMut(&[u8]),
    ) {
        // The names of one region's expired fields, end to end.
        let (mut names, mut lengths) = (Vec::new(), Vec::new());
        while *budget > 0
            && let Some(timing) = &mut self.timing
            && let Some(region) = timing.agenda.due_region(self.fields.table(), now)
        {
            *budget = budget.saturating_sub(REGION_COST);
            for entry in self.table().region(region) {
                if entry.value.deadline().is_some_and(|deadline| deadline < now) {
                    let name = entry.key.bytes();
                    names.extend_from_slice(name);
                    lengths.push(name.len());
                    *budget =
                        budget.saturating_sub(removal_cost(name.len() + entry.value.0.memory(0)));
                }
            }
            let mut start = 0;
            for len in lengths.drain(..) {
                let name = &names[start..start + len];
                self.remove(self.table().find(Key::new(name)).expect("it was just seen"));
                removed(name);
                start += len;
            }
            names.clear();
            if let Some(timing) = &mut self.timing {
                timing.agenda.review(self.fields.table(), region, |entry| entry.value.deadline());
            }
        }
    }
}

impl Large for LargeHash {
    fn len(&self) -> usize {
        self.table().len()
    }

    fn memory(&self, samples: usize) -> usize {
        let timing = self.timing.as_ref().map(|it| size_of::<Timing>() + it.agenda.memory());
        self.table().memory(samples, |content| content.0.memory(0)) + timing.unwrap_or(0)
    }
}

impl Stepwise for LargeHash {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        self.fields.begin_save(record);
    }

    fn is_being_saved(&self) -> bool {
        self.fields.is_being_saved()
    }

    fn save_step(&mut self) {
        self.fields.save_step();
    }
}
