//! The subcommands of `OBJECT` and `MEMORY` that look at how a key is held.

use pinion_protocol::Reply;

use super::generic;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Handler, Result};
use crate::table::compact::View;
use crate::types::hash;
use crate::types::set::Set;
use crate::types::value::{Kind, Value};

/// Redis's limit for a string that shares its object's allocation.
const MAX_EMBSTR: usize = 44;
const DEFAULT_SAMPLES: usize = 5;

pub(super) const COMMANDS: &[DataCommand] = &[
    object("object|encoding", encoding, "Gives Redis's nearest name for the form of a value."),
    object("object|refcount", refcount, "Counts a value's owners: 1, as values are never shared."),
    object("object|idletime", idletime, "Not supported: no access times are kept."),
    object("object|freq", freq, "Tells how much a key is used, under an LFU policy."),
    Command::new(Group::Server, "memory|usage", -3, Flags::READONLY, Whole(usage))
        .key(2, Access::INSPECT)
        .doc("key [SAMPLES count]", "Estimates the bytes that a key and its value take."),
];

const fn object(name: &'static str, handler: Handler, summary: &'static str) -> DataCommand {
    generic(name, 3, Flags::READONLY, Whole(handler)).key(2, Access::INSPECT).doc("key", summary)
}

pub(super) fn encoding_of(value: &Value) -> Result<&'static str> {
    let large = matches!(value.0.view(), View::Boxed(_));
    Ok(match value.kind() {
        Kind::String if value.as_integer()?.is_some() => "int",
        Kind::String if value.text()?.len() <= MAX_EMBSTR => "embstr",
        Kind::String | Kind::Json | Kind::Bloom => "raw",
        Kind::Stream => "stream",
        Kind::List if large => "quicklist",
        Kind::Set | Kind::Hash if large => "hashtable",
        Kind::SortedSet if large => "skiplist",
        Kind::Set if Set::of(value).is_packed_integers() => "intset",
        Kind::Hash if hash::earliest_deadline(value).is_some() => "listpackex",
        Kind::List | Kind::Set | Kind::Hash | Kind::SortedSet => "listpack",
    })
}

fn inspect<'a>(keys: &'a mut Keyspace, args: Args<'a>) -> Option<&'a Value> {
    keys.inspect(args.key(2)).counted().into_value()
}

fn encoding(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(inspect(keys, args).map(encoding_of).transpose()?.map(str::as_bytes));
    Ok(())
}

fn refcount(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    match inspect(keys, args) {
        Some(_) => reply.integer(1),
        None => reply.null(),
    }
    Ok(())
}

fn idletime(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if inspect(keys, args).is_some() {
        return Err(Error::new("ERR Pinion keeps no access times, only a rank for eviction"));
    }
    reply.null();
    Ok(())
}

fn freq(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NOT_COUNTED: Error = Error::new(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
         that when switching between policies at runtime LRU and LFU data will take some time to \
         adjust.",
    );
    if inspect(keys, args).is_none() {
        reply.null();
        return Ok(());
    }
    let (key, database, now) = (args.key(2), keys.database, keys.now);
    reply.integer(keys.store_of(key).frequency(database, key, now).ok_or(NOT_COUNTED)?.into());
    Ok(())
}

fn usage(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut samples = DEFAULT_SAMPLES;
    for index in (3..args.len()).step_by(2) {
        if !args[index].is("samples") || index + 1 == args.len() {
            return Err(Error::SYNTAX);
        }
        samples = usize::try_from(args.integer(index + 1)?).map_err(|_| Error::SYNTAX)?;
    }
    match keys.inspect(args.key(2)).memory(samples) {
        Some(bytes) => reply.integer(bytes as i64),
        None => reply.null(),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn each_form_has_its_redis_name() {
        let (mut harness, long) = (Harness::new(), "x".repeat(9000));
        let forms = [
            ("set k", "-12", "int", "raw"),
            ("set k", "012", "embstr", "raw"),
            ("rpush k", "a", "listpack", "quicklist"),
            ("sadd k", "1", "intset", "hashtable"),
            ("sadd k", "a", "listpack", "hashtable"),
            ("hset k f", "a", "listpack", "hashtable"),
            ("hsetex k EX 9 FIELDS 1 f", "a", "listpackex", "hashtable"),
            ("zadd k 1", "a", "listpack", "skiplist"),
        ];
        for (command, short, small, large) in forms {
            for (text, name) in [(short, small), (&long, large)] {
                harness.run(&format!("{command} {text}"));
                harness.check(&format!("object encoding k => '{name}'"));
            }
            harness.check("del k => 1\nobject encoding k => nil");
        }
    }

    #[test]
    fn what_is_not_tracked_is_not_made_up() {
        Harness::new().check(
            "object refcount k => nil
             object idletime k => nil
             set k v => OK
             object refcount k => 1
             object idletime k => ERR Pinion keeps no access times, only a rank for eviction
             object freq k k => ERR wrong number of arguments for 'object|freq' command",
        );
    }

    #[test]
    fn usage_counts_the_slot_the_name_and_the_value() {
        Harness::new().check(
            "memory usage k => nil
             memory usage k SAMPLES -1 => ERR syntax error
             memory usage k SAMPLES => ERR syntax error
             mset k v a-name-of-twenty-six-bytes v => OK
             memory usage k => 34
             memory usage a-name-of-twenty-six-bytes => 66
             setrange k 255 x => 256
             memory usage k SAMPLES 0 => 290",
        );
    }
}
