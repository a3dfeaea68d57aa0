//! One argument of a command, whichever protocol carried it.

use std::borrow::Cow;

use crate::number::{DoubleBuffer, exact_integer, parse_f64, parse_i64};

/// A slice of the receive buffer or, from RESPB, a binary number.
///
/// The conversions treat a binary number as they would treat its text form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arg<'a> {
    /// A string, a keyword or a number written as text.
    Bytes(&'a [u8]),
    /// A binary integer.
    Int(i64),
    /// A binary double. It may be NaN, which [`Arg::to_f64`] refuses.
    Float(f64),
    /// A blocking timeout in milliseconds. Its text form is in seconds.
    Millis(i64),
}

impl<'a> Arg<'a> {
    /// The bytes as they were sent; empty for a binary number.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Arg::Bytes(bytes) => bytes,
            _ => &[],
        }
    }

    /// Whether this is `keyword`, in any ASCII letter case.
    #[inline]
    pub fn is(self, keyword: &str) -> bool {
        matches!(self, Arg::Bytes(bytes) if bytes.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The value as an integer, by the rules of [`parse_i64`].
    #[inline]
    pub fn to_i64(self) -> Option<i64> {
        match self {
            Arg::Bytes(bytes) => parse_i64(bytes),
            Arg::Int(value) => Some(value),
            Arg::Float(value) => exact_integer(value),
            Arg::Millis(millis) => (millis % 1000 == 0).then_some(millis / 1000),
        }
    }

    /// The value as a double, by the rules of [`parse_f64`]. Never NaN.
    #[inline]
    pub fn to_f64(self) -> Option<f64> {
        match self {
            Arg::Bytes(bytes) => parse_f64(bytes),
            Arg::Int(value) => Some(value as f64),
            Arg::Float(value) => (!value.is_nan()).then_some(value),
            Arg::Millis(millis) => Some(millis as f64 / 1000.0),
        }
    }

    /// What the RESP form of the command would hold. Allocates only for a binary number.
    #[inline]
    pub fn to_text(self) -> Cow<'a, [u8]> {
        match self {
            Arg::Bytes(bytes) => Cow::Borrowed(bytes),
            Arg::Int(value) => Cow::Owned(itoa::Buffer::new().format(value).into()),
            Arg::Float(value) => Cow::Owned(DoubleBuffer::new().format(value).into()),
            Arg::Millis(millis) => Cow::Owned(seconds_text(millis)),
        }
    }
}

#[cold]
fn seconds_text(millis: i64) -> Vec<u8> {
    let sign = if millis < 0 { "-" } else { "" };
    let magnitude = millis.unsigned_abs();
    let text = format!("{sign}{}.{:03}", magnitude / 1000, magnitude % 1000);
    text.trim_end_matches('0').trim_end_matches('.').into()
}
