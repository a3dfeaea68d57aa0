//! `SCRIPT`, and the declarations of the commands that run scripts, which the engine carries out.

use pinion_protocol::Reply;
use pinion_store::Keyspace;
use pinion_store::spec::{Access, Args, Command, Error, Flags, Group, KeySpec, Result};

use super::Handler::{self, Global, Local};
use super::docs::{HELP_SUMMARY, help};
use super::{ANY_TIME, Session, SessionCommand};
use crate::scripts::{Code, NO_SCRIPT};

/// What the first argument is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Naming {
    Source,
    Sha,
    Function,
}

const CACHE: Flags = Flags::NO_SCRIPT.and(Flags::STALE);
const CALL: Flags = CACHE.and(Flags::NO_MANDATORY_KEYS);
pub(super) const RESCUE: Flags = Flags::NO_SCRIPT.and(Flags::ALLOW_BUSY);

pub(super) const COMMANDS: &[SessionCommand] = &[
    call("eval", Naming::Source, false, "Runs a Lua script as one step."),
    call("eval_ro", Naming::Source, true, "Like EVAL, for a script that does not write."),
    call("evalsha", Naming::Sha, false, "Runs a script that the server has already."),
    call("evalsha_ro", Naming::Sha, true, "Like EVALSHA, for a script that does not write."),
    call("fcall", Naming::Function, false, "Runs a function of a loaded library as one step."),
    call("fcall_ro", Naming::Function, true, "Like FCALL, for a function with the no-writes flag."),
    Command::new(Group::Server, "script", -2, Flags::NONE, Local(help)).doc("", "Manages scripts."),
    scripting("script|load", 3, CACHE, Local(load))
        .doc("script", "Keeps a script until a flush or a restart, and gives its SHA-1."),
    scripting("script|exists", -3, CACHE, Local(exists))
        .doc("sha1 [sha1 ...]", "Tells which scripts the server has."),
    scripting("script|show", 3, CACHE, Local(show)).doc("sha1", "Gives a script's source."),
    scripting("script|flush", -2, CACHE.and(Flags::CHANGES_RULES), Global(flush))
        .doc("[ASYNC|SYNC]", "Forgets all scripts."),
    scripting("script|kill", 2, RESCUE, Local(kill::<false>))
        .doc("", "Ends a running script that has not written."),
    scripting("script|debug", -3, Flags::NO_SCRIPT, Local(debug))
        .doc("YES|SYNC|NO", "Accepts only NO: there is no debugger."),
    scripting("script|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

pub(super) const fn scripting(
    name: &'static str,
    arity: i32,
    flags: Flags,
    handler: Handler,
) -> SessionCommand {
    Command::new(Group::Scripting, name, arity, flags, handler)
}

const fn call(
    name: &'static str,
    naming: Naming,
    read_only: bool,
    summary: &'static str,
) -> SessionCommand {
    let (flags, access) = match read_only {
        true => (CALL.and(Flags::READONLY), Access::READ),
        false => (CALL, Access::READ_UPDATE),
    };
    let syntax = match naming {
        Naming::Source => "script numkeys [key [key ...]] [arg [arg ...]]",
        Naming::Sha => "sha1 numkeys [key [key ...]] [arg [arg ...]]",
        Naming::Function => "function numkeys [key [key ...]] [arg [arg ...]]",
    };
    scripting(name, -3, flags, Handler::Script(naming))
        .keys(KeySpec::counted(2, access))
        .doc(syntax, summary)
}

fn load(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    reply.bulk(&session.scripts.load(&session.shared.scripts, args.bytes(2), true)?.0);
    Ok(())
}

fn exists(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for sha in args.rest(2) {
        reply.integer(session.shared.scripts.script(sha.bytes()).is_some().into());
    }
    Ok(())
}

fn show(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let code = session.shared.scripts.script(args.bytes(2)).map(|program| program.code);
    let Some(Code::Script(script)) = code else { return Err(NO_SCRIPT) };
    reply.bulk(&script.source);
    Ok(())
}

fn flush(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !mode.is("sync") && !mode.is("async")) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.shared.scripts.flush_scripts();
    reply.ok();
    Ok(())
}

pub(super) fn kill<const FUNCTION: bool>(
    session: &mut Session,
    _: Args,
    reply: &mut Reply,
) -> Result {
    session.shared.scripts.stragglers.kill(FUNCTION)?;
    reply.ok();
    Ok(())
}

fn debug(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    match args[2] {
        mode if mode.is("no") => reply.ok(),
        mode if mode.is("yes") || mode.is("sync") => {
            return Err(Error::new("ERR Pinion has no script debugger"));
        }
        _ => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
