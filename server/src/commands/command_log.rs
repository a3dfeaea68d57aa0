//! `COMMANDLOG`, Valkey's newer way to the slow log.

use pinion_protocol::{Arg, Reply};
use pinion_store::Keyspace;
use pinion_store::spec::{Args, Error, Flags, Result};

use super::Handler::{Global, Local};
use super::docs::{HELP_SUMMARY, help};
use super::server::server;
use super::{ANY_TIME, Session, SessionCommand};

const FLAGS: Flags = ANY_TIME.and(Flags::ADMIN);

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("commandlog", -2, Flags::NONE, Local(help))
        .doc("", "Inspects the log of slow commands. Large requests and replies are not logged."),
    server("commandlog|get", 4, FLAGS, Global(get)).doc("count SLOW", "The same as SLOWLOG GET."),
    server("commandlog|len", 3, FLAGS, Global(len)).doc("SLOW", "The same as SLOWLOG LEN."),
    server("commandlog|reset", 3, FLAGS, Global(reset)).doc("SLOW", "The same as SLOWLOG RESET."),
    server("commandlog|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

fn require_slow(log: Arg) -> Result {
    Err(Error::new(match log {
        _ if log.is("slow") => return Ok(()),
        _ if log.is("large-request") || log.is("large-reply") => {
            "ERR Pinion logs slow commands only, not large requests or replies"
        }
        _ => "ERR type should be one of the following: slow, large-request, large-reply",
    }))
}

fn get(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let count = match args[2].to_i64() {
        Some(-1) => usize::MAX,
        _ => args.at_least(2, 0, "ERR count should be greater than or equal to -1")?,
    };
    require_slow(args[3])?;
    session.shared.slow_log.write_newest(count, reply);
    Ok(())
}

fn len(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    require_slow(args[2])?;
    reply.integer(session.shared.slow_log.len() as i64);
    Ok(())
}

fn reset(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    require_slow(args[2])?;
    session.shared.slow_log.truncate(0);
    reply.ok();
    Ok(())
}
