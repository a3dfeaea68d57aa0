//! The commands about clients and the server, and the table of all commands.
//!
//! These run on the shard that has the client's connection. Commands on data are in `pinion-store`.

mod acl;
mod client;
mod client_filter;
mod client_list;
mod command;
mod command_log;
mod config;
mod connection;
mod copies;
mod debug;
mod docs;
mod functions;
mod info;
mod json;
mod latency;
mod memory;
mod migrate;
mod modules;
mod monitoring;
mod object;
mod persistence;
mod process;
mod pubsub;
mod scripts;
mod server;
mod session;
mod streams;
mod syntax;
pub(crate) mod table;
pub(crate) mod tracking;
mod transactions;

pub(crate) use client_list::describe as describe_client;
use pinion_protocol::Reply;
use pinion_store::Keyspace;
use pinion_store::pubsub::Feed;
use pinion_store::spec::{Args, Command, Flags, Result};
pub(crate) use scripts::Naming;
pub(crate) use session::{FollowUp, Session};
use table::TABLE;

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Runs as soon as it is decoded. That is before the data commands ahead of it in the pipeline,
    /// unless it has [`Flags::AFTER_PIPELINE`].
    Local(fn(&mut Session, Args, &mut Reply) -> Result),
    /// Runs in the global order with every shard's store at hand. The client's next command waits.
    Global(fn(&mut Session, &mut Keyspace, Args, &mut Reply) -> Result),
    // The engine itself does the rest.
    Watch,
    Exec,
    Script(Naming),
    Subscribe(Feed),
    Unsubscribe(Feed),
    Tracking,
}

pub(crate) type SessionCommand = Command<Handler>;

/// Needs no data, so it may run while the data is being loaded or is out of date.
const ANY_TIME: Flags = Flags::LOADING.and(Flags::STALE);
const NOT_IN_SCRIPTS: Flags = ANY_TIME.and(Flags::NO_SCRIPT);
const ADMIN: Flags = NOT_IN_SCRIPTS.and(Flags::ADMIN);

const SETS_RULES: Flags = ADMIN.and(Flags::CHANGES_RULES);

/// The Redis whose commands these are. Clients compare it with what they need.
const REDIS_VERSION: &str = "7.4.0";

fn all_session_commands() -> impl Iterator<Item = &'static SessionCommand> {
    [
        connection::COMMANDS,
        acl::COMMANDS,
        client::COMMANDS,
        command::COMMANDS,
        command_log::COMMANDS,
        config::COMMANDS,
        debug::COMMANDS,
        latency::COMMANDS,
        monitoring::COMMANDS,
        memory::COMMANDS,
        object::COMMANDS,
        modules::COMMANDS,
        migrate::COMMANDS,
        copies::COMMANDS,
        streams::COMMANDS,
        json::COMMANDS,
        server::COMMANDS,
        persistence::COMMANDS,
        transactions::COMMANDS,
        pubsub::COMMANDS,
        scripts::COMMANDS,
        functions::COMMANDS,
    ]
    .into_iter()
    .flatten()
}

/// Writes a map's key and its text value.
fn text_entry(reply: &mut Reply, key: &str, value: &str) {
    reply.bulk(key.as_bytes());
    reply.bulk(value.as_bytes());
}

fn integer_entry(reply: &mut Reply, key: &str, value: i64) {
    reply.bulk(key.as_bytes());
    reply.integer(value);
}

fn status_set<'a>(reply: &mut Reply, members: impl IntoIterator<Item = &'a str>) {
    let (set, mut len) = (reply.defer(), 0);
    for member in members {
        reply.status(member);
        len += 1;
    }
    reply.finish_set(set, len);
}
