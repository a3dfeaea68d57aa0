//! Acknowledging and listing the entries that a group has delivered.

use pinion_protocol::Reply;

use super::{edit, ids, no_key_or_group, read, reply_each, reply_id, stream};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::stream::{Delivery, Group, Id};

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xack", -4, Flags::FAST_WRITE, Whole(xack))
        .key(1, Access::UPDATE)
        .doc("key group id [id ...]", "Marks delivered entries as dealt with, and counts them."),
    stream("xpending", -3, Flags::READONLY, Whole(xpending)).key(1, Access::READ).doc(
        "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Sums up or lists what a group has delivered and nobody has acknowledged.",
    ),
];

fn xack(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(1)).counted();
    let count = edit(&mut slot, |stream| {
        let Some((group, _)) = stream.group_mut(args.bytes(2)) else { return Ok(0) };
        Ok(ids::all_exact(args.rest(3))?.filter(|&id| group.acknowledge(id)).count())
    })?;
    if count > Some(0) {
        slot.announce_unwatched(None);
    }
    reply.integer(count.unwrap_or(0) as i64);
    Ok(())
}

/// Whether a delivery is at least `min_idle` milliseconds old. Any is if that is 0.
pub(super) fn is_idle(delivery: &Delivery, min_idle: i64, now: i64) -> bool {
    min_idle == 0 || now.saturating_sub(delivery.time) >= min_idle
}

struct Query<'a> {
    min_idle: i64,
    first: Id,
    last: Id,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        if !(6..=9).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let (min_idle, at) = if args[3].is("idle") { (args.integer(4)?, 5) } else { (0, 3) };
        let [first, last, _, rest @ ..] = args.rest(at) else { return Err(Error::SYNTAX) };
        let count = args.integer(at + 2)?.max(0) as usize;
        let consumer = rest.first().map(|name| name.bytes());
        Ok(Self { min_idle, first: ids::start(*first)?, last: ids::end(*last)?, count, consumer })
    }

    fn list<'g>(
        &self,
        pending: impl Iterator<Item = (&'g Id, &'g Delivery)>,
        now: i64,
        reply: &mut Reply,
    ) {
        let within = pending.take_while(|(id, _)| **id <= self.last);
        let idle = within.filter(|(_, delivery)| is_idle(delivery, self.min_idle, now));
        reply_each(reply, idle.take(self.count), |reply, (&id, delivery)| {
            reply.array(4);
            reply_id(reply, id);
            reply.bulk(&delivery.consumer);
            reply.integer(now.saturating_sub(delivery.time).max(0));
            reply.integer(delivery.count as i64);
        });
    }
}

fn xpending(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (query, now) = ((args.len() > 3).then(|| Query::parse(args)).transpose()?, keys.now);
    let group = read(keys, args.key(1))?.and_then(|stream| stream.groups().get(args.bytes(2)));
    let group = group.ok_or_else(|| no_key_or_group(args.bytes(1), args.bytes(2), ""))?;
    let Some(query) = query else {
        summarize(group, reply);
        return Ok(());
    };
    match query.consumer.map(|name| group.consumers().get(name)) {
        None => query.list(group.pending().range(query.first..), now, reply),
        Some(None) => reply.array(0),
        Some(Some(consumer)) => {
            let ids = consumer.pending().range(query.first..);
            query.list(ids.filter_map(|id| group.pending().get_key_value(id)), now, reply);
        }
    }
    Ok(())
}

fn summarize(group: &Group, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.integer(pending.len() as i64);
    for end in [pending.first_key_value(), pending.last_key_value()] {
        reply.bulk_or_null(end.map(|(id, _)| id.text()).as_deref());
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    let busy = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    reply_each(reply, busy, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len() as i64);
    });
}
