//! Commands that put data on disk, or stop the server.

use pinion_protocol::{Protocol, Reply};
use pinion_store::Keyspace;
use pinion_store::spec::{Args, Error, Flags, Result};

use super::Handler::{Global, Local};
use super::server::server;
use super::{ADMIN, ANY_TIME, FollowUp, Session, SessionCommand};
use crate::base::lock;
use crate::shared::disk::Job;

const SAVING: Flags = Flags::ADMIN.and(Flags::NO_SCRIPT);
const NO_REPLICATION: Error = Error::new("ERR Replication is not supported; redis-cli --rdb is");
/// Among a client's capabilities: it wants a snapshot, and no stream of writes after it.
const RDB_ONLY: u8 = b'o';

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("save", 1, SAVING.and(Flags::NO_MULTI), Global(save))
        .doc("", "Takes a snapshot. Only this client waits for it."),
    server("bgsave", -1, SAVING, Global(bgsave)).doc("[SCHEDULE]", "Starts a snapshot."),
    server("bgrewriteaof", 1, SAVING, Global(bgrewriteaof))
        .doc("", "Starts replacing the log by a snapshot and a new log."),
    server("lastsave", 1, ANY_TIME.and(Flags::FAST), Local(lastsave))
        .doc("", "Gives the Unix time of the last snapshot, or of the start."),
    server("shutdown", -1, ADMIN.and(Flags::NO_MULTI).and(Flags::ALLOW_BUSY), Global(shutdown))
        .doc(
            "[NOSAVE|SAVE] [NOW] [FORCE] [SAFE]",
            "Syncs the log, takes a snapshot if there are save points, and stops.",
        ),
    server("replconf", -1, ADMIN.and(Flags::ALLOW_BUSY), Local(replconf))
        .doc("[option value [option value ...]]", "Accepts what redis-cli --rdb sends."),
    server("sync", 1, SAVING.and(Flags::NO_MULTI), Global(sync))
        .doc("", "After REPLCONF RDB-ONLY 1: sends a snapshot, and closes the connection."),
];

fn begin_save(session: &Session) -> Result {
    let was_saving = std::mem::replace(&mut lock(&session.shared.disk.status).saving, true);
    if was_saving { Err(Error::new("ERR Background save already in progress")) } else { Ok(()) }
}

fn save(session: &mut Session, _: &mut Keyspace, _: Args, _: &mut Reply) -> Result {
    begin_save(session)?;
    session.follow_ups.push(FollowUp::Await(session.info.channel, Job::Save));
    Ok(())
}

fn bgsave(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 2 || args.get(1).is_some_and(|option| !option.is("schedule")) {
        return Err(Error::SYNTAX);
    }
    begin_save(session)?;
    session.shared.disk.jobs.send((Job::Save, None));
    reply.status("Background saving started");
    Ok(())
}

fn bgrewriteaof(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    if std::mem::replace(&mut lock(&session.shared.disk.status).rewriting, true) {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    session.shared.disk.jobs.send((Job::Rewrite, None));
    reply.status("Background append only file rewriting started");
    Ok(())
}

fn lastsave(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.integer(lock(&session.shared.disk.status).last_save);
    Ok(())
}

fn replconf(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let (pairs, []) = args.rest(1).as_chunks() else { return Err(Error::SYNTAX) };
    for [option, value] in pairs {
        if option.is("rdb-only") {
            lock(&session.info.labels).capabilities.set(RDB_ONLY, value.is("1"));
        } else if !option.is("capa") {
            return Err(NO_REPLICATION);
        }
    }
    reply.ok();
    Ok(())
}

fn sync(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    let wanted =
        lock(&session.info.labels).capabilities.includes(crate::client::Letters::of([RDB_ONLY]));
    if !wanted || reply.protocol() == Protocol::Respb {
        return Err(NO_REPLICATION);
    }
    session.follow_ups.push(FollowUp::Await(session.info.channel, Job::Backup));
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
    if session.is_loading() {
        // Nothing has been written, and saving half of the data would lose the rest.
        session.follow_ups.push(FollowUp::Quit(session.info.channel));
        session.host.stop();
        return Ok(());
    }
    let save = (has("save") || has("nosave")).then(|| has("save"));
    session
        .follow_ups
        .push(FollowUp::Await(session.info.channel, Job::Shutdown { save, force: has("force") }));
    Ok(())
}
