//! Reading and changing a list by index or by value.

use std::ops::Range;

use pinion_protocol::Reply;

use super::list;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::list::{Element, End, List, ListMut};
use crate::types::litter::Litter;
use crate::types::value::Kind;

const DELETE: Access = Access("RW delete");

pub(in crate::commands) const COMMANDS: &[DataCommand] = &[
    list("llen", 2, Flags::FAST_READ, Whole(llen))
        .key(1, Access::INSPECT)
        .doc("key", "Counts a list's elements."),
    list("lindex", 3, Flags::READONLY, Whole(lindex))
        .key(1, Access::READ)
        .doc("key index", "Reads one element. A negative index counts from the tail."),
    list("lrange", 4, Flags::READONLY, Whole(lrange))
        .key(1, Access::READ)
        .doc("key start stop", "Reads the elements from one index through another."),
    list("lpos", -3, Flags::READONLY, Whole(lpos)).key(1, Access::READ).doc(
        "key element [RANK rank] [COUNT count] [MAXLEN len]",
        "Finds where an element occurs in a list.",
    ),
    list("lset", 4, Flags::GROW, Whole(lset))
        .key(1, Access::UPDATE)
        .doc("key index element", "Replaces the element at an index."),
    list("linsert", 5, Flags::GROW, Whole(linsert))
        .key(1, Access::INSERT)
        .doc("key <BEFORE|AFTER> pivot element", "Adds an element beside the first pivot."),
    list("lrem", 4, Flags::WRITE, Whole(lrem)).key(1, DELETE).doc(
        "key count element",
        "Removes occurrences of an element: from the tail if the count is negative, all if it is 0.",
    ),
    list("ltrim", 4, Flags::WRITE, Whole(ltrim))
        .key(1, DELETE)
        .doc("key start stop", "Keeps only the elements from one index through another."),
];

fn read<'a>(keys: &'a mut Keyspace, args: Args<'a>) -> Result<Option<List<'a>>> {
    Ok(keys.read_kind(args.key(1), Kind::List)?.map(List::of))
}

fn from_head(index: i64, len: usize) -> i64 {
    if index < 0 { index + len as i64 } else { index }
}

fn existing(index: i64, len: usize) -> Option<usize> {
    usize::try_from(from_head(index, len)).ok().filter(|&index| index < len)
}

/// The indexes from `start` through `stop` that exist.
fn span(start: i64, stop: i64, len: usize) -> Range<usize> {
    let start = from_head(start, len).clamp(0, len as i64);
    start as usize..from_head(stop, len).saturating_add(1).clamp(start, len as i64) as usize
}

/// A count whose sign says at which end to start.
fn directed(args: Args, index: usize) -> Result<(End, usize)> {
    const RANGE: Error = Error::new(
        "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
    );
    let count = args.integer(index)?;
    let end = if count < 0 { End::Right } else { End::Left };
    Ok((end, count.checked_abs().ok_or(RANGE)? as usize))
}

fn zero_as_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn llen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(keys, args)?.map_or(0, List::len) as i64);
    Ok(())
}

fn lindex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if let Some(list) = read(keys, args)?
        && let Some(index) = existing(args.integer(2)?, list.len())
        && let Some(element) = list.iter_from(index).next()
    {
        element.reply(reply);
    } else {
        reply.null();
    }
    Ok(())
}

fn lrange(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    let list = read(keys, args)?;
    let span = span(start, stop, list.map_or(0, List::len));
    reply.array(span.len());
    if let Some(list) = list.filter(|_| !span.is_empty()) {
        list.iter_from(span.start).take(span.len()).for_each(|element| element.reply(reply));
    }
    Ok(())
}

fn lpos(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
         negative to start from the end of the list",
    );
    let (mut end, mut rank, mut count, mut depth) = (End::Left, 1, None, 0);
    for index in (3..args.len()).step_by(2) {
        match args[index] {
            _ if index + 1 == args.len() => return Err(Error::SYNTAX),
            option if option.is("rank") => {
                (end, rank) = directed(args, index + 1)?;
                if rank == 0 {
                    return Err(ZERO_RANK);
                }
            }
            option if option.is("count") => {
                count = Some(args.at_least(index + 1, 0, "ERR COUNT can't be negative")?);
            }
            option if option.is("maxlen") => {
                depth = args.at_least(index + 1, 0, "ERR MAXLEN can't be negative")?;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let wanted = Element::new(args.bytes(2));
    let found = read(keys, args)?.into_iter().flat_map(|list| {
        let searched = list.iter(end).take(zero_as_unlimited(depth)).enumerate();
        let matches = searched.filter(|&(_, element)| element == wanted);
        matches.map(move |(distance, _)| end.index(distance, list.len()) as i64)
    });
    let mut found = found.skip(rank - 1);
    if let Some(count) = count {
        let (array, mut len) = (reply.defer(), 0);
        for index in found.take(zero_as_unlimited(count)) {
            reply.integer(index);
            len += 1;
        }
        reply.finish_array(array, len);
    } else if let Some(index) = found.next() {
        reply.integer(index);
    } else {
        reply.null();
    }
    Ok(())
}

fn lset(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let limits = keys.tuning().list;
    let found = keys.slot(args.key(1)).edit(Kind::List, |value| {
        let index = existing(args.integer(2)?, List::of(value).len());
        let index = index.ok_or(Error::new("ERR index out of range"))?;
        ListMut(value, limits).set(index, Element::new(args.bytes(3)));
        Ok(((), Some(Event::list("lset"))))
    })?;
    found.ok_or(Error::new("ERR no such key"))?;
    reply.ok();
    Ok(())
}

fn linsert(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let after = args[2].is("after");
    if !after && !args[2].is("before") {
        return Err(Error::SYNTAX);
    }
    let pivot = Element::new(args.bytes(3));
    let limits = keys.tuning().list;
    let len = keys.slot(args.key(1)).edit(Kind::List, |value| {
        let Some(index) = List::of(value).iter(End::Left).position(|found| found == pivot) else {
            return Ok((-1, None));
        };
        ListMut(value, limits).insert(index + usize::from(after), Element::new(args.bytes(4)));
        Ok((List::of(value).len() as i64, Some(Event::list("linsert"))))
    })?;
    reply.integer(len.unwrap_or(0));
    Ok(())
}

fn lrem(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let ((end, count), unwanted) = (directed(args, 2)?, Element::new(args.bytes(3)));
    let limits = keys.tuning().list;
    let removed = keys.slot(args.key(1)).edit(Kind::List, |value| {
        let removed = ListMut(value, limits).remove(end, unwanted, zero_as_unlimited(count));
        Ok((removed, (removed > 0).then_some(Event::list("lrem"))))
    })?;
    reply.integer(removed.unwrap_or(0) as i64);
    Ok(())
}

fn ltrim(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    let limits = keys.tuning().list;
    let (mut slot, event) = (keys.slot(args.key(1)), Event::list("ltrim"));
    let mut litter = Litter::default();
    let trimmed = slot.edit(Kind::List, |value| {
        let len = List::of(value).len();
        let kept = span(start, stop, len);
        ListMut(value, limits).trim_many(End::Right, len - kept.end, &mut litter);
        ListMut(value, limits).trim_many(End::Left, kept.start, &mut litter);
        Ok((kept.len() < len, (kept.len() < len).then_some(event)))
    })?;
    slot.dispose(litter);
    if trimmed == Some(false) {
        slot.mention(event);
    }
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn indexes_count_from_either_end() {
        Harness::new().check(
            "lindex l x => nil
             lset l x a => ERR no such key
             lrange l 0 -1 => []
             rpush l a b c d => 4
             llen l => 4
             lindex l -4 => 'a'
             lindex l 4 => nil
             lindex l x => ERR value is not an integer or out of range
             lset l -1 5 => OK | l:lset
             lset l -5 x => ERR index out of range
             lrange l -9223372036854775808 9223372036854775807 => ['a' 'b' 'c' '5']
             lrange l -3 2 => ['b' 'c']
             lrange l 0 -5 => []
             ltrim l 0 9 => OK | nothing
             ltrim l 1 -2 => OK | l:ltrim
             lrange l 0 -1 => ['b' 'c']
             ltrim l 1 0 => OK | l:ltrim l:del",
        );
    }

    #[test]
    fn elements_are_inserted_and_removed_by_value() {
        Harness::new().check(
            "linsert l BEFORE a b => 0
             rpush l 1 01 1 x 1 => 5
             linsert l AFTER none y => -1 | nothing
             linsert l BESIDE x y => ERR syntax error
             linsert l AFTER 1 y => 6 | l:linsert
             linsert l BEFORE x z => 7
             lrem l -2 1 => 2 | l:lrem
             lrem l 0 none => 0 | nothing
             lrange l 0 -1 => ['1' 'y' '01' 'z' 'x']
             lrem l -9223372036854775808 x => ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807
             rpush m a a => 2
             lrem m 0 a => 2 | m:lrem m:del",
        );
    }

    #[test]
    fn a_search_obeys_rank_count_and_depth() {
        Harness::new().check(
            "lpos l c => nil
             lpos l c COUNT 0 => []
             rpush l a b c 1 2 3 c c => 8
             lpos l c => 2
             lpos l c RANK -1 => 7
             lpos l c RANK 4 => nil
             lpos l c RANK 2 COUNT 0 => [6 7]
             lpos l c RANK -1 COUNT 2 => [7 6]
             lpos l c COUNT 0 MAXLEN 7 => [2 6]
             lpos l c COUNT x => ERR COUNT can't be negative
             lpos l c MAXLEN -1 => ERR MAXLEN can't be negative
             lpos l c RANK => ERR syntax error",
        );
    }

    #[test]
    fn a_long_trim_keeps_just_its_range_and_frees_elsewhere() {
        use crate::commands::harness::{Shards, show};
        let element = |index: usize| format!("{index:x>300}");
        for seed in 0..20 {
            let (mut shards, mut random) = (Shards::new(1), fastrand::Rng::with_seed(seed));
            (0..2000).for_each(|index| drop(shards.run(&format!("rpush l {}", element(index)))));
            let start = random.usize(..1500);
            let kept = start..start + random.usize(..500);
            shards.run(&format!("ltrim l {start} {}", kept.end as i64 - 1));
            let expected = Vec::from_iter(kept.map(|index| format!("'{}'", element(index))));
            assert_eq!(show(&shards.run("lrange l 0 -1")), format!("[{}]", expected.join(" ")));
            assert_eq!(show(&shards.run("llen l")), expected.len().to_string());
            assert!(shards.stores().any(|store| store.take_garbage().is_some()));
        }
    }
}
