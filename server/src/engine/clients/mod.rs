//! A shard's connections and channels, and the lists of those that have something to do.

mod channels;
mod closing;
mod connections;
mod fair_output;

use std::collections::VecDeque;
use std::sync::Arc;

use closing::Closer;
pub(crate) use connections::{Arrival, Orders};
use pinion_protocol::RequestDecoder;
use slab::Slab;

use crate::base::buffers::Buffers;
use crate::base::lock;
use crate::client::{Channel, ChannelId, Connection, ConnectionId, Input, Phase, ReplyMode};
use crate::commands::FollowUp;
use crate::round::{Round, Run};
use crate::shared::Shared;
use crate::shared::stats::Stats;

/// Something with frames to decode.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Connection(ConnectionId),
    /// The frames that were set aside for a RESPB channel while it was busy.
    Backlog(ChannelId),
}

pub(super) struct Clients {
    shard: usize,
    shared: Arc<Shared>,
    pub(super) connections: Slab<Connection>,
    pub(super) channels: Slab<Channel>,
    pub(super) buffers: Buffers,
    /// What is to be decoded, in turn.
    pub(super) sources: VecDeque<Source>,
    /// The connections whose sockets may have something to do.
    pub(super) flagged: VecDeque<ConnectionId>,
    /// Sockets that have been dealt to this shard, and are not connections yet.
    pub(super) arrivals: Vec<Arrival>,
    closers: Vec<Closer>,
    /// What the running command has asked for.
    pub(super) follow_ups: Vec<FollowUp>,
}

/// Channels that wait for the same thing.
#[derive(Default)]
pub(super) struct HeldChannels(Vec<ChannelId>);

impl HeldChannels {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn hold(&mut self, id: ChannelId, clients: &mut Clients) {
        clients.hold(id);
        self.0.push(id);
    }

    pub(super) fn release(&mut self, clients: &mut Clients) {
        self.0.drain(..).for_each(|id| clients.let_go(id));
    }
}

impl Clients {
    pub(super) fn new(shard: usize, shared: Arc<Shared>) -> Self {
        Self {
            shard,
            shared,
            connections: Slab::new(),
            channels: Slab::new(),
            buffers: Buffers::default(),
            sources: VecDeque::new(),
            flagged: VecDeque::new(),
            arrivals: Vec::new(),
            closers: Vec::new(),
            follow_ups: Vec::new(),
        }
    }

    #[inline]
    fn stats(&self) -> &Stats {
        &self.shared.shards[self.shard].stats
    }

    /// Whether the channel's commands come from the data files.
    pub(super) fn is_replay(&self, id: ChannelId) -> bool {
        self.connections[self.channels[id].connection].is_replay()
    }

    /// Makes the round's last run the channel's.
    #[inline]
    pub(super) fn join(&mut self, id: ChannelId, round: &mut Round) {
        let channel = &mut self.channels[id];
        let muted = channel.reply_mode != ReplyMode::On;
        if round.runs.last().is_none_or(|run| run.channel != id || run.muted != muted) {
            round.runs.push(Run::new(id, channel.connection, round.answers.len(), muted));
            (channel.round, channel.open_runs) = (round.sequence, channel.open_runs + 1);
            channel.unanswered_runs += 1;
            self.connections[channel.connection].open_runs += 1;
        }
    }

    /// Keeps the channel's next command back until [`Clients::let_go`].
    pub(super) fn hold(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        (channel.held, channel.open_runs) = (true, channel.open_runs + 1);
        self.connections[channel.connection].open_runs += 1;
    }

    /// Ends a run or a hold.
    #[inline]
    pub(super) fn let_go(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        let connection = channel.connection;
        assert!(channel.open_runs > 0, "only a channel that is in a round or held is let go");
        self.connections[connection].open_runs -= 1;
        channel.open_runs -= 1;
        if channel.activity.is_some() {
            channel.publish_activity();
        }
        if channel.open_runs == 0 {
            (channel.held, channel.lane_credit) = (false, 0);
            self.resume_channel(id);
        }
        self.review(connection);
    }

    pub(super) fn input(&mut self, source: Source) -> (&mut Input, &mut Buffers) {
        let input = match source {
            Source::Connection(id) => &mut self.connections[id].input,
            Source::Backlog(id) => {
                self.channels[id].backlog.get_or_insert_with(|| Box::new(Input::respb()))
            }
        };
        (input, &mut self.buffers)
    }

    /// Whether the source may add to the round. A RESPB connection may, whatever its channels wait for.
    #[inline(always)]
    pub(super) fn may_decode(
        &self,
        source: Source,
        id: ConnectionId,
        decoder: &RequestDecoder,
        round: &Round,
    ) -> bool {
        let connection = &self.connections[id];
        let sole_channel = match source {
            Source::Connection(_)
                if connection.phase >= Phase::Closing || connection.overfull.is_some() =>
            {
                return false;
            }
            Source::Connection(_) if decoder.is_respb() => None,
            Source::Connection(_) => connection.current.map(|(_, channel)| channel),
            Source::Backlog(channel) => Some(channel),
        };
        connection.phase < Phase::Dead
            && !connection.is_congested()
            && sole_channel.is_none_or(|channel| self.channels[channel].can_join(round.sequence))
    }

    /// Says whether `INFO` and `CLIENT LIST` show the client as blocked.
    pub(super) fn count_as_blocked(&self, id: ChannelId, is_blocked: bool) {
        if let Some(info) = &self.channels[id].info {
            lock(&info.labels).is_held = is_blocked;
        }
        let count = &self.stats().blocked_clients;
        if is_blocked { count.add(1) } else { count.subtract(1) }
    }
}
