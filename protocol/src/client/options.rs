//! How to connect.

use std::fmt;
use std::net::ToSocketAddrs;
use std::sync::Arc;
use std::time::Duration;

use super::socket::Address;
use super::{Connection, Error, Result};
use crate::Protocol;

/// Which way a frame went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the server.
    Sent,
    /// From the server.
    Received,
}

pub(super) type Tap = Arc<dyn Fn(Direction, &[u8]) + Send + Sync>;

/// The settings of a [`Connection`] and its channels.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) protocol: Protocol,
    pub(super) timeout: Option<Duration>,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) user: Option<String>,
    pub(super) password: Option<Vec<u8>>,
    pub(super) database: u32,
    pub(super) tap: Tap,
}

impl Options {
    /// RESPB, database 0, no login, ten seconds to connect and no limit on a reply.
    pub fn new() -> Self {
        Self {
            protocol: Protocol::Respb,
            timeout: None,
            connect_timeout: Some(Duration::from_secs(10)),
            user: None,
            password: None,
            database: 0,
            tap: Arc::new(|_, _| {}),
        }
    }

    /// The protocol to try first. RESPB falls back to RESP3, and RESP3 to RESP2.
    pub fn protocol(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    /// How long a call, a whole pipeline, a send or a receive may take. `None` waits for ever.
    pub fn timeout(self, timeout: Option<Duration>) -> Self {
        Self { timeout, ..self }
    }

    /// How long each step may take: reaching a TCP address, negotiating and opening a channel.
    pub fn connect_timeout(self, connect_timeout: Option<Duration>) -> Self {
        Self { connect_timeout, ..self }
    }

    /// Logs every channel in, as the default user if none is named.
    pub fn login(self, user: Option<&str>, password: impl AsRef<[u8]>) -> Self {
        Self { user: user.map(String::from), password: Some(password.as_ref().into()), ..self }
    }

    /// The database that every channel starts on.
    pub fn database(self, database: u32) -> Self {
        Self { database, ..self }
    }

    /// Shows `tap` the bytes of each frame, the library's own and passwords included.
    ///
    /// It runs on several threads and the connection waits for it, so it must not use the connection.
    pub fn tap(self, tap: impl Fn(Direction, &[u8]) + Send + Sync + 'static) -> Self {
        Self { tap: Arc::new(tap), ..self }
    }

    /// Connects to the first of these addresses that accepts, and agrees on a protocol.
    pub fn connect_tcp(&self, address: impl ToSocketAddrs) -> Result<Connection> {
        let addresses = address.to_socket_addrs().map_err(Error::Io)?;
        Connection::open(Address::Tcp(addresses.collect()), self.clone())
    }

    /// Connects to a Unix socket, and agrees on a protocol.
    #[cfg(unix)]
    pub fn connect_unix(&self, path: impl AsRef<std::path::Path>) -> Result<Connection> {
        Connection::open(Address::Unix(path.as_ref().into()), self.clone())
    }

    pub(super) fn auth_command(&self) -> Option<Vec<&[u8]>> {
        let words = [&b"AUTH"[..]].into_iter().chain(self.user.as_deref().map(str::as_bytes));
        Some(words.chain([self.password.as_deref()?]).collect())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

/// Leaves out the password.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("protocol", &self.protocol)
            .field("timeout", &self.timeout)
            .field("connect_timeout", &self.connect_timeout)
            .field("user", &self.user)
            .field("database", &self.database)
            .finish_non_exhaustive()
    }
}
