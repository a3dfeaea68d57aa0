//! Reading values.

use indexmap::IndexMap;
use pinion_protocol::Reply;

use super::values::{Format, NO_FORMAT_IN_RESP2, is_resp2};
use super::{MISSING, OPTIONAL_PATH, declare, document_of, optional_path, read};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, KeySpec, Result};
use crate::types::json::{Layout, Matches, Node, Path, Printer, Search};

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.get", -2, Flags::READONLY, get).doc(
        "key [INDENT indent] [NEWLINE newline] [SPACE space] [NOESCAPE] [FORMAT format] \
         [path [path ...]]",
        "Reads a document, or parts of it, as JSON text.",
    ),
    Command::new(Group::Json, "json.mget", -3, Flags::READONLY, Whole(mget))
        .keys(KeySpec::range(1, -2, 1, Access::READ))
        .doc("key [key ...] path", "Reads one path in several documents at one instant."),
    declare("json.resp", -2, Flags::READONLY, resp)
        .doc(OPTIONAL_PATH, "Reads JSON values as nested arrays."),
];

struct Request<'a> {
    layout: Layout<'a>,
    format: Format,
    paths: Matches<Path<'a>>,
}

impl<'a> Request<'a> {
    fn read(args: Args<'a>, reply: &Reply) -> Result<Self> {
        let (mut layout, mut format, mut paths) = (Layout::default(), Format::Text, Matches::new());
        let mut words = args.rest(2).iter().copied();
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or_else(|| Error::wrong_arity("json.get"));
            match word {
                _ if word.is("indent") => layout.indent = value()?.bytes(),
                _ if word.is("newline") => layout.newline = value()?.bytes(),
                _ if word.is("space") => layout.space = value()?.bytes(),
                _ if word.is("format") && is_resp2(reply) => return Err(NO_FORMAT_IN_RESP2),
                _ if word.is("format") => format = Format::parse(value()?, "string")?,
                // Characters beyond ASCII are never escaped.
                _ if word.is("noescape") => {}
                _ => paths.push(Path(word.bytes())),
            }
        }
        if paths.is_empty() {
            paths.push(Path::DEFAULT);
        }
        Ok(Self { layout, format, paths })
    }
}

/// The first match for a dotted path, which must have one, and else an array of all.
fn print_matches(printer: &mut Printer, (dotted, nodes): (bool, &[&Node])) -> Result {
    if dotted { printer.node(nodes[0]) } else { printer.array(nodes.iter().copied()) }
}

fn get(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let Request { layout, format, paths } = Request::read(args, reply)?;
    let limit = keys.store_of(args.key(1)).max_string_len;
    let Some(document) = read(keys, args)? else {
        reply.null();
        return Ok(());
    };
    let mut search = Search::new(document);
    let mut printer = Printer::new(layout, document.reply_allowance(limit));
    let dotted = paths.iter().all(|path| path.is_dotted());
    if format != Format::Text {
        reply.array(paths.len());
        for path in paths {
            let nodes = path.steps_if_well_formed()?.map(|it| search.values(&it)).transpose()?;
            format.write_all(&nodes.unwrap_or_default(), &mut printer, reply)?;
        }
    } else if let [path] = paths[..] {
        let nodes = search.values(&path.steps()?)?;
        if dotted && nodes.is_empty() {
            return Err(path.error_from_root(MISSING));
        }
        reply.bulk(printer.text(|printer| print_matches(printer, (dotted, &nodes)))?);
    } else {
        let mut found = IndexMap::new();
        for path in paths {
            let Some(steps) = path.steps_if_well_formed()? else { continue };
            let nodes = search.values(&steps)?;
            if dotted && nodes.is_empty() {
                return Err(path.error(MISSING));
            }
            found.insert(String::from_utf8_lossy(path.0), nodes);
        }
        let members = found.iter().map(|(path, nodes)| (&**path, (dotted, &nodes[..])));
        reply.bulk(printer.text(|printer| printer.object(members, print_matches))?);
    }
    Ok(())
}

fn mget(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let last = args.len() - 1;
    let path = Path(args.bytes(last));
    let (steps, dotted) = (path.steps_if_well_formed()?, path.is_dotted());
    reply.array(last - 1);
    for key in (1..last).map(|at| args.key(at)) {
        let limit = keys.store_of(key).max_string_len;
        let document = document_of(keys.read(key)).ok().flatten();
        // A reply that has passed the client's limit is never sent.
        let Some((document, steps)) = document.zip(steps.as_ref()).filter(|_| !reply.overflowed())
        else {
            reply.null();
            continue;
        };
        let nodes = Search::new(document).values(steps)?;
        if dotted && nodes.is_empty() {
            reply.null();
        } else {
            let mut printer = Printer::new(Layout::default(), document.reply_allowance(limit));
            reply.bulk(printer.text(|printer| print_matches(printer, (dotted, &nodes)))?);
        }
    }
    Ok(())
}

fn resp(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (path, limit) = (optional_path(args)?, keys.store_of(args.key(1)).max_string_len);
    let Some(document) = read(keys, args)? else {
        reply.null();
        return Ok(());
    };
    let nodes = Search::new(document).values(&path.steps()?)?;
    let mut printer = Printer::new(Layout::default(), document.reply_allowance(limit));
    if !path.is_dotted() {
        return Format::Bracketed.write_all(&nodes, &mut printer, reply);
    }
    let first = nodes.first().ok_or_else(|| path.error_from_root(MISSING))?;
    Format::Bracketed.write(first, &mut printer, reply)
}
