//! Reading, copying, counting and removing ranges.

use std::ops::Range;

use pinion_protocol::{Arg, Reply};

use super::bounds::{Bounds, By};
use super::{Listing, read, sorted_set};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, Result};
use crate::types::litter::Litter;
use crate::types::sorted_set::{SortedSet, SortedSetMut, build};
use crate::types::value::Kind;

const fn lister(name: &'static str, handler: Handler) -> DataCommand {
    sorted_set(name, -4, Flags::READONLY, Whole(handler)).key(1, Access::READ)
}

const fn remover(name: &'static str, handler: Handler) -> DataCommand {
    sorted_set(name, 4, Flags::WRITE, Whole(handler)).key(1, Access::DELETE)
}

pub(crate) const COMMANDS: &[DataCommand] = &[
    lister("zrange", |k, a, r| list(Form::Open, k, a, r)).doc(
        "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        "Lists the members between two ranks, scores or names.",
    ),
    lister("zrevrange", |k, a, r| list(Form::Downward(By::Rank), k, a, r))
        .doc("key start stop [WITHSCORES]", "Lists members by their ranks from the top."),
    lister("zrangebyscore", |k, a, r| list(Form::Upward(By::Score), k, a, r)).doc(
        "key min max [WITHSCORES] [LIMIT offset count]",
        "Lists the members between two scores, lowest first.",
    ),
    lister("zrevrangebyscore", |k, a, r| list(Form::Downward(By::Score), k, a, r)).doc(
        "key max min [WITHSCORES] [LIMIT offset count]",
        "Lists the members between two scores, highest first.",
    ),
    lister("zrangebylex", |k, a, r| list(Form::Upward(By::Member), k, a, r)).doc(
        "key min max [LIMIT offset count]",
        "Lists equally scored members between two names, lowest first.",
    ),
    lister("zrevrangebylex", |k, a, r| list(Form::Downward(By::Member), k, a, r)).doc(
        "key max min [LIMIT offset count]",
        "Lists equally scored members between two names, highest first.",
    ),
    sorted_set("zrangestore", -5, Flags::GROW, Whole(zrangestore))
        .key(1, Access::OVERWRITE)
        .key(2, Access::READ)
        .doc(
            "destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
            "Makes a sorted set from a range of another.",
        ),
    sorted_set("zcount", 4, Flags::FAST_READ, Whole(|k, a, r| count(By::Score, k, a, r)))
        .key(1, Access::READ)
        .doc("key min max", "Counts the members between two scores."),
    sorted_set("zlexcount", 4, Flags::FAST_READ, Whole(|k, a, r| count(By::Member, k, a, r)))
        .key(1, Access::READ)
        .doc("key min max", "Counts equally scored members between two names."),
    remover("zremrangebyrank", |k, a, r| remove(By::Rank, k, a, r))
        .doc("key start stop", "Removes the members between two ranks."),
    remover("zremrangebyscore", |k, a, r| remove(By::Score, k, a, r))
        .doc("key min max", "Removes the members between two scores."),
    remover("zremrangebylex", |k, a, r| remove(By::Member, k, a, r))
        .doc("key min max", "Removes equally scored members between two names."),
];

/// What a command's name says of its query.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// The options choose the kind of range and the direction.
    Open,
    /// The same, but without `WITHSCORES`.
    Stored,
    Upward(By),
    Downward(By),
}

struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    with_scores: bool,
    /// A negative one skips everything.
    offset: i64,
    /// A negative one is no limit.
    limit: i64,
}

impl<'a> Query<'a> {
    /// `args` starts with the two bounds.
    #[inline(always)]
    fn parse(form: Form, args: &[Arg<'a>]) -> Result<Self> {
        let (mut by, mut reverse) = match form {
            Form::Open | Form::Stored => (None, None),
            Form::Upward(by) => (Some(by), Some(false)),
            Form::Downward(by) => (Some(by), Some(true)),
        };
        let (mut with_scores, mut offset, mut limit) = (false, 0, -1);
        let mut options = &args[2..];
        while let Some(option) = options.split_off_first() {
            if option.is("withscores") && form != Form::Stored {
                with_scores = true;
            } else if option.is("limit")
                && let [skipped, most, rest @ ..] = options
            {
                let numbers = skipped.to_i64().zip(most.to_i64());
                ((offset, limit), options) = (numbers.ok_or(Error::NOT_AN_INTEGER)?, rest);
            } else if option.is("rev") && reverse.is_none() {
                reverse = Some(true);
            } else if option.is("byscore") && by.is_none() {
                by = Some(By::Score);
            } else if option.is("bylex") && by.is_none() {
                by = Some(By::Member);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or(false));
        if by == By::Rank && limit != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let min = usize::from(reverse && by != By::Rank);
        let bounds = Bounds::parse(by, args[min], args[1 - min])?;
        Ok(Self { bounds, reverse, with_scores, offset, limit })
    }

    #[inline(always)]
    fn ranks(&self, set: SortedSet) -> Range<usize> {
        let Range { start, end } = self.bounds.ranks(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.reverse { set.len() - end..set.len() - start } else { start..end };
        }
        let at_most = |number: i64, most| usize::try_from(number).map_or(most, |n| n.min(most));
        let skipped = at_most(self.offset, end - start);
        let taken = at_most(self.limit, end - start - skipped);
        let first = if self.reverse { end - skipped - taken } else { start + skipped };
        first..first + taken
    }
}

fn list(form: Form, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let query = Query::parse(form, args.rest(2))?;
    let set = read(keys, args.key(1))?;
    Listing::new(query.with_scores, reply).write_ranks(set, query.ranks(set), query.reverse, reply);
    Ok(())
}

fn zrangestore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let query = Query::parse(Form::Stored, args.rest(3))?;
    let limits = keys.tuning().sorted_set;
    let source = read(keys, args.key(2))?;
    let ranks = query.ranks(source);
    reply.integer(ranks.len() as i64);
    let copy = build(ranks.len(), source.range(ranks), limits);
    keys.slot(args.key(1)).store_collection(copy, Event::sorted_set("zrangestore"));
    Ok(())
}

fn count(by: By, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    reply.integer(bounds.ranks(read(keys, args.key(1))?).len() as i64);
    Ok(())
}

fn remove(by: By, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    let event = Event::sorted_set(match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    });
    let (mut slot, mut litter) = (keys.slot(args.key(1)), Litter::default());
    let removed = slot.edit(Kind::SortedSet, |value| {
        let ranks = bounds.ranks(SortedSet::of(value));
        let removed = ranks.len();
        SortedSetMut(value).remove_many(ranks, &mut litter);
        Ok((removed, (removed > 0).then_some(event)))
    })?;
    slot.dispose(litter);
    reply.integer(removed.unwrap_or(0) as i64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn ranks_are_clamped() {
        Harness::new().check(
            "zadd z 1 a 2 b 3 c 4 d => 4
             zrange z -9223372036854775808 9223372036854775807 => ['a' 'b' 'c' 'd']
             zrange z -2 -1 WITHSCORES => [['c' 3.0] ['d' 4.0]]
             zrange z 0 -5 => []
             zrange z 4 9 => []
             zrevrange z 0 1 => ['d' 'c']
             zrange z 1 -1 REV LIMIT 2 -1 => ['c' 'b' 'a']
             zremrangebyrank z 2 1 => 0 | nothing
             zremrangebyrank z 1 -2 => 2 | z:zremrangebyrank",
        );
    }

    #[test]
    fn score_bounds_need_not_be_present() {
        Harness::new().check(
            "zadd z -inf a 1 b 2 c 2 d inf e => 5
             zrangebyscore z (1 2.5 => ['c' 'd']
             zrevrangebyscore z +inf (-inf LIMIT 1 2 => ['d' 'c']
             zrange z 2 0 BYSCORE REV LIMIT 1 -1 => ['c' 'b']
             zrange z 0 9 BYSCORE LIMIT -1 1 => []
             zcount z ( 1e999 => 4
             zcount z 2 1 => 0
             zcount z (nan 1 => ERR min or max is not a float
             zremrangebyscore z -inf inf => 5 | z:zremrangebyscore z:del",
        );
    }

    #[test]
    fn equal_scores_are_ranged_by_name() {
        Harness::new().check(
            "zadd z 0 a 0 ab 0 b 0 c => 4
             zrangebylex z (a [b => ['ab' 'b']
             zrevrangebylex z + (aa LIMIT 1 5 => ['b' 'ab']
             zlexcount z + + => 0
             zlexcount z - - => 0
             zlexcount z a + => ERR min or max not valid string range item
             zremrangebylex z - (b => 2 | z:zremrangebylex",
        );
    }

    #[test]
    fn options_must_fit_the_command() {
        Harness::new().check(
            "zrange z 0 1 BYSCORE BYLEX => ERR syntax error
             zrevrange z 0 1 REV => ERR syntax error
             zrange z 0 1 LIMIT 0 1 => ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX
             zrange z - + BYLEX WITHSCORES => ERR syntax error, WITHSCORES not supported in combination with BYLEX
             zrangestore d z 0 1 WITHSCORES => ERR syntax error",
        );
    }

    #[test]
    fn a_stored_range_replaces_its_destination() {
        Harness::new().check(
            "zadd z 1 a 2 b 3 c => 3
             set d v EX 9 => OK
             zrangestore d z 3 2 BYSCORE REV => 2 | d:zrangestore
             ttl d => -1
             zrangestore d d 0 0 => 1
             zrange d 0 -1 WITHSCORES => [['b' 2.0]]
             zrangestore d none 0 -1 => 0 | d:del",
        );
    }

    #[test]
    fn removing_most_of_a_large_set_keeps_the_rest_and_frees_elsewhere() {
        let mut harness = Harness::new();
        (0..500).for_each(|score| drop(harness.run(&format!("zadd z {score} m{score}"))));
        harness.check(
            "expire z 100 => 1
             zremrangebyscore z 2 497 => 496 | z:zremrangebyscore
             zrange z 0 -1 => ['m0' 'm1' 'm498' 'm499']
             zmscore z m2 m498 => [nil 498.0]
             ttl z => 100",
        );
        assert!(harness.0[0].stores().any(|store| store.take_garbage().is_some()));
        (0..500).for_each(|score| drop(harness.run(&format!("zadd z {score} m{score}"))));
        harness.check("zremrangebyrank z 0 -1 => 500 | z:zremrangebyrank z:del");
    }
}
