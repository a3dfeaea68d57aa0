//! Intersections, unions and differences of sets. A missing key is an empty set.

use pinion_protocol::{Arg, Reply};

use super::sets::{declare, reply_members};
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, KeySpec, Result};
use crate::types::set::{self, Set};
use crate::types::tuning::SetLimits;
use crate::types::value::{Kind, Text, Value};

pub(super) const COMMANDS: &[DataCommand] = &[
    listing("sinter", sinter, "Lists what all the sets have in common."),
    listing("sunion", sunion, "Lists what any of the sets has."),
    listing("sdiff", sdiff, "Lists what only the first of the sets has."),
    storing("sinterstore", sinterstore, "Makes a set of what all the sets have in common."),
    storing("sunionstore", sunionstore, "Makes a set of what any of the sets has."),
    storing("sdiffstore", sdiffstore, "Makes a set of what only the first of the sets has."),
    declare("sintercard", -3, Flags::READONLY, sintercard)
        .keys(KeySpec::counted(1, Access::READ))
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts what all the sets have in common."),
];

const fn listing(name: &'static str, handler: Handler, summary: &'static str) -> DataCommand {
    declare(name, -2, Flags::READONLY, handler)
        .keys(KeySpec::range(1, -1, 1, Access::READ))
        .doc("key [key ...]", summary)
}

const fn storing(name: &'static str, handler: Handler, summary: &'static str) -> DataCommand {
    declare(name, -3, Flags::GROW, handler)
        .key(1, Access::OVERWRITE)
        .keys(KeySpec::range(2, -1, 1, Access::READ))
        .doc("destination key [key ...]", summary)
}

fn operands<'a>(keys: &'a mut Keyspace, names: &[Arg]) -> Result<Vec<Set<'a>>> {
    let names: Vec<_> = names.iter().map(|name| Key::new(name.bytes())).collect();
    let checked =
        |value: Option<&'a Value>| value.map(|value| value.of_kind(Kind::Set)).transpose();
    keys.read_all(&names).into_iter().map(|value| checked(value).map(Set::or_empty)).collect()
}

fn intersection<'a>(mut sets: Vec<Set<'a>>) -> impl Iterator<Item = Text<'a>> {
    // The smaller a set, the likelier it is to rule a member out.
    sets.sort_by_key(|set| set.len());
    sets[0].iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn union(sets: &[Set], limits: SetLimits) -> Value {
    set::collect(sets.iter().flat_map(|set| set.iter()), limits)
}

fn difference(mut sets: Vec<Set>, limits: SetLimits) -> Value {
    /// About how many lookups take as long as one insertion.
    const INSERTION_COST: usize = 2;
    let first = sets.remove(0);
    let without = |others: &[Set]| {
        let own = first.iter().filter(|member| !others.iter().any(|set| set.contains(member)));
        set::collect(own, limits)
    };
    let excluded: usize = sets.iter().map(|set| set.len()).sum();
    if first.len() * sets.len() > first.len() + excluded * INSERTION_COST {
        return without(&[Set::of(&union(&sets, limits))]);
    }
    sets.sort_by_key(|set| std::cmp::Reverse(set.len()));
    without(&sets)
}

fn sinter(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let members = intersection(operands(keys, args.rest(1))?);
    let (set, mut len) = (reply.defer(), 0);
    for member in members {
        reply.bulk(&member);
        len += 1;
    }
    reply.finish_set(set, len);
    Ok(())
}

fn sunion(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let limits = keys.tuning().set;
    operands(keys, args.rest(1)).map(|sets| reply_members(Set::of(&union(&sets, limits)), reply))
}

fn sdiff(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let limits = keys.tuning().set;
    operands(keys, args.rest(1))
        .map(|sets| reply_members(Set::of(&difference(sets, limits)), reply))
}

fn sinterstore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    store(|sets, limits| set::collect(intersection(sets), limits), "sinterstore", keys, args, reply)
}

fn sunionstore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    store(|sets, limits| union(&sets, limits), "sunionstore", keys, args, reply)
}

fn sdiffstore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    store(difference, "sdiffstore", keys, args, reply)
}

fn store(
    combine: fn(Vec<Set>, SetLimits) -> Value,
    event: &'static str,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let limits = keys.tuning().set;
    let result = combine(operands(keys, args.rest(2))?, limits);
    reply.integer(Set::of(&result).len() as i64);
    keys.slot(args.key(1)).store_collection(result, Event::set(event));
    Ok(())
}

fn sintercard(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_KEYS: Error = Error::new("ERR numkeys should be greater than 0");
    const TOO_MANY: Error = Error::new("ERR Number of keys can't be greater than number of args");
    const NEGATIVE: Error = Error::new("ERR LIMIT can't be negative");
    let count = args[1].to_i64().filter(|&count| count > 0).ok_or(NO_KEYS)?;
    let (names, options) = args.rest(2).split_at_checked(count as usize).ok_or(TOO_MANY)?;
    let mut limit = usize::MAX;
    for option in options.chunks(2) {
        limit = match option {
            [name, number] if name.is("limit") => match number.to_i64() {
                Some(0) => usize::MAX,
                Some(number @ 1..) => number as usize,
                _ => return Err(NEGATIVE),
            },
            _ => return Err(Error::SYNTAX),
        };
    }
    reply.integer(intersection(operands(keys, names)?).take(limit).count() as i64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn sets_combine() {
        Harness::new().check(
            "sadd a 1 2 3 4 5 6 => 6
             sadd b 7 3 2 => 3
             sadd c 3 => 1
             sinter a b => ~['2' '3']
             sinter a missing => ~[]
             sunion b missing a => ~['1' '2' '3' '4' '5' '6' '7']
             sdiff b a => ~['7']
             sdiff a a => ~[]
             sdiff a c c b missing => ~['1' '4' '5' '6']
             sintercard 2 a b => 2
             sintercard 2 a b LIMIT 1 => 1
             sintercard 2 a b LIMIT 1 LIMIT 0 => 2
             sintercard 2 a b LIMIT -1 => ERR LIMIT can't be negative
             sintercard 1 a b => ERR syntax error
             sintercard 0 a => ERR numkeys should be greater than 0
             sintercard 2 a => ERR Number of keys can't be greater than number of args
             set d text EX 9 => OK
             sinter missing d => WRONGTYPE Operation against a key holding the wrong kind of value
             sunionstore d b c => 3 | d:sunionstore
             ttl d => -1
             sinterstore d d a => 2 | d:sinterstore
             sdiffstore d d c => 1 | d:sdiffstore
             sdiffstore d d a => 0 | d:del
             sinterstore d d => 0 | nothing",
        );
    }
}
