//! Opening channels, and setting frames aside for those that are busy.

use std::sync::Arc;

use pinion_protocol::{Framing, Protocol};

use super::closing::ENDED;
use super::{Clients, Source};
use crate::base::host::Nanos;
use crate::client::{Channel, ChannelId, ClientInfo, ConnectionId, Input, Standing};
use crate::engine::Engine;
use crate::engine::settings::STRANGER_CHANNELS;

const TOO_MANY_CHANNELS: &str = "ERR max number of channels reached";

impl Clients {
    /// If nothing holds the channel: has its backlog decoded, or frees its slot if it is closed.
    #[inline]
    pub(in crate::engine) fn resume_channel(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        if channel.open_runs > 0 || channel.listed {
            return;
        }
        let connection = &mut self.connections[channel.connection];
        if channel.backlog.is_some() {
            if !connection.is_congested() && !channel.is_congested() {
                channel.listed = true;
                self.sources.push_back(Source::Backlog(id));
            }
        } else if channel.info.is_none() && channel.outbox.is_none() && !channel.ended {
            connection.channels.remove(&channel.framing.mux());
            connection.current.take_if(|(_, current)| *current == id);
            self.channels.remove(id);
        }
    }

    /// Drops the frames that were set aside. A listed backlog may be being decoded, and is dropped later.
    pub(in crate::engine) fn drop_backlog(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        if let Some(backlog) = channel.backlog.take_if(|_| !channel.listed) {
            self.connections[channel.connection].backlog_bytes -= backlog.len();
            self.connections[channel.connection].overfull.take_if(|overfull| *overfull == id);
        }
    }

    pub(in crate::engine) fn switch_to_respb(&mut self, id: ConnectionId, now: Nanos) {
        if let Some((_, channel)) = self.connections[id].current {
            self.channels[channel].framing = Framing::new(Protocol::Respb, 0);
            self.channels[channel].publish(now, 0);
        }
    }
}

impl Engine {
    /// The slot for a mux ID, whose channel may be closed.
    #[inline]
    pub(in crate::engine) fn channel_of(
        &mut self,
        id: ConnectionId,
        mux: u16,
        respb: bool,
    ) -> ChannelId {
        let connection = &self.clients.connections[id];
        match connection.current {
            Some((_, channel)) if !respb => channel,
            Some((current, channel)) if current == mux && !connection.channels.is_empty() => {
                channel
            }
            _ => self.look_up_channel(id, mux),
        }
    }

    fn look_up_channel(&mut self, id: ConnectionId, mux: u16) -> ChannelId {
        let framing = Framing::new(Protocol::Respb, mux);
        let connection = &mut self.clients.connections[id];
        // The client that stood for the new connection becomes its first channel.
        if let Some((_, first)) = connection.current
            && connection.channels.is_empty()
        {
            connection.channels.insert(mux, first);
            self.clients.channels[first].framing = framing;
        }
        let new = || {
            self.clients.channels.insert(Channel::closed(
                id,
                framing,
                self.settings.config.users.default_user().clone(),
            ))
        };
        let channel = *connection.channels.entry(mux).or_insert_with(new);
        connection.current = Some((mux, channel));
        channel
    }

    /// Makes a closed channel a new client.
    #[inline]
    pub(in crate::engine) fn open_channel(&mut self, id: ChannelId) -> Result<(), &'static str> {
        let channel = &mut self.clients.channels[id];
        if channel.info.is_some() {
            return Ok(());
        }
        if channel.ended {
            return Err(ENDED);
        }
        let connection = &mut self.clients.connections[channel.connection];
        if !self.settings.config.users.need_login() {
            connection.trust();
        }
        let limit =
            if connection.standing == Standing::Stranger { STRANGER_CHANNELS } else { usize::MAX };
        if connection.open_channels >= self.settings.config.max_channels.min(limit) {
            return Err(TOO_MANY_CHANNELS);
        }
        connection.open_channels += 1;
        let (client, endpoints) = (self.shared.next_client_id(), connection.endpoints.clone());
        let info = Arc::new(ClientInfo::new(client, self.shard, id, endpoints, self.now));
        channel.info = Some(info.clone());
        channel.publish(self.now, 0);
        self.log_out(id);
        self.shared.register(&info);
        Ok(())
    }

    pub(in crate::engine) fn open_other(
        &mut self,
        id: ConnectionId,
        mux: u16,
    ) -> Result<(), &'static str> {
        let channel = self.look_up_channel(id, mux);
        // Frames that are waiting there will open it themselves.
        if self.clients.channels[channel].backlog.is_some() {
            return Ok(());
        }
        self.open_channel(channel).inspect_err(|_| self.clients.resume_channel(channel))
    }

    pub(in crate::engine) fn set_aside(&mut self, id: ChannelId, frame: &[u8]) {
        let channel = &mut self.clients.channels[id];
        channel.backlog.get_or_insert_with(|| Box::new(Input::respb())).push_copy(frame);
        self.clients.connections[channel.connection].backlog_bytes += frame.len();
        self.bound_backlog(id);
    }

    /// Acts on a backlog that has passed its limit. A busy channel will catch up, so its connection
    /// waits. A blocked one may never, so it is closed.
    pub(in crate::engine) fn bound_backlog(&mut self, id: ChannelId) {
        let channel = &self.clients.channels[id];
        let backlog = channel.backlog.as_ref().map_or(0, |backlog| backlog.len());
        let connection = &mut self.clients.connections[channel.connection];
        if backlog <= self.settings.config.channel_query_buffer_limit {
            connection.overfull.take_if(|overfull| *overfull == id);
        } else if channel.is_waiting() {
            let peer = &connection.endpoints.peer;
            tracing::warn!("closing a channel of {peer}: it passed channel-query-buffer-limit");
            self.expel(id);
        } else {
            connection.overfull = Some(id);
        }
    }
}
