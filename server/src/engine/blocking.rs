//! A blocked client, from its shard's side. The queues of waiters are in `pinion-store`.

use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::{Arg, Reply};
use pinion_store::command::{Patience, Spec};
use pinion_store::commands::DataCommand;
use pinion_store::{KeyHash, Keyspace, Served, Waiter, WaiterAddress};

use super::route::Routed;
use super::{Chore, Engine, Message};
use crate::base::host::{Host, MILLISECOND, Nanos};
use crate::base::{ShardSet, lock};
use crate::claims::{Link, Topic};
use crate::client::{Blocked, ChannelId, Phase, ReplyMode, Stage};
use crate::round::{Answer, Attachment, Op, Round};

impl Engine {
    pub(super) fn route_blocking(
        &mut self,
        command: &'static DataCommand,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let (id, given) = (op.channel as usize, &round.args[args.clone()]);
        let link = self.link_of(&command.spec, given);
        if !self.claim(id, link.as_slice(), round.sequence) {
            return Routed::Deferred;
        }
        self.note_call(&op, given);
        link.iter().for_each(|link| self.claims.hold(link));
        let needed = self.needs(op.command, given, round.notifies);
        let limit = self.output_allowance();
        let channel = &mut self.channels[id];
        let descriptor = self.connections[channel.connection].endpoints.descriptor;
        let address = WaiterAddress { shard: self.shard, channel: id, descriptor };
        let waiter = Waiter::new(command, given, op.database.into(), op.framing, limit, address);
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
    pub(super) fn begin_waiting(&mut self, id: ChannelId) {
        let (now, channel) = (self.now, &mut self.channels[id]);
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
        let connection = channel.connection;
        self.timeouts.extend(deadline.map(|deadline| (deadline, id)));
        self.count_as_blocked(id, true);
        self.connections[connection].blocked_channels += 1;
        self.hold(id);
        match served {
            Some(served) => self.take_served(served),
            None if self.connections[connection].phase != Phase::Open => {
                self.abandon_waits(connection)
            }
            None if self.is_being_closed(id) => {
                self.drop_backlog(id);
                self.close_channel(id);
            }
            None => self.bound_backlog(id),
        }
    }

    pub(super) fn count_as_blocked(&self, id: ChannelId, is_blocked: bool) {
        if let Some(info) = &self.channels[id].info {
            lock(&info.labels).is_held = is_blocked;
        }
        let count = &self.stats().blocked_clients;
        if is_blocked { count.add(1) } else { count.subtract(1) }
    }

    /// Drops all traces of the channel's blocking command on this shard.
    fn end_blocking(&mut self, id: ChannelId) -> Option<Blocked> {
        let channel = &mut self.channels[id];
        let blocked = channel.activity.as_mut()?.blocked.take()?;
        blocked.link.iter().for_each(|link| self.claims.release(link));
        if let Some(info) = &channel.info {
            lock(&info.labels).waiter = None;
        }
        if let Stage::Waiting(deadline) = blocked.stage {
            self.connections[channel.connection].blocked_channels -= 1;
            self.timeouts.remove(&(deadline.unwrap_or(0), id));
            self.count_as_blocked(id, false);
        }
        Some(blocked)
    }

    pub(super) fn take_served(&mut self, served: Served) {
        let id = served.0.address.channel;
        let blocked = self.channels.get_mut(id).and_then(|channel| channel.blocked());
        match blocked.filter(|blocked| Arc::ptr_eq(&blocked.waiter, &served.0)) {
            Some(Blocked { stage: Stage::Trying(_, early), .. }) => *early = Some(served),
            Some(&mut Blocked { muted, .. }) => {
                self.end_blocking(id);
                let Served(waiter, reply) = served;
                self.meter.log_waiter(&waiter);
                if reply.is_some() && self.replies_await_log() {
                    self.await_log(self.channels[id].connection, Some(self.host.now()));
                }
                if let Some((name, error)) = waiter.failure()
                    && let Some(command) = self.table.named(name.as_bytes())
                {
                    self.meter.count_failure(command, error.text());
                }
                let has_overflowed = waiter.has_overflowed();
                if has_overflowed && !muted {
                    self.drop_for_output(self.channels[id].connection);
                }
                self.write_to(id, |out| match reply {
                    _ if muted || has_overflowed => {}
                    Some(reply) => out.extend_from_slice(&reply),
                    None => Reply::new(out, waiter.framing).null_array(),
                });
                self.let_go(id);
            }
            None => {}
        }
    }

    /// Ends a wait of any shard's client that has just been cancelled, with this reply.
    pub(super) fn unblock(&mut self, served: Served) {
        let mut owners = ShardSet::default();
        served.0.each_key(|key| owners.insert(key.hash().shard(self.stores.len())));
        for owner in owners.iter() {
            self.post(owner, Message::Chore(Box::new(Chore::ForgetWaiter(served.0.clone()))));
        }
        self.post(served.0.address.shard, Message::Served(Box::new(served)));
    }

    pub(super) fn time_out_waiters(&mut self, now: Nanos) {
        while let Some(&(deadline, id)) = self.timeouts.first()
            && deadline <= now
        {
            self.timeouts.pop_first();
            let waiter = self.channels[id].blocked().map(|blocked| blocked.waiter.clone());
            if let Some(waiter) = waiter.filter(|waiter| waiter.cancel()) {
                self.unblock(Served(waiter, None));
            }
        }
    }

    /// For a channel that is closing: its command gets no element and no reply.
    pub(super) fn cancel_blocking(&mut self, id: ChannelId) {
        if self.channels[id].paused {
            return self.leave_pause(id);
        }
        let Some(Blocked { waiter, stage, .. }) = self.end_blocking(id) else { return };
        if waiter.cancel() {
            self.unblock(Served(waiter, None));
        }
        if matches!(stage, Stage::Waiting(_)) {
            self.let_go(id);
        }
    }

    /// As in Redis, a client that stops writing while it is blocked has gone.
    pub(super) fn abandon_waits(&mut self, id: usize) {
        let connection = &self.connections[id];
        // Undecoded RESPB frames behind the blocked command must not start its channel afresh.
        let undecoded = !connection.channels.is_empty() && !connection.input.is_starved();
        let may_wait = connection.blocked_channels > 0 || self.paused.holds_any();
        if !may_wait || undecoded && connection.phase == Phase::HalfClosed {
            return;
        }
        for channel in self.channels_of(id) {
            if self.channels[channel].paused {
                self.drop_backlog(channel);
                self.end_client(channel);
                continue;
            }
            let blocked = self.channels[channel].blocked();
            let waiting = blocked.filter(|blocked| matches!(blocked.stage, Stage::Waiting(_)));
            // One that is being served still gets its reply.
            if let Some(waiter) = waiting.map(|blocked| blocked.waiter.clone())
                && waiter.cancel()
            {
                self.drop_backlog(channel);
                self.end_client(channel);
                self.unblock(Served(waiter, None));
            }
        }
    }

    /// Sends the replies of the waiters that commands here have served.
    pub(super) fn send_served(&mut self) {
        for served in std::mem::take(&mut self.served) {
            if served.0.is_left_queued() {
                self.unblock(served);
            } else {
                self.post(served.0.address.shard, Message::Served(Box::new(served)));
            }
        }
    }
}

/// Serves the waiters of the keys that have changed.
#[cold]
pub(super) fn serve_waiters(keys: &mut Keyspace, host: &dyn Host, served: &mut Vec<Served>) {
    // The client's own shard may not have seen it hang up yet, though the pushing client has.
    keys.serve_waiters(&|waiter| host.has_hung_up(waiter.address.descriptor), served);
}
