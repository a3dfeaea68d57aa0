//! The two ends of a range by rank, by score or by member, and the ranks that lie between them.

use std::ops::{Bound, Range};

use pinion_protocol::Arg;

use crate::spec::{Error, Result};
use crate::types::sorted_set::SortedSet;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy)]
pub(super) enum Bounds<'a> {
    /// Both included. A negative one counts from the end.
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From `+`, or up to `-`.
    Nothing,
}

impl<'a> Bounds<'a> {
    #[inline(always)]
    pub(super) fn parse(by: By, min: Arg<'a>, max: Arg<'a>) -> Result<Self> {
        match by {
            By::Rank => {
                let ranks = min.to_i64().zip(max.to_i64());
                ranks.map(|(min, max)| Self::Ranks(min, max)).ok_or(Error::NOT_AN_INTEGER)
            }
            By::Score => Ok(Self::Scores(score_bound(min)?, score_bound(max)?)),
            By::Member => Ok(match (member_bound(min, b'-')?, member_bound(max, b'+')?) {
                (Some(min), Some(max)) => Self::Members(min, max),
                _ => Self::Nothing,
            }),
        }
    }

    #[inline(always)]
    pub(super) fn ranks(self, set: SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(first, last) => {
                let len = set.len() as i64;
                let from_start = |rank: i64| if rank < 0 { rank + len } else { rank };
                let start = from_start(first).clamp(0, len);
                start as usize..from_start(last).saturating_add(1).clamp(start, len) as usize
            }
            Self::Scores(min, max) => set.score_ranks(min, max),
            Self::Members(min, max) => set.member_ranks(min, max),
            Self::Nothing => 0..0,
        }
    }
}

/// Unlike a score, a bound may overflow or underflow, and is 0 if it is empty.
fn score_bound(arg: Arg) -> Result<Bound<f64>> {
    let lenient = |text: &[u8]| match text {
        [] => Some(0.0),
        _ => str::from_utf8(text).ok()?.parse().ok().filter(|limit: &f64| !limit.is_nan()),
    };
    let bound = match arg {
        Arg::Bytes([b'(', text @ ..]) => lenient(text).map(Bound::Excluded),
        Arg::Bytes(text) => lenient(text).map(Bound::Included),
        number => number.to_f64().map(Bound::Included),
    };
    bound.ok_or(Error::new("ERR min or max is not a float"))
}

/// `open` is the sign that leaves this end unbounded. The other sign gives `None`.
fn member_bound(arg: Arg<'_>, open: u8) -> Result<Option<Bound<&[u8]>>> {
    match arg.bytes() {
        [b'[', member @ ..] => Ok(Some(Bound::Included(member))),
        [b'(', member @ ..] => Ok(Some(Bound::Excluded(member))),
        [sign @ (b'-' | b'+')] => Ok((*sign == open).then_some(Bound::Unbounded)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}
