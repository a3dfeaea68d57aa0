//! The commands about clients and the server, and the table of all commands.
//!
//! These run on the shard that has the client's connection. Commands on data are in `pinion-store`.

mod connection;
mod session;
mod table;

use pinion_protocol::Reply;
use pinion_store::command::{Args, Command, Result};
use pinion_store::{Keyspace, Store};
pub(crate) use session::{Request, Session};
pub(crate) use table::{Implementation, Registered, TABLE, Table};

use crate::config::Config;

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Runs as soon as it is decoded, before the data commands ahead of it in the pipeline.
    Local(fn(&mut Session, Args, &mut Reply) -> Result),
    /// Runs in the global order with every shard's store at hand. The client's next command waits.
    Global(fn(&mut Session, &mut Keyspace, Args, &mut Reply) -> Result),
}

pub(crate) type SessionCommand = Command<Handler>;

/// Passes on the settings that commands on data follow.
pub(crate) fn configure_store(store: &mut Store, config: &Config) {
    store.max_string_len = config.proto_max_bulk_len;
}

fn all_session_commands() -> impl Iterator<Item = &'static SessionCommand> {
    [connection::COMMANDS].into_iter().flatten()
}
