//! Pushing, popping and moving at the ends of lists, with and without waiting.

use std::ops::Range;

use pinion_protocol::{Arg, Reply};

use super::list;
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::{Blocking, Whole};
use crate::spec::{Access, Args, Attempt, DataCommand, Error, Flags, KeySpec, Patience, Result};
use crate::types::list::End::{self, Left, Right};
use crate::types::list::{Element, List, ListMut};
use crate::types::tuning::ListLimits;
use crate::types::value::{Kind, Value};

const PUSH: &str = "key element [element ...]";

pub(in crate::commands) const COMMANDS: &[DataCommand] = &[
    list("lpush", -3, Flags::FAST_GROW, Whole(|keys, args, reply| push(keys, args, reply, Left)))
        .key(1, Access::INSERT)
        .doc(PUSH, "Puts each element in turn at the head of a list."),
    list("rpush", -3, Flags::FAST_GROW, Whole(|keys, args, reply| push(keys, args, reply, Right)))
        .key(1, Access::INSERT)
        .doc(PUSH, "Puts each element in turn at the tail of a list."),
    list("lpushx", -3, Flags::FAST_GROW, Whole(|keys, args, reply| pushx(keys, args, reply, Left)))
        .key(1, Access::INSERT)
        .doc(PUSH, "Like LPUSH, but never starts a list."),
    list(
        "rpushx",
        -3,
        Flags::FAST_GROW,
        Whole(|keys, args, reply| pushx(keys, args, reply, Right)),
    )
    .key(1, Access::INSERT)
    .doc(PUSH, "Like RPUSH, but never starts a list."),
    list("lpop", -2, Flags::FAST_WRITE, Whole(|keys, args, reply| pop(keys, args, reply, Left)))
        .key(1, Access::READ_DELETE)
        .doc("key [count]", "Takes elements from the head of a list."),
    list("rpop", -2, Flags::FAST_WRITE, Whole(|keys, args, reply| pop(keys, args, reply, Right)))
        .key(1, Access::READ_DELETE)
        .doc("key [count]", "Takes elements from the tail of a list."),
    blocking("blpop", -3, Flags::WRITE, |keys, args, reply| bpop(keys, args, reply, Left))
        .keys(KeySpec::range(1, -2, 1, Access::READ_DELETE))
        .doc(
            "key [key ...] timeout",
            "Takes the head of the first list there is, or waits for one.",
        ),
    blocking("brpop", -3, Flags::WRITE, |keys, args, reply| bpop(keys, args, reply, Right))
        .keys(KeySpec::range(1, -2, 1, Access::READ_DELETE))
        .doc(
            "key [key ...] timeout",
            "Takes the tail of the first list there is, or waits for one.",
        ),
    list("lmpop", -4, Flags::WRITE, Whole(lmpop))
        .keys(KeySpec::counted(1, Access::READ_DELETE))
        .doc(
            "numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
            "Takes elements from one end of the first list there is.",
        ),
    blocking("blmpop", -5, Flags::WRITE, blmpop)
        .keys(KeySpec::counted(2, Access::READ_DELETE))
        .doc(
            "timeout numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
            "Like LMPOP, but waits for a list.",
        ),
    moving(list("lmove", 5, Flags::GROW, Whole(lmove))).doc(
        "source destination <LEFT|RIGHT> <LEFT|RIGHT>",
        "Takes an element from an end of one list to an end of another.",
    ),
    moving(blocking("blmove", 6, Flags::GROW, blmove)).doc(
        "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout",
        "Like LMOVE, but waits for an element.",
    ),
    moving(list("rpoplpush", 3, Flags::GROW, Whole(rpoplpush)))
        .doc("source destination", "The same as LMOVE with RIGHT LEFT."),
    moving(blocking("brpoplpush", 4, Flags::GROW, brpoplpush))
        .doc("source destination timeout", "The same as BLMOVE with RIGHT LEFT."),
];

const fn blocking(name: &'static str, arity: i32, flags: Flags, attempt: Attempt) -> DataCommand {
    list(name, arity, flags.and(Flags::BLOCKING), Blocking(attempt, Kind::List))
}

const fn moving(command: DataCommand) -> DataCommand {
    command.key(1, Access::READ_DELETE).key(2, Access::INSERT)
}

fn parse_end(arg: Arg) -> Result<End> {
    match arg {
        _ if arg.is("left") => Ok(Left),
        _ if arg.is("right") => Ok(Right),
        _ => Err(Error::SYNTAX),
    }
}

#[inline(always)]
fn pushed(end: End) -> Option<Event> {
    Some(Event::list(if end == Left { "lpush" } else { "rpush" }))
}

#[inline(always)]
fn popped(end: End) -> Event {
    Event::list(if end == Left { "lpop" } else { "rpop" })
}

/// Returns the new length.
#[inline(always)]
fn push_all(
    value: &mut Value,
    end: End,
    elements: &[Arg],
    limits: ListLimits,
) -> Result<(usize, Option<Event>)> {
    for element in elements {
        ListMut(value, limits).push(end, Element::new(element.bytes()));
    }
    Ok((List::of(value).len(), pushed(end)))
}

#[inline(always)]
fn push(keys: &mut Keyspace, args: Args, reply: &mut Reply, end: End) -> Result {
    let limits = keys.tuning().list;
    let mut slot = keys.slot(args.key(1));
    let len =
        slot.edit_or_create(Kind::List, |value| push_all(value, end, args.rest(2), limits))?;
    reply.integer(len as i64);
    Ok(())
}

fn pushx(keys: &mut Keyspace, args: Args, reply: &mut Reply, end: End) -> Result {
    let limits = keys.tuning().list;
    let len = keys
        .slot(args.key(1))
        .edit(Kind::List, |value| push_all(value, end, args.rest(2), limits))?;
    reply.integer(len.unwrap_or(0) as i64);
    Ok(())
}

/// Replies with one element, or with an array of up to `count`, and removes them.
#[inline(always)]
fn take(
    value: &mut Value,
    end: End,
    count: Option<usize>,
    limits: ListLimits,
    reply: &mut Reply,
) -> Result<((), Option<Event>)> {
    let list = List::of(value);
    let taken = count.map_or(1, |count| count.min(list.len()));
    if count.is_some() {
        reply.array(taken);
        list.iter(end).take(taken).for_each(|element| element.reply(reply));
    } else if let Some(element) = list.peek(end) {
        element.reply(reply);
    }
    ListMut(value, limits).trim(end, taken);
    Ok(((), (taken > 0).then(|| popped(end))))
}

#[inline(always)]
fn pop(keys: &mut Keyspace, args: Args, reply: &mut Reply, end: End) -> Result {
    let count = match args.len() {
        2 => None,
        3 => Some(args.at_least(2, 0, "ERR value is out of range, must be positive")?),
        _ => return Err(Error::wrong_arity(popped(end).name)),
    };
    let limits = keys.tuning().list;
    match keys.slot(args.key(1)).edit(Kind::List, |value| take(value, end, count, limits, reply))? {
        Some(()) => {}
        None if count.is_some() => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

/// A pop from the first of several keys that exists.
struct FirstPop {
    candidates: Range<usize>,
    end: End,
    count: Option<usize>,
}

impl FirstPop {
    /// Reads the arguments of `LMPOP`, whose `numkeys` is at `index`.
    fn parse(args: Args, index: usize) -> Result<Self> {
        let numkeys = args.at_least(index, 1, "ERR numkeys should be greater than 0")?;
        let after = index + 1 + numkeys;
        let end = parse_end(*args.get(after).ok_or(Error::SYNTAX)?)?;
        let count = match args.rest(after + 1) {
            [] => 1,
            [option, _, rest @ ..] if option.is("count") => {
                let count = args.at_least(after + 2, 1, "ERR count should be greater than 0")?;
                rest.is_empty().then_some(count).ok_or(Error::SYNTAX)?
            }
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self { candidates: index + 1..after, end, count: Some(count) })
    }

    /// Returns whether it found a list.
    fn run(self, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<bool> {
        let limits = keys.tuning().list;
        for key in self.candidates.map(|index| args.key(index)) {
            let served = keys.slot(key).edit(Kind::List, |value| {
                reply.array(2);
                reply.bulk(key.bytes);
                take(value, self.end, self.count, limits, reply)
            })?;
            if served.is_some() {
                return Ok(true);
            }
        }
        reply.null_array();
        Ok(false)
    }
}

fn bpop(keys: &mut Keyspace, args: Args, reply: &mut Reply, end: End) -> Result<Option<Patience>> {
    let last = args.len() - 1;
    let patience = args.patience(last, keys.now)?;
    let served = FirstPop { candidates: 1..last, end, count: None }.run(keys, args, reply)?;
    Ok((!served).then_some(patience))
}

fn lmpop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    FirstPop::parse(args, 1)?.run(keys, args, reply).map(drop)
}

fn blmpop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let (pop, patience) = (FirstPop::parse(args, 2)?, args.patience(1, keys.now)?);
    Ok((!pop.run(keys, args, reply)?).then_some(patience))
}

/// Returns whether there was an element to move.
fn transfer(
    keys: &mut Keyspace,
    (source, from): (Key, End),
    (destination, to): (Key, End),
    reply: &mut Reply,
) -> Result<bool> {
    let limits = keys.tuning().list;
    let value =
        keys.slot(source).into_value().map(|value| value.of_kind(Kind::List)).transpose()?;
    let (mut short, long) = ([0; 256], &mut Vec::new());
    // Only one key can be open at a time, so the element travels as a copy.
    let element = match value.and_then(|value| List::of(value).peek(from)) {
        None => {
            reply.null();
            return Ok(false);
        }
        Some(Element::Integer(number)) => Element::Integer(number),
        Some(Element::Bytes(bytes)) if bytes.len() <= short.len() => {
            short[..bytes.len()].copy_from_slice(bytes);
            Element::Bytes(&short[..bytes.len()])
        }
        Some(Element::Bytes(bytes)) => {
            long.extend_from_slice(bytes);
            Element::Bytes(long)
        }
    };
    // Pushing first keeps a list that is its own destination alive, with its deadline.
    keys.slot(destination).edit_or_create(Kind::List, |value| {
        ListMut(value, limits).push(to, element);
        Ok(((), pushed(to)))
    })?;
    let mut slot = keys.slot(source);
    slot.edit(Kind::List, |value| take(value, from, None, limits, reply))?;
    slot.count_with_previous();
    Ok(true)
}

fn lmove(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (from, to) = (parse_end(args[3])?, parse_end(args[4])?);
    transfer(keys, (args.key(1), from), (args.key(2), to), reply).map(drop)
}

fn rpoplpush(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    transfer(keys, (args.key(1), Right), (args.key(2), Left), reply).map(drop)
}

fn blmove(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let (from, to) = (parse_end(args[3])?, parse_end(args[4])?);
    let patience = args.patience(5, keys.now)?;
    Ok((!transfer(keys, (args.key(1), from), (args.key(2), to), reply)?).then_some(patience))
}

fn brpoplpush(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let patience = args.patience(3, keys.now)?;
    Ok((!transfer(keys, (args.key(1), Right), (args.key(2), Left), reply)?).then_some(patience))
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn pushes_and_pops_work_at_both_ends() {
        Harness::new().check(
            "lpushx l a => 0 | nothing
             lpush l b a => 2 | l:lpush
             rpush l 007 -7 => 4 | l:rpush
             rpushx l \"\" => 5 | l:rpush
             lpop l => 'a' | l:lpop
             lpop l 0 => [] | nothing
             lpop l -1 => ERR value is out of range, must be positive
             rpop l 1 2 => ERR wrong number of arguments for 'rpop' command
             rpop l 9223372036854775807 => ['' '-7' '007' 'b'] | l:rpop l:del
             rpop l => nil
             lpop l 1 => nil",
        );
    }

    #[test]
    fn the_first_list_among_several_keys_is_popped() {
        Harness::new().check(
            "rpush l a b c d e => 5
             set s x => OK
             blpop none l s 0 => ['l' 'a'] | l:lpop
             brpop l 0.5 => ['l' 'e'] | l:rpop
             blpop none s l 0 => WRONGTYPE Operation against a key holding the wrong kind of value
             brpop none 0 => nil | nothing
             lmpop 2 none l RIGHT => ['l' ['d']] | l:rpop
             blmpop 0 1 l left COUNT 9 => ['l' ['b' 'c']] | l:lpop l:del
             lmpop 1 l LEFT => nil
             blmpop x 0 l LEFT => ERR numkeys should be greater than 0
             lmpop 2 l LEFT => ERR syntax error
             lmpop 9223372036854775807 l LEFT => ERR syntax error
             lmpop 1 l LEFT COUNT 0 x => ERR count should be greater than 0
             lmpop 1 l LEFT COUNT 1 COUNT 1 => ERR syntax error",
        );
    }

    #[test]
    fn a_move_happens_wholly_or_not_at_all() {
        Harness::new().check(
            "rpush a 1 two three => 3
             set s x => OK
             lmove a s LEFT LEFT => WRONGTYPE Operation against a key holding the wrong kind of value | nothing
             blmove none s LEFT LEFT 0 => nil
             blmove a b UP LEFT x => ERR syntax error
             lmove a a LEFT RIGHT => '1' | a:rpush a:lpop
             lmove a a RIGHT RIGHT => '1'
             brpoplpush a b 0 => '1' | a:rpop b:lpush
             expire b 9 => 1
             rpoplpush b b => '1' | b:lpush b:rpop
             ttl b => 9
             blmove b a RIGHT LEFT 0 => '1' | a:lpush b:rpop b:del
             lrange a 0 -1 => ['1' 'two' 'three']",
        );
    }

    #[test]
    fn a_timeout_is_read_as_a_long_double() {
        Harness::new().check(
            "blpop l x => ERR timeout is not a float or out of range
             blpop l nan => ERR timeout is not a float or out of range
             blpop l 1e5000 => ERR timeout is not a float or out of range
             blpop l -1 => ERR timeout is negative
             blpop l -inf => ERR timeout is negative
             blpop l inf => ERR timeout is out of range
             blpop l 1e400 => ERR timeout is out of range
             blpop l 9223372036854775 => ERR timeout is out of range
             blpop l 9223370036854775 => nil
             blpop l -0.001 => nil
             blpop l 1e-400 => nil
             blpop l 0x10 => nil",
        );
    }
}
