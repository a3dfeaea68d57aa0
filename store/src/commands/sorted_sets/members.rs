//! Adding, removing and looking up members by name.

use pinion_protocol::{Arg, Reply};

use super::{parse_float, read, sorted_set};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::sorted_set::SortedSetMut;
use crate::types::value::Kind;

const ZADD_SYNTAX: &str = "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]";
const RANK_SYNTAX: &str = "key member [WITHSCORE]";

pub(crate) const COMMANDS: &[DataCommand] = &[
    sorted_set("zadd", -4, Flags::FAST_GROW, Whole(zadd))
        .key(1, Access::UPDATE)
        .doc(ZADD_SYNTAX, "Gives members their scores, adding those that are new."),
    sorted_set("zincrby", 4, Flags::FAST_GROW, Whole(zincrby))
        .key(1, Access::READ_UPDATE)
        .doc("key increment member", "Adds to a member's score, which starts at 0."),
    sorted_set("zrem", -3, Flags::FAST_WRITE, Whole(zrem))
        .key(1, Access::DELETE)
        .doc("key member [member ...]", "Takes the named members out of a sorted set."),
    sorted_set("zcard", 2, Flags::FAST_READ, Whole(zcard))
        .key(1, Access::INSPECT)
        .doc("key", "Counts a sorted set's members."),
    sorted_set("zscore", 3, Flags::FAST_READ, Whole(zscore))
        .key(1, Access::READ)
        .doc("key member", "Reads a member's score."),
    sorted_set("zmscore", -3, Flags::FAST_READ, Whole(zmscore))
        .key(1, Access::READ)
        .doc("key member [member ...]", "Reads several members' scores."),
    sorted_set("zrank", -3, Flags::FAST_READ, Whole(rank::<false>))
        .key(1, Access::READ)
        .doc(RANK_SYNTAX, "Counts the members that come before one."),
    sorted_set("zrevrank", -3, Flags::FAST_READ, Whole(rank::<true>))
        .key(1, Access::READ)
        .doc(RANK_SYNTAX, "Counts the members that come after one."),
];

#[derive(Clone, Copy, Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    count_changed: bool,
    increment: bool,
}

impl AddOptions {
    /// Takes the options from the front, and returns the scores and members after them.
    #[inline(always)]
    fn parse<'a>(&mut self, mut rest: &'a [Arg<'a>]) -> Result<&'a [[Arg<'a>; 2]]> {
        while let [option, after @ ..] = rest
            && option.bytes().first().is_some_and(u8::is_ascii_alphabetic)
        {
            *match option {
                _ if option.is("nx") => &mut self.only_new,
                _ if option.is("xx") => &mut self.only_existing,
                _ if option.is("gt") => &mut self.only_greater,
                _ if option.is("lt") => &mut self.only_less,
                _ if option.is("ch") => &mut self.count_changed,
                _ if option.is("incr") => &mut self.increment,
                _ => break,
            } = true;
            rest = after;
        }
        let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
        if self.only_new && self.only_existing {
            Err(Error::new("ERR XX and NX options at the same time are not compatible"))
        } else if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less)
            > 1
        {
            Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.increment && pairs.len() > 1 {
            Err(Error::new("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(pairs)
        }
    }

    /// The score that a member should get, which is NaN for a sum of opposite infinities.
    #[inline(always)]
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increment { old + given } else { given };
        let refused = self.only_greater && new <= old || self.only_less && new >= old;
        (!self.only_new && !refused).then_some(new)
    }
}

fn zadd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add(AddOptions::default(), keys, args, reply)
}

fn zincrby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add(AddOptions { increment: true, ..AddOptions::default() }, keys, args, reply)
}

fn add(mut options: AddOptions, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let pairs = options.parse(args.rest(2))?;
    let is_replay = keys.is_replay();
    let parse_score = |arg| parse_float(arg, is_replay).ok_or(Error::NOT_A_FLOAT);
    let first_score = parse_score(pairs[0][0])?;
    pairs[1..].iter().try_for_each(|[score, _]| parse_score(*score).map(drop))?;
    let limits = keys.tuning().sorted_set;
    keys.slot(args.key(1)).edit_or_create(Kind::SortedSet, |value| {
        let mut set = SortedSetMut(value);
        set.prepare_for(pairs.len(), pairs.iter().map(|[_, member]| member.bytes()), limits);
        let (mut added, mut changed, mut new) = (0, 0, None);
        for (index, [score, member]) in pairs.iter().enumerate() {
            let given = if index == 0 { first_score } else { parse_score(*score)? };
            let old = set.update(member.bytes(), limits, |old| {
                new = options.decide(old, given);
                new.filter(|score| !score.is_nan())
            });
            if new.is_some_and(f64::is_nan) {
                return Err(Error::new("ERR resulting score is not a number (NaN)"));
            }
            added += i64::from(new.is_some() && old.is_none());
            changed += i64::from(new.is_some() && old != new);
        }
        match options.increment {
            true => reply_score(new, reply),
            false => reply.integer(if options.count_changed { changed } else { added }),
        }
        let event = Event::sorted_set(if options.increment { "zincr" } else { "zadd" });
        Ok(((), (changed > 0).then_some(event)))
    })
}

fn zrem(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let removed = keys.slot(args.key(1)).edit(Kind::SortedSet, |value| {
        let mut set = SortedSetMut(value);
        let removed = args.rest(2).iter().filter(|member| set.remove(member.bytes())).count();
        Ok((removed, (removed > 0).then_some(Event::sorted_set("zrem"))))
    })?;
    reply.integer(removed.unwrap_or(0) as i64);
    Ok(())
}

fn zcard(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(keys, args.key(1))?.len() as i64);
    Ok(())
}

fn reply_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zscore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply_score(read(keys, args.key(1))?.score(args.bytes(2)), reply);
    Ok(())
}

fn zmscore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let set = read(keys, args.key(1))?;
    reply.array(args.len() - 2);
    args.rest(2).iter().for_each(|member| reply_score(set.score(member.bytes()), reply));
    Ok(())
}

fn rank<const REVERSE: bool>(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let with_score = match args.rest(3) {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::wrong_arity(if REVERSE { "zrevrank" } else { "zrank" })),
    };
    let set = read(keys, args.key(1))?;
    let position = |rank: usize| if REVERSE { set.len() - 1 - rank } else { rank } as i64;
    match (set.rank_and_score(args.bytes(2)), with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.integer(position(rank)),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.integer(position(rank));
            reply.double(score);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn zadd_obeys_its_options() {
        Harness::new().check(
            "zadd z XX 1 a => 0 | nothing
             exists z => 0
             zadd z 1 a 2 b 3 a => 2 | z:zadd
             zadd z CH 3 a 2 b => 0 | nothing
             zadd z NX 9 a 4 c => 1
             zadd z XX CH 5 c 6 d => 1
             zadd z GT CH 1 a 7 b => 1
             zadd z LT CH 1 a 8 b => 1
             zadd z INCR GT -1 a => nil | nothing
             zadd z INCR 0 a => 1.0 | nothing
             zincrby z 0.5 a => 1.5 | z:zincr
             zmscore z a b c d => [1.5 7.0 5.0 nil]",
        );
    }

    #[test]
    fn a_refused_zadd_changes_nothing() {
        Harness::new().check(
            "zadd z NX XX 1 a => ERR XX and NX options at the same time are not compatible
             zadd z GT NX 1 a => ERR GT, LT, and/or NX options at the same time are not compatible
             zadd z INCR 1 a 2 b => ERR INCR option supports a single increment-element pair
             zadd z CH 1 => ERR syntax error
             zadd z 1 a nan b => ERR value is not a valid float | nothing
             zadd z inf a => 1
             zincrby z -inf a => ERR resulting score is not a number (NaN) | nothing
             zscore z a => inf
             set s v => OK
             zadd s x a => ERR value is not a valid float
             zadd s 1 a => WRONGTYPE Operation against a key holding the wrong kind of value",
        );
    }

    #[test]
    fn members_are_ranked_and_removed() {
        Harness::new().check(
            "zadd z 1 b 1 a -0 c => 3
             zscore z c => 0.0
             zrank z b => 2
             zrevrank z a WITHSCORE => [1 1.0]
             zrank z x => nil
             zrank z a b => ERR syntax error
             zrank z a WITHSCORE b => ERR wrong number of arguments for 'zrank' command
             zrem z x => 0 | nothing
             zrem z a a => 1 | z:zrem
             zcard z => 2
             zrem z b c => 2 | z:zrem z:del",
        );
    }
}
