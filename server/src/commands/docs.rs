//! `COMMAND DOCS`, and the `HELP` of every container.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Error, KeyPlaces, Result, Spec};

use super::syntax::{self, Argument, Kind};
use super::table::Registered;
use super::{Session, TABLE, integer_entry, status_set, text_entry};

pub(super) const HELP_SUMMARY: &str = "Lists the subcommands.";

pub(super) fn help(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let container = TABLE.named(args.bytes(0)).expect("the call was resolved by this name");
    let entries = TABLE.subcommands(container).map(|Registered { spec, .. }| {
        let name = spec.name[container.spec.name.len() + 1..].to_uppercase();
        (format!("{name} {}", spec.syntax), spec.summary)
    });
    write_help(container.spec.name, entries, reply);
    Ok(())
}

/// Each entry is a subcommand with its arguments, and its summary.
pub(super) fn write_help(
    container: &str,
    entries: impl Iterator<Item = (String, &'static str)>,
    reply: &mut Reply,
) {
    let (array, mut len) = (reply.defer(), 1);
    reply.status(&format!("{} <subcommand> [<argument> ...], one of:", container.to_uppercase()));
    for (usage, summary) in entries {
        reply.status(usage.trim_end());
        reply.status(&format!("    {summary}"));
        len += 2;
    }
    reply.finish_array(array, len);
}

/// The error for a subcommand that its container cannot take with these arguments.
pub(super) fn misused(args: Args, container: &str) -> Error {
    let before = "ERR unknown subcommand or wrong number of arguments for '";
    Error::quoting(before, args.bytes(1), &format!("'. Try {container} HELP."))
}

pub(super) fn docs(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    match args.rest(2) {
        [] => document_all(TABLE.top_level(), reply),
        names => {
            document_all(names.iter().filter_map(|name| TABLE.by_full_name(name.bytes())), reply);
        }
    }
    Ok(())
}

fn document_all(commands: impl Iterator<Item = &'static Registered>, reply: &mut Reply) {
    let (map, mut pairs) = (reply.defer(), 0);
    for command in commands {
        if reply.overflowed() {
            break;
        }
        reply.bulk(command.spec.name.as_bytes());
        document(command, reply);
        pairs += 1;
    }
    reply.finish_map(map, pairs);
}

fn document(command: &'static Registered, reply: &mut Reply) {
    let (spec, is_container) = (command.spec, !command.subcommands.is_empty());
    let mut arguments = syntax::parse(spec.syntax).expect("a test parses every declaration");
    mark_keys(&mut arguments, spec, &mut 1);
    reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(is_container));
    text_entry(reply, "summary", spec.summary);
    text_entry(reply, "group", spec.group.name());
    document_arguments(&arguments, reply);
    if is_container {
        reply.bulk(b"subcommands");
        document_all(TABLE.subcommands(command), reply);
    }
}

/// Follows the arguments for as long as their positions are fixed, to where runs of keys begin.
fn mark_keys(arguments: &mut [Argument], spec: &Spec, position: &mut usize) {
    for argument in arguments.iter_mut().take_while(|argument| !argument.optional) {
        match argument.kind {
            Kind::Block => mark_keys(&mut argument.parts, spec, position),
            Kind::Value => {
                let mut starts = spec.keys().iter().map(|keys| keys.places);
                if let Some(run) = starts.position(
                    |places| matches!(places, KeyPlaces::Range { first, .. } if first == *position),
                ) {
                    argument.kind = Kind::Key(run);
                }
                *position += 1;
            }
            _ => return,
        }
    }
}

/// Writes the `arguments` entry of a map, unless there are none.
fn document_arguments(arguments: &[Argument], reply: &mut Reply) {
    if !arguments.is_empty() {
        reply.bulk(b"arguments");
        reply.array(arguments.len());
        arguments.iter().for_each(|argument| document_argument(argument, reply));
    }
}

fn document_argument(argument: &Argument, reply: &mut Reply) {
    let Argument { name, kind, token, optional, multiple, multiple_token, parts } = argument;
    let has_flags = *optional || *multiple;
    let extras = [matches!(kind, Kind::Key(_)), token.is_some(), has_flags];
    reply.map(3 + extras.into_iter().filter(|&present| present).count());
    text_entry(reply, "name", name);
    text_entry(reply, "type", kind.name());
    if parts.is_empty() {
        text_entry(reply, "display_text", name);
    }
    if let Kind::Key(run) = *kind {
        integer_entry(reply, "key_spec_index", run as i64);
    }
    if let Some(token) = token {
        text_entry(reply, "token", token);
    }
    if has_flags {
        let flags = [
            optional.then_some("optional"),
            multiple.then_some("multiple"),
            multiple_token.then_some("multiple_token"),
        ];
        reply.bulk(b"flags");
        status_set(reply, flags.into_iter().flatten());
    }
    document_arguments(parts, reply);
}
