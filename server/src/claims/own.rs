//! The topics that one shard has claimed, and whether every shard has heard of them.
//!
//! Each new channel makes its subscriber wait for all shards, which is too slow for thousands in a row.
//! So in a rush of them the shard claims every channel at once, as for a pattern. Under that *cover*
//! new channels need no wait, and are announced in batches. Notices arrive in the order sent, and the
//! last batch goes before the cover lapses, so no shard is ever without one of the two.

use super::{Notice, Topic};
use crate::base::Map;

/// So many commands with new channels between two sweeps are a rush. It is also a batch's size.
const RUSH: usize = if cfg!(test) { 2 } else { 256 };

struct Claim {
    /// The number of the notice that made it, or that made its cover.
    notice: u64,
    /// Subscriptions or blocked commands.
    users: usize,
    /// The last round that relied on it.
    round: u64,
    /// Whether it is in [`OwnClaims::unused`].
    listed: bool,
}

pub(crate) struct OwnClaims {
    claims: Map<Topic, Claim>,
    /// Those that had no user when last seen.
    unused: Vec<Topic>,
    /// The commands that have brought new channels since the last sweep.
    recent_subscriptions: usize,
    /// The channels that have been claimed under the cover, and not yet announced.
    covered: Vec<Topic>,
    notices: u64,
    /// By shard: how many notices it has answered.
    answers: Box<[u64]>,
    confirmed: u64,
    /// The last round that had been built at the previous [`OwnClaims::sweep`].
    swept_round: u64,
}

impl OwnClaims {
    pub(crate) fn new(shards: usize) -> Self {
        Self {
            claims: Map::default(),
            unused: Vec::new(),
            recent_subscriptions: 0,
            covered: Vec::new(),
            notices: 0,
            answers: vec![0; shards].into(),
            confirmed: 0,
            swept_round: 0,
        }
    }

    /// Claims topics for a command in `round`. Returns the topics of the next
    /// notice, if any, and the number of the notice that must be confirmed before the command may go on.
    pub(crate) fn claim(&mut self, topics: &[Topic], round: u64) -> (Vec<Topic>, u64) {
        let (mut new, mut needed, mut has_new_channel) = (Vec::new(), 0, false);
        for topic in topics {
            let is_new_channel =
                matches!(topic, Topic::Channel(_)) && !self.claims.contains_key(topic);
            has_new_channel |= is_new_channel;
            let next = self.notices + 1;
            needed = needed.max(if is_new_channel && self.recent_subscriptions >= RUSH {
                let cover = self.rely_on(&Topic::AnyChannel, next, round, &mut new);
                let mut covered = std::mem::take(&mut self.covered);
                self.rely_on(topic, cover, round, &mut covered);
                self.covered = covered;
                cover
            } else {
                self.rely_on(topic, next, round, &mut new)
            });
        }
        self.recent_subscriptions += usize::from(has_new_channel);
        if self.covered.len() >= RUSH {
            new.append(&mut self.covered);
        }
        self.notices += u64::from(!new.is_empty());
        (new, needed)
    }

    /// Returns the notice that the topic's claim needs. A new claim needs `notice`, and joins `new`.
    fn rely_on(&mut self, topic: &Topic, notice: u64, round: u64, new: &mut Vec<Topic>) -> u64 {
        let claim = self.claims.entry(topic.clone()).or_insert_with(|| {
            new.push(topic.clone());
            self.unused.push(topic.clone());
            Claim { notice, users: 0, round, listed: true }
        });
        claim.round = round;
        claim.notice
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

    /// Keeps a claimed topic until [`OwnClaims::release`].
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

    /// The notices to send, in order: of the channels still unannounced, and of lapsed claims.
    pub(crate) fn sweep(&mut self, oldest_in_flight: u64, last_built: u64) -> Vec<Notice> {
        let covered = std::mem::take(&mut self.covered);
        self.notices += u64::from(!covered.is_empty());
        self.recent_subscriptions = 0;
        let lapsed = self.take_lapsed(oldest_in_flight, last_built);
        let notices = [(true, covered), (false, lapsed)].into_iter();
        let notices = notices.filter(|(_, topics)| !topics.is_empty());
        notices.map(|(claimed, topics)| Notice { claimed, topics }).collect()
    }

    /// Gives up the topics that nothing has used since the last call.
    fn take_lapsed(&mut self, oldest_in_flight: u64, last_built: u64) -> Vec<Topic> {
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

#[test]
fn a_rush_of_channels_waits_once_and_ends_with_exact_routes() {
    use pinion_store::KeyHash;

    let hash = |number: u64| KeyHash::of(&number.to_le_bytes());
    let (mut claims, mut map) = (OwnClaims::new(1), super::ClaimMap::default());
    let mut send = |claims: &mut OwnClaims, notice: Notice, subscribed: u64| {
        map.apply(0, &notice, 1);
        if notice.claimed && !notice.topics.is_empty() {
            claims.answered(0);
        }
        assert!((1..=subscribed).all(|number| !map.subscribers(hash(number)).is_empty()));
        !map.subscribers(hash(0)).is_empty()
    };
    // An odd number, so that the last batch is left to the sweep.
    let (last, mut waits, mut is_covered) = (10 * RUSH as u64 + 1, 0, false);
    for round in 1..=last {
        let topic = Topic::Channel(hash(round));
        let (topics, needed) = claims.claim(std::slice::from_ref(&topic), round);
        waits += usize::from(!claims.is_confirmed(needed));
        is_covered = send(&mut claims, Notice { claimed: true, topics }, round);
        claims.hold(&topic);
    }
    assert_eq!((waits, is_covered), (RUSH + 1, true));
    for _ in 0..2 {
        for notice in claims.sweep(u64::MAX, last) {
            is_covered = send(&mut claims, notice, last);
        }
    }
    assert!(!is_covered, "the cover has lapsed");
}
