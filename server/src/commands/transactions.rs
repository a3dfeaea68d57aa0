//! Transactions. The engine queues their commands, and carries out `WATCH` and `EXEC`.

use pinion_protocol::Reply;
use pinion_store::spec::{Access, Args, Command, Error, Flags, Group, KeySpec, Result};

use super::Handler::{self, Exec, Local, Watch};
use super::{FollowUp, NOT_IN_SCRIPTS, Session, SessionCommand};

const QUICK: Flags = NOT_IN_SCRIPTS.and(Flags::FAST).and(Flags::ALLOW_BUSY);

pub(super) const COMMANDS: &[SessionCommand] = &[
    declare("multi", 1, QUICK.and(Flags::NO_MULTI), Local(multi))
        .doc("", "Starts queueing commands for EXEC."),
    declare("exec", 1, NOT_IN_SCRIPTS.and(Flags::ENDS_MULTI), Exec)
        .doc("", "Runs the queued commands as one step, unless a watched key has changed."),
    declare("discard", 1, QUICK.and(Flags::ENDS_MULTI), Local(discard))
        .doc("", "Drops the queued commands and the watches."),
    declare("watch", -2, QUICK.and(Flags::NO_MULTI), Watch)
        .keys(KeySpec::range(1, -1, 1, Access::INSPECT))
        .doc("key [key ...]", "Makes the next EXEC fail if any of the keys changes first."),
    declare("unwatch", 1, QUICK, Local(unwatch)).doc("", "Drops the watches."),
];

const fn declare(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> SessionCommand {
    Command::new(Group::Transactions, name, arity, flags, handler)
}

fn multi(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    session.channel.activity().transaction.get_or_insert_default();
    reply.ok();
    Ok(())
}

fn discard(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    session.channel.activity().transaction.take().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    unwatch(session, args, reply)
}

fn unwatch(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    session.follow_ups.push(FollowUp::Unwatch(session.info.channel));
    reply.ok();
    Ok(())
}
