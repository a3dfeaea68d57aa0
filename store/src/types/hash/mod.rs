//! Hashes. A small one is packed rows of a field and its value, in the order of their insertion.
//!
//! A field may have a deadline, in Unix milliseconds from 1. It lives through that millisecond, and
//! then stays here until it is removed.

mod large;
#[cfg(test)]
mod tests;
mod timed_rows;

use fastrand::Rng;
use large::Content;
pub(crate) use large::LargeHash;
use pinion_protocol::number::parse_i64;
use timed_rows::{DEADLINE, Head, TimedRows};

use super::Pool;
use super::packed::Packed;
use super::tuning::RowLimits;
use crate::base::hash::Key;
use crate::table::compact::View;
use crate::table::{Cursor, Entry, Table};
use crate::types::value::{Object, TIMED_HASH, Text, Value};

type Rows<'a> = Packed<'a, 2>;

/// A budget for expiry that takes about 50 µs. Removing a short field costs 1. Tests take tiny steps.
pub(crate) const EXPIRY_STEP: usize = if cfg!(test) { 32 } else { 384 };
/// What it costs to look through one region of a table for expired fields.
pub(crate) const REGION_COST: usize = 8;

fn removal_cost(bytes: usize) -> usize {
    1 + bytes / 4096
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Rows(Rows<'a>),
    TimedRows(TimedRows<'a>),
    Table(&'a Table<Content>),
}

/// What a field holds.
pub(crate) struct Field<'a> {
    pub(crate) text: Text<'a>,
    pub(crate) deadline: Option<i64>,
}

impl Field<'_> {
    pub(crate) fn has_expired(&self, now: i64) -> bool {
        self.deadline.is_some_and(|deadline| deadline < now)
    }
}

/// A hash to read, in whichever form.
#[derive(Clone, Copy)]
pub(crate) struct Hash<'a>(Form<'a>);

impl<'a> Hash<'a> {
    /// `value` is of the kind [`Kind::Hash`](crate::Kind::Hash).
    #[inline(always)]
    pub(crate) fn of(value: &'a Value) -> Self {
        Self(match value.0.view() {
            View::Bytes(TIMED_HASH, block) => Form::TimedRows(TimedRows::new(block)),
            View::Bytes(_, block) => Form::Rows(Rows::new(block)),
            View::Boxed(Object::Hash(large)) => Form::Table(large.table()),
            _ => unreachable!("the value is a hash"),
        })
    }

    /// A missing key is an empty hash.
    #[inline(always)]
    pub(crate) fn or_empty(value: Option<&'a Value>) -> Self {
        // `map_or` is not inlined here, which costs `HGET` 4%.
        match value {
            Some(value) => Self::of(value),
            None => Self(Form::Rows(Rows::new(&[]))),
        }
    }

    pub(crate) fn len(self) -> usize {
        match self.0 {
            Form::Rows(rows) => rows.len(),
            Form::TimedRows(rows) => rows.len(),
            Form::Table(table) => table.len(),
        }
    }

    #[inline]
    pub(crate) fn get(self, name: &[u8]) -> Option<Text<'a>> {
        let key = Key::new(name);
        Some(match self.0 {
            Form::Rows(rows) => rows.get(rows.find(name, key.hash)?, 1),
            Form::TimedRows(_) => self.field(name)?.text,
            Form::Table(table) => table.entry(table.find_cold(key)?).value.text(),
        })
    }

    /// [`Hash::get`] with the deadline.
    #[inline(never)]
    pub(crate) fn field(self, name: &[u8]) -> Option<Field<'a>> {
        let key = Key::new(name);
        Some(match self.0 {
            Form::Rows(rows) => {
                Field { text: rows.get(rows.find(name, key.hash)?, 1), deadline: None }
            }
            Form::TimedRows(rows) => {
                let row = rows.find(name, key.hash)?;
                Field { text: rows.get(row, 1), deadline: rows.integer(row, DEADLINE) }
            }
            Form::Table(table) => named_field(table.entry(table.find_cold(key)?)).1,
        })
    }

    /// Fields with their values.
    pub(crate) fn iter(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        self.fields().map(|(name, field)| (name, field.text))
    }

    /// [`Hash::iter`] with the deadlines.
    pub(crate) fn fields(self) -> impl Iterator<Item = (Text<'a>, Field<'a>)> {
        let (mut plain, mut timed, mut large) = (None, None, None);
        match self.0 {
            Form::Rows(rows) => plain = Some(rows.iter()),
            Form::TimedRows(rows) => timed = Some(rows.iter()),
            Form::Table(table) => large = Some(table.iter()),
        }
        std::iter::from_fn(move || match (&mut plain, &mut timed) {
            (Some(rows), _) => {
                rows.next().map(|[name, text]| (name, Field { text, deadline: None }))
            }
            (_, Some(rows)) => {
                let [name, text, deadline] = rows.next()?;
                Some((name, Field { text, deadline: parse_i64(&deadline) }))
            }
            _ => large.as_mut()?.next().map(named_field),
        })
    }

    /// One step of a scan. A small hash is visited whole.
    pub(crate) fn walk(
        self,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut((Text, Field)),
    ) -> Cursor {
        if let Form::Table(table) = self.0 {
            return table.walk(cursor, count, |entry| visit(named_field(entry)));
        }
        self.fields().for_each(visit);
        Cursor(0)
    }
}

#[inline]
fn named_field(Entry { key, value }: &Entry<Content>) -> (Text<'_>, Field<'_>) {
    (Text::Borrowed(key.bytes()), Field { text: value.text(), deadline: value.deadline() })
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
            Form::TimedRows(rows) => {
                let row = rows.row(random.usize(..rows.len()));
                (rows.get(row, 0), rows.get(row, 1))
            }
            Form::Table(table) => {
                let entry = table.entry(table.random(random).expect("the hash is not empty"));
                (Text::Borrowed(entry.key.bytes()), entry.value.text())
            }
        }
    }
}

/// If the value is a hash in which some field has a deadline: a time before which none expires.
#[inline(always)]
pub(crate) fn earliest_deadline(value: &Value) -> Option<i64> {
    match value.0.view() {
        View::Bytes(TIMED_HASH, block) => Some(Head::of(block).earliest),
        View::Boxed(Object::Hash(large)) => large.earliest_deadline(),
        _ => None,
    }
}

/// Whether the value is a hash that may hold expired fields.
#[inline(always)]
pub(crate) fn is_due(value: &Value, now: i64) -> bool {
    earliest_deadline(value).is_some_and(|earliest| earliest < now)
}

/// Sets a field, which loses any deadline, and returns whether it is new.
#[inline]
pub(crate) fn insert(value: &mut Value, field: &[u8], text: &[u8], limits: RowLimits) -> bool {
    let key = Key::new(field);
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        return large.insert(key, text, None);
    }
    if value.is_timed_rows() {
        return insert_timed(value, field, text, None, limits);
    }
    let written = match Rows::new(value.0.bytes_mut()).find(field, key.hash) {
        Some(row) => Rows::replace(value, row, 1, text, limits).map(|()| false),
        None => Rows::push(value, [field, text], key.hash, limits).map(|()| true),
    };
    written.unwrap_or_else(|_| enlarge(value).insert(key, text, None))
}

/// Sets a field and its deadline, and returns whether the field is new.
#[inline]
pub(crate) fn insert_until(
    value: &mut Value,
    field: &[u8],
    text: &[u8],
    deadline: Option<i64>,
    limits: RowLimits,
) -> bool {
    match deadline {
        None => insert(value, field, text, limits),
        Some(_) => insert_timed(value, field, text, deadline, limits),
    }
}

/// Sets a field, which keeps any deadline.
#[inline]
pub(crate) fn update(value: &mut Value, field: &[u8], text: &[u8], limits: RowLimits) {
    let deadline = earliest_deadline(value).and_then(|_| Hash::of(value).field(field)?.deadline);
    insert_until(value, field, text, deadline, limits);
}

#[inline(never)]
fn insert_timed(
    value: &mut Value,
    field: &[u8],
    text: &[u8],
    deadline: Option<i64>,
    limits: RowLimits,
) -> bool {
    let key = Key::new(field);
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        return large.insert(key, text, deadline);
    }
    let len = Hash::of(value).len();
    match timed_rows::write(value, key, Some((text, limits)), deadline) {
        Ok(()) => Hash::of(value).len() > len,
        Err(_) => enlarge(value).insert(key, text, deadline),
    }
}

/// Sets or clears the deadline of a field that the hash has.
pub(crate) fn set_deadline(value: &mut Value, field: &[u8], deadline: Option<i64>) {
    let key = Key::new(field);
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        large.set_deadline(key, deadline);
    } else if timed_rows::write(value, key, None, deadline).is_err() {
        enlarge(value).set_deadline(key, deadline);
    }
}

#[cold]
fn enlarge(value: &mut Value) -> &mut LargeHash {
    let hash = Hash::of(value);
    let mut large = LargeHash::with_capacity(hash.len() + 1);
    for (name, Field { text, deadline }) in hash.fields() {
        large.insert(Key::new(&name), &text, deadline);
    }
    value.become_object(Object::Hash(large));
    let Some(Object::Hash(large)) = value.0.boxed_mut() else { unreachable!("it was just stored") };
    large
}

/// Returns whether the field was there.
pub(crate) fn remove(value: &mut Value, field: &[u8]) -> bool {
    let key = Key::new(field);
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        return large.table().find_cold(key).map(|place| large.remove(place)).is_some();
    }
    if value.is_timed_rows() {
        let row = TimedRows::new(value.0.bytes_mut()).find(field, key.hash);
        return row.map(|row| timed_rows::remove(value, row)).is_some();
    }
    let row = Rows::new(value.0.bytes_mut()).find(field, key.hash);
    row.map(|row| Rows::remove(value, row)).is_some()
}

/// Removes expired fields, and shows `removed` their names. A small hash loses them all, and a large
/// one until `budget` is used up. See [`EXPIRY_STEP`].
pub(crate) fn remove_expired(
    value: &mut Value,
    now: i64,
    budget: &mut usize,
    removed: impl FnMut(&[u8]),
) {
    if let Some(Object::Hash(large)) = value.0.boxed_mut() {
        large.remove_expired(now, budget, removed);
    } else if is_due(value, now) {
        timed_rows::remove_expired(value, now, budget, removed);
    }
}
