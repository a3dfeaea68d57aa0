//! Visiting members in no particular order: by chance, or by a scan.

use pinion_protocol::Reply;
use pinion_protocol::number::DoubleBuffer;

use super::sorted_set;
use crate::commands::collection_scan::{Page, scan_collection};
use crate::commands::picks::Picks;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Flags, Result};
use crate::table::Cursor;
use crate::types::sorted_set::SortedSet;
use crate::types::value::{Kind, Value};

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
    scan_collection(keys, args, reply, Kind::SortedSet, Some("noscores"), scan_page)
}

fn scan_page(value: &Value, from: Cursor, count: usize, page: &mut Page) -> Cursor {
    let (set, mut digits) = (SortedSet::of(value), DoubleBuffer::new());
    set.walk(from, count, |member, score| {
        let prints_alike = score.is_infinite() || score.fract() == 0.0 && score.abs() < 1e7;
        match set {
            SortedSet::Large(_) if !prints_alike => {
                page.offer(member, Some(seventeen_digits(score).as_bytes()));
            }
            _ => page.offer(member, Some(digits.format(score).as_bytes())),
        }
    })
}

/// A finite score as C's `%.17g` prints it. Valkey does so only when it scans a large set.
fn seventeen_digits(score: f64) -> String {
    fn trimmed(number: &str) -> &str {
        if number.contains('.') {
            number.trim_end_matches('0').trim_end_matches('.')
        } else {
            number
        }
    }
    let scientific = format!("{score:.16e}");
    let (mantissa, exponent) = scientific.split_once('e').expect("the score is finite");
    match exponent.parse::<i32>().expect("an exponent is an integer") {
        exponent @ -4..17 => trimmed(&format!("{score:.*}", (16 - exponent) as usize)).into(),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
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

    #[test]
    fn a_large_set_is_scanned_with_seventeen_digits() {
        let long = "x".repeat(65);
        Harness::new().check(&format!(
            "zadd z -0 a 0.1 b 1e17 c 1e16 d -1.5e-7 e inf f 0 {long} => 7
             zscan z 0 MATCH a => ['0' ['a' '-0']]
             zscan z 0 MATCH b => ['0' ['b' '0.10000000000000001']]
             zscan z 0 MATCH c => ['0' ['c' '1e+17']]
             zscan z 0 MATCH d => ['0' ['d' '10000000000000000']]
             zscan z 0 MATCH e => ['0' ['e' '-1.4999999999999999e-07']]
             zscan z 0 MATCH f => ['0' ['f' 'inf']]"
        ));
    }
}
