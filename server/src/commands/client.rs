//! `CLIENT`, and those of its subcommands that are about the caller alone.

use pinion_protocol::{Arg, Reply};
use pinion_store::spec::{Args, Command, Error, Flags, Group, Result};

use super::Handler::{self, Global, Local};
use super::docs::{HELP_SUMMARY, help};
use super::monitoring::{pause, unpause};
use super::tracking::{caching, getredir, trackinginfo};
use super::{ADMIN, ANY_TIME, NOT_IN_SCRIPTS, SETS_RULES, Session, SessionCommand, client_list};
use crate::base::lock;
use crate::client::ReplyMode;

const OWN_STATE: Flags = NOT_IN_SCRIPTS.and(Flags::ALLOW_BUSY);
const FILTERS: &str = "[ID id [id ...]] [TYPE type] [USER username] [ADDR address] \
    [LADDR address] [SKIPME <YES|NO>] [MAXAGE seconds] [NAME name] [IDLE seconds] [FLAGS flags] \
    [LIB-NAME name] [LIB-VER version] [DB index] [CAPA capabilities] [IP ip]";

pub(super) const COMMANDS: &[SessionCommand] = &[
    client("client", -2, Flags::NONE, Local(help)).doc("", "Inspects and manages clients."),
    client("client|id", 2, OWN_STATE, Local(id)).doc("", "Tells this client's number."),
    client("client|getname", 2, OWN_STATE, Local(getname)).doc("", "Reads this client's name."),
    client("client|setname", 3, OWN_STATE, Local(setname))
        .doc("name", "Names this client. An empty name removes the old one."),
    client("client|setinfo", 4, OWN_STATE, Local(setinfo))
        .doc("LIB-NAME name|LIB-VER version", "Records which library this client uses."),
    client("client|info", 2, NOT_IN_SCRIPTS.and(Flags::AFTER_PIPELINE), Local(client_list::info))
        .doc("", "Describes this client in one line."),
    client("client|list", -2, ADMIN, Global(client_list::list)).doc(
        FILTERS,
        "Describes the clients that pass every filter. NOT- inverts any but SKIPME, MAXAGE and IDLE.",
    ),
    client("client|kill", -3, SETS_RULES, Global(client_list::kill))
        .doc(FILTERS, "Closes the clients that pass every filter, or the one at a lone address."),
    client("client|unblock", -3, ADMIN, Global(client_list::unblock))
        .doc("id [TIMEOUT|ERROR]", "Ends another client's blocking command."),
    client("client|reply", 3, OWN_STATE.and(Flags::NO_MULTI).and(Flags::CHOOSES_REPLY), Local(choose_replies))
        .doc("ON|OFF|SKIP", "Turns this client's replies on or off, or drops the next one."),
    client("client|no-evict", 3, ADMIN.and(Flags::ALLOW_BUSY), Local(set_flag::<b'e'>))
        .doc("ON|OFF", "Sets this client's e flag. No client is evicted, with or without it."),
    client("client|no-touch", 3, OWN_STATE, Local(set_flag::<b'T'>))
        .doc("ON|OFF", "Sets this client's T flag. Its commands still count as uses for eviction."),
    client("client|capa", -3, OWN_STATE, Local(capa))
        .doc("capability [capability ...]", "Records what this client can handle."),
    client("client|getredir", 2, OWN_STATE, Local(getredir))
        .doc("", "Tells who gets this client's invalidations: an ID, 0 for itself, or -1."),
    client("client|trackinginfo", 2, NOT_IN_SCRIPTS, Local(trackinginfo))
        .doc("", "Shows this client's options for tracking."),
    client("client|tracking", -3, NOT_IN_SCRIPTS.and(Flags::AFTER_PIPELINE), Handler::Tracking).doc(
        "<ON|OFF> [REDIRECT id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Has this client told when keys that it may have cached change.",
    ),
    client("client|caching", 3, OWN_STATE, Local(caching))
        .doc("YES|NO", "Says whether the keys of the next command are tracked."),
    client("client|pause", -3, SETS_RULES, Global(pause))
        .doc("timeout [WRITE|ALL]", "Holds back all commands, or writes, for some milliseconds."),
    client("client|unpause", 2, SETS_RULES, Global(unpause)).doc("", "Ends a pause early."),
    client("client|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

const fn client(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> SessionCommand {
    Command::new(Group::Connection, name, arity, flags, handler)
}

/// The text, if it can stand in a line of `CLIENT LIST`.
fn label(text: &[u8]) -> Option<Box<str>> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic)).map(Box::from)
}

const NOT_A_LABEL: &str = " cannot contain spaces, newlines or special characters.";

pub(super) fn client_name(text: &[u8]) -> Result<Box<str>> {
    label(text).ok_or_else(|| format!("ERR Client names{NOT_A_LABEL}").into())
}

/// Whether the argument is `yes` and not `no`.
pub(super) fn switch(arg: Arg, yes: &str, no: &str) -> Result<bool> {
    if arg.is(yes) || arg.is(no) { Ok(arg.is(yes)) } else { Err(Error::SYNTAX) }
}

fn id(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.integer(session.info.id as i64);
    Ok(())
}

fn getname(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let name = &lock(&session.info.labels).name;
    reply.bulk_or_null((!name.is_empty()).then_some(name.as_bytes()));
    Ok(())
}

fn setname(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    lock(&session.info.labels).name = client_name(args.bytes(2))?;
    reply.ok();
    Ok(())
}

fn setinfo(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let is_name = switch(args[2], "lib-name", "lib-ver")
        .map_err(|_| Error::quoting("ERR Unrecognized option '", args.bytes(2), "'"))?;
    let value =
        label(args.bytes(3)).ok_or_else(|| Error::quoting("ERR ", args.bytes(2), NOT_A_LABEL))?;
    let labels = &mut *lock(&session.info.labels);
    *(if is_name { &mut labels.library_name } else { &mut labels.library_version }) = value;
    reply.ok();
    Ok(())
}

fn choose_replies(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let mode = &mut session.channel.reply_mode;
    if !args[2].is("skip") {
        *mode = if switch(args[2], "on", "off")? { ReplyMode::On } else { ReplyMode::Off };
    } else if *mode != ReplyMode::Off {
        *mode = ReplyMode::SkipNext;
    }
    // The new mode decides whether this is sent.
    reply.ok();
    Ok(())
}

fn set_flag<const LETTER: u8>(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    lock(&session.info.labels).flags.set(LETTER, switch(args[2], "on", "off")?);
    reply.ok();
    Ok(())
}

/// An unknown capability is no error, so that a newer client can name all that it has.
fn capa(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    if args.rest(2).iter().any(|capability| capability.is("redirect")) {
        lock(&session.info.labels).capabilities.set(b'r', true);
    }
    reply.ok();
    Ok(())
}
