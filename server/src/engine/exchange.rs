//! Sending rounds out, and what comes in from other shards.

use std::sync::Arc;

use pinion_store::Served;

use super::{Arrival, Engine};
use crate::base::events::{Event, Mailbox};
use crate::base::{Gate, ShardSet};
use crate::claims::Notice;
use crate::client::ClientInfo;
use crate::partition::{Mail, Work};
use crate::round::{Part, Round};
use crate::shared::stats::Stats;

/// A message for another shard's front.
pub(crate) enum Message {
    /// A part that has run, back at its origin with the replies.
    Finished(Box<Part>),
    Connection(Box<Arrival>),
    Kill(Arc<ClientInfo>),
    /// The user of this client has been removed.
    CutOff(Arc<ClientInfo>),
    /// For a blocked client of the receiver.
    Served(Box<Served>),
    Notice(Arc<Notice>),
    /// The answer to the receiver's oldest unanswered notice.
    Heard,
    /// Lines for the receiver's clients in `MONITOR`.
    Monitored(Arc<String>),
}

impl From<Message> for Mail<Message> {
    fn from(message: Message) -> Self {
        Self::Front(message)
    }
}

impl Engine {
    /// Sends to any shard. What is for this one is handled at once.
    pub(super) fn post(&mut self, to: usize, mail: impl Into<Mail<Message>>) {
        if to == self.shard {
            self.receive(to, mail.into())
        } else {
            _ = self.outbound.send(to, mail)
        }
    }

    /// Hands a new connection to a shard, where [`Engine::next_arrival`] gives it out.
    pub(crate) fn deal(&mut self, to: usize, arrival: Arrival) {
        self.post(to, Message::Connection(Box::new(arrival)));
    }

    /// Takes one of the round's parts out, addressed and ready to run. The round gets the next slot.
    fn detach(&self, round: &mut Round, shard: usize, wall_offset: i64) -> Box<Part> {
        let mut part = round.take_part(shard);
        (part.origin, part.sequence) = (self.shard, round.sequence);
        part.round = self.rounds.in_flight.vacant_key();
        (part.wall_offset, part.notifies) = (wall_offset, round.notifies);
        part.is_loading = self.gate.contains(Gate::LOADING);
        part
    }

    /// With one shard there is no order to agree on.
    pub(super) fn run_at_once(&mut self, mut round: Box<Round>) {
        if round.involved.is_empty() {
            return self.answer_all(round);
        }
        let mut part = self.detach(&mut round, 0, self.host.wall_offset());
        // Each round gets a time of its own, so that the log can end between any two.
        self.now += 1;
        (part.time, round.away) = (self.now, round.involved);
        self.rounds.in_flight.insert(round);
        let unfinished = self.run_part(part);
        assert!(unfinished.is_none(), "a lone shard waits for nobody");
    }

    /// Queues the round's parts, and stamps it unless a full queue keeps one back.
    pub(super) fn launch(&mut self, mut round: Box<Round>) {
        if round.involved.is_empty() {
            return self.answer_all(round);
        }
        let wall_offset = self.host.wall_offset();
        round.away = round.involved;
        if round.may_stall_log {
            self.durability.log_waits.announce_loop(round.began);
        }
        for shard in round.involved.iter() {
            let part = self.detach(&mut round, shard, wall_offset);
            let Stats { local_ops, remote_ops, .. } = self.stats();
            let ops = if shard == self.shard { local_ops } else { remote_ops };
            ops.add(part.ops.len());
            if shard == self.shard {
                self.partition.sequencer.add(part);
            } else if !self.outbound.send(shard, Work::Part(part)) {
                round.unqueued += 1;
            }
        }
        if round.unqueued == 0 {
            round.stamp.seal(&*self.host);
        }
        let slot = self.rounds.in_flight.insert(round);
        self.rounds.note_incomplete(slot);
    }

    /// Queues what full queues have kept back, and stamps the rounds that are then complete.
    pub(super) fn retry_full_queues(&mut self) {
        if !self.outbound.is_backed_up() {
            return;
        }
        let mut sealed_for = ShardSet::default();
        let round_of = |mail: &Mail<Message>| match mail {
            Mail::Work(Work::Part(part)) => Some(part.round),
            _ => None,
        };
        self.outbound.port.retry(round_of, |slot| {
            let Some(round) = slot.map(|slot| &mut self.rounds.in_flight[slot]) else { return };
            round.unqueued -= 1;
            if round.unqueued == 0 {
                round.stamp.seal(&*self.host);
                sealed_for = sealed_for.union(round.involved);
            }
        });
        // They may have found their parts still open, and gone to sleep.
        self.outbound.nudge(sealed_for);
    }

    /// Call just after reading the horizon. Returns the number of messages.
    pub(super) fn drain_queues(&mut self) -> usize {
        self.host.may_stall();
        let (mut count, at) = (0, Mailbox::Front(self.shard));
        self.host.note(Event::Poll(at));
        for from in self.partition.inbox.take_senders().iter() {
            self.host.may_stall();
            while let Some(mail) = self.partition.inbox.receive(from) {
                count += 1;
                self.host.note(Event::Received { from, at });
                self.receive(from, mail);
            }
        }
        count
    }

    fn receive(&mut self, from: usize, mail: Mail<Message>) {
        match mail {
            Mail::Work(work) => {
                if self.partition.accept(from, work) {
                    self.welcome_store_back();
                }
            }
            Mail::Front(Message::Finished(part)) => self.part_finished(from, part),
            Mail::Front(Message::Connection(arrival)) => self.clients.arrivals.push(*arrival),
            Mail::Front(Message::Kill(client)) => self.kill(client),
            Mail::Front(Message::CutOff(client)) => {
                if self.clients.has_client(&client) {
                    self.cut_off(client.channel);
                }
            }
            Mail::Front(Message::Served(served)) => self.take_served(*served),
            Mail::Front(Message::Notice(notice)) => self.take_notice(from, &notice),
            Mail::Front(Message::Heard) => self.claiming.take_answer(from, &mut self.clients),
            Mail::Front(Message::Monitored(lines)) => {
                self.monitors.take_lines(&lines, &self.clients)
            }
        }
    }

    fn welcome_store_back(&mut self) {
        // The borrower may have changed the settings, which hold for all that follows.
        self.follow_config();
        self.send_pushes();
        let (partition, mut worker, _) = self.split();
        partition.end_recess(&mut worker);
    }
}
