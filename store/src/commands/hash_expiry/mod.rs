//! The deadlines of a hash's fields, and the other commands that count their fields after `FIELDS`.

mod syntax;
#[cfg(test)]
mod tests;

use pinion_protocol::{Arg, Reply};
use syntax::{Lifetime, MISCOUNTED, Options, Parts, deadline_of, listed_fields};

use super::expiry::{Conditions, Time};
use super::hashes::{HSET, declare, open, read};
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot, Sweep};
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, Result};
use crate::types::hash::{self, Field, Hash};
use crate::types::value::{Kind, Text, Value};

const HEXPIRE: Event = Event::hash("hexpire");
const HPERSIST: Event = Event::hash("hpersist");
/// A command has given fields a deadline that has already come.
const HEXPIRED: Event = Event::hash("hexpired");

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

const FIELDS: &str = "key FIELDS numfields field [field ...]";
const SELF_LOGGED: Flags = Flags::FAST_WRITE.and(Flags::LOGS_ITSELF);

pub(super) const COMMANDS: &[DataCommand] = &[
    setter("hexpire", |keys, args, reply| hexpire(Time::Seconds, "hexpire", keys, args, reply))
        .doc(
            "key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Gives fields some seconds to live.",
        ),
    setter("hpexpire", |keys, args, reply| hexpire(Time::Millis, "hpexpire", keys, args, reply))
        .doc(
            "key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Gives fields some milliseconds to live.",
        ),
    setter("hexpireat", |keys, args, reply| {
        hexpire(Time::UnixSeconds, "hexpireat", keys, args, reply)
    })
    .doc(
        "key unix-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Sets fields' deadlines, in seconds.",
    ),
    setter("hpexpireat", |keys, args, reply| {
        hexpire(Time::UnixMillis, "hpexpireat", keys, args, reply)
    })
    .doc(
        "key unix-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
        "Sets fields' deadlines, in milliseconds.",
    ),
    getter("httl", |keys, args, reply| httl(Time::Seconds, keys, args, reply))
        .doc(FIELDS, "Tells how many seconds fields have left."),
    getter("hpttl", |keys, args, reply| httl(Time::Millis, keys, args, reply))
        .doc(FIELDS, "Tells how many milliseconds fields have left."),
    getter("hexpiretime", |keys, args, reply| httl(Time::UnixSeconds, keys, args, reply))
        .doc(FIELDS, "Reads fields' deadlines, in Unix seconds."),
    getter("hpexpiretime", |keys, args, reply| httl(Time::UnixMillis, keys, args, reply))
        .doc(FIELDS, "Reads fields' deadlines, in Unix milliseconds."),
    declare("hpersist", -5, Flags::FAST_WRITE, Access::UPDATE, hpersist)
        .doc(FIELDS, "Takes fields' deadlines away."),
    declare("hgetdel", -5, Flags::FAST_WRITE, Access::READ_DELETE, hgetdel)
        .doc(FIELDS, "Reads fields and removes them."),
    declare("hgetex", -5, SELF_LOGGED, Access::READ_UPDATE, hgetex).doc(
        "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST] \
         FIELDS numfields field [field ...]",
        "Reads fields, and sets or clears their deadlines.",
    ),
    declare("hsetex", -6, SELF_LOGGED.and(Flags::DENY_OOM), Access::INSERT, hsetex).doc(
        "key [NX|XX] [FNX|FXX] \
         [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL] \
         FIELDS numfields field value [field value ...]",
        "Writes fields with their deadline: all of them, or none.",
    ),
];

const fn setter(name: &'static str, handler: Handler) -> DataCommand {
    declare(name, -6, SELF_LOGGED, Access::UPDATE, handler)
}

const fn getter(name: &'static str, handler: Handler) -> DataCommand {
    declare(name, -5, Flags::FAST_READ, Access::READ, handler)
}

/// None if the key is missing.
fn hash_in<'a>(slot: &'a Slot) -> Result<Option<Hash<'a>>> {
    slot.value().map(|value| value.of_kind(Kind::Hash).map(Hash::of)).transpose()
}

/// What a command does to the fields that it chooses.
#[derive(Clone, Copy, PartialEq)]
enum Change {
    Persist,
    ExpireAt(i64),
    /// Their new deadline has already come.
    Expire,
    Delete,
}

impl Change {
    fn for_deadline(deadline: i64, now: i64) -> Self {
        if deadline <= now { Self::Expire } else { Self::ExpireAt(deadline) }
    }

    fn event(self) -> Event {
        match self {
            Self::Persist => HPERSIST,
            Self::ExpireAt(_) => HEXPIRE,
            Self::Expire => HEXPIRED,
            Self::Delete => Event::hash("hdel"),
        }
    }

    /// Shows `choose` each of the named fields, or None for a missing one, and changes those that it
    /// picks. Returns how many those were, and adds their names to `chosen` if that is given.
    fn apply<'a>(
        self,
        slot: &mut Slot,
        names: impl Iterator<Item = &'a Arg<'a>> + Clone,
        mut chosen: Option<&mut Vec<&'a [u8]>>,
        mut choose: impl FnMut(Option<Field>) -> bool,
    ) -> Result<u64> {
        let count = slot.edit(Kind::Hash, |value| {
            let mut count = 0;
            for name in names.clone().map(|name| name.bytes()) {
                if choose(Hash::of(value).field(name)) {
                    self.apply_to(value, name);
                    chosen.iter_mut().for_each(|chosen| chosen.push(name));
                    count += 1;
                }
            }
            Ok((count, (count > 0).then(|| self.event())))
        })?;
        if count.is_none() {
            names.for_each(|_| _ = choose(None));
        }
        Ok(count.unwrap_or(0))
    }

    fn apply_to(self, value: &mut Value, name: &[u8]) {
        match self {
            Self::Persist => hash::set_deadline(value, name, None),
            Self::ExpireAt(deadline) => hash::set_deadline(value, name, Some(deadline)),
            Self::Expire | Self::Delete => _ = hash::remove(value, name),
        }
    }

    /// Counts and logs what [`Change::apply`] has done.
    fn record(self, keys: &mut Keyspace, args: Args, count: u64, chosen: Option<Vec<&[u8]>>) {
        if self == Self::Expire {
            keys.store_of(args.key(1)).counters().expired_fields += count;
        }
        let Some(names) = chosen.filter(|names| !names.is_empty()) else { return };
        let (key, count) = (args.bytes(1), &*Text::digits(names.len() as i64));
        let head: &[&[u8]] = match self {
            Self::Persist => &[b"HPERSIST", key, b"FIELDS", count],
            Self::ExpireAt(at) => &[b"HPEXPIREAT", key, &Text::digits(at), b"FIELDS", count],
            Self::Expire | Self::Delete => &[b"HDEL", key],
        };
        keys.log_effect(&[head, &names].concat());
    }
}

fn hexpire(time: Time, name: &str, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let parts = Parts::split(keys, args, 3, 1)?;
    let (conditions, names) = (Conditions::parse(&parts.options)?, parts.fields()?);
    let deadline = deadline_of(time, args[2], name, keys.now, keys.lifetime_start())?;
    let (change, mut chosen) =
        (Change::for_deadline(deadline, keys.now), keys.is_logging().then(Vec::new));
    reply.array(names.len());
    let count =
        change.apply(&mut open(keys, args, names, 1), names.iter(), chosen.as_mut(), |field| {
            let outcome = match field {
                None => NO_FIELD,
                Some(field) if !conditions.allow(field.deadline, deadline) => REFUSED,
                Some(_) if change == Change::Expire => REMOVED,
                Some(_) => CHANGED,
            };
            reply.integer(outcome);
            outcome >= CHANGED
        })?;
    change.record(keys, args, count, chosen);
    Ok(())
}

fn httl(time: Time, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (names, now) = (listed_fields(args, Error::SYNTAX)?, keys.lifetime_start());
    let hash = read(keys, args, Sweep::Named(names, 1))?;
    reply.array(names.len());
    for name in names {
        reply.integer(hash.field(name.bytes()).map_or(NO_FIELD, |field| {
            field.deadline.map_or(NO_DEADLINE, |deadline| time.amount(deadline, now))
        }));
    }
    Ok(())
}

fn hpersist(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let names = listed_fields(args, MISCOUNTED)?;
    reply.array(names.len());
    let choose = |field: Option<Field>| {
        let outcome = field.map_or(NO_FIELD, |it| it.deadline.map_or(NO_DEADLINE, |_| CHANGED));
        reply.integer(outcome);
        outcome == CHANGED
    };
    Change::Persist.apply(&mut open(keys, args, names, 1), names.iter(), None, choose).map(drop)
}

fn hgetdel(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let names = listed_fields(args, MISCOUNTED)?;
    reply.array(names.len());
    let choose = |field: Option<Field>| {
        reply.bulk_or_null(field.as_ref().map(|field| &*field.text));
        field.is_some()
    };
    Change::Delete.apply(&mut open(keys, args, names, 1), names.iter(), None, choose).map(drop)
}

fn hgetex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let parts = Parts::split(keys, args, 2, 1)?;
    let (options, names) = (Options::of_hgetex(&parts.options)?, parts.fields()?);
    let (now, start, mut chosen) =
        (keys.now, keys.lifetime_start(), keys.is_logging().then(Vec::new));
    let mut slot = open(keys, args, names, 1).counted();
    hash_in(&slot)?;
    let change = match options.lifetime {
        Some(Lifetime::Until(time, amount)) => {
            Change::for_deadline(deadline_of(time, amount, "hgetex", now, start)?, now)
        }
        _ => Change::Persist,
    };
    reply.array(names.len());
    let count = change.apply(&mut slot, names.iter(), chosen.as_mut(), |field| {
        reply.bulk_or_null(field.as_ref().map(|field| &*field.text));
        let is_affected = |field: Field| change != Change::Persist || field.deadline.is_some();
        options.lifetime.is_some() && field.is_some_and(is_affected)
    })?;
    change.record(keys, args, count, chosen);
    Ok(())
}

fn hsetex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let parts = Parts::split(keys, args, 2, 2)?;
    let (options, pairs) = (Options::of_hsetex(&parts.options)?, parts.fields()?);
    let (now, start, mut chosen) =
        (keys.now, keys.lifetime_start(), keys.is_logging().then(Vec::new));
    let limits = keys.tuning().hash;
    let (mut slot, names) = (open(keys, args, pairs, 2), pairs.iter().step_by(2));
    let hash = hash_in(&slot)?;
    if options.key_exists.is_some_and(|wanted| wanted != hash.is_some()) {
        reply.integer(0);
        return Ok(());
    }
    let deadline = match options.lifetime {
        Some(Lifetime::Until(time, amount)) => {
            Some(deadline_of(time, amount, "hsetex", now, start)?)
        }
        _ => None,
    };
    let exists = |name: &Arg| hash.is_some_and(|hash| hash.get(name.bytes()).is_some());
    if options.fields_exist.is_some_and(|wanted| names.clone().any(|it| exists(it) != wanted)) {
        reply.integer(0);
        return Ok(());
    }
    let (keeps, lasting) =
        (matches!(options.lifetime, Some(Lifetime::Keep)), deadline.filter(|&at| at > now));
    slot.edit_or_create(Kind::Hash, |value| {
        for [name, text] in pairs.as_chunks().0 {
            match keeps {
                true => hash::update(value, name.bytes(), text.bytes(), limits),
                false => _ = hash::insert_until(value, name.bytes(), text.bytes(), lasting, limits),
            }
        }
        Ok(((), Some(HSET)))
    })?;
    if deadline.is_some() {
        slot.mention(HEXPIRE);
    }
    if deadline == lasting {
        log_hsetex(keys, args.bytes(1), pairs, deadline, keeps);
    } else {
        let count = Change::Expire.apply(&mut slot, names, chosen.as_mut(), |it| it.is_some())?;
        Change::Expire.record(keys, args, count, chosen);
    }
    reply.integer(1);
    Ok(())
}

fn log_hsetex(keys: &mut Keyspace, key: &[u8], pairs: &[Arg], deadline: Option<i64>, keeps: bool) {
    if !keys.is_logging() {
        return;
    }
    let count = &*Text::digits(pairs.len() as i64 / 2);
    let head: &[&[u8]] = match deadline {
        Some(at) => &[b"HSETEX", key, b"PXAT", &Text::digits(at), b"FIELDS", count],
        None if keeps => &[b"HSETEX", key, b"KEEPTTL", b"FIELDS", count],
        None => &[b"HSET", key],
    };
    let words = head.iter().copied().chain(pairs.iter().map(|arg| arg.bytes()));
    keys.log_effect(&Vec::from_iter(words));
}
