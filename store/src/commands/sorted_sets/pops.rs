//! Taking the lowest or highest members, with and without waiting.

use pinion_protocol::{Arg, Reply};

use super::{Listing, sorted_set};
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::{Blocking, Whole};
use crate::spec::{Access, Args, Attempt, DataCommand, Error, Flags, KeySpec, Patience, Result};
use crate::types::sorted_set::{SortedSet, SortedSetMut};
use crate::types::value::Kind;

const fn blocking(name: &'static str, arity: i32, flags: Flags, attempt: Attempt) -> DataCommand {
    sorted_set(name, arity, flags.and(Flags::BLOCKING), Blocking(attempt, Kind::SortedSet))
}

pub(crate) const COMMANDS: &[DataCommand] = &[
    sorted_set("zpopmin", -2, Flags::FAST_WRITE, Whole(zpop::<false>))
        .key(1, Access::READ_DELETE)
        .doc("key [count]", "Takes the members with the lowest scores."),
    sorted_set("zpopmax", -2, Flags::FAST_WRITE, Whole(zpop::<true>))
        .key(1, Access::READ_DELETE)
        .doc("key [count]", "Takes the members with the highest scores."),
    sorted_set("zmpop", -4, Flags::WRITE, Whole(zmpop))
        .keys(KeySpec::counted(1, Access::READ_DELETE))
        .doc(
            "numkeys key [key ...] <MIN|MAX> [COUNT count]",
            "Takes members from one end of the first sorted set there is.",
        ),
    blocking("bzpopmin", -3, Flags::FAST_WRITE, bzpop::<false>)
        .keys(KeySpec::range(1, -2, 1, Access::READ_DELETE))
        .doc(BZPOP_SYNTAX, "Takes the lowest of the first sorted set there is, or waits for one."),
    blocking("bzpopmax", -3, Flags::FAST_WRITE, bzpop::<true>)
        .keys(KeySpec::range(1, -2, 1, Access::READ_DELETE))
        .doc(BZPOP_SYNTAX, "Takes the highest of the first sorted set there is, or waits for one."),
    blocking("bzmpop", -5, Flags::WRITE, bzmpop)
        .keys(KeySpec::counted(2, Access::READ_DELETE))
        .doc(
            "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]",
            "Like ZMPOP, but waits for a sorted set.",
        ),
];

const BZPOP_SYNTAX: &str = "key [key ...] timeout";

/// What the reply looks like.
#[derive(Clone, Copy)]
enum Shape {
    Listed(Listing),
    /// The key, one member and its score.
    Triple,
    /// The key, and an array of pairs.
    KeyAndPairs,
}

#[derive(Clone, Copy)]
struct Pop {
    highest: bool,
    count: usize,
    shape: Shape,
}

impl Pop {
    /// Reads `numkeys key [key ...] <MIN|MAX> [COUNT count]` from `index` on. Returns the keys too.
    fn parse(args: Args<'_>, index: usize) -> Result<(Self, &[Arg<'_>])> {
        let numkeys = args.at_least(index, 1, "ERR numkeys should be greater than 0")?;
        let (names, end, options) = match args.rest(index + 1).split_at_checked(numkeys) {
            Some((names, [end, rest @ ..])) if end.is("min") || end.is("max") => (names, end, rest),
            _ => return Err(Error::SYNTAX),
        };
        let (mut count, mut expected) = (1, 0);
        if options.len() >= 2 && options[0].is("count") {
            count = args.at_least(index + numkeys + 3, 1, "ERR count should be greater than 0")?;
            expected = 2;
        }
        let pop = Self { highest: end.is("max"), count, shape: Shape::KeyAndPairs };
        if options.len() == expected { Ok((pop, names)) } else { Err(Error::SYNTAX) }
    }

    /// Returns whether the key exists. If not, nothing is written.
    fn take(self, keys: &mut Keyspace, key: Key, reply: &mut Reply) -> Result<bool> {
        let served = keys.slot(key).edit(Kind::SortedSet, |value| {
            let set = SortedSet::of(value);
            let taken = self.count.min(set.len());
            let ranks = if self.highest { set.len() - taken..set.len() } else { 0..taken };
            match self.shape {
                Shape::Listed(listing) => {
                    listing.write_ranks(set, ranks.clone(), self.highest, reply)
                }
                Shape::Triple => {
                    let (member, score) = set.at(ranks.start);
                    reply.array(3);
                    reply.bulk(key.bytes);
                    reply.bulk(member);
                    reply.double(score);
                }
                Shape::KeyAndPairs => {
                    reply.array(2);
                    reply.bulk(key.bytes);
                    Listing::Pairs.write_ranks(set, ranks.clone(), self.highest, reply);
                }
            }
            SortedSetMut(value).remove_ranks(ranks);
            let event = Event::sorted_set(if self.highest { "zpopmax" } else { "zpopmin" });
            Ok(((), (taken > 0).then_some(event)))
        })?;
        Ok(served.is_some())
    }

    /// Returns whether any of the keys exists.
    fn take_first(self, keys: &mut Keyspace, names: &[Arg], reply: &mut Reply) -> Result<bool> {
        for name in names {
            if self.take(keys, Key::new(name.bytes()), reply)? {
                return Ok(true);
            }
        }
        reply.null_array();
        Ok(false)
    }
}

fn zpop<const HIGHEST: bool>(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NEGATIVE: &str = "ERR value is out of range, must be positive";
    let (count, listing) = match args.len() {
        2 => (1, Listing::Flat),
        3 => (args.at_least(2, 0, NEGATIVE)?, Listing::new(true, reply)),
        _ => return Err(Error::SYNTAX),
    };
    let pop = Pop { highest: HIGHEST, count, shape: Shape::Listed(listing) };
    if !pop.take(keys, args.key(1), reply)? {
        reply.array(0);
    }
    Ok(())
}

fn zmpop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (pop, names) = Pop::parse(args, 1)?;
    pop.take_first(keys, names, reply).map(drop)
}

fn bzpop<const HIGHEST: bool>(
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result<Option<Patience>> {
    let timeout = args.len() - 1;
    let patience = args.patience(timeout, keys.now)?;
    let pop = Pop { highest: HIGHEST, count: 1, shape: Shape::Triple };
    pop.take_first(keys, &args[1..timeout], reply).map(|served| (!served).then_some(patience))
}

fn bzmpop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let (pop, names) = Pop::parse(args, 2)?;
    let patience = args.patience(1, keys.now)?;
    pop.take_first(keys, names, reply).map(|served| (!served).then_some(patience))
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn both_ends_are_popped() {
        Harness::new().check(
            "zadd z 1 a 2 b 3 c 4 d => 4
             zpopmin z 0 => [] | nothing
             zpopmin z => ['a' 1.0] | z:zpopmin
             zpopmax z 2 => [['d' 4.0] ['c' 3.0]] | z:zpopmax
             zpopmax z 9223372036854775807 => [['b' 2.0]] | z:zpopmax z:del
             zpopmin z => []
             zpopmin z -1 => ERR value is out of range, must be positive
             zpopmin z 1 1 => ERR syntax error",
        );
    }

    #[test]
    fn the_first_key_that_exists_is_popped() {
        Harness::new().check(
            "zadd z 1 a 2 b 3 c 4 d => 4
             set s v => OK
             bzpopmax none z s 0 => ['z' 'd' 4.0] | z:zpopmax
             bzpopmin s z 0 => WRONGTYPE Operation against a key holding the wrong kind of value
             bzpopmin z -1 => ERR timeout is negative
             zmpop 2 none z MIN COUNT 2 => ['z' [['a' 1.0] ['b' 2.0]]] | z:zpopmin
             bzmpop 0 1 z MAX => ['z' [['c' 3.0]]] | z:zpopmax z:del
             zmpop 1 z MIN => nil
             zmpop 0 z MIN => ERR numkeys should be greater than 0
             zmpop 2 z MIN => ERR syntax error
             zmpop 1 z MIN COUNT 0 => ERR count should be greater than 0
             zmpop 1 z MIN COUNT 1 COUNT 1 => ERR syntax error",
        );
    }
}
