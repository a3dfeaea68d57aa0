//! A blocked client, from its shard's side. The queues of waiters are in `pinion-store`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::{Arg, Reply};
use pinion_store::spec::{DataCommand, Patience, Spec};
use pinion_store::{KeyHash, Served, Waiter, WaiterAddress};

use crate::base::host::{MILLISECOND, Nanos};
use crate::base::{ShardSet, lock};
use crate::claims::{Link, Topic};
use crate::client::{Blocked, ChannelId, Phase, ReplyMode, Stage};
use crate::engine::route::Routed;
use crate::engine::{Engine, Message};
use crate::partition::InterestChange;
use crate::round::{Answer, Attachment, Op, Round};

/// When each blocked channel times out, soonest first.
#[derive(Default)]
pub(in crate::engine) struct Timeouts(BTreeSet<(Nanos, ChannelId)>);

impl Timeouts {
    /// The soonest, or the end of time.
    pub(in crate::engine) fn next(&self) -> Nanos {
        self.0.first().map_or(Nanos::MAX, |&(deadline, _)| deadline)
    }

    #[inline]
    fn pop_due(&mut self, now: Nanos) -> Option<ChannelId> {
        self.0.first().filter(|&&(deadline, _)| deadline <= now)?;
        self.0.pop_first().map(|(_, id)| id)
    }
}

impl Engine {
    pub(in crate::engine) fn route_blocking(
        &mut self,
        command: &'static DataCommand,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let (id, given) = (op.channel as usize, round.args.get(&args));
        let link = self.link_of(&command.spec, given);
        if !self.claim(id, link.as_slice(), round.sequence) {
            return Routed::Deferred;
        }
        self.note_call(&op, given);
        link.iter().for_each(|link| self.claiming.own.hold(link));
        let needed = self.needs(op.command, given, round.notifies);
        let limit = self.settings.config.output_allowance();
        let channel = &mut self.clients.channels[id];
        let descriptor = self.clients.connections[channel.connection].endpoints.descriptor;
        let address = WaiterAddress { shard: self.shard, channel: id, descriptor };
        let waiter = Waiter::new(command, given, op.database.into(), op.framing, limit, address);
        if let Some(tracking) = channel.tracking() {
            waiter.tracked.get_or_init(|| tracking.tracked());
        }
        let (muted, stage) = (channel.reply_mode != ReplyMode::On, Stage::Trying(None, None));
        channel.activity().blocked = Some(Blocked { waiter: waiter.clone(), link, muted, stage });
        channel.held = true;
        if let Some(info) = &channel.info {
            lock(&info.labels).waiter = Some(waiter.clone());
        }
        let runner = self.runner_among(needed);
        let op = round.push_borrowing(runner, needed, op, args, Attachment::Waiter(waiter));
        round.answers.push(Answer::Op(op));
        Routed::Changed
    }

    /// The topic to claim for a blocking command that cannot be served on one key's shard alone.
    fn link_of(&self, spec: &Spec, args: &[Arg]) -> Option<Topic> {
        let shards = self.shard_count();
        let hashes = |keys: usize| {
            let positions = spec.keys().get(keys).into_iter().flat_map(|keys| keys.positions(args));
            positions.map(|position| KeyHash::of(args[position].bytes()))
        };
        let destination =
            hashes(1).next().filter(|&to| shards > 1 && hashes(0).any(|key| key != to));
        let spread = ShardSet::from_iter(hashes(0).map(|key| key.shard(shards))).iter().count() > 1;
        let link = || Topic::Link(Arc::new(Link { awaited: hashes(0).collect(), destination }));
        (spread || destination.is_some()).then(link)
    }

    /// The channel's round is answered. Its blocking command, if any, is done or starts to wait.
    pub(in crate::engine) fn begin_waiting(&mut self, id: ChannelId) {
        let (now, channel) = (self.now, &mut self.clients.channels[id]);
        let Some(blocked) = channel.blocked() else { return };
        let Stage::Trying(patience, served) = &mut blocked.stage else { return };
        let Some(patience) = *patience else { return drop(self.end_blocking(id)) };
        let served = served.take();
        let deadline = match patience {
            Patience::Forever => None,
            Patience::Millis(millis) => {
                Some(now.saturating_add(millis.saturating_mul(MILLISECOND)))
            }
        };
        blocked.stage = Stage::Waiting(deadline);
        // The command counts for its client when the wait has ended.
        channel.info.iter().for_each(|info| info.commands.subtract(1));
        let connection = channel.connection;
        self.timeouts.0.extend(deadline.map(|deadline| (deadline, id)));
        self.clients.count_as_blocked(id, true);
        self.clients.connections[connection].blocked_channels += 1;
        self.clients.hold(id);
        match served {
            Some(served) => self.take_served(served),
            None if self.clients.connections[connection].phase != Phase::Open => {
                self.abandon_waits(connection)
            }
            None if self.clients.is_being_closed(id) => {
                self.clients.drop_backlog(id);
                self.close_channel(id);
            }
            None => self.bound_backlog(id),
        }
    }

    /// Drops all traces of the channel's blocking command on this shard.
    fn end_blocking(&mut self, id: ChannelId) -> Option<Blocked> {
        let channel = &mut self.clients.channels[id];
        let blocked = channel.activity.as_mut()?.blocked.take()?;
        blocked.link.iter().for_each(|link| self.claiming.own.release(link));
        if let Some(info) = &channel.info {
            lock(&info.labels).waiter = None;
        }
        if let Stage::Waiting(deadline) = blocked.stage {
            channel.info.iter().for_each(|info| info.commands.add(1));
            self.clients.connections[channel.connection].blocked_channels -= 1;
            self.timeouts.0.remove(&(deadline.unwrap_or(0), id));
            self.clients.count_as_blocked(id, false);
        }
        Some(blocked)
    }

    /// Answers a blocked client of this shard, whose command has been served, cancelled or timed out.
    pub(in crate::engine) fn take_served(&mut self, served: Served) {
        let id = served.0.address.channel;
        let blocked = self.clients.channels.get_mut(id).and_then(|channel| channel.blocked());
        match blocked.filter(|blocked| Arc::ptr_eq(&blocked.waiter, &served.0)) {
            Some(Blocked { stage: Stage::Trying(_, early), .. }) => *early = Some(served),
            Some(&mut Blocked { muted, .. }) => {
                self.end_blocking(id);
                let Served(waiter, reply) = served;
                self.meter.log_waiter(&waiter);
                if reply.is_some() && self.durability.log_waits.apply(self.now) {
                    let connection =
                        &mut self.clients.connections[self.clients.channels[id].connection];
                    self.durability.log_waits.add(connection, Some(self.host.now()));
                }
                if let Some((name, error)) = waiter.failure()
                    && let Some(command) = self.table.named(name.as_bytes())
                {
                    self.meter.count_failure(command, error.text());
                }
                let has_overflowed = waiter.has_overflowed();
                if has_overflowed && !muted {
                    self.drop_for_output(self.clients.channels[id].connection);
                }
                self.clients.write_to(id, |out| match reply {
                    _ if muted || has_overflowed => {}
                    Some(reply) => out.extend_from_slice(&reply),
                    None => Reply::new(out, waiter.framing).null_array(),
                });
                self.clients.let_go(id);
            }
            None => {}
        }
    }

    /// Ends a wait of any shard's client that has just been cancelled, with this reply.
    pub(in crate::engine) fn unblock(&mut self, served: Served) {
        let mut owners = ShardSet::default();
        served.0.each_key(|key| owners.insert(key.hash().shard(self.shard_count())));
        for owner in owners.iter() {
            self.change_interest(owner, InterestChange::ForgetWaiter(served.0.clone()));
        }
        self.post(served.0.address.shard, Message::Served(Box::new(served)));
    }

    pub(in crate::engine) fn time_out_waiters(&mut self) {
        while let Some(id) = self.timeouts.pop_due(self.now) {
            let waiter = self.clients.channels[id].blocked().map(|blocked| blocked.waiter.clone());
            if let Some(waiter) = waiter.filter(|waiter| waiter.cancel()) {
                self.unblock(Served(waiter, None));
            }
        }
    }

    /// For a channel that is closing: its command gets no element and no reply.
    pub(in crate::engine) fn cancel_blocking(&mut self, id: ChannelId) {
        if self.clients.channels[id].paused {
            return self.admission.paused.leave(id, &mut self.clients);
        }
        let Some(Blocked { waiter, stage, .. }) = self.end_blocking(id) else { return };
        if waiter.cancel() {
            self.unblock(Served(waiter, None));
        }
        if matches!(stage, Stage::Waiting(_)) {
            self.clients.let_go(id);
        }
    }

    /// As in Redis, a client that stops writing while it is blocked has gone.
    pub(in crate::engine) fn abandon_waits(&mut self, id: usize) {
        let connection = &self.clients.connections[id];
        // Undecoded RESPB frames behind the blocked command must not start its channel afresh.
        let undecoded = !connection.channels.is_empty() && !connection.input.is_starved();
        let may_wait = connection.blocked_channels > 0 || self.admission.paused.holds_any();
        if !may_wait || undecoded && connection.phase == Phase::HalfClosed {
            return;
        }
        for channel in self.clients.channels_of(id) {
            if self.clients.channels[channel].paused {
                self.clients.drop_backlog(channel);
                self.end_client(channel);
                continue;
            }
            let blocked = self.clients.channels[channel].blocked();
            let waiting = blocked.filter(|blocked| matches!(blocked.stage, Stage::Waiting(_)));
            // One that is being served still gets its reply.
            if let Some(waiter) = waiting.map(|blocked| blocked.waiter.clone())
                && waiter.cancel()
            {
                self.clients.drop_backlog(channel);
                self.end_client(channel);
                self.unblock(Served(waiter, None));
            }
        }
    }

    /// Sends the replies of the waiters that commands here have served.
    #[inline]
    pub(in crate::engine) fn send_served(&mut self) {
        if self.partition.served.is_empty() {
            return;
        }
        for served in std::mem::take(&mut self.partition.served) {
            if served.0.is_left_queued() {
                self.unblock(served);
            } else {
                self.post(served.0.address.shard, Message::Served(Box::new(served)));
            }
        }
    }
}
