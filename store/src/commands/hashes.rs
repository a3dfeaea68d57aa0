//! The fields of hashes.

use pinion_protocol::number::parse_i64;
use pinion_protocol::{Arg, Reply};

use super::change_each;
use super::collection_scan::scan_collection;
use super::picks::Picks;
use crate::base::long_double::LongDouble;
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot, Sweep};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Handler, Result};
use crate::types::hash::{self, Hash};
use crate::types::value::{Kind, Text, Value};

pub(super) const HSET: Event = Event::hash("hset");
const PAIRS: &str = "key field value [field value ...]";
const FIELDS: &str = "key field [field ...]";

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("hset", -4, Flags::FAST_GROW, Access::UPDATE, hset)
        .doc(PAIRS, "Writes fields of a hash, and counts the new ones."),
    declare("hmset", -4, Flags::FAST_GROW, Access::UPDATE, hmset)
        .doc(PAIRS, "Writes fields of a hash."),
    declare("hsetnx", 4, Flags::FAST_GROW, Access::INSERT, hsetnx)
        .doc("key field value", "Writes a field unless the hash has it."),
    declare("hincrby", 4, Flags::FAST_GROW, Access::READ_UPDATE, hincrby)
        .doc("key field increment", "Adds to the integer in a field."),
    declare("hincrbyfloat", 4, Flags::FAST_GROW, Access::READ_UPDATE, hincrbyfloat)
        .doc("key field increment", "Adds to the decimal number in a field."),
    declare("hdel", -3, Flags::FAST_WRITE, Access::DELETE, hdel)
        .doc(FIELDS, "Takes fields out of a hash."),
    declare("hget", 3, Flags::FAST_READ, Access::READ, hget).doc("key field", "Reads a field."),
    declare("hmget", -3, Flags::FAST_READ, Access::READ, hmget)
        .doc(FIELDS, "Reads several fields."),
    declare("hexists", 3, Flags::FAST_READ, Access::INSPECT, hexists)
        .doc("key field", "Tells whether a hash has a field."),
    declare("hstrlen", 3, Flags::FAST_READ, Access::INSPECT, hstrlen)
        .doc("key field", "Counts the bytes in a field."),
    declare("hlen", 2, Flags::FAST_READ, Access::INSPECT, hlen)
        .doc("key", "Counts a hash's fields."),
    declare("hgetall", 2, Flags::READONLY, Access::READ, hgetall).doc("key", "Reads a whole hash."),
    declare("hkeys", 2, Flags::READONLY, Access::READ, hkeys)
        .doc("key", "Lists the names of a hash's fields."),
    declare("hvals", 2, Flags::READONLY, Access::READ, hvals)
        .doc("key", "Lists what a hash's fields hold."),
    declare("hrandfield", -2, Flags::READONLY, Access::READ, hrandfield).doc(
        "key [count [WITHVALUES]]",
        "Draws fields by chance, with repeats if the count is negative.",
    ),
    declare("hscan", -3, Flags::READONLY, Access::READ, hscan).doc(
        "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
        "Lists a hash a few fields at a time.",
    ),
];

pub(super) const fn declare(
    name: &'static str,
    arity: i32,
    flags: Flags,
    access: Access,
    handler: Handler,
) -> DataCommand {
    Command::new(Group::Hash, name, arity, flags, Whole(handler)).key(1, access)
}

/// The key, once those of the named fields that have expired are gone. Every `stride`th of `names`
/// is a field.
#[inline(always)]
pub(super) fn open<'a>(
    keys: &'a mut Keyspace,
    args: Args<'a>,
    names: &[Arg],
    stride: usize,
) -> Slot<'a> {
    keys.slot(args.key(1)).swept(Sweep::Named(names, stride))
}

#[inline(always)]
pub(super) fn read<'a>(keys: &'a mut Keyspace, args: Args<'a>, sweep: Sweep) -> Result<Hash<'a>> {
    let value = keys.slot_to_read(args.key(1)).swept(sweep).counted().into_value();
    value.map(|value| value.of_kind(Kind::Hash)).transpose().map(Hash::or_empty)
}

/// For a command whose arguments after the key are all fields.
#[inline(always)]
fn read_named<'a>(keys: &'a mut Keyspace, args: Args<'a>) -> Result<Hash<'a>> {
    read(keys, args, Sweep::Named(args.rest(2), 1))
}

/// Returns how many of the fields are new.
#[inline(always)]
fn write_pairs(command: &str, keys: &mut Keyspace, args: Args) -> Result<i64> {
    let (pairs, []) = args.rest(2).as_chunks() else { return Err(Error::wrong_arity(command)) };
    let limits = keys.tuning().hash;
    open(keys, args, args.rest(2), 2).edit_or_create(Kind::Hash, |value| {
        let new = pairs
            .iter()
            .filter(|[field, text]| hash::insert(value, field.bytes(), text.bytes(), limits));
        Ok((new.count() as i64, Some(HSET)))
    })
}

fn hset(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    write_pairs("hset", keys, args).map(|new| reply.integer(new))
}

fn hmset(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    write_pairs("hmset", keys, args).map(|_| reply.ok())
}

fn hsetnx(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (field, text) = (args.bytes(2), args.bytes(3));
    let limits = keys.tuning().hash;
    let written = open(keys, args, &args[2..3], 1).edit_or_create(Kind::Hash, |value| {
        let written =
            Hash::of(value).get(field).is_none() && hash::insert(value, field, text, limits);
        Ok((written, written.then_some(HSET)))
    })?;
    reply.integer(written.into());
    Ok(())
}

fn hincrby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_INTEGER: Error = Error::new("ERR hash value is not an integer");
    let (field, amount) = (args.bytes(2), args.integer(3)?);
    let limits = keys.tuning().hash;
    let add = |value: &mut Value| {
        let old = Hash::of(value).get(field).map_or(Some(0), |text| parse_i64(&text));
        let sum = old.ok_or(NO_INTEGER)?.checked_add(amount).ok_or(Error::OVERFLOW)?;
        hash::update(value, field, &Text::digits(sum), limits);
        Ok((sum, Some(Event::hash("hincrby"))))
    };
    reply.integer(open(keys, args, &args[2..3], 1).edit_or_create(Kind::Hash, add)?);
    Ok(())
}

fn hincrbyfloat(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_FLOAT: Error = Error::new("ERR hash value is not a float");
    let (field, amount) = (args.bytes(2), LongDouble::from_arg(args[3]).ok_or(Error::NOT_A_FLOAT)?);
    if !amount.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let limits = keys.tuning().hash;
    let sum = open(keys, args, &args[2..3], 1).edit_or_create(Kind::Hash, |value| {
        let old = match Hash::of(value).get(field) {
            Some(text) => LongDouble::parse(&text).ok_or(NO_FLOAT)?,
            None => LongDouble::ZERO,
        };
        let sum = old.printed_sum(amount).ok_or(Error::NOT_FINITE)?;
        hash::update(value, field, sum.as_bytes(), limits);
        Ok((sum, Some(Event::hash("hincrbyfloat"))))
    })?;
    reply.bulk(sum.as_bytes());
    Ok(())
}

fn hdel(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let remove = change_each(args.rest(2), hash::remove, Event::hash("hdel"));
    reply.integer(open(keys, args, args.rest(2), 1).edit(Kind::Hash, remove)?.unwrap_or(0));
    Ok(())
}

fn hget(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read_named(keys, args).map(|hash| reply.bulk_or_null(hash.get(args.bytes(2)).as_deref()))
}

fn hmget(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (hash, fields) = (read_named(keys, args)?, args.rest(2));
    reply.array(fields.len());
    fields.iter().for_each(|field| reply.bulk_or_null(hash.get(field.bytes()).as_deref()));
    Ok(())
}

fn hexists(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read_named(keys, args).map(|hash| reply.integer(hash.get(args.bytes(2)).is_some().into()))
}

fn hstrlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let text = read_named(keys, args)?.get(args.bytes(2));
    reply.integer(text.map_or(0, |text| text.len() as i64));
    Ok(())
}

/// While many fields of a large hash expire at once, it counts those that are yet to be removed.
fn hlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args, Sweep::Step).map(|hash| reply.integer(hash.len() as i64))
}

fn hgetall(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let hash = read(keys, args, Sweep::All)?;
    reply.map(hash.len());
    for (field, text) in hash.iter() {
        reply.bulk(&field);
        reply.bulk(&text);
    }
    Ok(())
}

fn hkeys(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args, Sweep::All).map(|hash| list(hash, |(field, _)| field, reply))
}

fn hvals(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args, Sweep::All).map(|hash| list(hash, |(_, text)| text, reply))
}

fn list<'a>(hash: Hash<'a>, part: impl Fn((Text<'a>, Text<'a>)) -> Text<'a>, reply: &mut Reply) {
    reply.array(hash.len());
    hash.iter().for_each(|pair| reply.bulk(&part(pair)));
}

fn hrandfield(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let picks = Picks::parse(keys, args, Some("withvalues"))?;
    picks.reply(Some(read(keys, args, Sweep::All)?).filter(|hash| hash.len() > 0), reply)
}

fn hscan(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let now = keys.now;
    scan_collection(
        keys,
        args,
        reply,
        Kind::Hash,
        Some("novalues"),
        |value, cursor, count, page| {
            Hash::of(value).walk(cursor, count, |(name, field)| {
                if !field.has_expired(now) {
                    page.offer(&name, Some(&field.text));
                }
            })
        },
    )
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn fields_keep_their_order() {
        Harness::new().check(
            "hset h b 1 a 2 b 3 => 2 | h:hset
             hmset h c 007 => OK | h:hset
             hsetnx h a 9 => 0 | nothing
             hsetnx h -5 -500 => 1 | h:hset
             hgetall h => {'b': '3', 'a': '2', 'c': '007', '-5': '-500'}
             hdel h a z => 1 | h:hdel
             hdel h a => 0 | nothing
             hkeys h => ['b' 'c' '-5']
             hvals h => ['3' '007' '-500']
             hmget h c a => ['007' nil]
             hstrlen h -5 => 4
             hexists h b => 1
             hlen h => 3
             hdel h b c -5 => 3 | h:hdel h:del
             hget h b => nil
             hgetall h => {}
             hset h a 1 b => ERR wrong number of arguments for 'hset' command
             set h text => OK
             hget h a => WRONGTYPE Operation against a key holding the wrong kind of value",
        );
    }

    #[test]
    fn hsetnx_writes_only_a_new_field() {
        Harness::new().check(
            "hsetnx h a 1 => 1 | h:hset
             hsetnx h a 2 => 0 | nothing
             hget h a => '1'",
        );
    }

    #[test]
    fn fields_count() {
        Harness::new().check(
            "hincrbyfloat h f inf => ERR value is NaN or Infinity | nothing
             hincrby h n 127 => 127 | h:hincrby
             hincrby h n 1 => 128
             hincrby h n 9223372036854775807 => ERR increment or decrement would overflow | nothing
             hincrbyfloat h n 0.1 => '128.10000000000000001' | h:hincrbyfloat
             hincrby h n 1 => ERR hash value is not an integer
             hincrbyfloat h n x => ERR value is not a valid float
             hset h word x huge inf => 2
             hincrbyfloat h word 1 => ERR hash value is not a float
             hincrbyfloat h huge 1 => ERR increment would produce NaN or Infinity",
        );
    }
}
