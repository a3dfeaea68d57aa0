//! Claiming topics with the other shards, and answering their claims. [`crate::claims`] explains why.

use std::collections::VecDeque;
use std::sync::Arc;

use pinion_protocol::Arg;

use crate::base::Gate;
use crate::base::host::Nanos;
use crate::claims::{ClaimMap, Notice, OwnClaims, Topic};
use crate::client::ChannelId;
use crate::commands::table::{Handler, Implementation, Registered};
use crate::engine::clients::Clients;
use crate::engine::rounds::Rounds;
use crate::engine::{Engine, Message};

pub(in crate::engine) struct Claiming {
    /// What all shards have claimed.
    pub(in crate::engine) map: ClaimMap,
    pub(in crate::engine) own: OwnClaims,
    /// The channels that wait for a notice of this shard to be confirmed, each with its number.
    claimants: Vec<(u64, ChannelId)>,
    /// The notices that this shard has yet to answer: each one's sender, and the last round that was
    /// built without knowing of it.
    unanswered: VecDeque<(usize, u64)>,
}

impl Claiming {
    pub(in crate::engine) fn new(shards: usize) -> Self {
        let (map, claimants, unanswered) = Default::default();
        Self { map, own: OwnClaims::new(shards), claimants, unanswered }
    }

    pub(in crate::engine) fn has_unanswered_notices(&self) -> bool {
        !self.unanswered.is_empty()
    }

    /// The sender of the oldest notice, if the rounds built without it are stamped before `horizon`.
    fn next_to_answer(&mut self, rounds: &Rounds, horizon: Nanos) -> Option<usize> {
        let due = self.unanswered.pop_front_if(|(_, last)| rounds.are_stamped(*last, horizon));
        due.map(|(sender, _)| sender)
    }

    /// `shard` has answered this shard's oldest notice that it had not.
    pub(in crate::engine) fn take_answer(&mut self, shard: usize, clients: &mut Clients) {
        self.own.answered(shard);
        let confirmed = self.claimants.extract_if(.., |(notice, _)| self.own.is_confirmed(*notice));
        confirmed.for_each(|(_, id)| clients.let_go(id));
    }
}

/// Adds the topics that a subscribing command needs claimed.
pub(in crate::engine) fn topics_of(command: &Registered, args: &[Arg], topics: &mut Vec<Topic>) {
    if let Implementation::Session(Handler::Subscribe(feed)) = command.implementation {
        topics.extend(args[1..].iter().flat_map(|name| Topic::of_subscription(feed, name.bytes())));
    }
}

impl Engine {
    /// Returns whether the command may join the round. If not, the channel is held until it may.
    pub(in crate::engine) fn claim(&mut self, id: ChannelId, topics: &[Topic], round: u64) -> bool {
        let (topics, notice) = self.claiming.own.claim(topics, round);
        if !topics.is_empty() {
            self.announce(Notice { claimed: true, topics });
        }
        let confirmed = self.claiming.own.is_confirmed(notice);
        if !confirmed {
            self.clients.hold(id);
            self.claiming.claimants.push((notice, id));
        }
        confirmed
    }

    fn announce(&mut self, notice: Notice) {
        let notice = Arc::new(notice);
        for shard in 0..self.shard_count() {
            self.post(shard, Message::Notice(notice.clone()));
        }
        if self.shard_count() == 1 {
            self.answer_notices(self.now);
        }
    }

    pub(in crate::engine) fn take_notice(&mut self, from: usize, notice: &Notice) {
        self.claiming.map.apply(from, notice, self.rounds.shards);
        self.gate.set(Gate::LINKED, self.claiming.map.has_links());
        if notice.claimed {
            self.claiming.unanswered.push_back((from, self.rounds.last_sequence));
        }
    }

    pub(in crate::engine) fn answer_notices(&mut self, horizon: Nanos) {
        while let Some(sender) = self.claiming.next_to_answer(&self.rounds, horizon) {
            self.post(sender, Message::Heard);
        }
    }

    /// Call once a second.
    pub(in crate::engine) fn retract_lapsed_claims(&mut self) {
        let oldest = self.rounds.oldest_sequence().unwrap_or(u64::MAX);
        for notice in self.claiming.own.sweep(oldest, self.rounds.last_sequence) {
            self.announce(notice);
        }
    }
}
