//! `FUNCTION`. Libraries are data: they change in the order of rounds, and are logged and saved.

use std::time::Duration;

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Command, Error, Flags, Group, Result};
use pinion_store::{Keyspace, glob, rdb};

use super::Handler::{Global, Local};
use super::docs::{HELP_SUMMARY, help, misused};
use super::scripts::{RESCUE, kill, scripting};
use super::{ANY_TIME, Session, SessionCommand, integer_entry, status_set, text_entry};
use crate::base::host::MILLISECOND;
use crate::lua::Library;
use crate::scripts::{Functions, Policy};

/// For a library's top level.
const MAX_LOADING_TIME: Duration = Duration::from_millis(500);

const SHRINK: Flags = Flags::WRITE.and(Flags::NO_SCRIPT).and(Flags::CHANGES_RULES);
const GROW: Flags = SHRINK.and(Flags::GROW);

pub(super) const COMMANDS: &[SessionCommand] = &[
    Command::new(Group::Server, "function", -2, Flags::NONE, Local(help))
        .doc("", "Manages libraries of Lua functions."),
    scripting("function|load", -3, GROW, Global(load)).doc("[REPLACE] code", "Adds a library."),
    scripting("function|delete", 3, SHRINK, Global(delete)).doc("library", "Removes a library."),
    scripting("function|flush", -2, SHRINK, Global(flush))
        .doc("[ASYNC|SYNC]", "Removes all libraries."),
    scripting("function|list", -2, Flags::NO_SCRIPT, Global(list))
        .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes the libraries and their functions."),
    scripting("function|dump", 2, Flags::NO_SCRIPT, Global(dump))
        .doc("", "Encodes all libraries for FUNCTION RESTORE, here or in Redis or Valkey."),
    scripting("function|restore", -3, GROW, Global(restore)).doc(
        "payload [FLUSH|APPEND|REPLACE]",
        "Adds the libraries that FUNCTION DUMP has encoded.",
    ),
    scripting("function|kill", 2, RESCUE, Local(kill::<true>))
        .doc("", "Ends a running function that has not written."),
    scripting("function|stats", 2, RESCUE, Local(stats))
        .doc("", "Counts the libraries, and shows a function that is running for long."),
    scripting("function|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

fn current(session: &Session) -> Functions {
    Functions::clone(&session.shared.scripts.functions())
}

/// Each of these commands is its own effect.
fn commit(session: &Session, keys: &mut Keyspace, args: Args, functions: Functions) {
    session.shared.scripts.set_functions(functions);
    keys.own_store().counters().changes += 1;
    keys.log_effect(&Vec::from_iter(args.iter().map(|arg| arg.bytes())));
}

/// A library in the data files has passed the time limit once, and a busy host must not fail it now.
fn check_library(session: &mut Session, source: &[u8]) -> Result<Library> {
    let limit = (!session.is_loading()).then_some(MAX_LOADING_TIME);
    session.scripts.check_library(source, limit)
}

fn load(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let options = &args[2..args.len() - 1];
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", unknown.bytes(), ""));
    }
    let library = check_library(session, args.bytes(args.len() - 1))?;
    let (mut functions, name) = (current(session), library.name.clone());
    functions.add(library, if options.is_empty() { Policy::Append } else { Policy::Replace })?;
    commit(session, keys, args, functions);
    reply.bulk(name.as_bytes());
    Ok(())
}

fn delete(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut functions = current(session);
    if !str::from_utf8(args.bytes(2)).is_ok_and(|name| functions.remove(name)) {
        return Err(Error::new("ERR Library not found"));
    }
    commit(session, keys, args, functions);
    reply.ok();
    Ok(())
}

fn flush(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    match args.rest(2) {
        [mode] if !mode.is("sync") && !mode.is("async") => {
            return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
        }
        [] | [_] => commit(session, keys, args, Functions::default()),
        _ => return Err(misused(args, "FUNCTION")),
    }
    reply.ok();
    Ok(())
}

fn dump(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    reply.bulk(&rdb::dump_libraries(session.shared.scripts.functions().sources()));
    Ok(())
}

fn restore(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut functions, replaces) = match args.rest(3) {
        [] => (current(session), false),
        [policy] if policy.is("append") || policy.is("replace") => {
            (current(session), policy.is("replace"))
        }
        [policy] if policy.is("flush") => (Functions::default(), false),
        [_] => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(misused(args, "FUNCTION")),
    };
    let mut libraries = Vec::new();
    for source in rdb::restore_libraries(args.bytes(2))? {
        let library = check_library(session, &source)?;
        if functions.has(&library.name) && !replaces {
            return Err(format!("ERR Library {} already exists", library.name).into());
        }
        // All go first, since a function may have moved from one to another.
        functions.remove(&library.name);
        libraries.push(library);
    }
    libraries.into_iter().try_for_each(|library| functions.add(library, Policy::Append))?;
    commit(session, keys, args, functions);
    reply.ok();
    Ok(())
}

fn list(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut with_code, mut pattern, mut options) = (false, None, args.rest(2).iter());
    while let Some(option) = options.next() {
        if option.is("withcode") && !with_code {
            with_code = true;
        } else if option.is("libraryname") && pattern.is_none() {
            let given =
                options.next().ok_or(Error::new("ERR library name argument was not given"))?;
            pattern = Some(given.bytes().to_ascii_lowercase());
        } else {
            return Err(Error::quoting("ERR Unknown argument ", option.bytes(), ""));
        }
    }
    let functions = session.shared.scripts.functions();
    let fits = |library: &&Library| {
        let name = library.name.to_ascii_lowercase();
        pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, name.as_bytes()))
    };
    reply.array(functions.libraries().filter(fits).count());
    functions.libraries().filter(fits).for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    text_entry(reply, "library_name", &library.name);
    text_entry(reply, "engine", "LUA");
    reply.bulk(b"functions");
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        text_entry(reply, "name", &function.name);
        reply.bulk(b"description");
        reply.bulk_or_null(function.description.as_deref());
        reply.bulk(b"flags");
        status_set(reply, function.flags.names());
    }
    if with_code {
        reply.bulk(b"library_code");
        reply.bulk(&library.source);
    }
}

fn stats(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let registry = &session.shared.scripts;
    reply.map(2);
    reply.bulk(b"running_script");
    match &registry.stragglers.oldest() {
        Some(running) if let Some(fcall) = &running.fcall => {
            let args = fcall.to_vec();
            reply.map(3);
            reply.bulk(b"name");
            reply.bulk(args[1].bytes());
            reply.bulk(b"command");
            reply.array(args.len());
            args.iter().for_each(|arg| reply.bulk(&arg.to_text()));
            let nanos = session.host.now().saturating_sub(running.began);
            integer_entry(reply, "duration_ms", (nanos / MILLISECOND) as i64);
        }
        Some(running) if running.is_overdue() => return Err(registry.stragglers.busy_error()),
        _ => reply.null(),
    }
    let functions = registry.functions();
    reply.bulk(b"engines");
    reply.map(1);
    reply.bulk(b"LUA");
    reply.map(2);
    integer_entry(reply, "libraries_count", functions.libraries().len() as i64);
    integer_entry(reply, "functions_count", functions.function_count() as i64);
    Ok(())
}
