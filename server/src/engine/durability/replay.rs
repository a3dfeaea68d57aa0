//! Replaying the data files, as the requests of a connection that has no socket.

use std::sync::Arc;

use pinion_protocol::{Protocol, ReplyDecoder, Value, respb_reply_len};

use crate::acl::Users;
use crate::base::{Gate, Splices};
use crate::client::{ConnectionId, Endpoints, Input, Phase, Standing};
use crate::engine::Engine;
use crate::engine::clients::Clients;
use crate::shared::disk::Disk;

/// How a RESPB reply that is an error begins.
const ERROR_FRAME: [u8; 2] = [0x80, 0x01];

#[derive(Default)]
pub(in crate::engine) struct Replay {
    /// On shard 0, while the files are being loaded.
    connection: Option<ConnectionId>,
    first_error: Option<String>,
}

impl Replay {
    #[inline]
    pub(in crate::engine) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    fn fail(&mut self, error: impl Into<String>) {
        self.first_error.get_or_insert_with(|| error.into());
    }

    /// Passes the loader's next frames on once the last have run.
    fn feed(&mut self, id: ConnectionId, disk: &Disk, clients: &mut Clients) {
        while clients.connections[id].undecoded() + clients.connections[id].open_runs == 0
            && let Some(frames) = disk.replay.pop()
        {
            if frames.is_empty() {
                self.check(clients);
                disk.replayed.send(self.first_error.clone().map_or(Ok(()), Err));
            } else {
                clients.connections[id].input.push(Arc::new(frames), &mut clients.buffers);
                clients.review(id);
            }
        }
        // The files hold whole frames, so what is left of one will never be completed.
        let input = &mut clients.connections[id].input;
        if input.len() > 0 && input.is_starved() {
            input.clear(&mut clients.buffers);
            self.fail("an incomplete frame");
        }
    }

    /// Drops the replies so far. None of them may be an error.
    pub(in crate::engine) fn check(&mut self, clients: &mut Clients) {
        let Some(id) = self.connection else { return };
        let connection = &mut clients.connections[id];
        let mut replies = connection.take_output();
        replies.append(&mut connection.farewell);
        let mut rest = &replies[..];
        while let Some(len) = respb_reply_len(rest).filter(|_| !rest.starts_with(&ERROR_FRAME)) {
            rest = &rest[len..];
        }
        if let Ok(Some(frame)) = ReplyDecoder::new(Protocol::Respb).decode(rest)
            && let Value::Error(text) = frame.value
        {
            self.fail(String::from_utf8_lossy(&text));
        }
        clients.buffers.release_output(replies);
        connection.splices = Splices::default();
        if connection.phase > Phase::Open || connection.open_channels == 0 {
            connection.input.clear(&mut clients.buffers);
            self.fail("a frame that is not valid");
        } else if !connection.listed && connection.open_runs == 0 && !connection.input.is_starved()
        {
            // It had paused for its replies to be taken.
            clients.review(id);
        }
    }
}

impl Engine {
    /// On shard 0: connects the files when loading begins, feeds them, and hangs up when it ends.
    #[cold]
    pub(in crate::engine) fn feed_replay(&mut self) {
        let id = self.durability.replay.connection.unwrap_or_else(|| self.connect_replay());
        if self.gate.contains(Gate::LOADING) {
            self.durability.replay.feed(id, &self.shared.disk, &mut self.clients);
        } else {
            self.disconnect(id);
            self.durability.replay.connection = None;
            // It has no replies left to check, so it ends as any other connection does.
            self.clients.connections[id].standing = Standing::Trusted;
            self.forget(id);
        }
    }

    fn connect_replay(&mut self) -> ConnectionId {
        let id = self.connect(Endpoints::internal("replay"));
        self.durability.replay.connection = Some(id);
        let connection = &mut self.clients.connections[id];
        (connection.input, connection.standing) = (Input::respb(), Standing::Replay);
        let channel = self.channel_of(id, 0, true);
        let channel = &mut self.clients.channels[channel];
        channel.set_user(Users::default().default_user().clone(), true);
        if let Some(info) = &channel.info {
            self.shared.unregister(info);
        }
        id
    }
}
