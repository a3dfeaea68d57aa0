//! The types, lengths, names and sizes of values.

use pinion_protocol::Reply;

use super::update::write_len;
use super::values::is_resp2;
use super::{
    MISSING, NO_ARRAY, NO_KEY, OPTIONAL_PATH, declare, document_of, optional_path, read, unexpected,
};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Result};
use crate::types::json::{Document, Node, Path, Search};

const NO_OBJECT: &str = "does not exist or not an object";

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.type", -2, Flags::READONLY, type_names)
        .doc(OPTIONAL_PATH, "Names the types of JSON values."),
    declare("json.arrlen", -2, Flags::READONLY, arrlen)
        .doc(OPTIONAL_PATH, "Counts the elements of arrays."),
    declare("json.strlen", -2, Flags::READONLY, strlen)
        .doc(OPTIONAL_PATH, "Counts the bytes of JSON strings."),
    declare("json.objlen", -2, Flags::READONLY, objlen)
        .doc(OPTIONAL_PATH, "Counts the members of objects."),
    declare("json.objkeys", -2, Flags::READONLY, objkeys)
        .doc(OPTIONAL_PATH, "Lists the names of objects' members."),
    Command::new(Group::Json, "json.debug|memory", -3, Flags::READONLY, Whole(memory))
        .key(2, Access::READ)
        .doc(OPTIONAL_PATH, "Estimates the bytes that JSON values take."),
];

/// How a command answers when it finds nothing to answer about. No error means null.
pub(super) struct Complaints {
    /// For a JSONPath. With a dotted path, a missing key always gives null.
    pub(super) no_key: fn(Path) -> Option<Error>,
    /// For a dotted path. Without this error, a malformed one also gives null.
    pub(super) no_match: Option<fn(Path) -> Error>,
    /// For a dotted path. In the reply to a JSONPath, such a match is a null.
    pub(super) wrong_type: fn(Path, &Node) -> Error,
}

/// Answers about each match that `view` accepts or, for a dotted path, about the first match.
pub(super) fn inspect<'d, T>(
    document: Option<&'d Document>,
    path: Path,
    reply: &mut Reply,
    complaints: Complaints,
    view: impl Fn(&'d Node) -> Option<T>,
    mut write: impl FnMut(&mut Search, &mut Reply, T) -> Result,
) -> Result {
    let null_or = |error: Option<Error>, reply: &mut Reply| {
        reply.null();
        error.map_or(Ok(()), Err)
    };
    let Some(document) = document else {
        return null_or(if path.is_dotted() { None } else { (complaints.no_key)(path) }, reply);
    };
    let is_lenient = path.is_dotted() && complaints.no_match.is_none();
    let steps = if is_lenient { path.steps_if_well_formed()? } else { Some(path.steps()?) };
    let mut search = Search::new(document);
    let nodes = steps.map(|steps| search.values(&steps)).transpose()?.unwrap_or_default();
    if path.is_dotted() {
        let Some(&node) = nodes.first() else {
            return null_or(complaints.no_match.map(|error| error(path)), reply);
        };
        let viewed = view(node).ok_or_else(|| (complaints.wrong_type)(path, node))?;
        return write(&mut search, reply, viewed);
    }
    reply.array(nodes.len());
    for node in nodes {
        match view(node) {
            Some(viewed) => write(&mut search, reply, viewed)?,
            None => reply.null(),
        }
    }
    Ok(())
}

fn type_names(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints =
        Complaints { no_key: |_| None, no_match: None, wrong_type: |path, _| path.error(MISSING) };
    let (path, document) = (optional_path(args)?, read(keys, args)?);
    if !is_resp2(reply) {
        reply.array(1);
    }
    inspect(document, path, reply, complaints, Some, |_, reply, node| {
        reply.bulk(node.type_name().as_bytes());
        Ok(())
    })
}

fn measure(
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
    complaints: Complaints,
    len: fn(&Node) -> Option<usize>,
) -> Result {
    let path = optional_path(args)?;
    inspect(read(keys, args)?, path, reply, complaints, len, |_, reply, len| write_len(reply, len))
}

fn arrlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints = Complaints {
        no_key: |_| Some(NO_KEY),
        no_match: Some(|path| path.error(MISSING)),
        wrong_type: |path, _| path.error(NO_ARRAY),
    };
    measure(keys, args, reply, complaints, |node| Some(node.as_array()?.len()))
}

fn strlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints = Complaints {
        no_key: |_| Some(NO_KEY),
        no_match: Some(|path| path.error_from_root(MISSING)),
        wrong_type: |_, node| unexpected("string", node.type_name().as_bytes()),
    };
    measure(keys, args, reply, complaints, |node| Some(node.as_str()?.len()))
}

fn objlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints = Complaints {
        no_key: |path| Some(path.error(NO_OBJECT)),
        no_match: None,
        wrong_type: |_, node| unexpected("object", node.type_name().as_bytes()),
    };
    measure(keys, args, reply, complaints, |node| Some(node.as_object()?.len()))
}

fn objkeys(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints = Complaints {
        no_key: |_| Some(NO_KEY),
        no_match: None,
        wrong_type: |path, _| path.error_from_root(NO_OBJECT),
    };
    let path = optional_path(args)?;
    inspect(
        read(keys, args)?,
        path,
        reply,
        complaints,
        Node::as_object,
        |search, reply, members| {
            reply.array(members.len());
            for (name, _) in members.iter() {
                search.spend(1 + name.len() / size_of::<Node>())?;
                reply.bulk(name.as_bytes());
            }
            Ok(())
        },
    )
}

fn memory(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let complaints = Complaints {
        no_key: |_| None,
        no_match: Some(|path| path.error_from_root(MISSING)),
        wrong_type: |path, _| path.error(MISSING),
    };
    if args.len() > 4 {
        return Err(Error::wrong_arity("json.debug|memory"));
    }
    let path = args.get(3).map_or(Path::DEFAULT, |arg| Path(arg.bytes()));
    match document_of(keys.read(args.key(2)))? {
        None if path.is_dotted() => write_len(reply, 0),
        None => {
            reply.array(0);
            Ok(())
        }
        document => inspect(document, path, reply, complaints, Some, |search, reply, node| {
            let weight = node.weight();
            search.spend(weight / size_of::<Node>())?;
            write_len(reply, weight)
        }),
    }
}
