//! Listing keys. `SCAN`'s cursor is a shard's number above a cursor of that shard's table.

use pinion_protocol::{Arg, Reply, number};

use super::{DataCommand, generic, per_shard};
use crate::command::Action::Reaching;
use crate::command::{Args, Error, Flags, Merge, Reach, Result};
use crate::database::has_expired;
use crate::glob;
use crate::keyspace::Keyspace;
use crate::table::Cursor;

const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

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
                let known = TYPE_NAMES.into_iter().find(|known| name.is(known));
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
    let (mut found, mut seen) = (0, 0);
    while let Some(store) = keys.store(shard) {
        let table = &store.databases[database].table;
        if seen >= count && table.len() > 0 {
            break;
        }
        cursor = table.walk(cursor, count.saturating_sub(seen), |entry| {
            seen += 1;
            if !has_expired(&entry.value, now)
                && wanted_type.is_none_or(|name| name == entry.value.type_name())
                && glob::matches(pattern, entry.key.bytes())
            {
                names.bulk(entry.key.bytes());
                found += 1;
            }
        });
        if cursor != Cursor(0) {
            break;
        }
        shard += 1;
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
