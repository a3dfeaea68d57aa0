//! Sending rounds out, and what comes in from other shards.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};

use pinion_store::{Served, Store};

use super::{Chore, Engine};
use crate::base::host::Nanos;
use crate::claims::Notice;
use crate::client::{ClientInfo, Endpoints};
use crate::round::{Part, Round};
use crate::shared::stats::Stats;

pub(crate) enum Message {
    /// To be run in its place in the order.
    Part(Box<Part>),
    /// Back at its origin, with the replies.
    Finished(Box<Part>),
    /// The sender's store, for the receiver's next command that needs it.
    Loan(Box<Store>),
    /// The receiver's own store.
    Repayment(Box<Store>),
    /// The receiver's own store, in a long series of loans: for its background work, and then to be
    /// lent again. With the stamp of the round, and the number of the op that comes next.
    Recess(Box<Store>, Nanos, u32),
    Connection(Box<Arrival>),
    Kill(Arc<ClientInfo>),
    /// The user of this client has been removed.
    CutOff(Arc<ClientInfo>),
    /// For a blocked client of the receiver.
    Served(Box<Served>),
    Chore(Box<Chore>),
    Notice(Arc<Notice>),
    /// The answer to the receiver's oldest unanswered claim.
    Heard,
    /// Lines for the receiver's clients in `MONITOR`.
    Monitored(Arc<String>),
}

/// An accepted socket on its way to the shard that will serve it.
pub(crate) struct Arrival {
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) socket: OwnedFd,
    pub(crate) endpoints: Arc<Endpoints>,
}

impl Engine {
    pub(super) fn send(&mut self, to: usize, message: Message) -> bool {
        self.host.may_stall();
        self.port.send(to, message)
    }

    /// Sends to any shard. What is for this one is handled at once.
    pub(super) fn post(&mut self, to: usize, message: Message) {
        if to == self.shard { self.receive(to, message) } else { _ = self.send(to, message) }
    }

    pub(super) fn wake_sleepers(&mut self) {
        self.port.wake_sleepers(|shard| self.host.wake(shard));
    }

    /// Hands a new connection to a shard, where [`Engine::next_arrival`] gives it out.
    pub(crate) fn deal(&mut self, to: usize, arrival: Arrival) {
        self.post(to, Message::Connection(Box::new(arrival)));
    }

    pub(crate) fn next_arrival(&mut self) -> Option<Arrival> {
        self.arrivals.pop()
    }

    /// Takes one of the round's parts out, addressed and ready to run.
    fn detach(&self, round: &mut Round, slot: usize, shard: usize, wall_offset: i64) -> Box<Part> {
        let mut part = round.take_part(shard);
        (part.origin, part.round, part.sequence) = (self.shard, slot, round.sequence);
        (part.wall_offset, part.notifies) = (wall_offset, round.notifies);
        part.is_replay = self.is_loading() && self.replay.is_some();
        part
    }

    /// With one shard there is no order to agree on.
    pub(super) fn run_at_once(&mut self, mut round: Box<Round>) {
        if round.involved.is_empty() {
            return self.answer_all(round);
        }
        let mut part =
            self.detach(&mut round, self.rounds.vacant_key(), 0, self.host.wall_offset());
        // Each round gets a time of its own, so that the log can end between any two.
        self.now += 1;
        (part.time, round.away) = (self.now, round.involved);
        self.rounds.insert(round);
        let unfinished = self.run_part(part);
        assert!(unfinished.is_none(), "a lone shard waits for nobody");
    }

    pub(super) fn launch(&mut self, mut round: Box<Round>) {
        if round.involved.is_empty() {
            return self.answer_all(round);
        }
        let (slot, wall_offset) = (self.rounds.vacant_key(), self.host.wall_offset());
        round.away = round.involved;
        if round.may_stall_log {
            self.announce_loop(round.began);
        }
        for shard in round.involved.iter() {
            let part = self.detach(&mut round, slot, shard, wall_offset);
            let Stats { local_ops, remote_ops, .. } = self.stats();
            let ops = if shard == self.shard { local_ops } else { remote_ops };
            ops.add(part.ops.len());
            if shard == self.shard {
                self.sequencer.add(part);
            } else if !self.send(shard, Message::Part(part)) {
                round.unqueued += 1;
            }
        }
        if round.unqueued == 0 {
            round.stamp.seal(&*self.host);
        }
        self.rounds.insert(round);
        self.note_incomplete(slot);
    }

    pub(super) fn retry_full_queues(&mut self) {
        if !self.port.is_backed_up() {
            return;
        }
        let mut sealed_for = crate::base::ShardSet::default();
        let round_of = |message: &Message| match message {
            Message::Part(part) => Some(part.round),
            _ => None,
        };
        self.port.retry(round_of, |slot| {
            let Some(round) = slot.map(|slot| &mut self.rounds[slot]) else { return };
            round.unqueued -= 1;
            if round.unqueued == 0 {
                round.stamp.seal(&*self.host);
                sealed_for = sealed_for.union(round.involved);
            }
        });
        self.port.nudge(sealed_for.without(self.shard));
    }

    /// Returns the number of messages. The horizon has just been read.
    pub(super) fn drain_queues(&mut self) -> usize {
        fence(SeqCst);
        self.host.may_stall();
        let mut count = 0;
        for from in self.port.inbox().take_senders().iter() {
            self.host.may_stall();
            while let Some(message) = self.port.inbox().receive(from) {
                count += 1;
                self.receive(from, message);
            }
        }
        count
    }

    fn take_back(&mut self, store: Box<Store>) {
        self.stores[self.shard] = Some(store);
        // The borrower may have changed the settings, which hold for all that follows.
        self.follow_config();
        self.do_postponed_chores();
        self.send_pushes();
    }

    fn receive(&mut self, from: usize, message: Message) {
        match message {
            Message::Part(part) => self.sequencer.add(part),
            Message::Finished(part) => self.part_finished(from, part),
            Message::Loan(store) => self.borrowed[from] = Some(store),
            Message::Repayment(store) => self.take_back(store),
            Message::Recess(store, time, op) => {
                self.take_back(store);
                self.share_with_background(time, op);
                let store = self.stores[self.shard].take().expect("it has just come back");
                self.send(from, Message::Loan(store));
            }
            Message::Connection(arrival) => self.arrivals.push(*arrival),
            Message::Kill(info) => self.kill(info),
            Message::CutOff(info) if self.has_client(&info) => self.cut_off(info.channel),
            Message::CutOff(_) => {}
            Message::Served(served) => self.take_served(*served),
            Message::Chore(chore) => self.do_chore(*chore),
            Message::Notice(notice) => self.take_notice(from, &notice),
            Message::Monitored(lines) => self.take_monitor_lines(&lines),
            Message::Heard => self.notice_answered(from),
        }
    }
}
