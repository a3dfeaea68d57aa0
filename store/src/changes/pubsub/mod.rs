//! The subscriptions of one shard's clients, and the messages that are due to them.
//!
//! They live in the store so that a command that borrows it can publish to them.

mod notifications;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use notifications::Notifications;
pub use notifications::NotifyFlags;
use pinion_protocol::Reply;

use crate::base::glob;
use crate::base::hash::Key;
use crate::table::Table;

/// The kind of a subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Feed {
    Channel,
    Pattern,
    ShardChannel,
}

impl Feed {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

/// A client's ID, and where the server finds it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subscriber {
    pub client: u64,
    pub channel: usize,
}

/// The subscribers to one name. Copied on write, so a message keeps the audience that it had when
/// it was published.
type Audience = Arc<BTreeSet<Subscriber>>;

struct Letter {
    audience: Audience,
    feed: Feed,
    /// This range and the two below lie in [`Outbox::bytes`].
    pattern: Range<usize>,
    channel: Range<usize>,
    payload: Range<usize>,
}

#[derive(Default)]
pub struct Outbox {
    letters: Vec<Letter>,
    bytes: Vec<u8>,
}

/// One message, for the server to write to each subscriber.
pub struct Push<'a>(&'a Letter, &'a [u8]);

impl Outbox {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    /// About how many bytes it takes.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.letters[..])
    }

    pub fn pushes(&self) -> impl Iterator<Item = Push<'_>> {
        self.letters.iter().map(|letter| Push(letter, &self.bytes))
    }

    pub fn clear(&mut self) {
        self.letters.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }

    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }
}

impl Push<'_> {
    pub fn subscribers(&self) -> impl Iterator<Item = Subscriber> {
        self.0.audience.iter().copied()
    }

    pub fn write(&self, reply: &mut Reply) {
        let Self(letter, bytes) = self;
        reply.push(3 + usize::from(letter.feed == Feed::Pattern));
        reply.bulk(["message", "pmessage", "smessage"][letter.feed as usize].as_bytes());
        if letter.feed == Feed::Pattern {
            reply.bulk(&bytes[letter.pattern.clone()]);
        }
        reply.bulk(&bytes[letter.channel.clone()]);
        reply.bulk(&bytes[letter.payload.clone()]);
    }
}

#[derive(Default)]
pub struct PubSub {
    /// The subscribers to each name, in a table for each [`Feed`].
    audiences: [Table<Audience>; 3],
    pub outbox: Outbox,
}

impl PubSub {
    pub fn subscribe(&mut self, feed: Feed, name: &[u8], subscriber: Subscriber) {
        let (table, name) = (&mut self.audiences[feed as usize], Key::new(name));
        let place = table.find(name).unwrap_or_else(|| table.insert(name, Audience::default()));
        Arc::make_mut(table.value_mut(place)).insert(subscriber);
    }

    pub fn unsubscribe(&mut self, feed: Feed, name: &[u8], subscriber: Subscriber) {
        let table = &mut self.audiences[feed as usize];
        if let Some(place) = table.find(Key::new(name)) {
            let audience = Arc::make_mut(table.value_mut(place));
            audience.remove(&subscriber);
            if audience.is_empty() {
                table.remove(place);
            }
        }
    }

    /// The names that have subscribers here.
    pub(crate) fn names(&self, feed: Feed) -> impl Iterator<Item = &[u8]> {
        self.audiences[feed as usize].iter().map(|entry| entry.key.bytes())
    }

    fn audience(&self, feed: Feed, name: Key) -> Option<&Audience> {
        let table = &self.audiences[feed as usize];
        table.find(name).map(|place| &table.entry(place).value)
    }

    pub(crate) fn subscriber_count(&self, feed: Feed, name: Key) -> usize {
        self.audience(feed, name).map_or(0, |audience| audience.len())
    }

    /// Puts a message in the outbox, and returns the number of deliveries. Patterns match plain
    /// channels only.
    pub(crate) fn publish(&mut self, feed: Feed, channel: Key, payload: &[u8]) -> usize {
        let direct = self.audience(feed, channel).map(|audience| (feed, &[][..], audience.clone()));
        let patterns = &self.audiences[Feed::Pattern as usize];
        let patterns = (feed == Feed::Channel && patterns.len() > 0).then(|| patterns.iter());
        let matching = patterns.into_iter().flatten();
        let matching = matching.filter(|entry| glob::matches(entry.key.bytes(), channel.bytes));
        let matching =
            matching.map(|entry| (Feed::Pattern, entry.key.bytes(), entry.value.clone()));
        let (outbox, mut kept, mut deliveries) = (&mut self.outbox, None, 0);
        let first = outbox.letters.len() + usize::from(direct.is_some());
        for (feed, pattern, audience) in direct.into_iter().chain(matching) {
            let kept =
                kept.get_or_insert_with(|| (outbox.keep(channel.bytes), outbox.keep(payload)));
            let ((channel, payload), pattern) = (kept.clone(), outbox.keep(pattern));
            deliveries += audience.len();
            outbox.letters.push(Letter { audience, feed, pattern, channel, payload });
        }
        // A table's order differs from shard to shard, and a client must not be able to tell.
        let pattern = |letter: &Letter| &outbox.bytes[letter.pattern.clone()];
        outbox.letters[first..].sort_unstable_by(|a, b| pattern(a).cmp(pattern(b)));
        deliveries
    }
}
