//! The elements of arrays.

use pinion_protocol::{Arg, Reply};

use super::inspect::{Complaints, inspect};
use super::update::{Outcomes, Target, reply_outcomes, update, write_len};
use super::values::{Format, NO_FORMAT_IN_RESP2, is_resp2};
use super::{
    MISSING, NO_ARRAY, at_most, declare, integer, parse_operand, parse_value, read, unexpected,
};
use crate::keyspace::Keyspace;
use crate::spec::{Args, DataCommand, Error, Flags, Result};
use crate::types::json::{Editor, Matches, Node, Path, Printer, check_depth, offset};

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.arrappend", -4, Flags::GROW, arrappend)
        .doc("key path json [json ...]", "Adds values at the end of arrays."),
    declare("json.arrinsert", -5, Flags::GROW, arrinsert)
        .doc("key path index json [json ...]", "Adds values to arrays, before an index."),
    declare("json.arrpop", -2, Flags::WRITE, arrpop).doc(
        "key [FORMAT format] [path [index]]",
        "Takes one element out of arrays: the last, unless told.",
    ),
    declare("json.arrtrim", 5, Flags::WRITE, arrtrim)
        .doc("key path start stop", "Cuts arrays down to a range of indexes."),
    declare("json.arrindex", -4, Flags::READONLY, arrindex)
        .doc("key path json [start [stop]]", "Finds the first place of a value in arrays."),
];

/// The position of the element nearest to an index; 0 in an empty array.
fn nearest(index: i64, len: usize) -> usize {
    offset(index, len).min(len.saturating_sub(1))
}

/// Inserts before `index`, or else at the end, and returns the arrays' new lengths.
fn insert(
    keys: &mut Keyspace,
    args: Args,
    event: &'static str,
    index: Option<i64>,
    texts: &[Arg],
) -> Result<Outcomes<usize>> {
    let new: Matches<Node> =
        texts.iter().map(|text| parse_value(text.bytes())).collect::<Result<_>>()?;
    let depth = new.iter().map(Node::depth).max().unwrap_or(0);
    let weight = new.iter().map(Node::weight).sum();
    let check = |target: Target| {
        let Some(elements) = target.node.as_array() else { return Ok(None) };
        if index.is_some_and(|index| index.unsigned_abs() > elements.len() as u64) {
            return Err(Error::new("ERR index out of bounds"));
        }
        check_depth(target.depth + 1 + depth).map(|()| Some(weight))
    };
    update(keys, args, Path(args.bytes(2)), event, check, |mut array| {
        let len = array.node().child_count();
        array.insert_elements(index.map_or(len, |index| offset(index, len)), &new);
        len + new.len()
    })
}

fn arrappend(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let path = Path(args.bytes(2));
    let lengths = insert(keys, args, "json.arrappend", None, args.rest(3))?;
    reply_outcomes(lengths, path, reply, || path.error(NO_ARRAY), write_len)
}

fn arrinsert(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let path = Path(args.bytes(2));
    let lengths = insert(keys, args, "json.arrinsert", Some(integer(args, 3)?), args.rest(4))?;
    reply_outcomes(lengths, path, reply, || path.error_from_root(NO_ARRAY), write_len)
}

fn arrpop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (format, at) = match args.rest(2) {
        [word, format, ..] if word.is("format") => (Format::parse(*format, "strings")?, 4),
        _ => (Format::Text, 2),
    };
    at_most(at + 2, args)?;
    let path = args.get(at).map_or(Path::DEFAULT, |arg| Path(arg.bytes()));
    if at > 2 && is_resp2(reply) {
        return Err(NO_FORMAT_IN_RESP2);
    } else if format != Format::Text && path.is_dotted() {
        return Err(Error::new("Legacy paths are supported only with FORMAT STRINGS"));
    }
    let index = if at + 1 < args.len() { integer(args, at + 1)? } else { -1 };
    // To a dotted path an empty array is no error.
    let check = |target: Target| {
        Ok(target.node.as_array().filter(|it| path.is_dotted() || !it.is_empty()).map(|_| 0))
    };
    let popped = update(keys, args, path, "json.arrpop", check, |mut array| {
        let len = array.node().child_count();
        (len > 0).then(|| array.take_element(nearest(index, len)))
    })?;
    let mut printer = Printer::unlimited();
    let write = |reply: &mut Reply, element: Option<Node>| match element {
        Some(element) => format.write(&element, &mut printer, reply),
        None => Format::Expanded.write(&Node::Null, &mut printer, reply),
    };
    reply_outcomes(popped, path, reply, || path.error_from_root(NO_ARRAY), write)
}

fn arrtrim(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (path, start, stop) = (Path(args.bytes(2)), integer(args, 3)?, integer(args, 4)?);
    let trim = |mut array: Editor| {
        let len = array.node().child_count();
        let end = len.min(nearest(stop, len) + 1);
        let start = offset(start, len).min(end);
        array.keep_elements(start..end);
        end - start
    };
    let check = |target: Target| Ok(target.node.as_array().map(|_| 0));
    let lengths = update(keys, args, path, "json.arrtrim", check, trim)?;
    reply_outcomes(lengths, path, reply, || path.error_from_root(NO_ARRAY), write_len)
}

fn arrindex(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    at_most(6, args)?;
    let (path, wanted) = (Path(args.bytes(2)), parse_operand(args.bytes(3))?);
    let bound = |at| if at < args.len() { integer(args, at) } else { Ok(0) };
    let (start, stop) = (bound(4)?, bound(5)?);
    let document = read(keys, args)?.ok_or_else(|| path.error(MISSING))?;
    let complaints = Complaints {
        no_key: |_| None,
        no_match: Some(|path| path.error_from_root(MISSING)),
        wrong_type: |_, node| unexpected("array", node.type_name().as_bytes()),
    };
    inspect(Some(document), path, reply, complaints, Node::as_array, |search, reply, elements| {
        let len = elements.len();
        let end = if stop == 0 { len } else { offset(stop, len) };
        for (at, element) in elements[..end].iter().enumerate().skip(nearest(start, len)) {
            if search.equal(element, &wanted, true)? {
                return write_len(reply, at);
            }
        }
        reply.integer(-1);
        Ok(())
    })
}
