//! Commands on the server as a whole.

use pinion_protocol::Reply;
use pinion_store::command::{Args, Command, Error, Flags, Group, Result};
use pinion_store::{Keyspace, Store};

use super::Handler::{self, Global, Local};
use super::info::info;
use super::{ADMIN, ANY_TIME, Request, Session, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("info", -1, ANY_TIME.and(Flags::DANGEROUS), Global(info))
        .doc("[section [section ...]]", "Reports the server's state and totals."),
    server("time", 1, ANY_TIME.and(Flags::FAST), Local(time))
        .doc("", "Reads the server's clock, in Unix seconds and microseconds."),
    server("shutdown", -1, ADMIN.and(Flags::NO_MULTI).and(Flags::ALLOW_BUSY), Global(shutdown))
        .doc("[NOSAVE] [NOW] [FORCE] [SAFE]", "Stops the server. Its data is lost."),
];

pub(super) const fn server(
    name: &'static str,
    arity: i32,
    flags: Flags,
    handler: Handler,
) -> SessionCommand {
    Command::new(Group::Server, name, arity, flags, handler)
}

pub(super) fn store_of<'a>(keys: &'a mut Keyspace, shard: usize) -> &'a mut Store {
    keys.store(shard).expect("a global command has every store at hand")
}

fn time(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let micros = session.unix_micros();
    reply.array(2);
    reply.bulk_integer(micros / 1_000_000);
    reply.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn shutdown(session: &mut Session, _: &mut Keyspace, args: Args, _: &mut Reply) -> Result {
    const OPTIONS: [&str; 7] = ["nosave", "save", "now", "force", "safe", "failover", "abort"];
    let options = args.rest(1);
    let has = |word| options.iter().any(|option| option.is(word));
    if !options.iter().all(|option| OPTIONS.iter().any(|word| option.is(word)))
        || has("save") && has("nosave")
        || has("abort") && !options.iter().all(|option| option.is("abort"))
    {
        return Err(Error::SYNTAX);
    }
    if has("abort") {
        return Err(Error::new("ERR No shutdown in progress."));
    }
    if has("failover") {
        return Err(Error::new("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    if has("save") {
        return Err(Error::new("ERR SHUTDOWN SAVE is not supported: no data is kept on disk"));
    }
    // The reply to a later command would be taken for this one's.
    session.requests.push(Request::Quit(session.card.channel));
    session.host.stop();
    Ok(())
}
