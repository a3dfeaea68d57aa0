//! A connection's life, and the engine's side of the socket layer.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pinion_protocol::{Framing, Protocol};

use super::{Clients, Source};
use crate::base::Splices;
use crate::base::buffers::{Buffers, Chunk};
use crate::client::{Channel, ChannelId, Connection, ConnectionId, Endpoints, Input, Phase};
use crate::engine::Engine;
use crate::engine::settings::STRANGER_BYTES;

const PROTECTED: &[u8] = b"-DENIED Pinion is running in protected mode: its default user has no \
    password, so it serves only this host. Set requirepass, or protected-mode no.\r\n";

/// An accepted socket on its way to the shard that will serve it.
pub(crate) struct Arrival {
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) socket: OwnedFd,
    pub(crate) endpoints: Arc<Endpoints>,
}

/// What a connection's socket should do now.
pub(crate) struct Orders {
    pub(crate) connection: ConnectionId,
    /// To be sent whole, and then given to [`Engine::sent`].
    pub(crate) send: Option<Vec<u8>>,
    /// The long strings that belong in `send`.
    pub(crate) splices: Splices,
    /// Whether anything waits for the send to end.
    pub(crate) awaited: bool,
    pub(crate) read: bool,
    /// Read once at a time, and into [`Engine::lend_input`] if that gives a chunk.
    pub(crate) in_steps: bool,
    /// Close it, and then call [`Engine::forget`].
    pub(crate) close: bool,
}

impl Clients {
    /// Drops all that waits to be sent, and lets the commands go on that waited for that.
    #[cold]
    fn discard_output(&mut self, id: ConnectionId) {
        let was_congested = self.connections[id].is_congested();
        self.refill_output(id, true);
        let connection = &mut self.connections[id];
        if connection.parked.take().is_some() {
            connection.sending = 0;
        }
        (connection.splices, connection.farewell) = Default::default();
        self.buffers.release_output(connection.take_output());
        self.resume_after_output(id, was_congested);
    }

    #[inline]
    fn take_input(
        &mut self,
        id: ConnectionId,
        len: usize,
        chunk: Chunk,
        add: impl FnOnce(&mut Input, Chunk, &mut Buffers),
    ) {
        self.stats().reads.add(1);
        self.stats().input_bytes.add(len);
        let connection = &mut self.connections[id];
        if connection.phase >= Phase::Closing {
            return self.buffers.release_chunk(chunk);
        }
        connection.endpoints.bytes_in.add(len);
        add(&mut connection.input, chunk, &mut self.buffers);
        self.review(id);
    }

    pub(in crate::engine) fn resume_after_output(&mut self, id: ConnectionId, was_congested: bool) {
        if was_congested && self.connections[id].backlog_bytes > 0 {
            self.channels_of(id).into_iter().for_each(|channel| self.resume_channel(channel));
        }
        self.review(id);
    }

    pub(in crate::engine) fn channels_of(&self, id: ConnectionId) -> Vec<ChannelId> {
        let connection = &self.connections[id];
        match connection.current {
            Some((_, only)) if connection.channels.is_empty() => vec![only],
            _ => connection.channels.values().copied().collect(),
        }
    }

    /// After any change to a connection: has its input decoded and its socket looked at.
    #[inline]
    pub(in crate::engine) fn review(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id];
        let free = connection.open_runs == 0 || !connection.channels.is_empty();
        if free
            && connection.overfull.is_none()
            && !connection.listed
            && !connection.input.is_starved()
            && !connection.is_congested()
        {
            connection.listed = true;
            self.sources.push_back(Source::Connection(id));
        }
        self.flag(id);
    }

    #[inline]
    pub(in crate::engine) fn flag(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self.connections[id].flagged, true) {
            self.flagged.push_back(id);
        }
    }
}

impl Engine {
    pub(crate) fn next_arrival(&mut self) -> Option<Arrival> {
        self.clients.arrivals.pop()
    }

    /// Has [`Engine::next_orders`] look at the connection again.
    pub(crate) fn flag(&mut self, id: ConnectionId) {
        self.clients.flag(id);
    }

    /// Takes on a connection that has been counted for this shard, or the uncounted one of a replay.
    pub(crate) fn connect(&mut self, endpoints: Arc<Endpoints>) -> ConnectionId {
        self.now = self.host.now();
        self.follow_config();
        let id = self.clients.connections.insert(Connection::new(endpoints, self.now));
        let channel = self.clients.channels.insert(Channel::closed(
            id,
            Framing::new(Protocol::Resp2, 0),
            self.settings.config.users.default_user().clone(),
        ));
        self.clients.connections[id].current = Some((0, channel));
        self.open_channel(channel).expect("the channel limit is at least one");
        let connection = &mut self.clients.connections[id];
        let is_exposed =
            !self.settings.config.users.need_login() && !connection.endpoints.peer.is_local();
        if self.settings.config.protected_mode && is_exposed {
            (connection.farewell, connection.phase) = (PROTECTED.into(), Phase::Closing);
            self.stats().connections_rejected.add(1);
        }
        self.clients.review(id);
        id
    }

    #[inline]
    pub(crate) fn received(&mut self, id: ConnectionId, chunk: Chunk) {
        self.clients.take_input(id, chunk.len(), chunk, Input::push);
    }

    /// See [`Input::lend`]. The chunk comes back through [`Engine::received_in_place`].
    pub(crate) fn lend_input(&mut self, id: ConnectionId) -> Option<(Chunk, usize)> {
        self.clients.connections[id].input.lend(&mut self.clients.buffers)
    }

    pub(crate) fn received_in_place(&mut self, id: ConnectionId, chunk: Chunk, added: usize) {
        self.clients.take_input(id, added, chunk, |input, chunk, _| input.take_back(chunk, added));
    }

    pub(crate) fn input_ended(&mut self, id: ConnectionId) {
        self.clients.connections[id].phase =
            self.clients.connections[id].phase.max(Phase::HalfClosed);
        self.abandon_waits(id);
        self.clients.review(id);
    }

    /// Nothing can be sent on the connection any more. It closes when its input has ended and has run.
    pub(crate) fn output_failed(&mut self, id: ConnectionId) {
        self.clients.connections[id].is_deaf = true;
        self.clients.flag(id);
    }

    pub(crate) fn sent(&mut self, id: ConnectionId, buffer: Vec<u8>) {
        self.stats().writes.add(1);
        self.stats().output_bytes.add(self.clients.connections[id].sending);
        let connection = &mut self.clients.connections[id];
        let was_congested = connection.is_congested();
        (connection.sending, connection.last_active) = (0, self.now);
        self.clients.buffers.release_output(buffer);
        self.clients.resume_after_output(id, was_congested);
    }

    /// Ends a connection at once. Commands that are in a round still take effect.
    pub(crate) fn disconnect(&mut self, id: ConnectionId) {
        if self.clients.connections[id].phase < Phase::Dead {
            self.clients.connections[id].phase = Phase::Dead;
            let counted = usize::from(!self.clients.connections[id].is_replay());
            self.shared.shards[self.shard].connections.fetch_sub(counted, Relaxed);
            for channel in self.clients.channels_of(id) {
                self.clients.drop_backlog(channel);
                self.close_channel(channel);
                self.clients.resume_channel(channel);
            }
        }
        self.clients.flag(id);
    }

    #[cold]
    pub(in crate::engine) fn drop_for_output(&mut self, id: ConnectionId) {
        let connection = &self.clients.connections[id];
        if connection.phase < Phase::Dead {
            let peer = &connection.endpoints.peer;
            tracing::warn!("closing {peer}: it passed client-output-buffer-limit");
            self.stats().output_limit_disconnections.add(1);
            self.disconnect(id);
        }
    }

    #[cold]
    pub(in crate::engine) fn drop_for_input(&mut self, id: ConnectionId) {
        let peer = &self.clients.connections[id].endpoints.peer;
        tracing::warn!("closing {peer}: it passed client-query-buffer-limit");
        self.stats().query_limit_disconnections.add(1);
        self.disconnect(id);
    }

    /// The socket is closed and will not be heard from again.
    pub(crate) fn forget(&mut self, id: ConnectionId) {
        self.clients.connections[id].phase = Phase::Forgotten;
        self.clients.flag(id);
    }

    /// Call when decoding leaves a source. `cut_short` says that it only stopped for others to have a go.
    pub(in crate::engine) fn finish_decoding(
        &mut self,
        source: Source,
        id: ConnectionId,
        cut_short: bool,
    ) {
        let connection = &mut self.clients.connections[id];
        match source {
            Source::Connection(_) => {
                connection.listed = false;
                if connection.phase >= Phase::Closing {
                    connection.input.clear(&mut self.clients.buffers);
                } else if connection.phase == Phase::HalfClosed {
                    self.abandon_waits(id);
                }
            }
            Source::Backlog(channel) => {
                self.clients.channels[channel].listed = false;
                let used_up =
                    self.clients.channels[channel].backlog.as_ref().is_some_and(|b| b.len() == 0);
                if used_up || connection.phase >= Phase::Dead {
                    self.clients.drop_backlog(channel);
                }
                self.bound_backlog(channel);
                self.clients.resume_channel(channel);
            }
        }
        // With runs open, a pipeline does best to wait for them, and then needs no setting aside.
        let connection = &self.clients.connections[id];
        let is_running = connection.open_runs > connection.blocked_channels;
        if cut_short
            && is_running
            && connection.channels.len() <= 1
            && !self.outbound.is_stalled(self.now)
        {
            self.clients.flag(id);
        } else {
            self.clients.review(id);
        }
    }

    /// The next connection whose socket has something to do.
    pub(crate) fn next_orders(&mut self) -> Option<Orders> {
        loop {
            if !self.clients.closers.is_empty() {
                self.clients.answer_closers();
            }
            let id = self.clients.flagged.pop_front()?;
            if self.clients.connections[id].is_replay() {
                self.clients.connections[id].flagged = false;
                self.durability.replay.check(&mut self.clients);
                continue;
            }
            if self.clients.connections[id].is_deaf {
                self.clients.discard_output(id);
            }
            let connection = &self.clients.connections[id];
            if !connection.queued_channels.is_empty()
                && (connection.sending == 0 || connection.phase >= Phase::Dead)
            {
                let was_congested = connection.is_congested();
                self.clients.refill_output(id, connection.phase >= Phase::Dead);
                self.clients.resume_after_output(id, was_congested);
            }
            if self.clients.connections[id].stuck_input()
                > self.settings.config.client_query_buffer_limit
            {
                self.drop_for_input(id);
            }
            let connection = &self.clients.connections[id];
            let is_large = || connection.unsent() + connection.stuck_input() > STRANGER_BYTES;
            if self.settings.is_stranger(connection) && is_large() {
                self.disconnect(id);
            }
            let connection = &mut self.clients.connections[id];
            if connection.is_served() && connection.phase < Phase::Dead {
                let farewell = std::mem::take(&mut connection.farewell);
                connection.output(&mut self.clients.buffers).extend(farewell);
                if connection.unsent() == 0 {
                    self.disconnect(id);
                }
            }
            let connection = &mut self.clients.connections[id];
            connection.flagged = false;
            connection.endpoints.input_queued.set(connection.undecoded() as u64);
            connection.endpoints.output_queued.set(connection.unsent() as u64);
            let close = connection.phase >= Phase::Dead;
            if close {
                (connection.splices, connection.parked) = Default::default();
                self.clients.buffers.release_output(connection.take_output());
            }
            let (send, splices) =
                self.durability.log_waits.take_sendable(id, &mut self.clients).unzip();
            let (connection, splices) =
                (&mut self.clients.connections[id], splices.unwrap_or_default());
            if connection.phase != Phase::Forgotten {
                let awaited = connection.phase != Phase::Open
                    || !connection.queued_channels.is_empty()
                    || !self.durability.save_waiters.is_empty();
                let (read, in_steps) =
                    (connection.wants_input(), connection.input.expects_long_frames());
                return Some(Orders {
                    connection: id,
                    send,
                    splices,
                    awaited,
                    read,
                    in_steps,
                    close,
                });
            }
            if connection.open_runs == 0 && !connection.listed && connection.channels.is_empty() {
                self.clients.connections.remove(id).input.clear(&mut self.clients.buffers);
            }
        }
    }
}
