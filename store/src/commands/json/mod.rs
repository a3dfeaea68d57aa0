//! RedisJSON's commands. Its errors differ from one command to the next, and so do these.

mod arrays;
mod assign;
mod get;
mod inspect;
mod remove;
mod scalars;
#[cfg(test)]
mod tests;
mod update;
mod values;

use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Handler, Result};
use crate::types::json::{Allowance, Document, Node, Path};
use crate::types::value::{Kind, Object, Value};

pub(super) const FAMILIES: &[&[DataCommand]] = &[
    assign::COMMANDS,
    get::COMMANDS,
    remove::COMMANDS,
    inspect::COMMANDS,
    arrays::COMMANDS,
    scalars::COMMANDS,
];

const WRONG_TYPE: Error = Error::new("Existing key has wrong Redis type");
const NO_KEY: Error =
    Error::new("ERR could not perform this operation on a key that doesn't exist");
const MISSING: &str = "does not exist";
const NO_ARRAY: &str = "does not exist or not an array";
const OPTIONAL_PATH: &str = "key [path]";

const fn declare(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> DataCommand {
    let access = if flags.has(Flags::WRITE) { Access::READ_UPDATE } else { Access::READ };
    Command::new(Group::Json, name, arity, flags, Whole(handler)).key(1, access)
}

fn document_of(value: Option<&Value>) -> Result<Option<&Document>> {
    match value.map(Value::as_object) {
        None => Ok(None),
        Some(Some(Object::Json(document))) => Ok(Some(document)),
        Some(_) => Err(WRONG_TYPE),
    }
}

fn read<'a>(keys: &'a mut Keyspace, args: Args<'a>) -> Result<Option<&'a Document>> {
    document_of(keys.read(args.key(1)))
}

/// [`Slot::edit`] for a document, which must exist.
fn edit<T>(
    slot: &mut Slot,
    change: impl FnOnce(&mut Document) -> Result<(T, Option<Event>)>,
) -> Result<T> {
    document_of(slot.value())?;
    let result = slot.edit(Kind::Json, |value| match value.0.boxed_mut() {
        Some(Object::Json(document)) => change(document),
        _ => Err(WRONG_TYPE),
    });
    result?.ok_or(NO_KEY)
}

/// What was logged has been within the limit of its day.
fn growth_allowance(keys: &mut Keyspace, key: Key) -> Allowance {
    if keys.is_replay() {
        return Allowance::UNLIMITED;
    }
    Allowance::growth(keys.store_of(key).max_string_len)
}

fn at_most(count: usize, args: Args) -> Result {
    if args.len() <= count {
        return Ok(());
    }
    Err(Error::wrong_arity(&String::from_utf8_lossy(args.bytes(0)).to_lowercase()))
}

/// The path of a command whose syntax is [`OPTIONAL_PATH`].
fn optional_path(args: Args<'_>) -> Result<Path<'_>> {
    at_most(3, args)?;
    Ok(args.get(2).map_or(Path::DEFAULT, |arg| Path(arg.bytes())))
}

fn integer(args: Args, index: usize) -> Result<i64> {
    args[index].to_i64().ok_or(Error::new("Couldn't parse as integer"))
}

/// A value to store. The error has no code.
fn parse_value(text: &[u8]) -> Result<Node> {
    Node::parse(text).map_err(|error| error.to_string().into())
}

/// A value to compute with.
fn parse_operand(text: &[u8]) -> Result<Node> {
    Node::parse(text).map_err(|error| format!("ERR {error}").into())
}

fn unexpected(expected: &str, found: &[u8]) -> Error {
    let start = format!("WRONGTYPE wrong type of path value - expected {expected} but found ");
    Error::quoting(&start, found, "")
}
