//! Accepts connections on one shard, and deals them evenly to all.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::{Listener, Ring};
use crate::client::Endpoints;
use crate::engine::{Arrival, Engine};
use crate::shared::Shared;

/// After an error such as running out of descriptors, clients wait in the backlog for this long.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const WARNING_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct Acceptor {
    listeners: Vec<Listener>,
    shared: Arc<Shared>,
    /// Listeners that are not accepting, and when they should again.
    paused: Vec<(usize, Instant)>,
    last_warning: Option<Instant>,
}

impl Acceptor {
    pub(crate) fn new(listeners: Vec<Listener>, shared: Arc<Shared>) -> Self {
        let paused = (0..listeners.len()).map(|index| (index, Instant::now())).collect();
        Self { listeners, shared, paused, last_warning: None }
    }

    /// Starts accepting where it is time to. Returns how long until it should be called again.
    #[inline]
    pub(super) fn resume(&mut self, ring: &mut Ring) -> Duration {
        for (index, _) in self.paused.extract_if(.., |(_, until)| *until <= Instant::now()) {
            ring.accept(index, self.listeners[index].socket.as_fd());
        }
        if self.paused.is_empty() { Duration::MAX } else { RETRY_PAUSE }
    }

    pub(super) fn ended(&mut self, index: usize, error: Option<std::io::Error>) {
        let now = Instant::now();
        let error = error.filter(|error| error.kind() != std::io::ErrorKind::ConnectionAborted);
        self.paused.push((index, if error.is_some() { now + RETRY_PAUSE } else { now }));
        if let Some(error) = error
            && self.last_warning.is_none_or(|then| now - then > WARNING_PAUSE)
        {
            self.last_warning = Some(now);
            tracing::warn!("cannot accept on {}: {error}", self.listeners[index].address);
        }
    }

    pub(super) fn accepted(&mut self, index: usize, socket: OwnedFd, engine: &mut Engine) {
        let socket = Socket::from(socket);
        let listener = &self.listeners[index];
        let is_tls = listener.is_tls;
        let (connections, shard) = self.census();
        if connections >= engine.config().maxclients {
            engine.stats().connections_rejected.add(1);
            let refusal = b"-ERR max number of clients reached\r\n";
            if !is_tls {
                let _ = socket.send_with_flags(refusal, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            }
            return;
        }
        let Some((peer, local)) = listener.adopt(&socket, engine.config()) else { return };
        tracing::debug!("accepted {peer}");
        engine.stats().connections_received.add(1);
        self.shared.shards[shard].connections.fetch_add(1, Relaxed);
        let endpoints = Endpoints::new(peer, local, socket.as_raw_fd());
        let tls = is_tls.then(|| self.shared.tls().expect("a TLS port has its certificate"));
        engine.deal(shard, Arrival { socket: socket.into(), endpoints, tls });
    }

    /// How many connections there are, and the first of the shards that have fewest.
    fn census(&self) -> (usize, usize) {
        let (mut total, mut fewest) = (0, (usize::MAX, 0));
        for (index, shard) in self.shared.shards.iter().enumerate() {
            let count = shard.connections.load(Relaxed);
            (total, fewest) = (total + count, fewest.min((count, index)));
        }
        (total, fewest.1)
    }
}
