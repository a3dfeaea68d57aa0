//! Subscribing, and passing messages on to this shard's subscribers.
//!
//! Messages reach a shard in the order of rounds. To give them their place among a subscriber's
//! replies, each of its commands leaves a mark in this shard's part: messages before the mark are
//! sent first, and those after it wait for the reply.

use pinion_protocol::{Framing, Protocol, Reply};
use pinion_store::pubsub::{Feed, Subscriber};
use pinion_store::spec::{Args, Error, Result};

use crate::base::ShardSet;
use crate::claims::Topic;
use crate::client::{ChannelId, Phase};
use crate::engine::Engine;
use crate::engine::clients::Clients;
use crate::partition::InterestChange;
use crate::round::{Attachment, Op, Round};

const VERBS: [[&str; 3]; 2] =
    [["unsubscribe", "punsubscribe", "sunsubscribe"], ["subscribe", "psubscribe", "ssubscribe"]];

impl Clients {
    /// The channel's reply is complete, so the messages after its mark can follow.
    pub(in crate::engine) fn release_pushes(&mut self, id: ChannelId) {
        let channel = &mut self.channels[id];
        if let Some(pushes) = channel.activity.as_mut().and_then(|a| a.later_pushes.take()) {
            self.write_to(id, |out| out.extend(pushes));
        }
    }
}

impl Engine {
    /// Adds the mark for the channel's next command, which is its last in this round.
    pub(in crate::engine) fn push_mark(&mut self, op: Op, round: &mut Round) {
        self.push_notify(op, round);
        let channel = &mut self.clients.channels[op.channel as usize];
        (channel.held, channel.activity().muted_at_mark) = (true, round.current_run().muted);
        let mark =
            round.push_borrowing(self.shard, ShardSet::default(), op, 0..0, Attachment::Mark);
        round.wait_for(mark);
        round.current_run().marked = true;
    }

    /// Sends the messages before the channel's mark, and holds later ones back until its reply is out.
    pub(in crate::engine) fn reach_mark(&mut self, id: ChannelId) {
        self.send_pushes();
        self.clients.channels[id].activity().later_pushes.get_or_insert_default();
    }

    /// Writes the messages in the store's outbox to their subscribers, if the held partition is this
    /// shard's own.
    #[inline]
    pub(in crate::engine) fn send_pushes(&mut self) {
        if self.partition.is(self.shard)
            && let Some(store) = self.partition.loans.own_mut()
            && !store.pubsub.outbox.is_empty()
        {
            let mut outbox = std::mem::take(&mut store.pubsub.outbox);
            for push in outbox.pushes() {
                push.subscribers().for_each(|to| self.send_push(to, |reply| push.write(reply)));
            }
            outbox.clear();
            if let Some(store) = self.partition.loans.own_mut() {
                store.pubsub.outbox = outbox;
            }
        }
    }

    fn send_push(&mut self, to: Subscriber, write: impl FnOnce(&mut Reply)) {
        let Some(channel) = self.clients.channels.get(to.channel) else { return };
        let is_current = channel.info.as_ref().is_some_and(|info| info.id == to.client);
        let activity = channel.activity.as_ref().filter(|_| is_current);
        // After RESET, the store may not have caught up yet.
        if activity.is_some_and(|it| it.is_subscribed() || it.later_pushes.is_some()) {
            self.push_to(to.channel, |out, framing| write(&mut Reply::new(out, framing)));
        }
    }

    /// Gives a client frames that are no replies.
    pub(in crate::engine) fn push_to(
        &mut self,
        to: ChannelId,
        write: impl FnOnce(&mut Vec<u8>, Framing),
    ) {
        let channel = &mut self.clients.channels[to];
        let (id, framing) = (channel.connection, channel.framing);
        if self.clients.connections[id].phase >= Phase::Closing {
            return;
        }
        let limits = &self.settings.config.client_output_buffer_limit;
        let limit = if channel.is_subscribed() { limits.pubsub.hard } else { limits.normal.hard };
        let held = match channel.activity.as_mut().and_then(|it| it.later_pushes.as_mut()) {
            Some(later) => {
                write(later, framing);
                later.len()
            }
            None => {
                self.clients.write_to(to, |out| write(out, framing));
                0
            }
        };
        self.durability.log_waits.add_for_message(&mut self.clients.connections[id]);
        let unsent = self.clients.connections[id].unsent() + held;
        if (1..=unsent).contains(&limit) {
            self.drop_for_output(id);
        }
        self.clients.flag(id);
    }

    /// Runs one of the six commands that subscribe or unsubscribe. The shard's store is at hand.
    pub(in crate::engine) fn change_subscriptions(
        &mut self,
        op: &Op,
        (feed, subscribe): (Feed, bool),
        args: Args,
        reply: &mut Reply,
    ) -> Result {
        let id = op.channel as usize;
        let in_transaction = op.framing == op.framing.element();
        if in_transaction && subscribe && feed == Feed::ShardChannel {
            return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
        }
        let mut names = Vec::from_iter(args[1..].iter().map(|name| Some(Box::from(name.bytes()))));
        if names.is_empty() {
            let current = &self.clients.channels[id].activity().subscriptions[feed as usize];
            names.extend(current.iter().cloned().map(Some));
            names.resize(names.len().max(1), None);
        }
        // A binary frame cannot hold more elements than its count says.
        if in_transaction && names.len() > 1 && reply.protocol() == Protocol::Respb {
            reply.array(names.len());
        }
        for name in names {
            if let Some(name) = &name {
                self.set_subscribed(id, feed, name, subscribe);
            }
            let [channels, patterns, sharded] = &self.clients.channels[id].activity().subscriptions;
            let count = match feed {
                Feed::ShardChannel => sharded.len(),
                _ => channels.len() + patterns.len(),
            };
            let confirm = |reply: &mut Reply| {
                reply.push(3);
                reply.bulk(VERBS[usize::from(subscribe)][feed as usize].as_bytes());
                reply.bulk_or_null(name.as_deref());
                reply.integer(count as i64);
            };
            confirm(reply);
            reply.next_frame();
            // `CLIENT REPLY` discards the reply, but a confirmation is a push, which it lets through.
            if self.clients.channels[id].activity().muted_at_mark {
                self.send_pushes();
                let framing = self.clients.channels[id].framing;
                if let Some(pushes) = &mut self.clients.channels[id].activity().later_pushes {
                    confirm(&mut Reply::new(pushes, framing));
                }
            }
        }
        Ok(())
    }

    fn set_subscribed(&mut self, id: ChannelId, feed: Feed, name: &[u8], subscribe: bool) {
        let channel = &mut self.clients.channels[id];
        let Some(client) = channel.info.as_ref().map(|info| info.id) else { return };
        let (subscriber, connection) = (Subscriber { client, channel: id }, channel.connection);
        let names = &mut channel.activity().subscriptions[feed as usize];
        if subscribe && names.insert(name.into()) {
            Topic::of_subscription(feed, name).for_each(|topic| self.claiming.own.hold(&topic));
            self.clients.connections[connection].subscriptions += 1;
            self.change_interest(
                self.shard,
                InterestChange::Subscribe(feed, name.into(), subscriber),
            );
        } else if !subscribe && names.remove(name) {
            Topic::of_subscription(feed, name).for_each(|topic| self.claiming.own.release(&topic));
            self.clients.connections[connection].subscriptions -= 1;
            self.change_interest(
                self.shard,
                InterestChange::Unsubscribe(feed, name.into(), subscriber),
            );
        }
    }

    pub(in crate::engine) fn unsubscribe_all(&mut self, id: ChannelId) {
        for feed in Feed::ALL {
            let names = self.clients.channels[id]
                .activity
                .as_ref()
                .map(|a| &a.subscriptions[feed as usize]);
            for name in names.cloned().unwrap_or_default() {
                self.set_subscribed(id, feed, &name, false);
            }
        }
    }
}
