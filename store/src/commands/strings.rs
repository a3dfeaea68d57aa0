//! Reading and writing whole strings.

use pinion_protocol::{Arg, Protocol, Reply};

use super::expiry::{Time, expire_at};
use super::{per_key, string};
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Merge, Result};
use crate::types::shared_string::SharedString;
use crate::types::value::{Object, Text, Value};

const SET: Event = Event::string("set");

pub(super) const COMMANDS: &[DataCommand] = &[
    string("get", 2, Flags::FAST_READ, Whole(get))
        .key(1, Access::READ)
        .doc("key", "Reads a string."),
    string("set", -3, Flags::GROW, Whole(set))
        .keys(KeySpec::at(1, Access::READ_UPDATE).varying(set_access))
        .doc(SET_SYNTAX, "Stores a string in place of whatever the key holds."),
    string("getex", -2, Flags::FAST_WRITE, Whole(getex))
        .key(1, Access::READ_UPDATE)
        .doc(GETEX_SYNTAX, "Reads a string and changes its deadline."),
    string("getdel", 2, Flags::FAST_WRITE, Whole(getdel))
        .key(1, Access::READ_DELETE)
        .doc("key", "Reads a string and removes it."),
    string("getset", 3, Flags::FAST_GROW, Whole(getset))
        .key(1, Access::READ_UPDATE)
        .doc("key value", "Swaps a new string for the old one."),
    string("setnx", 3, Flags::FAST_GROW, Whole(setnx))
        .key(1, Access::CREATE)
        .doc("key value", "Stores a string unless the key is taken."),
    string("setex", 4, Flags::GROW, Whole(setex))
        .key(1, Access::OVERWRITE)
        .doc("key seconds value", "Stores a string for some seconds."),
    string("psetex", 4, Flags::GROW, Whole(psetex))
        .key(1, Access::OVERWRITE)
        .doc("key milliseconds value", "Stores a string for some milliseconds."),
    string("delifeq", 3, Flags::FAST_WRITE, Whole(delifeq))
        .key(1, Access::REMOVE)
        .doc("key value", "Removes a key if it holds this very string."),
    string("mget", -2, Flags::FAST_READ, per_key(1, mget, Merge::Array))
        .keys(KeySpec::range(1, -1, 1, Access::READ))
        .doc("key [key ...]", "Reads several strings at one instant."),
    string("mset", -3, Flags::GROW, per_key(2, mset, Merge::Ok))
        .keys(KeySpec::range(1, -1, 2, Access::OVERWRITE))
        .doc("key value [key value ...]", "Stores several strings at one instant."),
    string("msetnx", -3, Flags::GROW, Whole(msetnx))
        .keys(KeySpec::range(1, -1, 2, Access::CREATE))
        .doc("key value [key value ...]", "Stores several strings, or none if any key is taken."),
    string("msetex", -4, Flags::GROW.and(Flags::LOGS_ITSELF), Whole(msetex))
        .keys(KeySpec::counted_pairs(1, Access::OVERWRITE))
        .doc(MSETEX_SYNTAX, "Stores several strings with one deadline: all of them, or none."),
];

const SET_SYNTAX: &str = "key value [NX|XX|IFEQ old-value] [GET] \
    [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]";
const MSETEX_SYNTAX: &str = "numkeys key value [key value ...] [NX|XX] \
    [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]";
const GETEX_SYNTAX: &str =
    "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST]";

#[derive(Clone, Copy, PartialEq)]
enum Condition<'a> {
    Always,
    Missing,
    Present,
    Equal(&'a [u8]),
}

impl Condition<'_> {
    /// Adds an option. `NX` and `XX` may be repeated.
    fn and(self, next: Self) -> Result<Self> {
        let repeated = self == next && !matches!(next, Self::Equal(_));
        if self == Self::Always || repeated { Ok(next) } else { Err(Error::SYNTAX) }
    }

    #[inline]
    fn holds(self, value: Option<&Value>) -> Result<bool> {
        Ok(match (self, value) {
            (Self::Always, _) | (Self::Missing, None) | (Self::Present, Some(_)) => true,
            (Self::Equal(expected), Some(value)) => *value.text()? == *expected,
            _ => false,
        })
    }
}

/// What the options of `SET`, `MSETEX` or `GETEX` say about the deadline.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Unstated,
    /// `KEEPTTL` or `PERSIST`: the opposite of what the command does unless told.
    Reversed,
    /// The time is the argument at this index.
    Timed(Time, usize),
}

impl Lifetime {
    /// Reads the option at `index`, and returns how many arguments it took. Of repeats, the last counts.
    #[inline(always)]
    fn read(&mut self, args: Args, index: usize, reversing: &str) -> Result<usize> {
        match (Time::of_option(args[index]), *self) {
            (Some(time), Self::Timed(earlier, _)) if time != earlier => Err(Error::SYNTAX),
            (Some(time), Self::Unstated | Self::Timed(..)) if index + 1 < args.len() => {
                *self = Self::Timed(time, index + 1);
                Ok(2)
            }
            (None, Self::Unstated | Self::Reversed) if args[index].is(reversing) => {
                *self = Self::Reversed;
                Ok(1)
            }
            _ => Err(Error::SYNTAX),
        }
    }

    #[inline(always)]
    fn deadline(self, args: Args, now: i64, command: &str) -> Result<Option<i64>> {
        let Self::Timed(time, index) = self else { return Ok(None) };
        time.positive_deadline(args.integer(index)?, now, command).map(Some)
    }
}

#[inline(always)]
fn reply_string(value: Option<&Value>, reply: &mut Reply) -> Result {
    match value {
        Some(value) => value.reply_text(reply)?,
        None => reply.null(),
    }
    Ok(())
}

/// Replies as `GET` does, and keeps the key's place for a change.
fn get_for_update<'a>(
    keys: &'a mut Keyspace,
    args: Args<'a>,
    reply: &mut Reply,
) -> Result<Slot<'a>> {
    let slot = keys.slot(args.key(1)).counted();
    reply_string(slot.value(), reply)?;
    Ok(slot)
}

fn get(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let may_share = keys.shares_values;
    let value = keys.read(args.key(1));
    match value.and_then(Value::as_object) {
        Some(Object::String(shared)) if may_share && reply.protocol() != Protocol::Respb => {
            keys.shared_value = Some(leave_out(shared, reply));
            Ok(())
        }
        _ => reply_string(value, reply),
    }
}

/// Writes a RESP string without its bytes.
#[cold]
fn leave_out(shared: &SharedString, reply: &mut Reply) -> SharedString {
    for piece in ["$", itoa::Buffer::new().format(shared.len()), "\r\n\r\n"] {
        reply.raw(piece.as_bytes());
    }
    shared.clone()
}

/// `SET` reveals the old value only with its `GET` option.
fn set_access(args: &[Arg]) -> Access {
    if args[3..].iter().any(|arg| arg.is("get")) { Access::READ_UPDATE } else { Access::OVERWRITE }
}

fn set(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return set_with_options(keys, args, reply);
    }
    keys.slot(args.key(1)).set_string(args.bytes(2), None, SET);
    reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut condition, mut lifetime, mut get) = (Condition::Always, Lifetime::Unstated, false);
    let mut index = 3;
    while let Some(option) = args.get(index) {
        if option.is("nx") {
            condition = condition.and(Condition::Missing)?;
        } else if option.is("xx") {
            condition = condition.and(Condition::Present)?;
        } else if option.is("get") {
            get = true;
        } else if option.is("ifeq") && index + 1 < args.len() {
            index += 1;
            condition = condition.and(Condition::Equal(args.bytes(index)))?;
        } else {
            index += lifetime.read(args, index, "keepttl")? - 1;
        }
        index += 1;
    }
    let now = keys.now;
    let deadline = lifetime.deadline(args, keys.lifetime_start(), "set")?;
    let mut slot = if get { get_for_update(keys, args, reply)? } else { keys.slot(args.key(1)) };
    let holds = condition.holds(slot.value())?;
    if holds {
        set_as_told(&mut slot, args.bytes(2), lifetime, deadline, now);
    }
    match (get, holds) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

/// `deadline` is that of `lifetime`.
#[inline(always)]
fn set_as_told(slot: &mut Slot, bytes: &[u8], lifetime: Lifetime, deadline: Option<i64>, now: i64) {
    match deadline {
        Some(deadline) if deadline <= now => expire_at(slot, deadline, now),
        Some(deadline) => set_until(slot, bytes, deadline),
        None => {
            let kept = if lifetime == Lifetime::Reversed { slot.deadline() } else { None };
            slot.set_string(bytes, kept, SET);
        }
    }
}

#[inline(always)]
fn set_until(slot: &mut Slot, bytes: &[u8], deadline: i64) {
    slot.set_string(bytes, Some(deadline), SET);
    slot.announce(Event::EXPIRE);
}

fn getex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut lifetime, mut index) = (Lifetime::Unstated, 2);
    while index < args.len() {
        index += lifetime.read(args, index, "persist")?;
    }
    let now = keys.now;
    let deadline = lifetime.deadline(args, keys.lifetime_start(), "getex")?;
    let mut slot = get_for_update(keys, args, reply)?;
    if let Some(deadline) = deadline {
        expire_at(&mut slot, deadline, now);
    } else if lifetime == Lifetime::Reversed {
        slot.persist();
    }
    Ok(())
}

fn getdel(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    get_for_update(keys, args, reply)?.delete(Event::DEL);
    Ok(())
}

fn getset(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    get_for_update(keys, args, reply)?.set_string(args.bytes(2), None, SET);
    Ok(())
}

fn setnx(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(1));
    let free = slot.value().is_none();
    if free {
        slot.set_string(args.bytes(2), None, SET);
    }
    reply.integer(free.into());
    Ok(())
}

fn setex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    set_for(Time::Seconds, "setex", keys, args, reply)
}

fn psetex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    set_for(Time::Millis, "psetex", keys, args, reply)
}

fn set_for(time: Time, name: &str, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let deadline = time.positive_deadline(args.integer(2)?, keys.lifetime_start(), name)?;
    set_until(&mut keys.slot(args.key(1)), args.bytes(3), deadline);
    reply.ok();
    Ok(())
}

fn delifeq(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(1));
    let deleted = Condition::Equal(args.bytes(2)).holds(slot.value())? && slot.delete(Event::DEL);
    reply.integer(deleted.into());
    Ok(())
}

fn mget(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<i64> {
    if keys.read(args.key(0)).is_none_or(|value| value.reply_text(reply).is_err()) {
        reply.null();
    }
    Ok(1)
}

fn mset(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    keys.slot(args.key(0)).set_string(args.bytes(1), None, SET);
    Ok(1)
}

fn msetnx(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::wrong_arity("msetnx"));
    }
    let positions = (1..args.len()).step_by(2);
    let free = positions.clone().all(|index| keys.slot(args.key(index)).value().is_none());
    if free {
        for index in positions {
            keys.slot(args.key(index)).set_string(args.bytes(index + 1), None, SET);
        }
    }
    reply.integer(free.into());
    Ok(())
}

fn msetex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_COUNT: Error = Error::new("ERR invalid numkeys value or out of range");
    let count = args[1].to_i64().filter(|count| (1..=i32::MAX.into()).contains(count));
    let end = 2 + 2 * count.ok_or(NO_COUNT)? as usize;
    if end > args.len() {
        return Err(Error::SYNTAX);
    }
    let (mut condition, mut lifetime, mut index) = (Condition::Always, Lifetime::Unstated, end);
    while let Some(option) = args.get(index) {
        if option.is("nx") {
            condition = condition.and(Condition::Missing)?;
        } else if option.is("xx") {
            condition = condition.and(Condition::Present)?;
        } else {
            // Of a repeated `EX`, Valkey turns only the last into `PXAT` when it logs the command.
            if keys.is_replay() {
                lifetime = Lifetime::Unstated;
            }
            index += lifetime.read(args, index, "keepttl")? - 1;
        }
        index += 1;
    }
    let (now, positions) = (keys.now, (2..end).step_by(2));
    let deadline = lifetime.deadline(args, keys.lifetime_start(), "msetex")?;
    let holds = condition == Condition::Always
        || positions.clone().all(|at| condition.holds(keys.slot(args.key(at)).value()) == Ok(true));
    for at in positions.filter(|_| holds) {
        let (key, bytes) = (args.key(at), args.bytes(at + 1));
        let mut slot = keys.slot(key);
        set_as_told(&mut slot, bytes, lifetime, deadline, now);
        // Keys that are logged one by one can be replayed by their own shards.
        match (slot.value().is_some(), slot.deadline()) {
            (false, _) => keys.log_effect(&[b"DEL", key.bytes]),
            (true, None) => keys.log_effect(&[b"SET", key.bytes, bytes]),
            (true, Some(deadline)) => {
                keys.log_effect(&[b"SET", key.bytes, bytes, b"PXAT", &Text::digits(deadline)]);
            }
        }
    }
    reply.integer(holds.into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn set_obeys_its_conditions() {
        Harness::new().check(
            "set k 1 XX => nil | nothing
             set k 1 IFEQ 1 => nil
             set k 1 NX NX => OK | k:set
             set k 2 NX GET => '1' | nothing
             set k 2 IFEQ 0 => nil
             set k 2 IFEQ 1 GET => '1'
             setnx k 3 => 0
             getset k 3 => '2'
             delifeq k 2 => 0
             delifeq k 3 => 1 | k:del
             setnx k 1234567890123 => 1
             getdel k => '1234567890123' | k:del
             get k => nil",
        );
    }

    #[test]
    fn options_are_checked_before_the_key() {
        Harness::new().check(
            "set k v NX XX => ERR syntax error
             set k v IFEQ a IFEQ a => ERR syntax error
             set k v EX 1 PX 1 => ERR syntax error
             set k v EX x KEEPTTL => ERR syntax error
             set k v PERSIST => ERR syntax error
             set k v EX => ERR syntax error
             set k v XX EX 0 => ERR invalid expire time in 'set' command
             set k v PX 9223372036854775807 => ERR invalid expire time in 'set' command
             psetex k -1 v => ERR invalid expire time in 'psetex' command
             getex k KEEPTTL => ERR syntax error
             getex k EX x => ERR value is not an integer or out of range",
        );
    }

    #[test]
    fn deadlines_are_set_kept_and_dropped() {
        Harness::new().check(
            "set k v EX x EX 20 => OK | k:set k:expire
             set k fourteen-bytes KEEPTTL => OK | k:set
             ttl k => 20
             getex k PX 5000 => 'fourteen-bytes' | k:expire
             ttl k => 5
             getex k PERSIST => 'fourteen-bytes' | k:persist
             getex k PERSIST => 'fourteen-bytes' | nothing
             setex k 9 v => OK | k:set k:expire
             set k v => OK
             ttl k => -1
             set k w PXAT 1 GET => 'v' | k:expired
             set k w EXAT 1 => OK | nothing
             dbsize => 0",
        );
    }

    #[test]
    fn several_keys_share_a_condition_and_a_deadline() {
        Harness::new().check(
            "msetex 2 a 1 b 2 NX EX 20 => 1 | a:set a:expire b:set b:expire
             msetex 2 c 3 b 3 NX => 0 | nothing
             msetex 2 a 3 c 3 XX => 0 | nothing
             msetex 2 a 4 c 4 KEEPTTL => 1
             ttl a => 20
             msetex 1 b 5 XX => 1
             ttl b => -1
             msetex 2 c 6 d 6 PXAT 1 => 1
             mget a b c d => ['4' '5' nil nil]
             msetex 2 a 1 b => ERR syntax error
             msetex 0 a 1 => ERR invalid numkeys value or out of range
             msetex 1 a 1 EX 0 => ERR invalid expire time in 'msetex' command",
        );
    }

    #[test]
    fn a_replay_takes_the_last_of_mixed_deadlines() {
        let mut harness = Harness::new();
        harness.check("msetex 1 a 1 EX 5 PXAT 9000 => ERR syntax error");
        harness.0.iter_mut().for_each(|shards| shards.now = 1);
        harness.check("msetex 1 a 1 EX 5 PXAT 9000 => 1\n pexpiretime a => 9000");
    }

    #[test]
    fn several_keys_change_together() {
        Harness::new().check(
            "mset a 1 b 2 c 3 a 4 => OK | a:set a:set b:set c:set
             msetnx d 1 e 2 c 9 => 0 | nothing
             msetnx d 5 e 6 d 7 => 1
             mget a b none c d e => ['4' '2' nil '3' '7' '6']
             mset a 1 b => ERR wrong number of arguments for 'mset' command
             msetnx x 1 y => ERR wrong number of arguments for 'msetnx' command",
        );
    }
}
