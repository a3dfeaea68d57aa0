//! Publishing keyspace events, which are recorded on each key's shard.
//!
//! An op that borrows a round's stores and the listeners' merges the events into one order. That makes
//! those shards wait for each other. So a round has none if its only events could be expiry and
//! eviction, which are rare. If it does leave any, its replies wait for a second round to publish them.

use crate::base::Gate;
use crate::engine::Engine;
use crate::round::{Attachment, Op, Round};

impl Engine {
    /// Call when all commands are in a round whose events have listeners.
    pub(in crate::engine) fn end_with_events(&self, round: &mut Round) {
        let writes =
            |op: &Op| op.command.may_write || op.command.runs_writes || op.command.is_exec();
        let has_writes = round.parts_here().any(|part| part.ops.iter().any(writes));
        let flags = self.settings.config.notify_keyspace_events;
        // During a freeze the round itself may change the flags.
        let is_special = round.runs.is_empty() || self.gate.contains(Gate::FROZEN);
        if self.shard_count() == 1 || is_special || flags.heed_commands(has_writes) {
            return self.push_notify(self.own_op(), round);
        }
        round.involved.iter().for_each(|shard| round.part(shard).defers_events = true);
        round.is_complex = true;
    }

    /// Adds an op that publishes the keyspace events of the round so far. It takes its other
    /// fields from `like`.
    pub(in crate::engine) fn push_notify(&self, like: Op, round: &mut Round) {
        if round.notifies && round.notified_up_to != round.op_count {
            let (needed, op) = (
                round.involved.union(self.claiming.map.listeners),
                Op { hashed: Op::UNHASHED, ..like },
            );
            round.push_borrowing(self.runner_among(needed), needed, op, 0..0, Attachment::Notify);
            round.notified_up_to = round.op_count;
        }
    }

    /// Publishes the events that a finished round has left behind, and then answers it.
    #[cold]
    pub(in crate::engine) fn publish_left_events(&mut self, finished: Box<Round>) {
        let (mut round, needed) =
            (self.begin_round(), finished.involved.union(self.claiming.map.listeners));
        let (runner, op) = (self.runner_among(needed), self.own_op());
        round.push_borrowing(runner, needed, op, 0..0, Attachment::Notify);
        round.publishes_for = Some(finished);
        self.launch(round);
    }
}
