//! IDs as arguments.

use pinion_protocol::{Arg, number};

use crate::spec::{Error, Result};
use crate::types::stream::Id;

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const MAX_LEN: usize = 127;

/// The ID that `XADD` is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Any,
    InMillisecond(u64),
    Exactly(Id),
}

pub(super) fn wanted(arg: Arg) -> Result<Wanted> {
    match arg.bytes() {
        b"*" => Ok(Wanted::Any),
        text @ [millis @ .., b'-', b'*'] if text.len() <= MAX_LEN && !millis.contains(&b'-') => {
            unsigned(millis).map(Wanted::InMillisecond).ok_or(INVALID)
        }
        _ => exact(arg).map(Wanted::Exactly),
    }
}

/// `milliseconds[-sequence]`.
#[inline]
pub(super) fn exact(arg: Arg) -> Result<Id> {
    parse(&arg.to_text(), 0)
}

/// The same, or `-` or `+` for the ends.
pub(super) fn bound(arg: Arg, default_sequence: u64) -> Result<Id> {
    match &*arg.to_text() {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        text => parse(text, default_sequence),
    }
}

/// The first ID of an interval, which a `(` leaves out.
pub(super) fn start(arg: Arg) -> Result<Id> {
    let Some(text) = arg.bytes().strip_prefix(b"(") else { return bound(arg, 0) };
    parse(text, 0)?.next().ok_or(Error::new("ERR invalid start ID for the interval"))
}

pub(super) fn end(arg: Arg) -> Result<Id> {
    let Some(text) = arg.bytes().strip_prefix(b"(") else { return bound(arg, u64::MAX) };
    parse(text, u64::MAX)?.previous().ok_or(Error::new("ERR invalid end ID for the interval"))
}

/// Checks all the IDs before it yields any.
pub(super) fn all_exact<'a>(args: &'a [Arg]) -> Result<impl Iterator<Item = Id> + 'a> {
    let (first, rest) = args.split_first().ok_or(INVALID)?;
    let first = exact(*first)?;
    rest.iter().try_for_each(|&arg| exact(arg).map(drop))?;
    Ok([first].into_iter().chain(rest.iter().filter_map(|&arg| exact(arg).ok())))
}

fn parse(text: &[u8], default_sequence: u64) -> Result<Id> {
    if text.len() > MAX_LEN {
        return Err(INVALID);
    }
    let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
    let (millis, sequence) = match memchr::memchr(b'-', text) {
        Some(dash) => (unsigned(&text[..dash]), unsigned(&text[dash + 1..])),
        None => (unsigned(text), Some(default_sequence)),
    };
    millis.zip(sequence).map(|(millis, sequence)| Id { millis, sequence }).ok_or(INVALID)
}

/// Redis takes what C's `strtoull` does, except for a plainly written negative number.
fn unsigned(text: &[u8]) -> Option<u64> {
    if let Some(number) = number::parse_i64(text) {
        return number.try_into().ok();
    }
    let text =
        str::from_utf8(text).ok()?.trim_start_matches([' ', '\t', '\n', '\x0B', '\x0C', '\r']);
    match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().ok().map(u64::wrapping_neg),
        _ => text.parse().ok(),
    }
}
