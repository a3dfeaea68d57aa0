//! Sending rounds out, and what comes in from other fronts.

use std::sync::Arc;

use pinion_store::Served;

use super::{Arrival, Engine};
use crate::base::events::{Event, Mailbox};
use crate::base::{Gate, ShardSet};
use crate::claims::Notice;
use crate::client::ClientInfo;
use crate::partition::{InterestChange, Work};
use crate::round::{Part, Round};
use crate::shared::stats::Stats;

/// A message for another shard's front.
pub(super) enum Message {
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
    /// This partition has parts to run, and the sender is in a long script.
    Visit(usize),
}

impl Engine {
    /// Sends to any shard's front. What is for this one is handled at once.
    pub(super) fn post(&mut self, to: usize, message: Message) {
        if to == self.shard {
            return self.receive(to, message);
        }
        // The message may acknowledge a write.
        self.invalidations.courier.send(&self.shared, &mut self.outbound.work);
        self.outbound.send(to, message)
    }

    /// Makes the change in the store of shard `owner`, at once if the thread holds that partition.
    pub(super) fn change_interest(&mut self, owner: usize, change: InterestChange) {
        if self.partition.is(owner) {
            self.partition.change_interest(change);
        } else {
            self.outbound.work.send(owner, Work::Interest(Box::new(change)));
        }
    }

    /// Hands a new connection to a shard, where [`Engine::next_arrival`] gives it out.
    pub(crate) fn deal(&mut self, to: usize, arrival: Arrival) {
        self.post(to, Message::Connection(Box::new(arrival)));
    }

    /// Takes one of the round's parts out, addressed and ready to run. The round gets the next slot.
    fn detach(&self, round: &mut Round, index: usize, wall_offset: i64) -> Box<Part> {
        let mut part = round.take_part(index);
        (part.origin, part.sequence) = (self.rounds.origin, round.sequence);
        part.round = self.rounds.in_flight.vacant_key();
        (part.wall_offset, part.notifies) = (wall_offset, round.notifies);
        part.is_loading = self.gate.contains(Gate::LOADING);
        part.is_paused = self.gate.contains(Gate::PAUSED);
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
        if round.involved.is_empty() && !round.uses_lane {
            return self.answer_all(round);
        }
        let wall_offset = self.host.wall_offset();
        round.away = round.involved;
        if round.may_stall_log {
            self.durability.log_waits.announce_loop(round.began);
        }
        let unvisited = *self.outbound.work.unvisited();
        for shard in round.involved.iter() {
            let part = self.detach(&mut round, shard, wall_offset);
            let Stats { local_ops, remote_ops, .. } = self.stats();
            let ops = if shard == self.shard { local_ops } else { remote_ops };
            ops.add(part.ops.len());
            round.unqueued += usize::from(!self.outbound.work.send(shard, Work::Part(part)));
        }
        if round.unqueued == 0 {
            self.visits.last_stamp = round.stamp.seal(&*self.host);
            // These partitions need a visit only as far as this round.
            *self.outbound.work.unvisited() = unvisited;
            self.visits.launched = self.visits.launched.union(round.involved);
        }
        if round.uses_lane {
            let lane = round.lane();
            let part = self.detach(&mut round, lane, wall_offset);
            self.stats().remote_ops.add(part.ops.len());
            self.announce_lane();
            self.commons.lane.push(part);
            self.rounds.in_lane += 1;
            self.barriers.is_due = true;
        }
        let slot = self.rounds.in_flight.insert(round);
        self.rounds.note_incomplete(slot);
    }

    /// Queues what full queues have kept back, and stamps the rounds that are then complete.
    pub(super) fn retry_full_queues(&mut self) {
        if !self.outbound.is_backed_up() {
            return;
        }
        self.outbound.mail.retry(|_| (), |()| ());
        let mut sealed_for = ShardSet::default();
        let round_of = |work: &Work| match work {
            Work::Part(part) => Some(part.round),
            _ => None,
        };
        self.outbound.work.port.retry(round_of, |slot| {
            let Some(round) = slot.map(|slot| &mut self.rounds.in_flight[slot]) else { return };
            round.unqueued -= 1;
            if round.unqueued == 0 {
                round.stamp.seal(&*self.host);
                sealed_for = sealed_for.union(round.involved);
            }
        });
        // Their parts were still open at the last visit.
        let unvisited = self.outbound.work.unvisited();
        *unvisited = unvisited.union(sealed_for);
    }

    /// Sends a part that has run back to its origin.
    pub(super) fn send_home(&mut self, part: Box<Part>) {
        self.post(part.origin, Message::Finished(part));
    }

    /// Returns the number of messages.
    pub(super) fn read_mail(&mut self) -> usize {
        let (mut count, at) = (0, Mailbox::Front(self.shard));
        self.host.may_stall();
        self.host.note(Event::Poll(at));
        for from in self.inbox.take_senders().iter() {
            self.host.may_stall();
            while let Some(message) = self.inbox.receive(from) {
                count += 1;
                self.host.note(Event::Received { from, at });
                self.receive(from, message);
            }
        }
        count
    }

    fn receive(&mut self, from: usize, message: Message) {
        match message {
            Message::Finished(part) => self.part_finished(part),
            Message::Connection(arrival) => self.clients.arrivals.push(*arrival),
            Message::Kill(client) => self.kill(client),
            Message::CutOff(client) => {
                if self.clients.has_client(&client) {
                    self.cut_off(client.channel);
                }
            }
            Message::Served(served) => self.take_served(*served),
            Message::Notice(notice) => self.take_notice(from, &notice),
            Message::Heard => self.claiming.take_answer(from, &mut self.clients),
            Message::Monitored(lines) => self.monitors.take_lines(&lines, &self.clients),
            Message::Visit(shard) => self.outbound.work.unvisited().insert(shard),
        }
    }
}
