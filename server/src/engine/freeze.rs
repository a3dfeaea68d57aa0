//! Changing the rules at one point of the order.
//!
//! Whether a command may run, and which function it calls, is settled when it is decoded, before its
//! round has a stamp. So a command that changes the rules, such as `CLIENT PAUSE` or `ACL SETUSER`,
//! first **freezes** all shards: each holds back its clients' commands, and confirms that once the
//! rounds that it has already built are stamped. Only then does the command join a round, and the
//! freeze ends when it has run. Every round before it in the order was therefore decoded under the
//! old rules, and every round after it under the new.
//!
//! Freezes take turns in the order asked for, and every shard decodes a round between any two.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use pinion_store::command::Flags;

use super::Engine;
use crate::base::ShardSet;
use crate::base::host::Nanos;
use crate::client::ChannelId;
use crate::round::Op;

#[derive(Default)]
pub(super) struct Freeze {
    /// The number of the freeze that this shard is in.
    current: Option<u64>,
    /// The last round that was built before it, until this shard has confirmed it.
    unconfirmed: Option<u64>,
    held: Vec<ChannelId>,
    /// The freezes that this shard has asked for, each with the channel that waits for it.
    asked: VecDeque<(u64, Option<ChannelId>)>,
    /// How far the first of those has come.
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    /// Some shard has yet to confirm it.
    #[default]
    Gathering,
    /// The next command of this channel alone may be decoded.
    Admitting(ChannelId),
    Running,
    Done,
}

impl Freeze {
    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.current.is_some()
    }

    fn is_own(&self) -> bool {
        self.is_on() && self.asked.front().map(|&(number, _)| number) == self.current
    }

    /// Whether the freeze is for this channel's next command. The answer is yes only once.
    pub(super) fn admits(&mut self, id: ChannelId) -> bool {
        let admits = self.stage == Stage::Admitting(id);
        if admits {
            self.stage = Stage::Done;
        }
        admits
    }

    /// The command that was admitted has joined a round, so the freeze lasts until it has run.
    pub(super) fn await_command(&mut self) {
        self.stage = Stage::Running;
    }

    pub(super) fn command_has_run(&mut self) {
        self.stage = Stage::Done;
    }
}

impl Engine {
    pub(super) fn hold_while_frozen(&mut self, id: ChannelId) {
        self.hold(id);
        self.freeze.held.push(id);
    }

    /// Holds the channel until all shards are frozen for its next command.
    pub(super) fn ask_for_freeze(&mut self, id: ChannelId) {
        self.hold(id);
        self.freeze.asked.push_back((self.shared.freezes.asked.fetch_add(1, SeqCst), Some(id)));
        self.nudge_others();
    }

    /// Whether the op, which has been admitted, is one that all shards have been frozen for.
    pub(super) fn holds_freeze(&self, op: &Op) -> bool {
        let connection = self.channels[op.channel as usize].connection;
        self.carries(op, Flags::CHANGES_RULES) && !self.is_replay(connection)
    }

    fn nudge_others(&mut self) {
        self.port.nudge(ShardSet::all(self.shard_count()).without(self.shard));
    }

    /// Read it before draining the queues, and give it to [`Engine::follow_freezes`] afterwards. A
    /// shard then has a command's messages, such as a kill, before it decodes again.
    #[inline]
    pub(super) fn ended_freezes(&self) -> u64 {
        self.shared.freezes.ended.load(SeqCst)
    }

    /// Call after a turn's decoding.
    #[inline]
    pub(super) fn follow_freezes(&mut self, ended: u64, horizon: Nanos) {
        if self.freeze.is_on() || self.shared.freezes.asked.load(SeqCst) > ended {
            self.advance_freeze(ended, horizon);
            self.wake_sleepers();
        }
    }

    #[cold]
    fn advance_freeze(&mut self, ended: u64, horizon: Nanos) {
        match self.freeze.current {
            Some(number) if number < ended => return self.thaw(),
            Some(_) => {}
            None => {
                self.freeze.current = Some(ended);
                self.freeze.unconfirmed = Some(self.last_sequence);
                if self.freeze.is_own() {
                    self.shared.freezes.holder.store(self.shard, SeqCst);
                }
            }
        }
        if self.freeze.unconfirmed.is_some_and(|round| self.has_stamped_up_to(round, horizon)) {
            self.freeze.unconfirmed = None;
            self.shared.freezes.confirmations.fetch_add(1, SeqCst);
            self.host.may_stall();
            if self.is_freeze_confirmed() {
                let holder = self.shared.freezes.holder.load(SeqCst);
                self.port.nudge(ShardSet::only(holder).without(self.shard));
            }
        }
        if self.can_advance_own_freeze() {
            self.advance_own_freeze();
        }
    }

    fn is_freeze_confirmed(&self) -> bool {
        let needed = self.freeze.current.map(|number| (number + 1) * self.shard_count() as u64);
        needed == Some(self.shared.freezes.confirmations.load(SeqCst))
    }

    fn can_advance_own_freeze(&self) -> bool {
        self.freeze.is_own()
            && match self.freeze.stage {
                // The channel's earlier commands must be answered, so that only its hold is left.
                Stage::Gathering => {
                    let channel = self.freeze.asked[0].1;
                    self.is_freeze_confirmed()
                        && channel.is_none_or(|id| self.channels[id].open_runs == 1)
                }
                // Its client has gone, does not read, or waits for something else.
                Stage::Admitting(id) => !self.is_about_to_be_decoded(id),
                Stage::Running => false,
                Stage::Done => !self.port.is_backed_up(),
            }
    }

    fn advance_own_freeze(&mut self) {
        if self.freeze.stage == Stage::Gathering {
            let channel = self.freeze.asked[0].1.take();
            self.freeze.stage = channel.map_or(Stage::Done, Stage::Admitting);
            channel.into_iter().for_each(|id| self.let_go(id));
        } else if self.port.is_backed_up() {
            self.freeze.stage = Stage::Done;
        } else {
            self.freeze.asked.pop_front();
            self.freeze.stage = Stage::Gathering;
            self.host.may_stall();
            self.shared.freezes.ended.fetch_add(1, SeqCst);
            self.nudge_others();
            self.thaw();
        }
    }

    fn is_about_to_be_decoded(&self, id: ChannelId) -> bool {
        self.channels.get(id).is_some_and(|channel| {
            let connection = &self.connections[channel.connection];
            channel.listed || connection.listed && connection.channels.is_empty()
        })
    }

    fn thaw(&mut self) {
        self.freeze.current = None;
        std::mem::take(&mut self.freeze.held).into_iter().for_each(|id| self.let_go(id));
    }

    /// While a script is overdue no freeze can end, and its clients must be able to kill the script.
    pub(super) fn release_frozen_clients(&mut self) {
        let mut held = std::mem::take(&mut self.freeze.held);
        held.extend(self.freeze.asked.iter_mut().filter_map(|(_, channel)| channel.take()));
        held.into_iter().for_each(|id| self.let_go(id));
    }

    #[inline]
    pub(super) fn has_freeze_work(&self) -> bool {
        let ended = self.ended_freezes();
        match self.freeze.current {
            None => self.shared.freezes.asked.load(SeqCst) > ended,
            Some(number) => {
                number < ended
                    || self.freeze.unconfirmed.is_some() && !self.port.is_backed_up()
                    || self.can_advance_own_freeze()
            }
        }
    }
}
