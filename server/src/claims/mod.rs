//! What an origin must know of other shards' clients to route a command.
//!
//! A publish has to reach the shards with subscribers. A push that can wake a command blocked on
//! several shards has to bring those shards along. So a shard *claims* a topic before its client
//! subscribes or blocks: it tells every shard, and each answers once the rounds that it built without
//! knowing are stamped. Only then does the client's command join a round, which is therefore later
//! than all of those. A claim lapses only after a second without use, so a worker's loop pays once.

mod own;

use std::collections::hash_map::Entry;
use std::sync::Arc;

pub(crate) use own::OwnClaims;
use pinion_store::KeyHash;
use pinion_store::pubsub::Feed;

use crate::base::{Map, ShardSet};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Channel(KeyHash),
    /// Some pattern, or a rush of new channels.
    AnyChannel,
    /// Keyspace notifications.
    Keyspace,
    Link(Arc<Link>),
}

/// The keys of a blocking command that cannot be served on one key's shard alone.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub(crate) awaited: Box<[KeyHash]>,
    /// Where a move puts its element.
    pub(crate) destination: Option<KeyHash>,
}

/// A change in what one shard claims.
pub(crate) struct Notice {
    pub(crate) claimed: bool,
    pub(crate) topics: Vec<Topic>,
}

impl Topic {
    pub(crate) fn of_subscription(feed: Feed, name: &[u8]) -> impl Iterator<Item = Self> {
        const PREFIX: &[u8] = b"__key";
        let (topic, notified) = if feed == Feed::Pattern {
            let literal = name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
            (Self::AnyChannel, literal.starts_with(PREFIX) || PREFIX.starts_with(literal))
        } else {
            (Self::Channel(KeyHash::of(name)), name.starts_with(PREFIX))
        };
        [topic].into_iter().chain(notified.then_some(Self::Keyspace))
    }
}

#[derive(Default)]
struct LinkedKey {
    /// For each shard, how many keys of the links that await this key are there.
    shards: Vec<(usize, isize)>,
    /// How many links await it to move from it, and how many move to it.
    moves_from: isize,
    moves_to: isize,
}

impl LinkedKey {
    /// Whether serving one command can wake another that has a link.
    fn is_chained(&self) -> bool {
        self.moves_to > 0 && !self.shards.is_empty()
    }
}

/// One shard's copy of all shards' claims.
#[derive(Default)]
pub(crate) struct ClaimMap {
    channels: Map<KeyHash, ShardSet>,
    patterns: ShardSet,
    /// The shards whose clients may be subscribed to keyspace notifications.
    pub(crate) listeners: ShardSet,
    linked: Map<KeyHash, LinkedKey>,
    chained_keys: isize,
}

impl ClaimMap {
    pub(crate) fn subscribers(&self, channel: KeyHash) -> ShardSet {
        self.patterns.union(self.channels.get(&channel).copied().unwrap_or_default())
    }

    #[inline(always)]
    pub(crate) fn has_links(&self) -> bool {
        !self.linked.is_empty()
    }

    /// The shards that serving the key's waiters can involve, if more than its own.
    pub(crate) fn reach_of(&self, key: KeyHash, shards: usize) -> ShardSet {
        match self.linked.get(&key) {
            Some(linked) if linked.moves_from > 0 && self.chained_keys > 0 => ShardSet::all(shards),
            Some(linked) => linked.shards.iter().map(|&(shard, _)| shard).collect(),
            None => ShardSet::default(),
        }
    }

    pub(crate) fn apply(&mut self, from: usize, notice: &Notice, shards: usize) {
        let mark =
            |set: &mut ShardSet| if notice.claimed { set.insert(from) } else { set.remove(from) };
        for topic in &notice.topics {
            match topic {
                Topic::AnyChannel => mark(&mut self.patterns),
                Topic::Keyspace => mark(&mut self.listeners),
                Topic::Channel(hash) => {
                    let subscribers = self.channels.entry(*hash).or_default();
                    mark(subscribers);
                    if subscribers.is_empty() {
                        self.channels.remove(hash);
                    }
                }
                Topic::Link(link) => {
                    self.count_link(link, if notice.claimed { 1 } else { -1 }, shards)
                }
            }
        }
    }

    fn count_link(&mut self, link: &Link, change: isize, shards: usize) {
        let keys = link.awaited.iter().chain(&link.destination);
        let involved: ShardSet = keys.map(|key| key.shard(shards)).collect();
        for &key in &link.awaited {
            self.update(key, |linked| {
                linked.moves_from += if link.destination.is_some() { change } else { 0 };
                for shard in involved.iter() {
                    match linked.shards.iter_mut().find(|(known, _)| *known == shard) {
                        Some((_, count)) => *count += change,
                        None => linked.shards.push((shard, change)),
                    }
                }
                linked.shards.retain(|&(_, count)| count != 0);
            });
        }
        if let Some(destination) = link.destination {
            self.update(destination, |linked| linked.moves_to += change);
        }
    }

    fn update(&mut self, key: KeyHash, change: impl FnOnce(&mut LinkedKey)) {
        let mut entry = match self.linked.entry(key) {
            Entry::Occupied(entry) => entry,
            vacant => vacant.insert_entry(LinkedKey::default()),
        };
        let linked = entry.get_mut();
        self.chained_keys -= isize::from(linked.is_chained());
        change(linked);
        self.chained_keys += isize::from(linked.is_chained());
        if linked.shards.is_empty() && linked.moves_to == 0 {
            entry.remove();
        }
    }
}
