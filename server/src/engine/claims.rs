//! Claiming topics with the other shards. `routes` explains why.

use std::sync::Arc;

use pinion_protocol::Arg;
use pinion_store::command::{Action, Group};

use super::{Engine, Message};
use crate::base::host::Nanos;
use crate::claims::{Notice, Topic};
use crate::client::ChannelId;
use crate::commands::table::{Handler, Implementation, Registered};

impl Engine {
    /// The topics that a subscribing command needs claimed.
    pub(super) fn topics_of(command: &Registered, args: &[Arg], topics: &mut Vec<Topic>) {
        if let Implementation::Session(Handler::Subscribe(feed)) = command.implementation {
            topics.extend(
                args[1..].iter().flat_map(|name| Topic::of_subscription(feed, name.bytes())),
            );
        }
    }

    /// Returns whether the command may join the round. If not, the channel is held until it may.
    pub(super) fn claim(&mut self, id: ChannelId, topics: &[Topic], round: u64) -> bool {
        let (topics, notice) = self.claims.claim(topics, round);
        if !topics.is_empty() {
            self.announce(Notice { claimed: true, topics });
        }
        let confirmed = self.claims.is_confirmed(notice);
        if !confirmed {
            self.hold(id);
            self.claimants.push((notice, id));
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

    pub(super) fn take_notice(&mut self, from: usize, notice: &Notice) {
        self.routes.apply(from, notice, self.stores.len());
        if notice.claimed {
            self.unanswered_notices.push_back((from, self.last_sequence));
        }
    }

    /// Answers each notice once the rounds built without it are stamped before `horizon`. Stamped is
    /// not enough: on a coarse clock, the claimant's round could get the same stamp and come first.
    pub(super) fn answer_notices(&mut self, horizon: Nanos) {
        while let Some(&(from, sequence)) = self.unanswered_notices.front() {
            if !self.has_stamped_up_to(sequence, horizon) {
                return;
            }
            self.unanswered_notices.pop_front();
            self.post(from, Message::Heard);
        }
    }

    /// Whether this shard's rounds up to that sequence number are all stamped before `horizon`.
    pub(super) fn has_stamped_up_to(&self, sequence: u64, horizon: Nanos) -> bool {
        let mut earlier = self.rounds.iter().filter(|(_, round)| round.sequence <= sequence);
        earlier.all(|(_, round)| round.stamp.before(horizon).is_some())
    }

    pub(super) fn notice_answered(&mut self, shard: usize) {
        self.claims.answered(shard);
        let is_confirmed = |&mut (notice, _): &mut _| self.claims.is_confirmed(notice);
        for (_, id) in Vec::from_iter(self.claimants.extract_if(.., is_confirmed)) {
            self.let_go(id);
        }
    }

    pub(super) fn retract_lapsed_claims(&mut self) {
        let oldest = self.rounds.iter().map(|(_, round)| round.sequence).min().unwrap_or(u64::MAX);
        for notice in self.claims.sweep(oldest, self.last_sequence) {
            self.announce(notice);
        }
    }
}

impl Registered {
    /// A read of streams waits only with an option.
    pub(super) fn blocks(&self, args: &[Arg]) -> bool {
        matches!(self.implementation, Implementation::Data(c) if matches!(c.action, Action::Blocking(..)))
            && (self.spec.group != Group::Stream || args.iter().any(|arg| arg.is("block")))
    }
}
