//! Hashes. A small one is packed rows of a field and its value, in the order of their insertion.

#[cfg(test)]
mod tests;

use fastrand::Rng;

use super::name_table::{Detail, NameTable};
use super::packed::Packed;
use super::saving::Record;
use super::tuning::RowLimits;
use super::{Large, Pool};
use crate::base::hash::{Key, KeyHash};
use crate::table::compact::View;
use crate::table::{Cursor, Entry, Table};
use crate::types::value::{Object, Text, Value};

type Rows<'a> = Packed<'a, 2>;

/// A field's value in the large form.
pub(crate) struct Content(Value);

impl Content {
    #[inline(always)]
    fn text(&self) -> Text<'_> {
        self.0.text().expect("a field holds a string")
    }
}

impl Clone for Content {
    fn clone(&self) -> Self {
        Self(self.0.duplicate())
    }
}

impl Detail for Content {
    #[inline]
    fn prefetch(&self) -> usize {
        self.0.0.prefetch();
        self.0.memory(0)
    }

    fn save(&self, name: &[u8], record: &mut dyn Record) {
        record.field(name, &self.text());
    }
}

pub(crate) type LargeHash = NameTable<Content>;

impl Large for LargeHash {
    fn len(&self) -> usize {
        self.table().len()
    }

    fn memory(&self, samples: usize) -> usize {
        self.table().memory(samples, |content| content.0.memory(0))
    }
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Rows(Rows<'a>),
    Table(&'a Table<Content>),
}

/// A hash to read, in whichever form.
#[derive(Clone, Copy)]
pub(crate) struct Hash<'a>(Form<'a>);

impl<'a> Hash<'a> {
    /// `value` is of the kind [`Kind::Hash`](crate::Kind::Hash).
    #[inline(always)]
    pub(crate) fn of(value: &'a Value) -> Self {
        Self(match value.0.view() {
            View::Bytes(_, block) => Form::Rows(Rows::new(block)),
            View::Boxed(Object::Hash(large)) => Form::Table(large.table()),
            _ => unreachable!("the value is a hash"),
        })
    }

    /// A missing key is an empty hash.
    #[inline(always)]
    pub(crate) fn or_empty(value: Option<&'a Value>) -> Self {
        value.map_or(Self(Form::Rows(Rows::new(&[]))), Self::of)
    }

    pub(crate) fn len(self) -> usize {
        match self.0 {
            Form::Rows(rows) => rows.len(),
            Form::Table(table) => table.len(),
        }
    }

    #[inline]
    pub(crate) fn get(self, field: &[u8]) -> Option<Text<'a>> {
        let key = Key::new(field);
        Some(match self.0 {
            Form::Rows(rows) => rows.get(rows.find(field, key.hash)?, 1),
            Form::Table(table) => table.entry(table.find_cold(key)?).value.text(),
        })
    }

    /// Fields with their values.
    pub(crate) fn iter(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        let (mut packed, mut large) = match self.0 {
            Form::Rows(rows) => (Some(rows.iter()), None),
            Form::Table(table) => (None, Some(table.iter())),
        };
        std::iter::from_fn(move || match &mut packed {
            Some(rows) => rows.next().map(Into::into),
            None => large.as_mut()?.next().map(pair),
        })
    }

    /// One step of a scan. A small hash is visited whole.
    pub(crate) fn walk(
        self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut((Text, Text)),
    ) -> Cursor {
        if let Form::Table(table) = self.0 {
            return table.walk(cursor, count, |entry| visit(pair(entry)));
        }
        self.iter().for_each(visit);
        Cursor(0)
    }
}

fn pair(entry: &Entry<Content>) -> (Text<'_>, Text<'_>) {
    (Text::Borrowed(entry.key.bytes()), entry.value.text())
}

impl<'a> Pool<'a> for Hash<'a> {
    type Detail = Text<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn elements(&self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        self.iter()
    }

    fn draw(&self, random: &mut Rng) -> (Text<'a>, Text<'a>) {
        match self.0 {
            Form::Rows(rows) => {
                let row = rows.row(random.usize(..rows.len()));
                (rows.get(row, 0), rows.get(row, 1))
            }
            Form::Table(table) => {
                pair(table.entry(table.random(random).expect("the hash is not empty")))
            }
        }
    }
}

/// Sets a field, and returns whether it is new.
#[inline]
pub(crate) fn insert(value: &mut Value, field: &[u8], text: &[u8], limits: RowLimits) -> bool {
    let key = Key::new(field);
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        let table = large.table_for(key.hash);
        let place = table.find_cold(key);
        match place {
            Some(place) => table.value_mut(place).0.overwrite(text, 0),
            None => _ = table.insert(key, Content(Value::string(text))),
        }
        return place.is_none();
    }
    let written = match Rows::new(value.0.bytes_mut()).find(field, key.hash) {
        Some(row) => Rows::replace(value, row, text, limits).map(|()| false),
        None => Rows::push(value, [field, text], key.hash, limits).map(|()| true),
    };
    written.unwrap_or_else(|_| enlarge_and_insert(value, field, text, limits))
}

#[cold]
fn enlarge_and_insert(value: &mut Value, field: &[u8], text: &[u8], limits: RowLimits) -> bool {
    let hash = Hash::of(value);
    let mut table = Table::with_capacity(hash.len() + 1);
    for (field, text) in hash.iter() {
        table.insert(Key::new(&field), Content(Value::string(&text)));
    }
    value.become_object(Object::Hash(LargeHash::new(table)));
    insert(value, field, text, limits)
}

/// Returns whether the field was there.
pub(crate) fn remove(value: &mut Value, field: &[u8]) -> bool {
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        return large.table().find_cold(Key::new(field)).map(|place| large.remove(place)).is_some();
    }
    let row = Rows::new(value.0.bytes_mut()).find(field, KeyHash::of(field));
    row.map(|row| Rows::remove(value, row)).is_some()
}
