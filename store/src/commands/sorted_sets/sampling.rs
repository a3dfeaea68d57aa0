//! Visiting members in no particular order: by chance, or by a scan.

use pinion_protocol::Reply;
use pinion_protocol::number::DoubleBuffer;

use super::sorted_set;
use crate::collections::sorted_set::SortedSet;
use crate::command::Action::Whole;
use crate::command::{Access, Args, Flags, Result};
use crate::commands::DataCommand;
use crate::commands::collection_scan::scan_collection;
use crate::commands::picks::Picks;
use crate::keyspace::Keyspace;
use crate::value::Kind;

pub(crate) const COMMANDS: &[DataCommand] = &[
    sorted_set("zrandmember", -2, Flags::READONLY, Whole(zrandmember))
        .key(1, Access::READ)
        .doc("key [count [WITHSCORES]]", "Draws members of a sorted set by chance."),
    sorted_set("zscan", -3, Flags::READONLY, Whole(zscan)).key(1, Access::READ).doc(
        "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
        "Lists members and their scores a few at a time.",
    ),
];

fn zrandmember(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let picks = Picks::parse(keys, args, Some("withscores"))?;
    picks.reply(keys.read_kind(args.key(1), Kind::SortedSet)?.map(SortedSet::of), reply)
}

fn zscan(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut digits = DoubleBuffer::new();
    scan_collection(
        keys,
        args,
        reply,
        Kind::SortedSet,
        Some("noscores"),
        |value, from, count, page| {
            SortedSet::of(value).walk(from, count, |member, score| {
                page.offer(member, Some(digits.format(score).as_bytes()));
            })
        },
    )
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn draws_may_come_with_scores() {
        Harness::new().check(
            "zrandmember z => nil
             zadd z 1.5 a => 1
             zrandmember z => 'a'
             zrandmember z 3 => ['a']
             zrandmember z -2 WITHSCORES => [['a' 1.5] ['a' 1.5]]
             zrandmember z 1 WITHVALUES => ERR syntax error",
        );
    }

    #[test]
    fn a_small_set_is_scanned_at_once() {
        Harness::new().check(
            "zadd z 2 a 1.5 b 1e20 ab => 3
             zscan z 0 COUNT 1 => ['0' ['b' '1.5' 'a' '2' 'ab' '1e+20']]
             zscan z 0 MATCH a* NOSCORES => ['0' ['a' 'ab']]",
        );
    }
}
