//! The commands on sorted sets, and what their files share.

pub(super) mod algebra;
mod bounds;
pub(super) mod members;
pub(super) mod pops;
pub(super) mod ranges;
pub(super) mod sampling;

use std::ops::Range;

use pinion_protocol::{Arg, Protocol, Reply};

use crate::base::hash::Key;
use crate::base::long_double::LongDouble;
use crate::keyspace::Keyspace;
use crate::spec::{Action, Command, DataCommand, Flags, Group, Result};
use crate::types::sorted_set::SortedSet;
use crate::types::value::Kind;

const fn sorted_set(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::SortedSet, name, arity, flags, action)
}

/// A missing key reads as the empty set.
#[inline(always)]
pub(super) fn read<'a>(keys: &'a mut Keyspace, key: Key<'a>) -> Result<SortedSet<'a>> {
    Ok(keys.read_kind(key, Kind::SortedSet)?.map(SortedSet::of).unwrap_or_default())
}

/// A score or a weight. Unlike Valkey, Redis takes them in hexadecimal too, and logs them as sent.
#[inline(always)]
fn parse_float(arg: Arg, is_replay: bool) -> Option<f64> {
    #[cold]
    fn parse_unusual(arg: Arg) -> Option<f64> {
        LongDouble::from_arg(arg)?.to_f64()
    }
    match arg.to_f64() {
        None if is_replay => parse_unusual(arg),
        number => number,
    }
}

/// How an array lists members.
#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Members,
    /// Members and scores in turn.
    Flat,
    /// An array of a member and its score for each.
    Pairs,
}

impl Listing {
    #[inline]
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match reply.protocol() {
            _ if !with_scores => Self::Members,
            Protocol::Resp2 => Self::Flat,
            _ => Self::Pairs,
        }
    }

    fn write_ranks(self, set: SortedSet, ranks: Range<usize>, reverse: bool, reply: &mut Reply) {
        match reverse {
            true => self.write(ranks.len(), set.range(ranks).rev(), reply),
            false => self.write(ranks.len(), set.range(ranks), reply),
        }
    }

    /// Writes the array, of the `count` members that `pairs` yields.
    #[inline]
    fn write<'a>(
        self,
        count: usize,
        pairs: impl Iterator<Item = (&'a [u8], f64)>,
        reply: &mut Reply,
    ) {
        reply.array(if self == Self::Flat { count * 2 } else { count });
        for (member, score) in pairs {
            if self == Self::Pairs {
                reply.array(2);
            }
            reply.bulk(member);
            if self != Self::Members {
                reply.double(score);
            }
            if reply.overflowed() {
                return;
            }
        }
    }
}
