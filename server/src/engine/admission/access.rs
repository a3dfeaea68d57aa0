//! Holding each channel to its user's permissions.

use std::sync::Arc;

use pinion_protocol::{Arg, Reply};
use pinion_store::Served;
use pinion_store::pubsub::Feed;
use pinion_store::spec::{Error, Flags, Result};

use crate::acl::{Denial, Entry, User};
use crate::base::host::unix_millis;
use crate::base::lock;
use crate::client::{ChannelId, ClientInfo, Phase, Pin};
use crate::commands::describe_client;
use crate::commands::table::Registered;
use crate::engine::{Engine, Message};

const NO_AUTH: Error = Error::new("NOAUTH Authentication required.");

impl Engine {
    fn must_log_in(&self, id: ChannelId) -> bool {
        !self.clients.channels[id].logged_in && self.settings.config.users.need_login()
    }

    /// The answer to a command that does not exist or has the wrong length, if any.
    #[cold]
    pub(in crate::engine) fn unresolved(
        &mut self,
        id: ChannelId,
        name: Arg,
        error: Error,
    ) -> Option<Error> {
        if name.is("post") || name.is("host:") {
            let connection = self.clients.channels[id].connection;
            // A web page can make a browser send commands in the body of a request.
            tracing::debug!(
                "closing {}: it speaks HTTP",
                self.clients.connections[connection].endpoints.peer
            );
            self.disconnect(connection);
            return None;
        }
        Some(if self.must_log_in(id) { NO_AUTH } else { error })
    }

    #[inline]
    pub(in crate::engine) fn authorize(
        &self,
        id: ChannelId,
        command: &Registered,
        args: &[Arg],
    ) -> Result {
        if self.clients.channels[id].restricted {
            self.check_rules(id, command, args)
        } else {
            Ok(())
        }
    }

    fn check_rules(&self, id: ChannelId, command: &Registered, args: &[Arg]) -> Result {
        if self.must_log_in(id) && !command.spec.flags.has(Flags::NO_AUTH) {
            return Err(NO_AUTH);
        }
        let channel = &self.clients.channels[id];
        let Err(denial) = channel.user.check(command, args) else { return Ok(()) };
        // The log describes the client, which must show this command.
        channel.publish(self.now, 0);
        // Only `EXEC` checks commands while its channel is pinned.
        let is_in_transaction = channel.pin != Pin::Free || channel.transaction().is_some();
        let context = if is_in_transaction { "multi" } else { "toplevel" };
        Err(self.deny(denial, command, &channel.user, channel.info.as_deref(), context))
    }

    /// Logs the denial, and returns its error.
    pub(in crate::engine) fn deny(
        &self,
        denial: Denial,
        command: &Registered,
        user: &User,
        info: Option<&ClientInfo>,
        context: &'static str,
    ) -> Error {
        let name = command.spec.name;
        let (what, error) = match denial {
            Denial::Command => {
                let user = &user.name;
                let text =
                    format!("NOPERM User {user} has no permissions to run the '{name}' command");
                (("command", name.as_bytes()), text.into())
            }
            Denial::Key(key) => (("key", key), Error::new("NOPERM No permissions to access a key")),
            Denial::Channel(name) => {
                (("channel", name), Error::new("NOPERM No permissions to access a channel"))
            }
        };
        let client = info.map(|info| describe_client(info, self.now));
        let now = unix_millis(self.now, self.host.wall_offset());
        let entry =
            Entry::new(what, context, user.name.as_bytes(), client.unwrap_or_default(), now);
        lock(&self.shared.acl_log).add(entry, self.settings.config.acllog_max_len);
        error
    }

    /// Makes the channel the default user's, logged in only if that needs no password.
    pub(in crate::engine) fn log_out(&mut self, id: ChannelId) {
        let users = &self.settings.config.users;
        self.clients.channels[id].set_user(users.default_user().clone(), !users.need_login());
    }

    /// A command may have changed the rules, with every store at hand. They hold
    /// from the next command on, even in its transaction, so waits that they forbid end now.
    pub(in crate::engine) fn enforce_new_rules(&mut self) {
        let old = self.settings.config.clone();
        self.follow_config();
        if old.users.is_same(&self.settings.config.users) {
            return;
        }
        let config = self.settings.config.clone();
        for info in self.shared.clients() {
            let labels = lock(&info.labels);
            let waiter = labels.waiter.clone().filter(|waiter| waiter.is_waiting());
            let user = config.users.get(labels.user_name().as_bytes());
            drop(labels);
            let Some(user) = user else {
                let cancelled = waiter.filter(|waiter| waiter.cancel());
                self.shared.unregister(&info);
                // It is closed before it could get the reply.
                self.post(info.shard, Message::CutOff(info));
                cancelled.into_iter().for_each(|waiter| self.unblock(Served(waiter, None)));
                continue;
            };
            let Some(waiter) = waiter else { continue };
            let args = waiter.args();
            if let Ok(command) = self.table.resolve(None, &args)
                && let Err(denial) = user.check(command, &args)
                && waiter.cancel()
            {
                let error = self.deny(denial, command, user, Some(&info), "toplevel");
                let mut reply = Vec::new();
                Reply::new(&mut reply, waiter.framing).error(error.text());
                self.unblock(Served(waiter.clone(), Some(reply)));
            }
        }
    }

    /// After users have changed: each client gets its user's new permissions, and loses what they forbid.
    pub(in crate::engine) fn follow_users(&mut self) {
        let config = self.settings.config.clone();
        let open = self.clients.channels.iter().filter(|(_, channel)| {
            channel.info.is_some() && !self.clients.connections[channel.connection].is_replay()
        });
        for id in Vec::from_iter(open.map(|(id, _)| id)) {
            let channel = &mut self.clients.channels[id];
            let Some(user) = config.users.get(channel.user.name.as_bytes()) else {
                self.cut_off(id);
                continue;
            };
            if Arc::ptr_eq(user, &channel.user) {
                continue;
            }
            channel.set_user(user.clone(), channel.logged_in);
            let Some(activity) = &channel.activity else { continue };
            let may_hear = |feed: Feed| {
                let mut names = activity.subscriptions[feed as usize].iter();
                names.all(|name| user.may_hear(name, feed == Feed::Pattern))
            };
            if !Feed::ALL.into_iter().all(may_hear) {
                self.cut_off(id);
            }
        }
    }

    /// Ends a client, but lets it have the replies that it is owed.
    pub(in crate::engine) fn cut_off(&mut self, id: ChannelId) {
        let connection = self.clients.channels[id].connection;
        if !self.clients.connections[connection].channels.is_empty() {
            self.expel(id);
        } else if self.clients.connections[connection].phase < Phase::Closing {
            self.end_client(id);
            self.clients.review(connection);
        }
    }
}
