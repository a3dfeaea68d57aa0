//! A small hash in which some field has a deadline: packed rows of a field, its value and its
//! deadline, which is empty if it has none. Once no field has one, the hash is plain rows again.

use super::{Rows, removal_cost};
use crate::base::hash::Key;
use crate::table::compact::{MAX_DEADLINE, View};
use crate::types::packed::{Full, Packed, Row};
use crate::types::tuning::RowLimits;
use crate::types::value::{Kind, TIMED_HASH, Text, Value};

pub(super) type TimedRows<'a> = Packed<'a, 3, { size_of::<u64>() }>;

const TEXT: usize = 1;
pub(super) const DEADLINE: usize = 2;

/// What the block starts with, in 48 and 16 bits.
pub(super) struct Head {
    /// No field expires before this.
    pub(super) earliest: i64,
    /// How many fields have a deadline.
    count: u16,
}

impl Head {
    const EMPTY: Self = Self { earliest: MAX_DEADLINE as i64, count: 0 };

    #[inline]
    pub(super) fn of(block: &[u8]) -> Self {
        let word = u64::from_le_bytes(*block.first_chunk().expect("the block has a head"));
        Self { earliest: (word & MAX_DEADLINE) as i64, count: (word >> 48) as u16 }
    }

    fn add(&mut self, deadline: i64) {
        (self.earliest, self.count) = (self.earliest.min(deadline), self.count + 1);
    }

    /// Ends an edit.
    fn store(self, value: &mut Value) {
        if self.count == 0 {
            return TimedRows::reshape::<2, 0>(value, Kind::Hash as u8);
        }
        let word = self.earliest as u64 | u64::from(self.count) << 48;
        value.0.bytes_mut()[..size_of::<u64>()].copy_from_slice(&word.to_le_bytes());
    }
}

fn rows(value: &mut Value) -> TimedRows<'_> {
    TimedRows::new(value.0.bytes_mut())
}

/// Sets the deadline of a field in a small hash of either form, and its text if that is given. A new
/// field needs one. After an error, the hash is fit only for being read into the large form.
pub(super) fn write(
    value: &mut Value,
    field: Key,
    text: Option<(&[u8], RowLimits)>,
    deadline: Option<i64>,
) -> Result<(), Full> {
    let mut head = Head::EMPTY;
    match value.0.view() {
        View::Bytes(TIMED_HASH, block) => head = Head::of(block),
        _ => Rows::reshape::<3, { size_of::<u64>() }>(value, TIMED_HASH),
    }
    let digits = deadline.map_or(Text::Borrowed(b""), Text::digits);
    if let Some(row) = rows(value).find(field.bytes, field.hash) {
        head.count -= u16::from(rows(value).integer(row, DEADLINE).is_some());
        TimedRows::replace(value, row, DEADLINE, &digits, RowLimits::WIDEST)?;
        text.map_or(Ok(()), |(text, limits)| TimedRows::replace(value, row, TEXT, text, limits))?;
    } else {
        let (text, limits) = text.expect("a new field has a text");
        TimedRows::push(value, [field.bytes, text, &digits], field.hash, limits)?;
    }
    deadline.into_iter().for_each(|deadline| head.add(deadline));
    head.store(value);
    Ok(())
}

pub(super) fn remove(value: &mut Value, row: Row) {
    let mut head = Head::of(value.0.bytes_mut());
    head.count -= u16::from(rows(value).integer(row, DEADLINE).is_some());
    TimedRows::remove(value, row);
    head.store(value);
}

/// See [`super::remove_expired`].
pub(super) fn remove_expired(
    value: &mut Value,
    now: i64,
    budget: &mut usize,
    removed: impl FnMut(&[u8]),
) {
    let (mut head, len) = (Head::EMPTY, rows(value).len());
    let is_expired = |deadline| {
        if deadline >= now {
            head.add(deadline);
        }
        deadline < now
    };
    *budget = budget.saturating_sub(len / 4 + removal_cost(value.0.heap_size()));
    TimedRows::remove_by_integer(value, is_expired, removed);
    head.store(value);
}
