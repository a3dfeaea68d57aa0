//! Replaying the data files, as the requests of a connection that has no socket.

use std::sync::Arc;

use pinion_protocol::{Protocol, ReplyDecoder, Value, respb_reply_len};
use pinion_store::command::{Group, Result, Spec};

use super::Engine;
use crate::acl::Users;
use crate::client::{ConnectionId, Endpoints, Input, Phase};
use crate::commands::table::{Implementation, Registered};

const ERROR_FRAME: [u8; 2] = [0x80, 0x01];

pub(super) struct Replay {
    connection: ConnectionId,
    first_error: Option<String>,
}

/// No rule for clients applies to the files. But an imported one could hold a command that would
/// make the rest go unapplied, such as `QUIT`.
pub(super) fn admit(command: &Registered) -> Result {
    let Spec { name, group, .. } = *command.spec;
    let is_about_data = matches!(command.implementation, Implementation::Data(_))
        || group == Group::Scripting
        || matches!(name, "select" | "ping");
    if is_about_data {
        Ok(())
    } else {
        Err(format!("ERR '{name}' does not belong in a data file").into())
    }
}

impl Engine {
    #[inline]
    pub(super) fn is_replay(&self, id: ConnectionId) -> bool {
        self.replay.as_ref().is_some_and(|replay| replay.connection == id)
    }

    /// On shard 0: passes the next frames on once the last have run, and hangs up when loading ends.
    #[cold]
    pub(super) fn feed_replay(&mut self) {
        let id = match self.replay.as_ref().map(|replay| replay.connection) {
            Some(id) if !self.is_loading() => {
                self.disconnect(id);
                self.replay = None;
                return self.forget(id);
            }
            Some(id) => id,
            None => self.connect_replay(),
        };
        while self.connections[id].undecoded() + self.connections[id].open_runs == 0
            && let Some(frames) = self.shared.disk.replay.pop()
        {
            if frames.is_empty() {
                self.check_replay(id);
                let error = self.replay.as_ref().and_then(|replay| replay.first_error.clone());
                self.shared.disk.replayed.send(error.map_or(Ok(()), Err));
            } else {
                self.connections[id].input.push(Arc::new(frames), &mut self.buffers);
                self.review(id);
            }
        }
        // The files hold whole frames, so what is left of one will never be completed.
        if self.connections[id].input.len() > 0 && self.connections[id].input.is_starved() {
            self.connections[id].input.clear(&mut self.buffers);
            self.fail_replay("an incomplete frame".into());
        }
    }

    fn connect_replay(&mut self) -> ConnectionId {
        let id = self.connect(Endpoints::internal("replay"));
        self.replay = Some(Replay { connection: id, first_error: None });
        (self.connections[id].input, self.connections[id].trusted) = (Input::respb(), true);
        let channel = self.channel_of(id, 0, true);
        self.channels[channel].set_user(Users::default().default_user().clone(), true);
        if let Some(info) = &self.channels[channel].info {
            self.shared.unregister(info);
        }
        id
    }

    pub(super) fn fail_replay(&mut self, error: String) {
        if let Some(replay) = &mut self.replay {
            replay.first_error.get_or_insert(error);
        }
    }

    /// Drops the replies so far. None of them may be an error.
    pub(super) fn check_replay(&mut self, id: ConnectionId) {
        let mut replies = self.connections[id].take_output();
        replies.append(&mut self.connections[id].farewell);
        let mut rest = &replies[..];
        while let Some(len) = respb_reply_len(rest).filter(|_| !rest.starts_with(&ERROR_FRAME)) {
            rest = &rest[len..];
        }
        if let Ok(Some(frame)) = ReplyDecoder::new(Protocol::Respb).decode(rest)
            && let Value::Error(text) = frame.value
        {
            self.fail_replay(String::from_utf8_lossy(&text).into());
        }
        self.buffers.release_output(replies);
        let connection = &mut self.connections[id];
        connection.splices = Default::default();
        if connection.phase > Phase::Open || connection.open_channels == 0 {
            connection.input.clear(&mut self.buffers);
            self.fail_replay("a frame that is not valid".into());
        } else if !connection.listed && connection.open_runs == 0 && !connection.input.is_starved()
        {
            // It had paused for its replies to be taken.
            self.review(id);
        }
    }
}
