//! `CONFIG`: reading and changing the settings of a running server.

use std::sync::Mutex;

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Error, Flags, Result};
use pinion_store::{Counters, Keyspace, glob};

use super::Handler::{Global, Local};
use super::docs::{HELP_SUMMARY, help};
use super::server::{server, store_of};
use super::{ADMIN, ANY_TIME, SETS_RULES, Session, SessionCommand};
use crate::base::lock;
use crate::config::load_tls;
use crate::logging;
use crate::machine::limits::room_for_clients;
use crate::shared::disk::{Job, ToLogWriter};

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("config", -2, Flags::NONE, Local(help)).doc("", "Reads and changes settings."),
    server("config|get", -3, ADMIN, Local(get))
        .doc("pattern [pattern ...]", "Reads the settings whose names fit any pattern."),
    server("config|set", -4, SETS_RULES, Global(set))
        .doc("name value [name value ...]", "Changes settings: all of them, or none."),
    server("config|resetstat", 2, SETS_RULES, Global(resetstat))
        .doc("", "Starts the totals in INFO again from zero."),
    server("config|rewrite", 2, ADMIN, Local(rewrite))
        .doc("", "Writes the running settings to the configuration file."),
    server("config|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

fn get(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let mut unmatched: Vec<_> = session.shared.config().values().collect();
    let (map, all) = (reply.defer(), unmatched.len());
    for &given in args.rest(2) {
        let pattern = given.bytes().to_ascii_lowercase();
        let fits = |name: &str| glob::matches(&pattern, name.as_bytes());
        for (name, value) in unmatched.extract_if(.., |(name, _)| fits(name)) {
            // A client finds a plain name in the reply as it spelt it.
            reply.bulk(if given.is(name) { given.bytes() } else { name.as_bytes() });
            reply.bulk(value.as_bytes());
        }
    }
    reply.finish_map(map, all - unmatched.len());
    Ok(())
}

fn set(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (pairs, []) = args.rest(2).as_chunks() else { return Err(Error::SYNTAX) };
    let pairs: Vec<_> = pairs.iter().map(|[name, value]| (name.bytes(), value.bytes())).collect();
    // This shard's copy may predate a change that another has just made.
    let old = session.shared.config();
    let new = old.with_changes(&pairs, session.info.endpoints.peer.is_local())?;
    if new.appendonly != old.appendonly && session.is_loading() {
        return Err(Error::new("LOADING appendonly cannot change while the data is being loaded"));
    }
    let shards = session.shared.shards.len();
    let room = room_for_clients(shards);
    if new.maxclients > room.max(old.maxclients) {
        return Err(Error::from(format!(
            "ERR CONFIG SET failed (possibly related to argument 'maxclients') - The operating \
             system is not able to handle the specified number of clients, try with {room}"
        )));
    }
    let mut names = pairs.iter().map(|(name, _)| String::from_utf8_lossy(name).to_lowercase());
    if let Some(name) = names.find(|name| name.starts_with("tls-")) {
        session.shared.set_tls(load_tls(&new).map_err(|error| {
            tracing::warn!("{error}");
            Error::from(format!(
                "ERR CONFIG SET failed (possibly related to argument '{name}') - Unable to update \
                 TLS configuration. Check server logs."
            ))
        })?);
    }
    for (shard, share) in session.shared.budget.shares.iter().enumerate() {
        let store = store_of(keys, shard);
        new.apply_to_store(store, session.is_loading());
        store.limit_tracked_keys(new.tracked_keys_on(shard, session.shared.shards.len()));
        share.publish(store);
    }
    logging::set_level(new.loglevel);
    let known: Vec<_> = old.futile_settings().collect();
    for warning in new.futile_settings().filter(|warning| !known.contains(warning)) {
        tracing::warn!("{warning}");
    }
    session.shared.slow_log.truncate(new.slowlog_max_len);
    let starts_log = new.appendonly && !old.appendonly;
    if starts_log {
        // Whatever log there was has a gap, however briefly it was off.
        session.shared.disk.log_writer.send(ToLogWriter::Close);
        let mut status = lock(&session.shared.disk.status);
        (status.rewriting, status.needs_base) = (true, true);
    }
    session.shared.set_config(new);
    let disk = &session.shared.disk;
    session.shared.review_failed_save(&lock(&disk.status));
    disk.jobs.send((if starts_log { Job::Rewrite } else { Job::Review }, None));
    reply.ok();
    Ok(())
}

fn resetstat(session: &mut Session, keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    for (index, shard) in session.shared.shards.iter().enumerate() {
        shard.stats.reset();
        // The changes are no statistic: they say how much is unsaved.
        let counters = store_of(keys, index).counters();
        *counters = Counters { changes: counters.changes, ..Counters::default() };
    }
    lock(&session.shared.acl_log).totals.clear();
    reply.ok();
    Ok(())
}

fn rewrite(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    // Or a slow rewrite could replace the file after one with newer values.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = lock(&TURN);
    let config = session.shared.config();
    let Some(path) = &config.file else {
        return Err(Error::new("ERR The server is running without a config file"));
    };
    config.rewrite(path).map_err(|error| {
        let reason = crate::base::text::escape_controls(&error.to_string());
        tracing::warn!("CONFIG REWRITE failed: {reason}");
        Error::from(format!("ERR Rewriting config file: {reason}"))
    })?;
    reply.ok();
    Ok(())
}
