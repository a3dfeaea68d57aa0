//! Reading and writing whole strings.

use pinion_protocol::Reply;

use super::DataCommand;
use crate::command::Action::{PerKey, Whole};
use crate::command::{Access, Args, Command, Flags, Group, KeySpec, Merge, Result};
use crate::event::Event;
use crate::keyspace::Keyspace;

const SET: Event = Event::string("set");

pub(super) const COMMANDS: &[DataCommand] = &[
    Command::new(Group::String, "get", 2, Flags::FAST_READ, Whole(get))
        .key(1, Access::READ)
        .doc("key", "Reads a string."),
    Command::new(Group::String, "set", -3, Flags::GROW, Whole(set))
        .key(1, Access("RW access update variable_flags"))
        .doc("key value", "Stores a string."),
    Command::new(
        Group::String,
        "mget",
        -2,
        Flags::FAST_READ,
        PerKey { width: 1, piece: mget, merge: Merge::Array },
    )
    .keys(KeySpec::range(1, -1, 1, Access::READ))
    .doc("key [key ...]", "Reads several strings at one instant."),
];

fn get(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    match keys.read(args.key(1)) {
        Some(value) => value.reply_text(reply)?,
        None => reply.null(),
    }
    Ok(())
}

fn set(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    keys.slot(args.key(1)).set_string(args.bytes(2), None, SET);
    reply.ok();
    Ok(())
}

fn mget(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<i64> {
    if keys.read(args.key(0)).is_none_or(|value| value.reply_text(reply).is_err()) {
        reply.null();
    }
    Ok(1)
}
