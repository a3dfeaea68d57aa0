//! The subcommands of `XGROUP`.

use pinion_protocol::Reply;

use super::visit::{CONSUMER_CREATED, Visitor};
use super::{edit, ids, no_group, stream, subcommand_syntax};
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::stream::{Entries, Group, Stream};

const NEEDS_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xgroup|create", -5, Flags::GROW, Whole(create)).key(2, Access::INSERT).doc(
        "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read]",
        "Starts a consumer group that reads on from an ID.",
    ),
    stream("xgroup|setid", -5, Flags::WRITE, Whole(set_id)).key(2, Access::UPDATE).doc(
        "key group <id|$> [ENTRIESREAD entries-read]",
        "Moves the ID from which a group reads on.",
    ),
    stream("xgroup|destroy", 4, Flags::WRITE, Whole(destroy))
        .key(2, Access::DELETE)
        .doc("key group", "Removes a group with its consumers and pending entries."),
    stream("xgroup|createconsumer", 5, Flags::GROW.and(Flags::LOGS_ITSELF), Whole(create_consumer))
        .key(2, Access::INSERT)
        .doc("key group consumer", "Adds a consumer to a group."),
    stream("xgroup|delconsumer", 5, Flags::WRITE, Whole(delete_consumer))
        .key(2, Access::DELETE)
        .doc(
            "key group consumer",
            "Removes a consumer, and counts the entries that it had pending.",
        ),
];

/// Whether `MKSTREAM` is given, and the count of entries read.
fn options(args: Args, is_create: bool) -> Result<(bool, Option<i64>)> {
    let (mut makes_stream, mut read, mut at) = (false, -1, 5);
    while at < args.len() {
        if is_create && args[at].is("mkstream") {
            (makes_stream, at) = (true, at + 1);
        } else if args[at].is("entriesread") && at + 1 < args.len() {
            (read, at) = (args.integer(at + 1)?, at + 2);
            if read < -1 {
                return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
            }
        } else {
            return Err(subcommand_syntax("XGROUP", args));
        }
    }
    Ok((makes_stream, (read >= 0).then_some(read)))
}

fn create(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const CREATED: Event = Event::stream("xgroup-create");
    let (makes_stream, read) = options(args, true)?;
    let add = |stream: &mut Stream| {
        if args.len() > 8 {
            return Err(subcommand_syntax("XGROUP", args));
        }
        let id = if args.bytes(4) == b"$" { stream.last_id() } else { ids::exact(args[4])? };
        let is_new = stream.add_group(args.bytes(3), Group::new(id, read));
        is_new.then_some(()).ok_or(Error::new("BUSYGROUP Consumer Group name already exists"))
    };
    let mut slot = keys.slot(args.key(2));
    if makes_stream && slot.value().is_none() {
        slot.update(CREATED, || Stream::new().into_value(), |value| add(Stream::of_mut(value)?))?;
    } else {
        edit(&mut slot, add)?.ok_or(NEEDS_KEY)?;
        slot.announce_unwatched(Some(CREATED));
    }
    reply.ok();
    Ok(())
}

/// Changes the group in argument 3, which must exist.
fn edit_group<T>(
    slot: &mut Slot,
    args: Args,
    change: impl FnOnce(&mut Group, Entries) -> Result<T>,
) -> Result<T> {
    let result = edit(slot, |stream| {
        let (group, entries) = stream.group_mut(args.bytes(3)).ok_or_else(|| no_group(args))?;
        change(group, entries)
    });
    result?.ok_or(NEEDS_KEY)
}

fn set_id(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (_, read) = options(args, false)?;
    let mut slot = keys.slot(args.key(2));
    edit_group(&mut slot, args, |group, entries| {
        if args.len() > 7 {
            return Err(subcommand_syntax("XGROUP", args));
        }
        let id = if args.bytes(4) == b"$" { entries.last_id } else { ids::bound(args[4], 0)? };
        (group.last_id, group.entries_read) = (id, read);
        Ok(())
    })?;
    slot.announce_unwatched(Some(Event::stream("xgroup-setid")));
    reply.ok();
    Ok(())
}

fn destroy(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    /// A group with more pending entries and consumers is freed on another thread.
    const COSTLY: usize = 1024;
    let (key, database) = (args.key(2), keys.database);
    let mut slot = keys.slot(key);
    let group =
        edit(&mut slot, |stream| Ok(stream.remove_group(args.bytes(3))))?.ok_or(NEEDS_KEY)?;
    reply.integer(group.is_some().into());
    let Some(group) = group else { return Ok(()) };
    slot.announce_unwatched(Some(Event::stream("xgroup-destroy")));
    let journal = &mut keys.store_of(key).journal;
    journal.observers.wake(database, key, journal.order);
    if group.pending().len() + group.consumers().len() > COSTLY {
        journal.free_elsewhere(group);
    }
    Ok(())
}

fn create_consumer(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (key, consumer, now) = (args.key(2), args.bytes(4), keys.now);
    let mut slot = keys.slot(key);
    let is_new = edit_group(&mut slot, args, |group, _| Ok(group.enrol(consumer, now).1))?;
    if is_new {
        slot.announce_unwatched(Some(CONSUMER_CREATED));
        Visitor { key, group: args.bytes(3), consumer, now }.log_presence(keys);
    }
    reply.integer(is_new.into());
    Ok(())
}

fn delete_consumer(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(2));
    let pending = edit_group(&mut slot, args, |group, _| Ok(group.dismiss(args.bytes(4))))?;
    if pending.is_some() {
        slot.announce_unwatched(Some(Event::stream("xgroup-delconsumer")));
    }
    reply.integer(pending.unwrap_or(0) as i64);
    Ok(())
}
