//! Commands on the server as a whole.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Command, Flags, Group, Result};
use pinion_store::{Keyspace, Store};

use super::Handler::{self, Global, Local};
use super::info::info;
use super::{ANY_TIME, Session, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("info", -1, ANY_TIME.and(Flags::DANGEROUS), Global(info))
        .doc("[section [section ...]]", "Reports the server's state and totals."),
    server("time", 1, ANY_TIME.and(Flags::FAST).and(Flags::AFTER_PIPELINE), Local(time))
        .doc("", "Reads the server's clock, in Unix seconds and microseconds."),
    server("lolwut", -1, Flags::FAST_READ, Local(lolwut))
        .doc("[VERSION version]", "Names the server's version. It draws no picture."),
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

fn lolwut(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 2 && args[1].is("version") {
        args.integer(2)?;
    }
    reply.verbatim(concat!("Pinion ver. ", env!("CARGO_PKG_VERSION"), "\n").as_bytes());
    Ok(())
}
