//! Listing keys. `SCAN`'s cursor is a shard's number above a cursor of that shard's table.

use pinion_protocol::{Arg, Reply, number};

use super::{generic, per_shard};
use crate::base::glob;
use crate::base::hash::Key;
use crate::keyspace::Keyspace;
use crate::keyspace::database::has_expired;
use crate::spec::Action::Reaching;
use crate::spec::{Args, DataCommand, Error, Flags, Merge, Reach, Result};
use crate::table::Cursor;
use crate::types::value::Kind;

pub(super) const COMMANDS: &[DataCommand] = &[
    generic("scan", -2, Flags::READONLY, Reaching(scan, reach))
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time."),
    generic("keys", 2, Flags::READONLY.and(Flags::DANGEROUS), per_shard(list_keys, Merge::Array))
        .doc("pattern", "Lists at once every key that fits a pattern."),
    generic("randomkey", 1, Flags::READONLY, per_shard(randomkey, Merge::Pick))
        .doc("", "Draws one key by chance."),
];

/// Reads a cursor as leniently as C's `strtoull`, but refuses a plain negative number.
pub(super) fn parse_cursor(arg: Arg) -> Result<u64> {
    let lenient = |text: &[u8]| {
        let text = str::from_utf8(text).ok()?.trim_ascii_start();
        match text.strip_prefix('-') {
            Some(digits) if !digits.starts_with('+') => digits.parse().ok().map(u64::wrapping_neg),
            _ => text.parse().ok(),
        }
    };
    let cursor = match arg {
        Arg::Int(bits) => Some(bits.cast_unsigned()),
        _ => match number::parse_i64(arg.bytes()) {
            Some(plain) => plain.try_into().ok(),
            None => lenient(arg.bytes()),
        },
    };
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

/// The options that all scanning commands share.
pub(super) struct ScanOptions<'a> {
    pub(super) pattern: &'a [u8],
    pub(super) count: usize,
}

impl<'a> ScanOptions<'a> {
    /// `own` may take an option of the command's own from the front, and returns what follows it.
    pub(super) fn parse(
        mut options: &'a [Arg<'a>],
        mut own: impl FnMut(&'a [Arg<'a>]) -> Result<Option<&'a [Arg<'a>]>>,
    ) -> Result<Self> {
        let mut parsed = Self { pattern: b"*", count: 10 };
        while let Some(name) = options.first() {
            options = match options {
                [_, pattern, rest @ ..] if name.is("match") => {
                    parsed.pattern = pattern.bytes();
                    rest
                }
                [_, count, rest @ ..] if name.is("count") => match count.to_i64() {
                    Some(count @ 1..) => {
                        parsed.count = count as usize;
                        rest
                    }
                    Some(_) => return Err(Error::SYNTAX),
                    None => return Err(Error::NOT_AN_INTEGER),
                },
                _ => own(options)?.ok_or_else(|| misplaced(*name))?,
            };
        }
        Ok(parsed)
    }
}

fn misplaced(option: Arg) -> Error {
    if option.is("novalues") {
        Error::new("ERR NOVALUES option can only be used in HSCAN")
    } else if option.is("noscores") {
        Error::new("ERR NOSCORES option can only be used in ZSCAN")
    } else {
        Error::SYNTAX
    }
}

/// The first call sees all shards, so that a small database is listed at once, as in Redis.
/// Later calls disturb one shard only.
fn reach(args: &[Arg], shards: usize) -> Reach {
    match parse_cursor(args[1]) {
        Ok(0) => Reach::AllShards,
        Ok(cursor) => Reach::Shard(((cursor >> Cursor::BITS) as usize).min(shards - 1)),
        Err(_) => Reach::DeclaredKeys,
    }
}

fn scan(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let start = parse_cursor(args[1])?;
    let mut wanted_type = None;
    let ScanOptions { pattern, count } =
        ScanOptions::parse(args.rest(2), |options| match options {
            [option, name, rest @ ..] if option.is("type") => {
                let unknown = || Error::quoting("ERR unknown type name '", name.bytes(), "'");
                let known = Kind::NAMES
                    .into_iter()
                    .find(|known| name.bytes().eq_ignore_ascii_case(known.as_bytes()));
                wanted_type = Some(known.ok_or_else(unknown)?);
                Ok(Some(rest))
            }
            _ => Ok(None),
        })?;

    let (database, now, shards) = (keys.database, keys.now, keys.shard_count());
    let mut shard = (start >> Cursor::BITS) as usize;
    let mut cursor = Cursor(start & ((1 << Cursor::BITS) - 1));
    // The cursor comes first in the reply, but is known last.
    let mut encoded = Vec::new();
    let mut names = Reply::new(&mut encoded, reply.framing().element());
    let (mut found, mut seen, mut expired) = (0, 0, Vec::new());
    while let Some(store) = keys.store(shard) {
        let table = &store.databases[database].table;
        if seen >= count && table.len() > 0 {
            break;
        }
        cursor = table.walk(cursor, count.saturating_sub(seen), |entry| {
            seen += 1;
            let fits = wanted_type.is_none_or(|name| name == entry.value.kind().name())
                && glob::matches(pattern, entry.key.bytes());
            if fits && has_expired(&entry.value, now) {
                expired.push(entry.key.bytes().to_vec());
            } else if fits {
                names.bulk(entry.key.bytes());
                found += 1;
            }
        });
        if cursor != Cursor(0) {
            break;
        }
        shard += 1;
    }
    for name in &expired {
        // The lookup removes the key, unless writes are paused.
        keys.inspect(Key::new(name));
    }
    let next = if shard < shards { (shard as u64) << Cursor::BITS | cursor.0 } else { 0 };
    reply.array(2);
    reply.bulk_integer(next as i64);
    reply.array(found);
    reply.raw(&encoded);
    Ok(())
}

fn list_keys(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<i64> {
    let (now, mut found) = (keys.now, 0);
    for entry in keys.own_database().table.iter() {
        if !has_expired(&entry.value, now) && glob::matches(args.bytes(1), entry.key.bytes()) {
            reply.bulk(entry.key.bytes());
            found += 1;
        }
    }
    Ok(found)
}

fn randomkey(keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result<i64> {
    let Some(key) = keys.random_key() else { return Ok(0) };
    reply.bulk(key);
    Ok(keys.own_database().table.len() as i64)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use pinion_protocol::Value;

    use crate::commands::harness::{Harness, Shards, show};

    #[test]
    fn a_small_database_is_filtered_in_one_call() {
        Harness::new().check(
            "randomkey => nil
             set one 1 => OK
             randomkey => 'one'
             mset two 2 three 3 => OK
             keys t?o => ['two']
             scan 0 MATCH o* TYPE STRING => ['0' ['one']]
             scan +0 TYPE zset COUNT 9223372036854775807 => ['0' []]
             scan -1 => ERR invalid cursor
             scan 18446744073709551616 => ERR invalid cursor
             scan 0 COUNT 0 => ERR syntax error
             scan 0 MATCH => ERR syntax error
             scan 0 TYPE none => ERR unknown type name 'none'
             scan 0 NOVALUES => ERR NOVALUES option can only be used in HSCAN",
        );
    }

    #[test]
    fn a_scan_removes_the_expired_keys_that_it_would_have_listed() {
        let mut harness = Harness::new();
        harness.check("mset a 1 b 2 c 3 => OK\n sadd d 1 => 1");
        ["a", "b", "d"].iter().for_each(|key| _ = harness.run(&format!("pexpire {key} 5")));
        harness.wait(6).check(
            "scan 0 TYPE string MATCH [^b] => ['0' ['c']] | a:expired
             scan 0 => ['0' ['c']] | b:expired d:expired",
        );
    }

    #[test]
    fn the_types_of_modules_are_known_in_either_case() {
        Harness::new().check(
            "set text 1 => OK
             json.set document $ 1 => OK
             bf.reserve filter 0.01 10 => OK
             scan 0 TYPE ReJSON-RL => ['0' ['document']]
             scan 0 TYPE rejson-rl => ['0' ['document']]
             scan 0 TYPE MBbloom-- => ['0' ['filter']]
             scan 0 TYPE MBBLOOM-- => ['0' ['filter']]
             scan 0 TYPE MBbloomCF => ERR unknown type name 'MBbloomCF'",
        );
    }

    fn filled(keys: usize) -> Shards {
        let mut shards = Shards::new(3);
        (0..keys).for_each(|key| drop(shards.run(&format!("set {key} v"))));
        shards
    }

    fn number(value: &Value) -> u64 {
        show(value).trim_matches('\'').parse().unwrap()
    }

    /// The keys that are numbers, sorted. `between` runs after each call.
    fn scan_all(
        shards: &mut Shards,
        count: usize,
        mut between: impl FnMut(&mut Shards),
    ) -> Vec<u64> {
        let (mut found, mut cursor) = (Vec::new(), 0);
        loop {
            let reply = shards.run(&format!("scan {cursor} COUNT {count} MATCH [0-9]*"));
            let Value::Array(parts) = &reply else { panic!("{reply:?}") };
            let [next, Value::Array(keys)] = &parts[..] else { panic!("{reply:?}") };
            found.extend(keys.iter().map(number));
            cursor = number(next);
            assert!(cursor < 1 << 53, "JavaScript would round {cursor}");
            if cursor == 0 {
                found.sort_unstable();
                return found;
            }
            between(shards);
        }
    }

    #[test]
    fn a_scan_of_unchanging_shards_lists_each_key_once() {
        for keys in [0, 1, 60, 600] {
            let mut shards = filled(keys);
            for count in [1, 10, 25, 250, 1000] {
                let found = scan_all(&mut shards, count, |_| {});
                assert_eq!(found, Vec::from_iter(0..keys as u64), "COUNT {count}");
            }
        }
    }

    #[test]
    fn a_scan_misses_nothing_while_tables_grow_and_shrink() {
        let (mut shards, mut calls) = (filled(3000), 0);
        let mut found = scan_all(&mut shards, 30, |shards| {
            for key in 0..500 {
                match calls {
                    ..40 => shards.run(&format!("set x{calls}.{key} v")),
                    _ => shards.run(&format!("del x{}.{key}", calls - 40)),
                };
            }
            calls += 1;
        });
        found.dedup();
        assert_eq!(found, Vec::from_iter(0..3000));
    }

    #[test]
    fn any_cursor_is_answered() {
        let (mut shards, mut random) = (filled(300), fastrand::Rng::with_seed(1));
        let made_up = (0..3000).map(|_| random.u64(..) >> random.u32(..64));
        for cursor in made_up.chain([u32::MAX.into(), u64::MAX]) {
            for count in [1, i64::MAX] {
                assert!(matches!(
                    shards.run(&format!("scan {cursor} COUNT {count}")),
                    Value::Array(_)
                ));
            }
        }
    }

    #[test]
    fn every_key_of_every_shard_can_be_drawn() {
        let mut shards = filled(20);
        let drawn: BTreeSet<_> = (0..2000).map(|_| number(&shards.run("randomkey"))).collect();
        assert_eq!(drawn, (0..20).collect());
    }
}
