//! Setting, reading and removing deadlines.

use pinion_protocol::{Arg, Reply};

use super::generic;
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, Result};

pub(super) const COMMANDS: &[DataCommand] = &[
    setter("expire", |keys, args, reply| expire(Time::Seconds, "expire", keys, args, reply))
        .doc("key seconds [NX|XX|GT|LT]", "Gives a key some seconds to live."),
    setter("pexpire", |keys, args, reply| expire(Time::Millis, "pexpire", keys, args, reply))
        .doc("key milliseconds [NX|XX|GT|LT]", "Gives a key some milliseconds to live."),
    setter("expireat", |keys, args, reply| {
        expire(Time::UnixSeconds, "expireat", keys, args, reply)
    })
    .doc("key unix-seconds [NX|XX|GT|LT]", "Sets a key's deadline, in seconds."),
    setter("pexpireat", |keys, args, reply| {
        expire(Time::UnixMillis, "pexpireat", keys, args, reply)
    })
    .doc("key unix-milliseconds [NX|XX|GT|LT]", "Sets a key's deadline, in milliseconds."),
    getter("ttl", |keys, args, reply| ttl(Time::Seconds, keys, args, reply))
        .doc("key", "Tells how many seconds a key has left."),
    getter("pttl", |keys, args, reply| ttl(Time::Millis, keys, args, reply))
        .doc("key", "Tells how many milliseconds a key has left."),
    getter("expiretime", |keys, args, reply| ttl(Time::UnixSeconds, keys, args, reply))
        .doc("key", "Reads a key's deadline, in Unix seconds."),
    getter("pexpiretime", |keys, args, reply| ttl(Time::UnixMillis, keys, args, reply))
        .doc("key", "Reads a key's deadline, in Unix milliseconds."),
    generic("persist", 2, Flags::FAST_WRITE, Whole(persist))
        .key(1, Access::UPDATE)
        .doc("key", "Takes a key's deadline away."),
];

const fn setter(name: &'static str, handler: Handler) -> DataCommand {
    generic(name, -3, Flags::FAST_WRITE, Whole(handler)).key(1, Access::UPDATE)
}

const fn getter(name: &'static str, handler: Handler) -> DataCommand {
    generic(name, 2, Flags::FAST_READ, Whole(handler)).key(1, Access::READ)
}

/// The four ways in which a client states a deadline.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Time {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Time {
    #[inline(always)]
    pub(super) fn of_option(option: Arg) -> Option<Self> {
        match option {
            _ if option.is("ex") => Some(Self::Seconds),
            _ if option.is("px") => Some(Self::Millis),
            _ if option.is("exat") => Some(Self::UnixSeconds),
            _ if option.is("pxat") => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The Unix millisecond from which it counts, and the milliseconds in its unit.
    #[inline(always)]
    fn origin_and_unit(self, now: i64) -> (i64, i64) {
        match self {
            Self::Seconds => (now, 1000),
            Self::Millis => (now, 1),
            Self::UnixSeconds => (0, 1000),
            Self::UnixMillis => (0, 1),
        }
    }

    #[inline(always)]
    pub(super) fn deadline(self, amount: i64, now: i64) -> Option<i64> {
        let (origin, unit) = self.origin_and_unit(now);
        amount.checked_mul(unit)?.checked_add(origin)
    }

    /// The opposite of [`Time::deadline`], to the nearest unit.
    pub(super) fn amount(self, deadline: i64, now: i64) -> i64 {
        let (origin, unit) = self.origin_and_unit(now);
        let millis = (deadline - origin).max(0);
        millis / unit + i64::from(millis % unit * 2 >= unit)
    }

    /// In Unix milliseconds, for the commands that refuse an amount below 1.
    #[inline(always)]
    pub(super) fn positive_deadline(self, amount: i64, now: i64, command: &str) -> Result<i64> {
        let deadline = self.deadline(amount, now).filter(|_| amount > 0);
        deadline.ok_or_else(|| invalid_time(command))
    }
}

#[cold]
pub(super) fn invalid_time(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

/// A deadline that has come removes the key at once.
pub(super) fn expire_at(slot: &mut Slot, deadline: i64, now: i64) {
    if deadline <= now {
        slot.delete(Event::EXPIRED);
    } else {
        slot.set_deadline(Some(deadline), Event::EXPIRE);
    }
}

/// The options `NX`, `XX`, `GT` and `LT`.
#[derive(Default)]
pub(super) struct Conditions {
    untimed: bool,
    timed: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    pub(super) fn parse(options: &[Arg]) -> Result<Self> {
        let mut all = Self::default();
        for option in options {
            match option {
                _ if option.is("nx") => all.untimed = true,
                _ if option.is("xx") => all.timed = true,
                _ if option.is("gt") => all.later = true,
                _ if option.is("lt") => all.sooner = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", &option.to_text(), "")),
            }
        }
        if all.untimed && (all.timed || all.later || all.sooner) {
            Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if all.later && all.sooner {
            Err(Error::new("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(all)
        }
    }

    /// Having no deadline is later than any.
    pub(super) fn allow(&self, old: Option<i64>, new: i64) -> bool {
        match old {
            None => !self.timed && !self.later,
            Some(old) => !self.untimed && (!self.later || new > old) && (!self.sooner || new < old),
        }
    }
}

fn expire(time: Time, name: &str, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (conditions, now) = (Conditions::parse(args.rest(3))?, keys.now);
    let amount = args.integer(2)?;
    // An amount below 1 removes the key, however late the command runs.
    let start = if amount > 0 { keys.lifetime_start() } else { now };
    let deadline = time.deadline(amount, start).ok_or_else(|| invalid_time(name))?;
    let mut slot = keys.slot(args.key(1));
    let allowed = slot.value().is_some() && conditions.allow(slot.deadline(), deadline);
    if allowed {
        expire_at(&mut slot, deadline, now);
    }
    reply.integer(allowed.into());
    Ok(())
}

fn ttl(time: Time, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let now = keys.lifetime_start();
    let slot = keys.inspect(args.key(1)).counted();
    reply.integer(match slot.deadline() {
        Some(deadline) => time.amount(deadline, now),
        None if slot.value().is_some() => -1,
        None => -2,
    });
    Ok(())
}

fn persist(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(keys.slot(args.key(1)).persist().into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn conditions_compare_deadlines() {
        Harness::new().check(
            "expire k 9 => 0
             ttl k => -2
             set k v => OK
             expire k 9 XX => 0
             expire k 9 GT => 0 | nothing
             expire k 9 LT => 1 | k:expire
             expire k 5 NX => 0
             expire k 20 XX GT => 1
             expire k 30 LT => 0
             persist k => 1 | k:persist
             persist k => 0 | nothing
             pttl k => -1
             pexpireat k 4000000000500 NX => 1
             expiretime k => 4000000001
             expireat k 4000000000 => 1
             pexpiretime k => 4000000000000
             pexpire k 0 => 1 | k:expired",
        );
    }

    #[test]
    fn options_are_checked_before_the_time() {
        Harness::new().check(
            "expire k x soon => ERR Unsupported option soon
             expire k x NX GT => ERR NX and XX, GT or LT options at the same time are not compatible
             expire k x GT LT => ERR GT and LT options at the same time are not compatible
             expire k -9223372036854775808 => ERR invalid expire time in 'expire' command
             pexpire k 9223372036854775807 => ERR invalid expire time in 'pexpire' command",
        );
    }

    #[test]
    fn a_key_lives_through_its_deadline_and_goes_when_touched() {
        let mut harness = Harness::new();
        harness.check(
            "psetex a 1500 1 => OK
             psetex b 1500 1 => OK
             psetex c 1500 1 => OK
             ttl a => 2",
        );
        harness.wait(1500).check("pttl a => 0");
        harness.wait(1).check(
            "keys * => []
             get a => nil | a:expired
             incr b => 1 | b:expired b:incrby
             ttl b => -1
             del b => 1
             randomkey => nil | c:expired
             dbsize => 0",
        );
    }
}
