//! Commands on the client's own connection.

use pinion_protocol::Reply;
use pinion_store::command::{Args, Command, Error, Flags, Group, Result};

use super::Handler::Local;
use super::{Request, Session, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    Command::new(Group::Connection, "ping", -1, Flags::FAST, Local(ping))
        .doc("[message]", "Answers PONG, or the message."),
    Command::new(Group::Connection, "select", 2, Flags::FAST, Local(select))
        .doc("index", "Chooses the database for later commands."),
    Command::new(Group::Connection, "quit", -1, Flags::FAST, Local(quit))
        .doc("", "Closes the connection; in RESPB, the channel."),
];

fn ping(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    match args.len() {
        1 => reply.status("PONG"),
        2 => reply.bulk(args.bytes(1)),
        _ => return Err(Error::wrong_arity("ping")),
    }
    Ok(())
}

fn select(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    session.channel.database = args.database(1, session.config.databases)? as u16;
    reply.ok();
    Ok(())
}

fn quit(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    session.requests.push(Request::Quit(session.card.channel));
    reply.ok();
    Ok(())
}
