//! What a command about a client or the server can see and ask for.

use std::sync::Arc;

use pinion_protocol::Reply;
use pinion_store::Served;

use crate::base::Gate;
use crate::base::host::{Host, MICROSECOND};
use crate::client::{Channel, ChannelId, ClientInfo, Wait};
use crate::config::Config;
use crate::migration::Migration;
use crate::scripts::ShardScripts;
use crate::shared::Shared;

pub(crate) struct Session<'a> {
    pub(crate) channel: &'a mut Channel,
    /// What other shards see of the channel, up to date.
    pub(crate) info: &'a ClientInfo,
    pub(crate) config: &'a Config,
    pub(crate) shared: &'a Shared,
    pub(crate) host: &'a dyn Host,
    pub(crate) scripts: &'a mut ShardScripts,
    /// Carried out when the handler has returned, the last one first.
    pub(crate) follow_ups: &'a mut Vec<FollowUp>,
}

impl Session<'_> {
    pub(super) fn is_loading(&self) -> bool {
        self.shared.gate.get().contains(Gate::LOADING)
    }

    /// Whether the reply can be left for later. The client that stands in for a script has no ID.
    pub(super) fn can_wait(&self, reply: &Reply) -> bool {
        !is_in_transaction(reply) && self.info.id != 0
    }

    pub(super) fn answer_later(&mut self, wait: Arc<Wait>) {
        let (channel, muted) = (self.info.channel, self.channel.is_muted());
        self.follow_ups.push(FollowUp::AnswerLater { channel, wait, muted });
    }

    pub(super) fn unix_micros(&self) -> i64 {
        (self.host.now() as i64 + self.host.wall_offset()) / MICROSECOND as i64
    }
}

/// Whether the reply, which has not been begun, is an element of `EXEC`'s.
pub(super) fn is_in_transaction(reply: &Reply) -> bool {
    reply.framing() == reply.framing().element()
}

/// What a handler asks the engine to do once it has returned.
pub(crate) enum FollowUp {
    /// Close the channel after this reply; for RESP, the connection.
    Quit(ChannelId),
    /// Read and write RESPB after this reply.
    SwitchToRespb,
    /// Close another client at once.
    Kill(Arc<ClientInfo>),
    /// A channel has logged in, which lifts its connection's limits.
    Trust,
    Monitor(ChannelId),
    /// Answer when the saver has done this.
    Await(ChannelId, crate::shared::disk::Job),
    AnswerLater {
        channel: ChannelId,
        wait: Arc<Wait>,
        muted: bool,
    },
    /// Answer when the keys have been moved.
    Migrate(ChannelId, Box<Migration>),
    Unwatch(ChannelId),
    /// End the transaction, the watches and the subscriptions, and go back to database 0.
    Reset(ChannelId),
    /// Answer a blocked command that has just been cancelled.
    Unblock(Served),
}
