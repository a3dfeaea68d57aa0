//! The members of sets.

use pinion_protocol::Reply;

use super::change_each;
use super::collection_scan::scan_collection;
use super::picks::Picks;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Handler, Result};
use crate::types::set::{self, Set};
use crate::types::value::Kind;

const SADD: Event = Event::set("sadd");
const SREM: Event = Event::set("srem");
const SPOP: Event = Event::set("spop");
const MEMBERS: &str = "key member [member ...]";

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("sadd", -3, Flags::FAST_GROW, sadd)
        .key(1, Access::INSERT)
        .doc(MEMBERS, "Puts members into a set."),
    declare("srem", -3, Flags::FAST_WRITE, srem)
        .key(1, Access::DELETE)
        .doc(MEMBERS, "Takes members out of a set."),
    declare("smove", 4, Flags::FAST_WRITE, smove)
        .key(1, Access::READ_DELETE)
        .key(2, Access::INSERT)
        .doc("source destination member", "Hands a member over to another set."),
    declare("spop", -2, Flags::FAST_WRITE, spop)
        .key(1, Access::READ_DELETE)
        .doc("key [count]", "Draws members by chance and takes them out."),
    declare("scard", 2, Flags::FAST_READ, scard)
        .key(1, Access::INSPECT)
        .doc("key", "Counts a set's members."),
    declare("sismember", 3, Flags::FAST_READ, sismember)
        .key(1, Access::INSPECT)
        .doc("key member", "Tells whether a set has a member."),
    declare("smismember", -3, Flags::FAST_READ, smismember)
        .key(1, Access::READ)
        .doc(MEMBERS, "Tells which of several members a set has."),
    declare("smembers", 2, Flags::READONLY, smembers)
        .key(1, Access::READ)
        .doc("key", "Lists a whole set."),
    declare("srandmember", -2, Flags::READONLY, srandmember)
        .key(1, Access::READ)
        .doc("key [count]", "Draws members by chance, with repeats if the count is negative."),
    declare("sscan", -3, Flags::READONLY, sscan)
        .key(1, Access::READ)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Lists a set a few members at a time."),
];

pub(super) const fn declare(
    name: &'static str,
    arity: i32,
    flags: Flags,
    run: Handler,
) -> DataCommand {
    Command::new(Group::Set, name, arity, flags, Whole(run))
}

#[inline(always)]
fn read<'a>(keys: &'a mut Keyspace, args: Args<'a>) -> Result<Set<'a>> {
    keys.read_kind(args.key(1), Kind::Set).map(Set::or_empty)
}

pub(super) fn reply_members(set: Set, reply: &mut Reply) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(&member));
}

fn sadd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let limits = keys.tuning().set;
    let add = change_each(args.rest(2), |set, new| set::insert(set, new, limits), SADD);
    reply.integer(keys.slot(args.key(1)).edit_or_create(Kind::Set, add)?);
    Ok(())
}

fn srem(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let remove = change_each(args.rest(2), set::remove, SREM);
    reply.integer(keys.slot(args.key(1)).edit(Kind::Set, remove)?.unwrap_or(0));
    Ok(())
}

fn smove(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (source, destination, member) = (args.key(1), args.key(2), args.rest(3));
    let fits = keys.slot(destination).value().is_none_or(|value| value.kind() == Kind::Set);
    let mut slot = keys.slot(source);
    let moved = match slot.value() {
        None => 0,
        Some(_) if !fits => return Err(Error::WRONG_TYPE),
        Some(value) if source.bytes == destination.bytes => {
            Set::of(value).contains(args.bytes(3)).into()
        }
        Some(_) => {
            let removed = slot.edit(Kind::Set, change_each(member, set::remove, SREM))?;
            if removed == Some(1) {
                let limits = keys.tuning().set;
                let add = change_each(member, |set, new| set::insert(set, new, limits), SADD);
                keys.slot(destination).edit_or_create(Kind::Set, add)?;
            }
            removed.unwrap_or(0)
        }
    };
    reply.integer(moved);
    Ok(())
}

fn spop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NEGATIVE: Error = Error::new("ERR value is out of range, must be positive");
    let count: Option<usize> = match args.rest(2) {
        [] => None,
        [count] => Some(count.to_i64().and_then(|count| count.try_into().ok()).ok_or(NEGATIVE)?),
        _ => return Err(Error::SYNTAX),
    };
    let mut random = keys.store_of(args.key(1)).random.fork();
    let mut popped = keys.own_store().is_recording_effects().then(Vec::new);
    let mut slot = keys.slot(args.key(1));
    let set = Set::or_empty(slot.value().map(|value| value.of_kind(Kind::Set)).transpose()?);
    match count {
        None if set.len() == 0 => reply.null(),
        None => {}
        Some(count) if count < set.len() || set.len() == 0 => reply.set(count.min(set.len())),
        Some(_) => {
            reply_members(set, reply);
            slot.announce(SPOP);
            slot.delete(Event::DEL);
        }
    }
    slot.edit(Kind::Set, |value| {
        for _ in 0..count.unwrap_or(1) {
            set::pop(value, &mut random, |member| {
                reply.bulk(member);
                popped.iter_mut().for_each(|popped| popped.push(member.to_vec()));
            });
        }
        Ok(((), (count != Some(0)).then_some(SPOP)))
    })?;
    keys.store_of(args.key(1)).journal.effects.popped = popped.unwrap_or_default();
    Ok(())
}

fn scard(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args).map(|set| reply.integer(set.len() as i64))
}

fn sismember(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args).map(|set| reply.integer(set.contains(args.bytes(2)).into()))
}

fn smismember(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (set, members) = (read(keys, args)?, args.rest(2));
    reply.array(members.len());
    members.iter().for_each(|member| reply.integer(set.contains(member.bytes()).into()));
    Ok(())
}

fn smembers(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read(keys, args).map(|set| reply_members(set, reply))
}

fn srandmember(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let picks = Picks::parse(keys, args, None)?;
    picks.reply(keys.read_kind(args.key(1), Kind::Set)?.map(Set::of), reply)
}

fn sscan(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    scan_collection(keys, args, reply, Kind::Set, None, |value, cursor, count, page| {
        Set::of(value).walk(cursor, count, |member| page.offer(member, None))
    })
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn members_come_and_go() {
        Harness::new().check(
            "sadd s 300 -1 2 2 => 3 | s:sadd
             sadd s 2 => 0 | nothing
             smembers s => ~['-1' '2' '300']
             sismember s 02 => 0
             sadd s 02 1 => 2
             smembers s => ~['-1' '2' '300' '02' '1']
             smismember s 1 3 => [1 0]
             srem s 3 => 0 | nothing
             srem s 1 2 => 2 | s:srem
             scard s => 3
             spop s 0 => ~[] | nothing
             spop s -1 => ERR value is out of range, must be positive
             spop s 1 1 => ERR syntax error
             spop s 3 => ~['-1' '300' '02'] | s:spop s:del
             spop s 3 => ~[] | nothing
             spop s => nil
             sadd s a => 1
             spop s => 'a' | s:spop s:del",
        );
    }

    #[test]
    fn a_move_changes_only_what_it_must() {
        Harness::new().check(
            "set text v => OK
             smove from text a => 0
             sadd from a b => 2
             smove from text z => WRONGTYPE Operation against a key holding the wrong kind of value
             smove from from a => 1 | nothing
             smove from to z => 0 | nothing
             smove from to a => 1 | from:srem to:sadd
             sadd to b => 1
             smove from to b => 1 | from:srem from:del",
        );
    }
}
