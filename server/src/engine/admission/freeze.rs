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
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use pinion_store::spec::Flags;

use crate::base::host::{Host, Nanos};
use crate::base::{Gate, ShardSet};
use crate::client::ChannelId;
use crate::engine::clients::{Clients, HeldChannels};
use crate::engine::rounds::Rounds;
use crate::engine::{Engine, Outbound};
use crate::round::Op;
use crate::shared::Shared;

pub(in crate::engine) struct Freeze {
    shard: usize,
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    /// The number of the freeze that this shard is in.
    current: Option<u64>,
    /// The last round that was built before it, until this shard has confirmed it.
    unconfirmed: Option<u64>,
    /// The channels that wait for it to end.
    pub(super) held: HeldChannels,
    /// The freezes that this shard has asked for, each with the channel that waits for it.
    asked: VecDeque<(u64, Option<ChannelId>)>,
    /// How far the first of those has come.
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Some shard has yet to confirm it.
    Gathering,
    /// The next command of this channel alone may be decoded.
    Admitting(ChannelId),
    Running,
    Done,
}

impl Freeze {
    pub(super) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        let (current, unconfirmed, held, asked) = Default::default();
        Self { shard, shared, host, current, unconfirmed, held, asked, stage: Stage::Gathering }
    }

    /// Holds the channel until all shards are frozen for its next command.
    pub(super) fn ask(&mut self, id: ChannelId, clients: &mut Clients) {
        clients.hold(id);
        self.asked.push_back((self.shared.freezes.asked.fetch_add(1, SeqCst), Some(id)));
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
    pub(in crate::engine) fn await_command(&mut self) {
        self.stage = Stage::Running;
    }

    pub(in crate::engine) fn command_has_run(&mut self) {
        self.stage = Stage::Done;
    }

    /// How many freezes are over. Read it before draining the queues, and act on it afterwards: a
    /// shard then has a command's messages, such as a kill, before it decodes again.
    #[inline]
    pub(in crate::engine) fn ended(&self) -> u64 {
        self.shared.freezes.ended.load(SeqCst)
    }

    /// While a script is overdue no freeze can end, and its clients must be able to kill the script.
    pub(super) fn release_all(&mut self, clients: &mut Clients) {
        self.held.release(clients);
        let askers = self.asked.iter_mut().filter_map(|(_, channel)| channel.take());
        askers.for_each(|id| clients.let_go(id));
    }

    #[inline]
    pub(super) fn has_work(&self, clients: &Clients, is_backed_up: bool) -> bool {
        let ended = self.ended();
        match self.current {
            None => self.shared.freezes.asked.load(SeqCst) > ended,
            Some(number) => {
                number < ended
                    || self.unconfirmed.is_some() && !is_backed_up
                    || self.can_advance_own(clients, is_backed_up)
            }
        }
    }

    /// Takes the next step of the current freeze, or of the one that is due after `ended`.
    #[cold]
    fn advance(
        &mut self,
        (ended, horizon): (u64, Nanos),
        clients: &mut Clients,
        rounds: &Rounds,
        outbound: &mut Outbound,
    ) {
        match self.current {
            Some(number) if number < ended => return self.thaw(clients),
            Some(_) => {}
            None => {
                (self.current, self.unconfirmed) = (Some(ended), Some(rounds.last_sequence));
                if self.is_own() {
                    self.shared.freezes.holder.store(self.shard, SeqCst);
                    outbound.nudge_all();
                }
            }
        }
        if self.unconfirmed.take_if(|round| rounds.are_stamped(*round, horizon)).is_some() {
            self.shared.freezes.confirmations.fetch_add(1, SeqCst);
            self.host.may_stall();
            if self.is_confirmed() {
                outbound.nudge(ShardSet::only(self.shared.freezes.holder.load(SeqCst)));
            }
        }
        if self.can_advance_own(clients, outbound.is_backed_up()) {
            self.advance_own(clients, outbound);
        }
    }

    fn is_own(&self) -> bool {
        self.current.is_some() && self.asked.front().map(|&(number, _)| number) == self.current
    }

    fn is_confirmed(&self) -> bool {
        let needed = self.current.map(|number| (number + 1) * self.shared.shards.len() as u64);
        needed == Some(self.shared.freezes.confirmations.load(SeqCst))
    }

    fn can_advance_own(&self, clients: &Clients, is_backed_up: bool) -> bool {
        self.is_own()
            && match self.stage {
                // The channel's earlier commands must be answered, so that only its hold is left.
                Stage::Gathering => {
                    let channel = self.asked[0].1;
                    self.is_confirmed()
                        && channel.is_none_or(|id| clients.channels[id].open_runs == 1)
                }
                // Its client has gone, does not read, or waits for something else.
                Stage::Admitting(id) => !is_about_to_be_decoded(id, clients),
                Stage::Running => false,
                // The command's messages must be queued before any shard goes on.
                Stage::Done => !is_backed_up,
            }
    }

    fn advance_own(&mut self, clients: &mut Clients, outbound: &mut Outbound) {
        if self.stage == Stage::Gathering {
            let channel = self.asked[0].1.take();
            self.stage = channel.map_or(Stage::Done, Stage::Admitting);
            channel.into_iter().for_each(|id| clients.let_go(id));
        } else if outbound.is_backed_up() {
            self.stage = Stage::Done;
        } else {
            self.asked.pop_front();
            self.stage = Stage::Gathering;
            self.host.may_stall();
            self.shared.freezes.ended.fetch_add(1, SeqCst);
            outbound.nudge_all();
            self.thaw(clients);
        }
    }

    fn thaw(&mut self, clients: &mut Clients) {
        self.current = None;
        self.held.release(clients);
    }
}

fn is_about_to_be_decoded(id: ChannelId, clients: &Clients) -> bool {
    clients.channels.get(id).is_some_and(|channel| {
        let connection = &clients.connections[channel.connection];
        channel.listed || connection.listed && connection.channels.is_empty()
    })
}

impl Engine {
    /// Call after a turn's decoding, with what [`Freeze::ended`] gave before the queues were drained.
    #[inline]
    pub(in crate::engine) fn follow_freezes(&mut self, ended: u64, horizon: Nanos) {
        let freeze = &mut self.admission.freeze;
        if freeze.current.is_some() || self.shared.freezes.asked.load(SeqCst) > ended {
            freeze.advance((ended, horizon), &mut self.clients, &self.rounds, &mut self.outbound);
            self.gate.set(Gate::FROZEN, freeze.current.is_some());
            self.outbound.wake_sleepers();
        }
    }

    /// Whether the op, which has been admitted, is one that all shards have been frozen for.
    pub(in crate::engine) fn holds_freeze(&self, op: &Op) -> bool {
        self.carries(op, Flags::CHANGES_RULES) && !self.clients.is_replay(op.channel as usize)
    }
}
