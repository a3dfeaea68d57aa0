//! Ending clients: at their own wish, at another channel's, or at the server's.

use std::sync::Arc;

use pinion_protocol::Reply;

use super::Clients;
use crate::client::{ChannelId, ClientInfo, Phase, Pin, ReplyMode};
use crate::engine::{Engine, Message};

pub(in crate::engine) const ENDED: &str = "ERR channel was closed by the server";

/// A channel whose request to close another is answered once all frames of that other are out,
/// so that the client can then reuse its ID.
pub(in crate::engine) struct Closer {
    channel: ChannelId,
    target: u16,
    /// The ID of the client that is being closed.
    client: u64,
}

impl Clients {
    fn has_closed(&self, closer: &Closer) -> bool {
        let connection = &self.connections[self.channels[closer.channel].connection];
        connection.channels.get(&closer.target).is_none_or(|&id| {
            let target = &self.channels[id];
            match &target.info {
                Some(info) => info.id != closer.client,
                None => {
                    target.open_runs == 0 && target.outbox.is_none() && target.backlog.is_none()
                }
            }
        })
    }

    /// Whether another channel is waiting for this one to close.
    pub(in crate::engine) fn is_being_closed(&self, id: ChannelId) -> bool {
        let client = self.channels[id].info.as_ref().map(|info| info.id);
        self.closers.iter().any(|closer| Some(closer.client) == client)
    }

    pub(in crate::engine) fn answer_closers(&mut self) {
        let is_due = |clients: &Self, closer: &Closer| {
            clients.channels[closer.channel].open_runs == 1 && clients.has_closed(closer)
        };
        while let Some(index) = self.closers.iter().position(|closer| is_due(self, closer)) {
            let id = self.closers.swap_remove(index).channel;
            let framing = self.channels[id].framing;
            self.write_to(id, |out| Reply::new(out, framing).ok());
            self.let_go(id);
        }
    }

    /// Whether this shard's client is still there. Its slot may have gone to another.
    pub(in crate::engine) fn has_client(&self, info: &ClientInfo) -> bool {
        let current = self.channels.get(info.channel).and_then(|channel| channel.info.as_ref());
        current.is_some_and(|current| current.id == info.id)
    }
}

impl Engine {
    /// Ends the client. The next frame for its mux ID starts another.
    pub(in crate::engine) fn close_channel(&mut self, id: ChannelId) {
        let channel = &mut self.clients.channels[id];
        channel.ended = false;
        if channel.pin != Pin::Free {
            channel.pin = Pin::Closing;
            return;
        }
        // Ending a wait lets the channel go, which must not free its slot under the caller.
        channel.open_runs += 1;
        self.reset_channel(id);
        self.cancel_blocking(id);
        if self.clients.closers.extract_if(.., |closer| closer.channel == id).count() > 0 {
            self.clients.let_go(id);
        }
        let channel = &mut self.clients.channels[id];
        channel.open_runs -= 1;
        channel.held &= channel.open_runs > 0;
        (channel.last_command, channel.reply_mode) = (0, ReplyMode::On);
        if let Some(info) = channel.info.take() {
            self.shared.unregister(&info);
            self.clients.connections[channel.connection].open_channels -= 1;
        }
    }

    /// The command that had pinned the channel has run.
    pub(in crate::engine) fn unpin(&mut self, id: ChannelId) {
        let channel = &mut self.clients.channels[id];
        if std::mem::replace(&mut channel.pin, Pin::Free) == Pin::Closing {
            let ended = channel.ended;
            self.close_channel(id);
            self.clients.channels[id].ended = ended;
        }
    }

    pub(in crate::engine) fn reset_channel(&mut self, id: ChannelId) {
        self.unwatch(id);
        self.unsubscribe_all(id);
        self.stop_monitoring(id);
        self.stop_tracking(id);
        let channel = &mut self.clients.channels[id];
        channel.database = 0;
        if let Some(activity) = &mut channel.activity {
            activity.transaction = None;
        }
    }

    /// Closes a RESPB channel, or a RESP connection once its earlier replies are out.
    pub(in crate::engine) fn end_client(&mut self, id: ChannelId) {
        let connection = &mut self.clients.connections[self.clients.channels[id].connection];
        if connection.channels.is_empty() {
            connection.phase = connection.phase.max(Phase::Closing);
            self.cancel_blocking(id);
        } else {
            self.close_channel(id);
            self.clients.resume_channel(id);
        }
    }

    /// Closes a channel against its client's will. Until the client closes it too, its requests are
    /// refused: run afresh, they would land in database 0 and outside their transaction.
    pub(in crate::engine) fn expel(&mut self, id: ChannelId) {
        let framing = self.clients.channels[id].framing;
        if self.clients.channels[id].is_waiting() {
            self.clients.write_to(id, |out| Reply::new(out, framing).error(ENDED.as_bytes()));
        }
        self.close_channel(id);
        self.clients.channels[id].ended = true;
        self.clients.resume_channel(id);
    }

    /// Closes mux ID `mux` after the frames that it received before `frame`, or at once if it is
    /// waiting. Returns whether `closer` can be answered now.
    pub(in crate::engine) fn close_other(
        &mut self,
        closer: ChannelId,
        mux: u16,
        frame: &[u8],
    ) -> bool {
        let connection = self.clients.channels[closer].connection;
        let Some(&id) = self.clients.connections[connection].channels.get(&mux) else {
            return true;
        };
        let is_closer = self.clients.closers.iter().any(|closer| closer.channel == id);
        let target = &self.clients.channels[id];
        let client = target.info.as_ref().map_or(0, |info| info.id);
        if target.is_waiting() || is_closer {
            self.clients.drop_backlog(id);
            self.end_client(id);
        } else if target.backlog.is_some() || target.held {
            self.set_aside(id, frame);
        } else {
            self.end_client(id);
        }
        let closer = Closer { channel: closer, target: mux, client };
        let done = self.clients.has_closed(&closer);
        if !done {
            self.clients.hold(closer.channel);
            self.clients.closers.push(closer);
        }
        done
    }

    /// Closes a client of any shard that `CLIENT KILL` has unlisted: one RESPB channel of several, or
    /// else its connection.
    pub(in crate::engine) fn kill(&mut self, info: Arc<ClientInfo>) {
        if info.shard != self.shard {
            self.outbound.send(info.shard, Message::Kill(info));
            return;
        }
        if !self.clients.has_client(&info) {
            return;
        }
        match self.clients.channels[info.channel].connection {
            connection if self.clients.connections[connection].open_channels == 1 => {
                self.disconnect(connection)
            }
            _ => self.expel(info.channel),
        }
    }
}
