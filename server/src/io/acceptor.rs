//! Accepts connections on one shard, and deals them evenly to all.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use socket2::{Socket, TcpKeepalive};

use super::{Listener, Ring};
use crate::client::{Address, Endpoints};
use crate::engine::{Arrival, Engine};
use crate::shared::Shared;

/// After an error such as running out of descriptors, clients wait in the backlog for this long.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const WARNING_PAUSE: Duration = Duration::from_secs(10);
/// Linux takes no longer idle time.
const MAX_KEEPALIVE: u64 = 32_767;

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
        let is_tls = self.listeners[index].is_tls;
        if self.shared.connections() >= engine.config().maxclients {
            engine.stats().connections_rejected.add(1);
            let refusal = b"-ERR max number of clients reached\r\n";
            if !is_tls {
                let _ = socket.send_with_flags(refusal, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            }
            return;
        }
        let (peer, local) = match &self.listeners[index].address {
            unix @ Address::Unix(_) => (unix.clone(), unix.clone()),
            Address::Tcp(_) => {
                let ends = [socket.peer_addr(), socket.local_addr()];
                let [Some(peer), Some(local)] = ends.map(|end| end.ok()?.as_socket()) else {
                    // The client has gone already.
                    return;
                };
                keep_alive(&socket, engine.config().tcp_keepalive.min(MAX_KEEPALIVE));
                (Address::Tcp(peer), Address::Tcp(local))
            }
        };
        tracing::debug!("accepted {peer}");
        engine.stats().connections_received.add(1);
        let shards = &self.shared.shards;
        let load = |&shard: &usize| shards[shard].connections.load(Relaxed);
        let shard = (0..shards.len()).min_by_key(load).unwrap_or(0);
        shards[shard].connections.fetch_add(1, Relaxed);
        let endpoints = Endpoints::new(peer, local, socket.as_raw_fd());
        let tls = is_tls.then(|| self.shared.tls().expect("a TLS port has its certificate"));
        engine.deal(shard, Arrival { socket: socket.into(), endpoints, tls });
    }
}

/// A dead peer is noticed after about twice `seconds`.
fn keep_alive(socket: &Socket, seconds: u64) {
    if seconds > 0 {
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(seconds))
            .with_interval(Duration::from_secs((seconds / 3).max(1)))
            .with_retries(3);
        // It fails only on a socket that is dead already.
        let _ = socket.set_tcp_keepalive(&probes);
    }
}
