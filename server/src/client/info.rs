//! What any shard may know about a client, for `CLIENT LIST` and `CLIENT KILL`.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use pinion_store::tracking::Tracker;

use super::ChannelId;
use crate::base::Counter;
use crate::base::host::Nanos;

#[derive(Clone)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

impl Address {
    pub(crate) fn is_local(&self) -> bool {
        !matches!(self, Self::Tcp(address) if !address.ip().to_canonical().is_loopback())
    }

    /// As an operator would write it, where `Display` follows `CLIENT LIST`.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Tcp(address) => address.to_string(),
            Self::Unix(path) => path.display().to_string(),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => write!(out, "{}:0", path.display()),
        }
    }
}

/// What the channels of one connection have in common.
pub(crate) struct Endpoints {
    pub(crate) peer: Address,
    pub(crate) local: Address,
    pub(crate) descriptor: i32,
    pub(crate) bytes_in: Counter,
    pub(crate) bytes_out: Counter,
    /// Received but not decoded, and encoded but not sent.
    pub(crate) input_queued: Counter,
    pub(crate) output_queued: Counter,
}

impl Endpoints {
    pub(crate) fn new(peer: Address, local: Address, descriptor: i32) -> Arc<Self> {
        let (bytes_in, bytes_out, input_queued, output_queued) = Default::default();
        Arc::new(Self { peer, local, descriptor, bytes_in, bytes_out, input_queued, output_queued })
    }

    /// For a client without a socket.
    pub(crate) fn internal(name: &str) -> Arc<Self> {
        let address = Address::Unix(Arc::from(std::path::Path::new(name)));
        Self::new(address.clone(), address, -1)
    }
}

/// What a client has said about itself, and is doing. Each text is printable ASCII without spaces, or empty.
#[derive(Default)]
pub(crate) struct Labels {
    pub(crate) name: Box<str>,
    pub(crate) library_name: Box<str>,
    pub(crate) library_version: Box<str>,
    /// Those of `CLIENT LIST`'s flags that commands turn on.
    pub(crate) flags: Letters,
    pub(crate) capabilities: Letters,
    pub(crate) user: Option<Arc<crate::acl::User>>,
    /// By feed.
    pub(crate) subscriptions: [usize; 3],
    pub(crate) watched: usize,
    /// While tracking is on: the ID after `REDIRECT`, or 0.
    pub(crate) redirect: Option<u64>,
    /// The tracker that the stores know it by for keys that it has read. As in Redis, they go on
    /// doing so if tracking is turned off and on again.
    pub(crate) reader: Option<Arc<Tracker>>,
    /// The commands and bytes of an open transaction.
    pub(crate) queued: Option<(usize, usize)>,
    /// Its blocking command, from the moment when that is decoded.
    pub(crate) waiter: Option<Arc<pinion_store::Waiter>>,
    /// Its `WAIT` or `WAITAOF`.
    pub(crate) wait: Option<Arc<super::Wait>>,
    /// Whether its shard holds it for either command, or for a pause.
    pub(crate) is_held: bool,
}

impl Labels {
    /// A waiter stops counting when it is served, which its own shard learns a little later.
    pub(crate) fn is_blocked(&self) -> bool {
        self.is_held && self.waiter.as_ref().is_none_or(|waiter| waiter.is_waiting())
    }

    /// The same as clients see it, with -1 for no tracking.
    pub(crate) fn shown_redirect(&self) -> i64 {
        self.redirect.map_or(-1, |id| id as i64)
    }

    pub(crate) fn user_name(&self) -> &str {
        self.user.as_ref().map_or("", |user| &user.name)
    }
}

/// A set of ASCII letters, such as a client's flags.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Letters(u64);

impl Letters {
    pub(crate) fn of(letters: impl IntoIterator<Item = u8>) -> Self {
        Self(letters.into_iter().fold(0, |bits, letter| bits | 1 << (letter % 64)))
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub(crate) fn set(&mut self, letter: u8, present: bool) {
        let Self(bit) = Self::of([letter]);
        self.0 = if present { self.0 | bit } else { self.0 & !bit };
    }
}

/// The counters are copies that [`super::Channel::publish`] refreshes after each batch of commands.
pub(crate) struct ClientInfo {
    pub(crate) id: u64,
    pub(crate) shard: usize,
    pub(crate) channel: ChannelId,
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) created: Nanos,
    pub(crate) labels: Mutex<Labels>,
    pub(crate) last_active: Counter,
    /// An index into the command table, plus one.
    pub(crate) last_command: Counter,
    pub(crate) commands: Counter,
    pub(crate) database: Counter,
    /// 2 or 3, or [`ClientInfo::RESPB`] plus the mux ID.
    pub(crate) protocol: Counter,
}

impl ClientInfo {
    pub(crate) const RESPB: u64 = 1 << 16;

    pub(crate) fn new(
        id: u64,
        shard: usize,
        channel: ChannelId,
        endpoints: Arc<Endpoints>,
        created: Nanos,
    ) -> Self {
        let (labels, last_active, last_command, commands, database, protocol) = Default::default();
        Self {
            id,
            shard,
            channel,
            endpoints,
            created,
            labels,
            last_active,
            last_command,
            commands,
            database,
            protocol,
        }
    }
}
