//! Running commands about clients and the server, and doing what they ask for afterwards.

use pinion_protocol::{Reply, RequestDecoder};
use pinion_store::spec::{Args, Flags, Result};

use super::Engine;
use crate::client::ConnectionId;
use crate::commands::table::{Handler, Implementation};
use crate::commands::{FollowUp, Session};
use crate::round::Op;

impl Engine {
    /// Runs a command about the client or the server, unless the client has gone.
    pub(super) fn run_session(
        &mut self,
        op: &Op,
        now: i64,
        args: Args,
        reply: &mut Reply,
    ) -> Result {
        let channel = &mut self.clients.channels[op.channel as usize];
        let (Implementation::Session(handler), Some(info)) =
            (op.command.implementation, channel.info.clone())
        else {
            return Ok(());
        };
        channel.publish(self.now, 0);
        channel.publish_activity();
        self.meter.resume();
        self.meter.start(op.command);
        let session = &mut Session {
            channel,
            info: &info,
            config: &self.settings.config,
            shared: &self.shared,
            host: &*self.host,
            scripts: &mut self.scripting.scripts,
            follow_ups: &mut self.clients.follow_ups,
        };
        let result = match handler {
            Handler::Local(handler) => handler(session, args, reply),
            Handler::Global(handler) => {
                handler(session, &mut self.partition.loans.keyspace(now), args, reply)
            }
            Handler::Subscribe(feed) => self.change_subscriptions(op, (feed, true), args, reply),
            Handler::Unsubscribe(feed) => self.change_subscriptions(op, (feed, false), args, reply),
            Handler::Tracking => self.change_tracking(op, args, reply),
            Handler::Script(naming) => {
                // Its own line comes before those of its commands.
                self.note_call(op, &args);
                let call = self.invoke(naming, op, args);
                let result = call.and_then(|it| self.run_script(&it, op, args, now, reply));
                self.meter.finish(self.shard, op, &args);
                return result.map(drop);
            }
            Handler::Watch | Handler::Exec => unreachable!("neither is ever queued"),
        };
        // As in Redis, a new threshold of the slow log holds for the command that sets it.
        if op.command.spec.flags.has(Flags::CHANGES_RULES) {
            self.enforce_new_rules();
        }
        self.meter.finish(self.shard, op, &args);
        self.note_call(op, &args);
        result
    }

    /// Does what the command that has just run on a channel of this connection asked for.
    /// `decoder` is the connection's, if it has been taken out.
    pub(super) fn carry_out_follow_ups(
        &mut self,
        id: ConnectionId,
        mut decoder: Option<&mut RequestDecoder>,
    ) {
        while let Some(follow_up) = self.clients.follow_ups.pop() {
            match follow_up {
                FollowUp::Quit(channel) => self.end_client(channel),
                FollowUp::Monitor(channel) => self.start_monitoring(channel),
                FollowUp::Unwatch(channel) => self.unwatch(channel),
                FollowUp::Await(channel, job) => {
                    self.durability.save_waiters.add(channel, job, &mut self.clients)
                }
                FollowUp::AnswerLater { channel, wait, muted } => {
                    self.begin_late_answer(channel, wait, muted)
                }
                FollowUp::Migrate(channel, migration) => {
                    let muted = self.clients.channels[channel].is_muted();
                    self.begin_late_answer(channel, migration.start(self.shared.clone()), muted)
                }
                FollowUp::Trust => self.clients.connections[id].trust(),
                FollowUp::Reset(channel) => {
                    self.reset_channel(channel);
                    self.log_out(channel);
                }
                FollowUp::Unblock(served) => self.unblock(served),
                FollowUp::SwitchToRespb => {
                    self.clients.switch_to_respb(id, self.now);
                    let connection = &mut self.clients.connections[id];
                    connection.channels.extend(connection.current);
                    *decoder.as_deref_mut().unwrap_or(&mut connection.input.decoder) =
                        RequestDecoder::respb();
                }
                FollowUp::Kill(info) => self.kill(info),
            }
        }
    }
}
