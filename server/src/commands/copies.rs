//! `ROLE`, `WAIT` and `WAITAOF`: which copies of the data there are. The server is a primary without
//! replicas, so the only copy is its log.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Command, Error, Flags, Group, Patience, Result};

use super::Handler::Local;
use super::server::server;
use super::{NOT_IN_SCRIPTS, Session, SessionCommand};
use crate::base::host::{MILLISECOND, Nanos};
use crate::client::{Goal, LOG_IS_OFF, Wait};

const WAITS: Flags = Flags::BLOCKING.and(Flags::AFTER_PIPELINE);

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("role", 1, NOT_IN_SCRIPTS.and(Flags::FAST).and(Flags::DANGEROUS), Local(role))
        .doc("", "Tells that this is a primary without replicas."),
    Command::new(Group::Connection, "wait", 3, WAITS, Local(wait)).doc(
        "numreplicas timeout",
        "Waits for replicas to have the client's writes. There are none, so it answers 0.",
    ),
    Command::new(Group::Connection, "waitaof", 4, WAITS, Local(waitaof)).doc(
        "numlocal numreplicas timeout",
        "Has the log synced, and waits until the client's writes are on disk.",
    ),
];

fn role(_: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.array(3);
    reply.bulk(b"master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

/// The end of a timeout, which is the last argument.
fn deadline(session: &Session, args: Args) -> Result<Nanos> {
    Ok(match args.patience_in_millis(args.len() - 1, session.unix_micros() / 1000)? {
        Patience::Forever => Nanos::MAX,
        Patience::Millis(millis) => {
            session.host.now().saturating_add(millis.saturating_mul(MILLISECOND))
        }
    })
}

fn wait(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let (replicas, deadline) = (args.integer(1)?, deadline(session, args)?);
    if replicas > 0 && session.can_wait(reply) {
        session.answer_later(Wait::new(Goal::Replicas, deadline));
    } else {
        reply.integer(0);
    }
    Ok(())
}

fn waitaof(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let needs_log = match args.integer(1)? {
        count @ 0..=1 => count == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let needs_replicas = args.at_least(2, 0, "ERR value is out of range, must be positive")? > 0;
    let deadline = deadline(session, args)?;
    if needs_log && !session.config.appendonly {
        return Err(LOG_IS_OFF);
    }
    if !(needs_log || needs_replicas) || !session.can_wait(reply) {
        reply.array(2);
        reply.integer(0);
        reply.integer(0);
        return Ok(());
    }
    // The client's earlier commands have run, so all their stamps are before this.
    let until = session.host.now();
    session.answer_later(Wait::new(Goal::Log { until, needs_log, needs_replicas }, deadline));
    Ok(())
}
