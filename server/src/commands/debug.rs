//! `DEBUG`: tools for tests, behind `enable-debug-command`.
//!
//! As in Redis, it is one command to `COMMAND` and to the ACLs, so its subcommands have a table here.

use std::ops::RangeInclusive;
use std::time::Duration;

use pinion_protocol::{Protocol, Reply};
use pinion_store::Keyspace;
use pinion_store::commands::debug::{object, populate};
use pinion_store::spec::{Args, Error, Result};

use super::Handler::Global;
use super::docs::{HELP_SUMMARY, misused, write_help};
use super::server::server;
use super::session::is_in_transaction;
use super::{ADMIN, FollowUp, Session, SessionCommand};
use crate::base::text::escape_controls;
use crate::config::parse_size;
use crate::shared::disk::{Job, Reload};

pub(super) const COMMANDS: &[SessionCommand] = &[server("debug", -2, ADMIN, Global(debug)).doc(
    "subcommand [argument [argument ...]]",
    "Tools for tests, if enable-debug-command allows them. DEBUG HELP lists them.",
)];

const NOT_ALLOWED: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you \
     can run it from a local connection, otherwise you need to set this option in the \
     configuration file, and then restart the server.",
);
const LOADING: Error = Error::new("LOADING Pinion is loading the dataset in memory");

struct Subcommand {
    /// The name, and then the arguments.
    usage: &'static str,
    summary: &'static str,
    arguments: RangeInclusive<usize>,
    run: fn(&mut Session, &mut Keyspace, Args, &mut Reply) -> Result,
}

const SUBCOMMANDS: &[Subcommand] = &[
    Subcommand {
        usage: "DIGEST",
        summary: "Gives a fingerprint of all data.",
        arguments: 0..=0,
        run: digest,
    },
    Subcommand {
        usage: "DIGEST-VALUE [key ...]",
        summary: "Gives a fingerprint of each key's value.",
        arguments: 0..=usize::MAX,
        run: digest_values,
    },
    Subcommand {
        usage: "ERROR text",
        summary: "Answers with this error.",
        arguments: 1..=1,
        run: |_, _, args, _| Err(Error::quoting("", args.bytes(2), "")),
    },
    Subcommand {
        usage: "LOADAOF",
        summary: "Replaces the data by what the log holds.",
        arguments: 0..=0,
        run: |session, _, _, reply| start_reload(session, Reload::Log, reply),
    },
    Subcommand {
        usage: "LOG message",
        summary: "Writes a line to the server's diagnostic log.",
        arguments: 1..=1,
        run: log,
    },
    Subcommand {
        usage: "OBJECT key [FAST]",
        summary: "Gives a value's address, its encoding and, unless FAST, its length in a dump.",
        arguments: 1..=2,
        run: |_, keys, args, reply| object(keys, args, reply),
    },
    Subcommand {
        usage: "PAUSE-CRON 0|1",
        summary: "With 1, stops expiring keys and resizing tables in the background.",
        arguments: 1..=1,
        run: pause_cron,
    },
    Subcommand {
        usage: "POPULATE count [prefix [size]]",
        summary: "Creates the strings key:0, key:1 and so on, unless they exist.",
        arguments: 1..=3,
        run: |session, keys, args, reply| match session.is_loading() {
            true => Err(LOADING),
            false => populate(keys, args, reply),
        },
    },
    Subcommand {
        usage: "PROTOCOL type",
        summary: "Answers with a sample of a reply type.",
        arguments: 1..=1,
        run: protocol,
    },
    Subcommand {
        usage: "QUICKLIST-PACKED-THRESHOLD size",
        summary: "Gives text of this size or more a node of its own in long lists. 0 undoes that.",
        arguments: 1..=1,
        run: set_packed_threshold,
    },
    Subcommand {
        usage: "RELOAD [NOSAVE]",
        summary: "Takes a snapshot, unless NOSAVE, and replaces the data by what that file holds.",
        arguments: 0..=usize::MAX,
        run: reload,
    },
    Subcommand {
        usage: "SET-ACTIVE-EXPIRE 0|1",
        summary: "With 0, leaves expired keys in place until a command looks them up.",
        arguments: 1..=1,
        run: set_active_expire,
    },
    Subcommand {
        usage: "SLEEP seconds",
        summary: "Keeps all data from other commands for this long.",
        arguments: 1..=1,
        run: sleep,
    },
    Subcommand { usage: "HELP", summary: HELP_SUMMARY, arguments: 0..=0, run: help },
];

fn debug(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if !session.config.enable_debug_command.includes(session.info.endpoints.peer.is_local()) {
        return Err(NOT_ALLOWED);
    }
    let is_meant = |it: &&Subcommand| {
        it.usage.split(' ').next().is_some_and(|name| args[1].is(name))
            && it.arguments.contains(&(args.len() - 2))
    };
    let subcommand = SUBCOMMANDS.iter().find(is_meant);
    let subcommand = subcommand.ok_or_else(|| misused(args, "DEBUG"))?;
    keys.database = session.channel.database.into();
    (subcommand.run)(session, keys, args, reply)
}

fn help(_: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    write_help("debug", SUBCOMMANDS.iter().map(|it| (it.usage.to_owned(), it.summary)), reply);
    Ok(())
}

fn digest(_: &mut Session, keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    reply.status(&keys.digest().to_string());
    Ok(())
}

fn digest_values(_: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    (2..args.len()).for_each(|index| reply.status(&keys.digest_of(args.key(index)).to_string()));
    Ok(())
}

fn log(_: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const MAX_LEN: usize = 1024;
    let message = &args.bytes(2)[..args.bytes(2).len().min(MAX_LEN)];
    tracing::warn!("DEBUG LOG: {}", escape_controls(&String::from_utf8_lossy(message)));
    reply.ok();
    Ok(())
}

fn pause_cron(_: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let is_paused = args.integer(2)? != 0;
    keys.stores_at_hand().for_each(|store| store.suspended.all = is_paused);
    reply.ok();
    Ok(())
}

fn set_active_expire(
    _: &mut Session,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let is_off = args.integer(2)? == 0;
    keys.stores_at_hand().for_each(|store| store.suspended.expiry = is_off);
    reply.ok();
    Ok(())
}

fn set_packed_threshold(
    _: &mut Session,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    const INVALID: Error =
        Error::new("ERR argument must be a memory value bigger than 1 and smaller than 4gb");
    let size = str::from_utf8(args.bytes(2)).ok().and_then(parse_size);
    let size: u32 = size.and_then(|size| size.try_into().ok()).ok_or(INVALID)?;
    let plain_from = if size == 0 { u32::MAX } else { size };
    keys.stores_at_hand().for_each(|store| store.tuning.list.plain_from = plain_from);
    reply.ok();
    Ok(())
}

/// It stands for a slow command, so it does block its thread, with every store at hand.
fn sleep(_: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let seconds = args[2].to_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    std::thread::sleep(seconds.unwrap_or_default());
    reply.ok();
    Ok(())
}

fn reload(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if !args.rest(2).iter().all(|option| option.is("nosave")) {
        return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option."));
    }
    start_reload(session, Reload::Snapshot { saves: args.len() == 2 }, reply)
}

fn start_reload(session: &mut Session, reload: Reload, reply: &Reply) -> Result {
    if is_in_transaction(reply) {
        return Err(Error::new("ERR The data cannot be reloaded inside a transaction"));
    }
    if session.is_loading() {
        return Err(LOADING);
    }
    session.follow_ups.push(FollowUp::Await(session.info.channel, Job::Reload(reload)));
    Ok(())
}

/// The samples are those that client libraries' tests expect.
fn protocol(_: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    match &args.bytes(2).to_ascii_lowercase()[..] {
        b"string" => reply.bulk(b"Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double(3141.0 / 1000.0),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"verbatim" => reply.verbatim(b"This is a verbatim\nstring"),
        name @ (b"true" | b"false") => reply.boolean(name == b"true"),
        name @ (b"array" | b"set") => {
            if name == b"set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            reply.attribute(1);
            reply.bulk(b"key-popularity");
            reply.array(2);
            reply.bulk(b"key:123");
            reply.integer(90);
            reply.bulk(b"Some real reply following the attribute");
        }
        b"push" if reply.protocol() == Protocol::Resp2 => {
            return Err(Error::new("ERR RESP2 is not supported by this command"));
        }
        b"push" if is_in_transaction(reply) => {
            return Err(Error::new("ERR A push cannot be sent inside a transaction"));
        }
        b"push" => {
            reply.bulk(b"Some real reply following the push reply");
            reply.next_frame();
            reply.push(2);
            reply.bulk(b"server-cpu-usage");
            reply.integer(42);
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
