//! Commands on keys of any type.

use pinion_protocol::Reply;

use super::{generic, per_key};
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Merge, Result};

const SAME_KEY: Error = Error::new("ERR source and destination objects are the same");

pub(super) const COMMANDS: &[DataCommand] = &[
    generic("del", -2, Flags::WRITE, per_key(1, del, Merge::Sum))
        .keys(KeySpec::range(1, -1, 1, Access::REMOVE))
        .doc("key [key ...]", "Removes keys. Large values are freed in the background."),
    generic("unlink", -2, Flags::FAST_WRITE, per_key(1, del, Merge::Sum))
        .keys(KeySpec::range(1, -1, 1, Access::REMOVE))
        .doc("key [key ...]", "The same as DEL."),
    generic("exists", -2, Flags::FAST_READ, per_key(1, exists, Merge::Sum))
        .keys(KeySpec::range(1, -1, 1, Access::INSPECT))
        .doc("key [key ...]", "Counts how many of the keys are there."),
    generic("touch", -2, Flags::FAST_READ, per_key(1, touch, Merge::Sum))
        .keys(KeySpec::range(1, -1, 1, Access::INSPECT))
        .doc("key [key ...]", "Looks keys up, and counts those that are there."),
    generic("type", 2, Flags::FAST_READ, Whole(type_of))
        .key(1, Access::INSPECT)
        .doc("key", "Names the kind of value that a key holds."),
    generic("rename", 3, Flags::WRITE, Whole(rename))
        .key(1, Access::READ_DELETE)
        .key(2, Access::OVERWRITE)
        .doc("key newkey", "Gives a key another name, in place of any key of that name."),
    generic("renamenx", 3, Flags::FAST_WRITE, Whole(renamenx))
        .key(1, Access::READ_DELETE)
        .key(2, Access::CREATE)
        .doc("key newkey", "Gives a key another name, unless that is taken."),
    generic("copy", -3, Flags::GROW, Whole(copy))
        .key(1, Access::READ)
        .key(2, Access::OVERWRITE)
        .doc("source destination [DB index] [REPLACE]", "Duplicates a key, with its deadline."),
    generic("move", 3, Flags::FAST_WRITE, Whole(move_key))
        .key(1, Access::READ_UPDATE)
        .doc("key index", "Takes a key to a database in which its name is free."),
];

fn del(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    Ok(keys.slot(args.key(0)).delete(Event::DEL).into())
}

fn exists(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    Ok(keys.inspect(args.key(0)).counted().value().is_some().into())
}

fn touch(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    Ok(keys.read(args.key(0)).is_some().into())
}

fn type_of(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let value = keys.inspect(args.key(1)).counted().into_value();
    reply.status(value.map_or("none", |value| value.kind().name()));
    Ok(())
}

fn rename(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    rename_key(keys, args, true)?;
    reply.ok();
    Ok(())
}

fn renamenx(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(rename_key(keys, args, false)?.into());
    Ok(())
}

/// Returns whether the key's name changed.
fn rename_key(keys: &mut Keyspace, args: Args, replace: bool) -> Result<bool> {
    let (from, to) = (args.key(1), args.key(2));
    if keys.slot(from).value().is_none() {
        return Err(Error::new("ERR no such key"));
    }
    if from.bytes == to.bytes || keys.slot(to).value().is_some() && !replace {
        return Ok(false);
    }
    transfer(keys, from, (keys.database, to), ["rename_from", "rename_to"]);
    Ok(true)
}

fn move_key(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let key = args.key(1);
    let database = args.database(2, keys.store_of(key).databases.len())?;
    if database == keys.database {
        return Err(SAME_KEY);
    }
    let movable = keys.slot(key).value().is_some() && keys.slot_in(database, key).value().is_none();
    if movable {
        transfer(keys, key, (database, key), ["move_from", "move_to"]);
    }
    reply.integer(movable.into());
    Ok(())
}

/// Hands a value and its deadline to another key, without copying the value.
fn transfer(
    keys: &mut Keyspace,
    from: Key,
    (database, to): (usize, Key),
    events: [&'static str; 2],
) {
    let [left, arrived] = events.map(Event::generic);
    let mut source = keys.slot(from);
    let deadline = source.deadline();
    if let Some(value) = source.take(left) {
        keys.slot_in(database, to).set(value, deadline, arrived);
    }
}

fn copy(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (from, to) = (args.key(1), args.key(2));
    let (mut database, mut replace, mut index) = (keys.database, false, 3);
    while let Some(option) = args.get(index) {
        if option.is("replace") {
            replace = true;
        } else if option.is("db") && index + 1 < args.len() {
            index += 1;
            database = args.database(index, keys.store_of(to).databases.len())?;
        } else {
            return Err(Error::SYNTAX);
        }
        index += 1;
    }
    if database == keys.database && from.bytes == to.bytes {
        return Err(SAME_KEY);
    }
    let allowed =
        keys.read(from).is_some() && (replace || keys.slot_in(database, to).value().is_none());
    let source = keys.slot(from);
    if allowed && let Some(value) = source.value() {
        let (value, deadline) = (value.duplicate(), source.deadline());
        keys.slot_in(database, to).set(value, deadline, Event::generic("copy_to"));
    }
    reply.integer(allowed.into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn keys_are_counted_as_often_as_they_are_named() {
        Harness::new().check(
            "mset a 1 b 2 c 3 => OK
             exists a a none b => 3
             touch a none => 1
             type a => string
             del a a none b => 2 | a:del b:del
             unlink c => 1 | c:del
             type a => none",
        );
    }

    #[test]
    fn a_new_name_replaces_value_and_deadline() {
        Harness::new().check(
            "rename a a => ERR no such key
             set a 1 => OK
             set b 2 EX 9 => OK
             rename a a => OK | nothing
             renamenx a a => 0
             renamenx a b => 0
             rename a b => OK | a:rename_from b:rename_to
             mget a b => [nil '1']
             ttl b => -1",
        );
    }

    #[test]
    fn copies_and_moves_respect_their_target() {
        let mut harness = Harness::new();
        harness.check(
            "mset a 1 b 2 => OK
             copy a a => ERR source and destination objects are the same
             copy a b DB 16 => ERR DB index is out of range
             copy a b DB => ERR syntax error
             copy a b => 0
             copy a b REPLACE => 1 | b:copy_to
             copy a a DB 1 => 1
             move a 0 => ERR source and destination objects are the same
             move a 1 => 0
             move none 1 => 0
             append b 0 => 2
             move b 1 => 1 | b:move_from b:move_to
             mget a b => ['1' nil]",
        );
        harness.select(1).check("mget a b => ['1' '10']");
    }

    #[test]
    fn a_deadline_beyond_48_bits_follows_its_key() {
        let mut harness = Harness::new();
        harness.check(
            "set a v PXAT 9223372036854775807 => OK
             rename a b => OK
             copy b c => 1
             pexpireat b 281474976710656 => 1
             move c 1 => 1
             pexpiretime b => 281474976710656
             set a v PXAT 281474976710655 => OK
             pexpiretime a => 281474976710655",
        );
        harness.select(1).check("pexpiretime c => 9223372036854775807");
    }
}
