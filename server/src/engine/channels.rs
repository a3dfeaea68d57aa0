//! Opening and closing channels, and setting frames aside for those that are busy.

use std::sync::Arc;

use pinion_protocol::{Framing, Protocol, RequestDecoder};

use super::{Engine, Message, Source};
use crate::client::{Card, Channel, ChannelId, ConnectionId, Input, Phase, ReplyMode, Stage};
use crate::commands::Request;

const TOO_MANY_CHANNELS: &str = "ERR max number of channels reached";

impl Engine {
    /// The slot for a mux ID, whose channel may be closed.
    #[inline]
    pub(super) fn channel_of(&mut self, id: ConnectionId, mux: u16, respb: bool) -> ChannelId {
        let connection = &self.connections[id];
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
        let connection = &mut self.connections[id];
        // The client that stood for the new connection becomes its first channel.
        if let Some((_, first)) = connection.current
            && connection.channels.is_empty()
        {
            connection.channels.insert(mux, first);
            self.channels[first].framing = framing;
        }
        let new = || self.channels.insert(Channel::closed(id, framing));
        let channel = *connection.channels.entry(mux).or_insert_with(new);
        connection.current = Some((mux, channel));
        channel
    }

    /// Makes a closed channel a new client.
    #[inline]
    pub(super) fn open_channel(&mut self, id: ChannelId) -> Result<(), &'static str> {
        let channel = &mut self.channels[id];
        if channel.card.is_some() {
            return Ok(());
        }
        let connection = &mut self.connections[channel.connection];
        if connection.open_channels >= self.config.max_channels {
            return Err(TOO_MANY_CHANNELS);
        }
        connection.open_channels += 1;
        let (client, endpoints) = (self.shared.next_client_id(), connection.endpoints.clone());
        let card = Arc::new(Card::new(client, self.shard, id, endpoints, self.now));
        channel.card = Some(card.clone());
        channel.publish(self.now, 0);
        self.shared.register(&card);
        Ok(())
    }

    /// Ends the client. The next frame for its mux ID starts another.
    pub(super) fn close_channel(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        let Some(card) = channel.card.clone() else { return };
        // Ending a wait lets the channel go, which must not free its slot under the caller.
        channel.open_runs += 1;
        self.shared.unregister(&card);
        self.reset_channel(id);
        self.cancel_blocking(id);
        let channel = &mut self.channels[id];
        channel.open_runs -= 1;
        channel.held &= channel.open_runs > 0;
        (channel.card, channel.last_command, channel.reply_mode) = (None, 0, ReplyMode::On);
        self.connections[channel.connection].open_channels -= 1;
    }

    fn reset_channel(&mut self, id: ChannelId) {
        self.unwatch(id);
        self.unsubscribe_all(id);
        let channel = &mut self.channels[id];
        channel.database = 0;
        if let Some(activity) = &mut channel.activity {
            activity.transaction = None;
        }
    }

    /// Closes a RESPB channel, or a RESP connection once its earlier replies are out.
    pub(super) fn end_client(&mut self, id: ChannelId) {
        let connection = &mut self.connections[self.channels[id].connection];
        if connection.channels.is_empty() {
            connection.phase = connection.phase.max(Phase::Closing);
            self.cancel_blocking(id);
        } else {
            self.close_channel(id);
            self.resume_channel(id);
        }
    }

    pub(super) fn open_other(&mut self, id: ConnectionId, mux: u16) -> Result<(), &'static str> {
        let channel = self.look_up_channel(id, mux);
        // Frames that are waiting there will open it themselves.
        if self.channels[channel].backlog.is_some() {
            return Ok(());
        }
        self.open_channel(channel).inspect_err(|_| self.resume_channel(channel))
    }

    /// Closes a channel after the frames that it received before `frame`.
    pub(super) fn close_other(&mut self, id: ConnectionId, mux: u16, frame: &[u8]) {
        let Some(&target) = self.connections[id].channels.get(&mux) else { return };
        let channel = &mut self.channels[target];
        if channel.blocked().is_some_and(|blocked| matches!(blocked.stage, Stage::Waiting(_))) {
            self.drop_backlog(target);
            self.end_client(target);
        } else if channel.backlog.is_some() || channel.held {
            self.set_aside(target, frame);
        } else {
            self.close_channel(target);
            self.resume_channel(target);
        }
    }

    pub(super) fn set_aside(&mut self, id: ChannelId, frame: &[u8]) {
        let channel = &mut self.channels[id];
        channel.backlog.get_or_insert_with(|| Box::new(Input::respb())).push_copy(frame);
        self.connections[channel.connection].backlog_bytes += frame.len();
    }

    /// If nothing holds the channel: has its backlog decoded, or frees its slot if it is closed.
    #[inline]
    pub(super) fn resume_channel(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        if channel.open_runs > 0 || channel.listed {
            return;
        }
        let connection = &mut self.connections[channel.connection];
        if channel.backlog.is_some() {
            if !connection.is_congested() {
                channel.listed = true;
                self.sources.push_back(Source::Backlog(id));
            }
        } else if channel.card.is_none() {
            connection.channels.remove(&channel.framing.mux());
            connection.current.take_if(|(_, current)| *current == id);
            self.channels.remove(id);
        }
    }

    /// A listed backlog may be being decoded. It is dropped when that ends.
    pub(super) fn drop_backlog(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        if let Some(backlog) = channel.backlog.take_if(|_| !channel.listed) {
            self.connections[channel.connection].backlog_bytes -= backlog.len();
        }
    }

    pub(super) fn switch_to_respb(&mut self, id: ConnectionId) {
        if let Some((_, channel)) = self.connections[id].current {
            self.channels[channel].framing = Framing::new(Protocol::Respb, 0);
            self.channels[channel].publish(self.now, 0);
        }
    }

    /// Does what the command that has just run on a channel of this connection asked for.
    /// `decoder` is the connection's, if it has been taken out.
    pub(super) fn carry_out_requests(
        &mut self,
        id: ConnectionId,
        mut decoder: Option<&mut RequestDecoder>,
    ) {
        while let Some(request) = self.requests.pop() {
            match request {
                Request::Quit(channel) => self.end_client(channel),
                Request::Unwatch(channel) => self.unwatch(channel),
                Request::Reset(channel) => self.reset_channel(channel),
                Request::Unblock(served) => self.unblock(served),
                Request::SwitchToRespb => {
                    self.switch_to_respb(id);
                    let connection = &mut self.connections[id];
                    connection.channels.extend(connection.current);
                    *decoder.as_deref_mut().unwrap_or(&mut connection.input.decoder) =
                        RequestDecoder::respb();
                }
                Request::Kill(card) => self.kill(card),
            }
        }
    }

    /// Closes a client of any shard: a RESP connection, or one RESPB channel.
    pub(super) fn kill(&mut self, card: Arc<Card>) {
        self.shared.unregister(&card);
        if card.shard != self.shard {
            self.send(card.shard, Message::Kill(card));
            return;
        }
        let Some(channel) = self.channels.get(card.channel) else { return };
        if channel.card.as_ref().is_none_or(|own| own.id != card.id) {
            return;
        }
        let connection = channel.connection;
        if self.connections[connection].open_channels == 1 {
            return self.disconnect(connection);
        }
        self.close_channel(card.channel);
        self.resume_channel(card.channel);
    }
}
