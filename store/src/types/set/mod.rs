//! Sets. A small one is a sorted array if it holds only integers, and otherwise packed rows.

mod integers;
#[cfg(test)]
mod tests;

use fastrand::Rng;
use integers::Integers;
use pinion_protocol::number::parse_i64;

use super::name_table::{Detail, NameTable};
use super::packed::{Full, Packed};
use super::saving::Record;
use super::tuning::{RowLimits, SetLimits};
use super::{Large, Pool};
use crate::base::hash::{Key, KeyHash};
use crate::table::compact::View;
use crate::table::{Cursor, Table};
use crate::types::value::{Kind, Object, Text, Value};

type Rows<'a> = Packed<'a, 1>;

impl Detail for () {
    fn prefetch(&self) -> usize {
        0
    }

    fn save(&self, name: &[u8], record: &mut dyn Record) {
        record.member(name);
    }
}

pub(crate) type LargeSet = NameTable<()>;

impl Large for LargeSet {
    fn len(&self) -> usize {
        self.table().len()
    }

    fn memory(&self, samples: usize) -> usize {
        self.table().memory(samples, |()| 0)
    }
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Integers(Integers<'a>),
    Rows(Rows<'a>),
    Table(&'a Table<()>),
}

/// A set to read, in whichever form.
#[derive(Clone, Copy)]
pub(crate) struct Set<'a>(Form<'a>);

impl<'a> Set<'a> {
    /// `value` is of the kind [`Kind::Set`].
    #[inline(always)]
    pub(crate) fn of(value: &'a Value) -> Self {
        match value.0.view() {
            View::Bytes(_, block) => Self::packed(block),
            View::Boxed(Object::Set(large)) => Self(Form::Table(large.table())),
            _ => unreachable!("the value is a set"),
        }
    }

    /// A missing key is an empty set.
    #[inline(always)]
    pub(crate) fn or_empty(value: Option<&'a Value>) -> Self {
        value.map_or(Self::packed(&[]), Self::of)
    }

    #[inline(always)]
    fn packed(block: &'a [u8]) -> Self {
        Self(Integers::new(block).map_or_else(|| Form::Rows(Rows::new(block)), Form::Integers))
    }

    pub(crate) fn is_packed_integers(self) -> bool {
        matches!(self.0, Form::Integers(_))
    }

    pub(crate) fn len(self) -> usize {
        match self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Rows(rows) => rows.len(),
            Form::Table(table) => table.len(),
        }
    }

    #[inline]
    pub(crate) fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            Form::Integers(integers) => {
                parse_i64(member).is_some_and(|number| integers.search(number).is_ok())
            }
            Form::Rows(rows) => rows.find(member, KeyHash::of(member)).is_some(),
            Form::Table(table) => table.find_cold(Key::new(member)).is_some(),
        }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Text<'a>> {
        let (mut numbers, mut packed, mut large) = (None, None, None);
        match self.0 {
            Form::Integers(integers) => numbers = Some(integers.iter().map(Text::digits)),
            Form::Rows(rows) => packed = Some(rows.iter().map(|[member]| member)),
            Form::Table(table) => {
                large = Some(table.iter().map(|entry| Text::Borrowed(entry.key.bytes())));
            }
        }
        std::iter::from_fn(move || match (&mut numbers, &mut packed) {
            (Some(numbers), _) => numbers.next(),
            (_, Some(packed)) => packed.next(),
            _ => large.as_mut()?.next(),
        })
    }

    /// One step of a scan. A small set is visited whole.
    pub(crate) fn walk(self, cursor: Cursor, count: usize, mut visit: impl FnMut(&[u8])) -> Cursor {
        if let Form::Table(table) = self.0 {
            return table.walk(cursor, count, |entry| visit(entry.key.bytes()));
        }
        self.iter().for_each(|member| visit(&member));
        Cursor(0)
    }
}

impl<'a> Pool<'a> for Set<'a> {
    type Detail = ();

    fn size(&self) -> usize {
        self.len()
    }

    fn elements(&self) -> impl Iterator<Item = (Text<'a>, ())> {
        self.iter().map(|member| (member, ()))
    }

    fn draw(&self, random: &mut Rng) -> (Text<'a>, ()) {
        let member = match self.0 {
            Form::Integers(integers) => Text::digits(integers.get(random.usize(..integers.len()))),
            Form::Rows(rows) => rows.get(rows.row(random.usize(..rows.len())), 0),
            Form::Table(table) => {
                let place = table.random(random).expect("the set is not empty");
                Text::Borrowed(table.entry(place).key.bytes())
            }
        };
        (member, ())
    }
}

#[inline(always)]
fn large_mut(value: &mut Value) -> Option<&mut LargeSet> {
    match value.0.boxed_mut()? {
        Object::Set(large) => Some(large),
        _ => None,
    }
}

/// A new set of these members, which may repeat.
pub(crate) fn collect<'a>(members: impl Iterator<Item = Text<'a>>, limits: SetLimits) -> Value {
    let mut value = Value::empty(Kind::Set);
    for member in members {
        insert(&mut value, &member, limits);
    }
    value
}

/// Returns whether the member is new.
#[inline]
pub(crate) fn insert(value: &mut Value, member: &[u8], limits: SetLimits) -> bool {
    let pushed = match Set::of(value).0 {
        Form::Integers(integers) => match parse_i64(member) {
            Some(number) if limits.integers > 0 || integers.len() > 0 => {
                match integers.search(number) {
                    Ok(_) => return false,
                    Err(index) => Integers::insert(value, index, number, limits.integers),
                }
            }
            _ => spell_out(value, limits.rows)
                .and_then(|()| Rows::push(value, [member], KeyHash::of(member), limits.rows)),
        },
        Form::Rows(rows) => {
            let hash = KeyHash::of(member);
            if rows.find(member, hash).is_some() {
                return false;
            }
            Rows::push(value, [member], hash, limits.rows)
        }
        Form::Table(table) => {
            let key = Key::new(member);
            let new = table.find_cold(key).is_none();
            if new && let Some(large) = large_mut(value) {
                large.table_for(key.hash).insert(key, ());
            }
            return new;
        }
    };
    if pushed.is_err() {
        enlarge(value, member);
    }
    true
}

/// Turns integers into rows.
fn spell_out(value: &mut Value, limits: RowLimits) -> Result<(), Full> {
    if value.is_empty_collection() {
        return Ok(());
    }
    let mut rows = Value::empty(Kind::Set);
    for member in Set::of(value).iter() {
        Rows::push(&mut rows, [&member], KeyHash::of(&member), limits)?;
    }
    rows.0.set_deadline(value.0.deadline());
    *value = rows;
    Ok(())
}

#[cold]
fn enlarge(value: &mut Value, newcomer: &[u8]) {
    let set = Set::of(value);
    let mut table = Table::with_capacity(set.len() + 1);
    for member in set.iter().chain([Text::Borrowed(newcomer)]) {
        table.insert(Key::new(&member), ());
    }
    value.become_object(Object::Set(LargeSet::new(table)));
}

/// Returns whether the member was there.
pub(crate) fn remove(value: &mut Value, member: &[u8]) -> bool {
    match Set::of(value).0 {
        Form::Integers(integers) => parse_i64(member)
            .and_then(|number| integers.search(number).ok())
            .map(|index| Integers::remove(value, index))
            .is_some(),
        Form::Rows(rows) => {
            rows.find(member, KeyHash::of(member)).map(|row| Rows::remove(value, row)).is_some()
        }
        Form::Table(table) => table
            .find_cold(Key::new(member))
            .and_then(|place| Some(large_mut(value)?.remove(place)))
            .is_some(),
    }
}

/// Shows a random member of a set that is not empty to `take`, and removes it.
pub(crate) fn pop(value: &mut Value, random: &mut Rng, take: impl FnOnce(&[u8])) {
    match Set::of(value).0 {
        Form::Integers(integers) => {
            let index = random.usize(..integers.len());
            take(&Text::digits(integers.get(index)));
            Integers::remove(value, index);
        }
        Form::Rows(rows) => {
            let row = rows.row(random.usize(..rows.len()));
            take(&rows.get(row, 0));
            Rows::remove(value, row);
        }
        Form::Table(table) => {
            if let (Some(place), Some(large)) = (table.random(random), large_mut(value)) {
                take(large.remove(place).key.bytes());
            }
        }
    }
}
