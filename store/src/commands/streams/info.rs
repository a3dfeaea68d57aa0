//! The subcommands of `XINFO`.

use pinion_protocol::Reply;

use super::{NO_SUCH_KEY, count_or_all, no_group, read, reply_each, reply_entry, reply_id};
use super::{stream, subcommand_syntax};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Flags, Result};
use crate::types::stream::{Entries, Group, Id};

const DEFAULT_COUNT: i64 = 10;

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xinfo|stream", -3, Flags::READONLY, Whole(describe_stream)).key(2, Access::READ).doc(
        "key [FULL [COUNT count]]",
        "Gives a stream's counters and ends, or all that it holds.",
    ),
    stream("xinfo|groups", 3, Flags::READONLY, Whole(list_groups))
        .key(2, Access::READ)
        .doc("key", "Tells how far each group of a stream has read."),
    stream("xinfo|consumers", 4, Flags::READONLY, Whole(list_consumers))
        .key(2, Access::READ)
        .doc("key group", "Tells what each consumer of a group has pending, and how idle it is."),
];

/// Writes a map's key. The value is to follow.
fn field<'r, 'a>(reply: &'r mut Reply<'a>, name: &str) -> &'r mut Reply<'a> {
    reply.bulk(name.as_bytes());
    reply
}

fn describe_stream(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let stream = read(keys, args.key(2))?.ok_or(NO_SUCH_KEY)?;
    let full_count = match *args.rest(3) {
        [] => None,
        [full] if full.is("full") => Some(DEFAULT_COUNT),
        [full, count, _] if full.is("full") && count.is("count") => Some(args.integer(5)?),
        _ => return Err(subcommand_syntax("XINFO", args)),
    };
    let entries = stream.entries();
    reply.map(if full_count.is_some() { 9 } else { 10 });
    field(reply, "length").integer(entries.len as i64);
    // There is no radix tree. Clients expect its fields, which get the packed nodes and a root.
    field(reply, "radix-tree-keys").integer(entries.node_count() as i64);
    field(reply, "radix-tree-nodes").integer(entries.node_count() as i64 + 1);
    reply_id(field(reply, "last-generated-id"), entries.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), entries.max_deleted);
    field(reply, "entries-added").integer(entries.added);
    reply_id(field(reply, "recorded-first-entry-id"), entries.first_id());
    let Some(count) = full_count else {
        field(reply, "groups").integer(stream.groups().len() as i64);
        for (name, entry) in [("first-entry", entries.first()), ("last-entry", entries.last())] {
            match entry {
                Some(entry) => reply_entry(field(reply, name), entry),
                None => field(reply, name).null(),
            }
        }
        return Ok(());
    };
    let count = count_or_all(if count < 0 { DEFAULT_COUNT } else { count });
    reply_each(field(reply, "entries"), entries.starting_at(Id::ZERO).take(count), reply_entry);
    reply_each(field(reply, "groups"), stream.groups().iter(), |reply, (name, group)| {
        reply.map(7);
        field(reply, "name").bulk(name);
        describe_progress(group, entries, reply);
        describe_deliveries(group, count, reply);
    });
    Ok(())
}

/// Three fields.
fn describe_progress(group: &Group, entries: Entries, reply: &mut Reply) {
    reply_id(field(reply, "last-delivered-id"), group.last_id);
    for (name, number) in
        [("entries-read", group.entries_read), ("lag", entries.tally().lag(group))]
    {
        match number {
            Some(number) => field(reply, name).integer(number),
            None => field(reply, name).null(),
        }
    }
}

/// Three fields, with up to `count` entries in each list.
fn describe_deliveries(group: &Group, count: usize, reply: &mut Reply) {
    field(reply, "pel-count").integer(group.pending().len() as i64);
    let pending = group.pending().iter().take(count);
    reply_each(field(reply, "pending"), pending, |reply, (&id, delivery)| {
        reply.array(4);
        reply_id(reply, id);
        reply.bulk(&delivery.consumer);
        reply.integer(delivery.time);
        reply.integer(delivery.count as i64);
    });
    reply_each(field(reply, "consumers"), group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen);
        field(reply, "active-time").integer(consumer.active.unwrap_or(-1));
        field(reply, "pel-count").integer(consumer.pending().len() as i64);
        let ids = consumer.pending().iter().take(count);
        let pending = ids.filter_map(|id| group.pending().get_key_value(id));
        reply_each(field(reply, "pending"), pending, |reply, (&id, delivery)| {
            reply.array(3);
            reply_id(reply, id);
            reply.integer(delivery.time);
            reply.integer(delivery.count as i64);
        });
    });
}

fn list_groups(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let stream = read(keys, args.key(2))?.ok_or(NO_SUCH_KEY)?;
    reply_each(reply, stream.groups().iter(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").integer(group.consumers().len() as i64);
        field(reply, "pending").integer(group.pending().len() as i64);
        describe_progress(group, stream.entries(), reply);
    });
    Ok(())
}

fn list_consumers(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let now = keys.now;
    let stream = read(keys, args.key(2))?.ok_or(NO_SUCH_KEY)?;
    let group = stream.groups().get(args.bytes(3)).ok_or_else(|| no_group(args))?;
    let since = |time: i64| now.saturating_sub(time).max(0);
    reply_each(reply, group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").integer(consumer.pending().len() as i64);
        field(reply, "idle").integer(since(consumer.seen));
        field(reply, "inactive").integer(consumer.active.map_or(-1, since));
    });
    Ok(())
}
