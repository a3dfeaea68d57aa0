//! The commands on streams.

mod claims;
mod deletions;
mod groups;
mod ids;
mod info;
mod pending;
mod reads;
#[cfg(test)]
mod tests;
mod visit;
mod writes;

use pinion_protocol::Reply;

use crate::base::hash::Key;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::{Action, Args, Command, DataCommand, Error, Flags, Group, Result};
use crate::types::stream::{Entry, Id, Stream};
use crate::types::value::Kind;

pub(super) const FAMILIES: &[&[DataCommand]] = &[
    writes::COMMANDS,
    deletions::COMMANDS,
    reads::COMMANDS,
    groups::COMMANDS,
    pending::COMMANDS,
    claims::COMMANDS,
    info::COMMANDS,
];

const NO_SUCH_KEY: Error = Error::new("ERR no such key");

const fn stream(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::Stream, name, arity, flags, action)
}

#[inline]
fn read<'a>(keys: &'a mut Keyspace, key: Key<'a>) -> Result<Option<&'a Stream>> {
    keys.read(key).map(Stream::of).transpose()
}

/// Changes a stream, if the key exists. The caller announces what has changed.
#[inline]
fn edit<T>(slot: &mut Slot, change: impl FnOnce(&mut Stream) -> Result<T>) -> Result<Option<T>> {
    slot.edit(Kind::Stream, |value| Ok((change(Stream::of_mut(value)?)?, None)))
}

/// The error of a command that needs a group, whether or not the key exists.
#[cold]
fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    let start = Error::quoting("NOGROUP No such key '", key, "' or consumer group '");
    [start.text(), Error::quoting("", group, "'").text(), ending.as_bytes()].concat().into()
}

/// The error of a subcommand whose key, in argument 2, lacks the group in argument 3.
#[cold]
fn no_group(args: Args) -> Error {
    let start =
        Error::quoting("NOGROUP No such consumer group '", args.bytes(3), "' for key name '");
    [start.text(), Error::quoting("", args.bytes(2), "'").text()].concat().into()
}

#[cold]
fn subcommand_syntax(container: &str, args: Args) -> Error {
    let (start, end) = ("ERR unknown subcommand or wrong number of arguments for '", "HELP.");
    Error::quoting(start, args.bytes(1), &format!("'. Try {container} {end}"))
}

/// A `COUNT` for which zero and below mean no limit.
fn count_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

#[inline]
fn reply_id(reply: &mut Reply, id: Id) {
    reply.bulk(&id.text());
}

#[inline]
fn reply_entry(reply: &mut Reply, entry: Entry) {
    let fields = entry.fields();
    reply.array(2);
    reply_id(reply, entry.id);
    reply.array(2 * fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array of what `write` makes of each item.
#[inline]
fn reply_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let (array, mut len) = (reply.defer(), 0);
    for item in items {
        write(reply, item);
        len += 1;
        if reply.overflowed() {
            break;
        }
    }
    reply.finish_array(array, len);
}
