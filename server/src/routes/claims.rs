//! The topics that one shard has claimed, and whether every shard has heard of them.

use super::{Map, Topic};

struct Claim {
    /// The number of the notice that made it.
    notice: u64,
    /// Subscriptions or blocked commands.
    users: usize,
    /// The last round that relied on it.
    round: u64,
    /// Whether it is in [`Claims::unused`].
    listed: bool,
}

pub(crate) struct Claims {
    claims: Map<Topic, Claim>,
    /// Those that had no user when last seen.
    unused: Vec<Topic>,
    notices: u64,
    /// By shard: how many notices it has answered.
    answers: Box<[u64]>,
    confirmed: u64,
    /// The last round that had been built at the previous [`Claims::take_lapsed`].
    swept_round: u64,
}

impl Claims {
    pub(crate) fn new(shards: usize) -> Self {
        let (claims, unused, answers) = (Map::default(), Vec::new(), vec![0; shards].into());
        Self { claims, unused, notices: 0, answers, confirmed: 0, swept_round: 0 }
    }

    /// Claims topics for a command in `round`. Returns those that are new, which make the next
    /// notice, and the number of the notice that must be confirmed before the command may go on.
    pub(crate) fn claim(&mut self, topics: &[Topic], round: u64) -> (Vec<Topic>, u64) {
        let (mut new, mut needed) = (Vec::new(), 0);
        for topic in topics {
            let claim = self.claims.entry(topic.clone()).or_insert_with(|| {
                new.push(topic.clone());
                Claim { notice: self.notices + 1, users: 0, round, listed: true }
            });
            (claim.round, needed) = (round, needed.max(claim.notice));
        }
        self.notices += u64::from(!new.is_empty());
        self.unused.extend_from_slice(&new);
        (new, needed)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub(crate) fn is_confirmed(&self, notice: u64) -> bool {
        notice <= self.confirmed
    }

    /// A shard has answered its oldest unanswered notice.
    pub(crate) fn answered(&mut self, shard: usize) {
        self.answers[shard] += 1;
        self.confirmed = self.answers.iter().copied().min().unwrap_or(0);
    }

    /// Keeps a claimed topic until [`Claims::release`].
    pub(crate) fn hold(&mut self, topic: &Topic) {
        self.claims.get_mut(topic).expect("claimed by a round in flight").users += 1;
    }

    pub(crate) fn release(&mut self, topic: &Topic) {
        let claim = self.claims.get_mut(topic).expect("held");
        claim.users -= 1;
        if claim.users == 0 && !std::mem::replace(&mut claim.listed, true) {
            self.unused.push(topic.clone());
        }
    }

    /// Gives up the topics that nothing has used since the last call.
    pub(crate) fn take_lapsed(&mut self, oldest_in_flight: u64, last_built: u64) -> Vec<Topic> {
        let before = std::mem::replace(&mut self.swept_round, last_built).min(oldest_in_flight - 1);
        let mut lapsed = Vec::new();
        for topic in std::mem::take(&mut self.unused) {
            let Some(claim) = self.claims.get_mut(&topic) else { continue };
            if claim.users > 0 {
                claim.listed = false;
            } else if claim.round <= before && claim.notice <= self.confirmed {
                self.claims.remove(&topic);
                lapsed.push(topic);
            } else {
                self.unused.push(topic);
            }
        }
        lapsed
    }
}
