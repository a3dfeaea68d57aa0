//! Removing entries by their IDs.

use pinion_protocol::{Arg, Reply};

use super::{edit, ids, stream};
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::stream::{References, Stream};

const DELETED: Event = Event::stream("xdel");

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xdel", -3, Flags::FAST_WRITE, Whole(xdel))
        .key(1, Access::DELETE)
        .doc("key id [id ...]", "Removes entries from a stream, and counts them."),
    stream("xdelex", -5, Flags::FAST_WRITE, Whole(xdelex)).key(1, Access::DELETE).doc(
        "key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
        "Removes entries with regard to the groups, and tells what became of each.",
    ),
    stream("xackdel", -6, Flags::FAST_WRITE, Whole(xackdel))
        .key(1, Access("RW update delete"))
        .doc(
            "key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
            "Acknowledges a group's pending entries, and removes them as XDELEX does.",
        ),
];

pub(super) fn keyword_of(references: References) -> &'static str {
    match references {
        References::Keep => "KEEPREF",
        References::Delete => "DELREF",
        References::Await => "ACKED",
    }
}

#[inline]
pub(super) fn parse_references(arg: Arg) -> Option<References> {
    let all = [References::Keep, References::Delete, References::Await];
    all.into_iter().find(|&references| arg.is(keyword_of(references)))
}

fn xdel(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(1));
    let removed = edit(&mut slot, |stream| {
        Ok(ids::all_exact(args.rest(2))?.filter(|&id| stream.remove(id)).count())
    })?;
    if removed > Some(0) {
        slot.announce(DELETED);
    }
    reply.integer(removed.unwrap_or(0) as i64);
    Ok(())
}

/// What the reply says of an ID.
#[derive(Clone, Copy)]
enum Fate {
    Unknown = -1,
    Removed = 1,
    StillNeeded = 2,
}

/// The options from argument `at` on, and the IDs among them.
fn parse_options<'a>(args: Args<'a>, mut at: usize) -> Result<(References, &'a [Arg<'a>])> {
    const MISCOUNTED: Error =
        Error::new("ERR The `numids` parameter must match the number of arguments");
    let (mut references, mut ids) = (None, None);
    while let Some(&option) = args.get(at) {
        if references.is_none() && parse_references(option).is_some() {
            (references, at) = (parse_references(option), at + 1);
        } else if option.is("ids") && at + 1 < args.len() {
            let count = args.at_least(at + 1, 1, "ERR Number of IDs must be a positive integer")?;
            ids = Some(args.rest(at + 2).get(..count).ok_or(MISCOUNTED)?);
            at += 2 + count;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let ids = ids.ok_or(Error::new("ERR IDS option is required"))?;
    Ok((references.unwrap_or(References::Keep), ids))
}

fn xdelex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    remove_each(keys.slot(args.key(1)), None, args, reply)
}

fn xackdel(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    remove_each(keys.slot(args.key(1)).counted(), Some(args.bytes(2)), args, reply)
}

/// With a `group`, it takes only the entries that are pending there, and acknowledges them first.
fn remove_each(mut slot: Slot, group: Option<&[u8]>, args: Args, reply: &mut Reply) -> Result {
    let stream = slot.value().map(Stream::of).transpose()?;
    let (references, ids) = parse_options(args, if group.is_some() { 3 } else { 2 })?;
    reply.array(ids.len());
    if !stream.is_some_and(|stream| group.is_none_or(|name| stream.groups().contains_key(name))) {
        ids.iter().for_each(|_| reply.integer(Fate::Unknown as i64));
        return Ok(());
    }
    let (mut entries_changed, mut groups_changed) = (false, false);
    edit(&mut slot, |stream| {
        for id in ids::all_exact(ids)? {
            let own_group = group.and_then(|name| stream.group_mut(name));
            let was_pending = own_group.is_some_and(|(group, _)| group.acknowledge(id));
            groups_changed |= was_pending;
            let fate = if group.is_some() && !was_pending {
                Fate::Unknown
            } else if let Some(released) = stream.release(id, references) {
                let removed = stream.remove(id);
                entries_changed |= removed;
                groups_changed |= released;
                if removed || was_pending { Fate::Removed } else { Fate::Unknown }
            } else {
                Fate::StillNeeded
            };
            reply.integer(fate as i64);
        }
        Ok(())
    })?;
    if entries_changed {
        slot.announce(DELETED);
    } else if groups_changed {
        slot.announce_unwatched(None);
    }
    Ok(())
}
