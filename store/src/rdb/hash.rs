//! The records of a hash that are a count and then its fields, with or without their deadlines.

use super::error::{Fault, Result};
use super::format::types;
use super::source::Source;
use super::version::Dialect;
use super::write::Encoder;
use crate::types::hash;
use crate::types::value::Value;

/// Redis refuses a record with a later deadline. It lies in the year 10889.
const LATEST_IN_REDIS: i64 = (1 << 48) - 1;
const NONE_IN_VALKEY: i64 = -1;
const BAD_DEADLINE: Fault = Fault::Invalid("a field's deadline is out of range");

#[derive(Clone, Copy)]
pub(super) enum HashLayout {
    Plain,
    /// A field starts with a length: 0 for no deadline, or else one more than the deadline's distance
    /// from `floor`. That time comes before the count.
    Redis {
        floor: i64,
    },
    /// A field ends in its deadline.
    Valkey,
}

impl HashLayout {
    /// That of Redis 7.4's release candidates, whose lengths are the deadlines themselves.
    pub(super) const EARLY_REDIS: Self = Self::Redis { floor: 1 };

    /// The one to write. It is plain for any value but a hash with deadlines.
    #[inline]
    pub(super) fn of(value: &Value, dialect: Dialect) -> Self {
        match (hash::earliest_deadline(value), dialect) {
            (None, _) => Self::Plain,
            (Some(earliest), Dialect::Redis) => {
                Self::Redis { floor: earliest.min(LATEST_IN_REDIS) }
            }
            (Some(_), Dialect::Valkey) => Self::Valkey,
        }
    }

    pub(super) fn type_byte(self) -> u8 {
        match self {
            Self::Plain => types::HASH,
            Self::Redis { .. } => types::REDIS_TIMED_HASH,
            Self::Valkey => types::VALKEY_TIMED_HASH,
        }
    }

    /// Writes what comes before the fields.
    pub(super) fn begin(self, count: usize, encoder: &mut Encoder) {
        if let Self::Redis { floor } = self {
            encoder.out.extend_from_slice(&floor.to_le_bytes());
        }
        encoder.length(count as u64);
    }

    #[inline]
    pub(super) fn write_field(
        self,
        name: &[u8],
        text: &[u8],
        deadline: Option<i64>,
        encoder: &mut Encoder,
    ) {
        if let Self::Redis { floor } = self {
            encoder.length(deadline.map_or(0, |at| at.min(LATEST_IN_REDIS) - floor + 1) as u64);
        }
        encoder.plain_string(name);
        encoder.string(text);
        if let Self::Valkey = self {
            encoder.out.extend_from_slice(&deadline.unwrap_or(NONE_IN_VALKEY).to_le_bytes());
        }
    }

    /// Reads the deadline that a field starts with, if it does.
    #[inline]
    pub(super) fn read_leading(self, source: &mut impl Source) -> Result<Option<i64>> {
        let Self::Redis { floor } = self else { return Ok(None) };
        let Some(distance) = source.length()?.checked_sub(1) else { return Ok(None) };
        valid(floor.checked_add_unsigned(distance).ok_or(BAD_DEADLINE)?)
    }

    /// Reads the deadline that a field ends in, if it does.
    #[inline]
    pub(super) fn read_trailing(self, source: &mut impl Source) -> Result<Option<i64>> {
        let Self::Valkey = self else { return Ok(None) };
        match source.signed(8)? {
            NONE_IN_VALKEY => Ok(None),
            deadline => valid(deadline),
        }
    }
}

/// The deadline that follows a field's value in Redis's listpack, where 0 is none.
pub(super) fn packed_deadline(text: &[u8]) -> Result<Option<i64>> {
    match pinion_protocol::number::parse_i64(text).ok_or(BAD_DEADLINE)? {
        0 => Ok(None),
        deadline => valid(deadline),
    }
}

fn valid(deadline: i64) -> Result<Option<i64>> {
    // A hash holds no earlier time.
    if deadline < 0 { Err(BAD_DEADLINE) } else { Ok(Some(deadline.max(1))) }
}
