//! The format's versions. Redis and Valkey share those up to 11, and neither reads the other's later
//! ones, in which the same numbers can stand for different types.

use std::ops::RangeInclusive;

use super::error::{Fault, Result};

/// From Redis 2.6 to 8.8.
const REDIS: RangeInclusive<u16> = 6..=14;
/// From Valkey 9.0 to 9.2.
const VALKEY: RangeInclusive<u16> = 80..=81;

/// Whose form is written where Redis and Valkey have none in common: for a hash in which some field
/// has a deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Redis,
    Valkey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub(super) u16);

impl Version {
    /// The oldest that Pinion writes.
    pub const PLAIN: Self = Self(9);
    /// The first with functions, and with all the counters of a stream.
    pub const STREAMS: Self = Self(10);
    /// The first with modules' metadata on keys, and with a stream's idempotent producers.
    pub(super) const REDIS_8_6: Self = Self(13);
    /// The first with arrays, and with pending entries that no consumer owns.
    pub(super) const REDIS_8_8: Self = Self(14);
    /// The first with path hashes.
    pub(super) const VALKEY_9_2: Self = Self(81);

    /// The oldest that holds all that Pinion has, the deadlines of fields included.
    pub const fn with_timed_hashes(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Redis => Self(12),
            Dialect::Valkey => Self(80),
        }
    }

    #[inline]
    pub(super) fn is_valkey(self) -> bool {
        VALKEY.contains(&self.0)
    }

    /// Whether it is `first`, or a later one of the same server.
    pub(super) fn is_from(self, first: Self) -> bool {
        self >= first && self.is_valkey() == first.is_valkey()
    }

    pub(super) fn header(self) -> String {
        if self.is_valkey() {
            format!("VALKEY{:03}", self.0)
        } else {
            format!("REDIS{:04}", self.0)
        }
    }

    pub(super) fn of_header(header: &[u8; 9]) -> Result<Self> {
        let (digits, known) = match header.strip_prefix(b"VALKEY") {
            Some(digits) => (Some(digits), VALKEY),
            None => (header.strip_prefix(b"REDIS"), REDIS),
        };
        match digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
            Some(number) if known.contains(&number) => Ok(Self(number)),
            Some(number) => Err(Fault::Version(number)),
            None => Err(Fault::Invalid("this is not an RDB file")),
        }
    }

    pub(super) fn of_payload(number: u16) -> Option<Self> {
        (number <= *REDIS.end() || VALKEY.contains(&number)).then_some(Self(number))
    }
}
