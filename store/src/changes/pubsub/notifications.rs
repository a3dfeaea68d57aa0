//! Keyspace notifications: recorded on each key's shard, then merged and published in one place.

use std::fmt;

use super::Feed;
use crate::base::hash::Key;
use crate::changes::event::{Class, Event};
use crate::keyspace::Keyspace;

/// The letters of `notify-keyspace-events` in the order that Redis prints them. `A` stands for the
/// first ten.
const LETTERS: &[u8; 14] = b"g$lshzxetdnKEm";
const ALL: u16 = (1 << 10) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NotifyFlags(u16);

impl NotifyFlags {
    pub fn parse(text: &str) -> Option<Self> {
        let bits = |letter| if letter == b'A' { Some(ALL) } else { bit(letter) };
        text.bytes().try_fold(0, |all, letter| Some(all | bits(letter)?)).map(Self)
    }

    /// Whether anything at all is published.
    pub fn is_on(self) -> bool {
        (self.has(b'K') || self.has(b'E'))
            && (self.0 & ALL != 0 || self.has(b'n') || self.has(b'm'))
    }

    /// Whether a command could cause an event other than a key's expiry or eviction.
    pub fn heed_commands(self, that_write: bool) -> bool {
        let letters: &[u8] = if that_write { b"g$lshztdnm" } else { b"m" };
        letters.iter().any(|&letter| self.has(letter))
    }

    fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }
}

fn bit(letter: u8) -> Option<u16> {
    LETTERS.iter().position(|&known| known == letter).map(|index| 1 << index)
}

impl fmt::Display for NotifyFlags {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (prefix, rest) =
            if self.0 & ALL == ALL { ("A", Self(self.0 & !ALL)) } else { ("", *self) };
        let letters = LETTERS.iter().filter(|&&letter| rest.has(letter));
        write!(out, "{prefix}{}", String::from_iter(letters.map(|&letter| char::from(letter))))
    }
}

struct Notice {
    order: u64,
    database: usize,
    key: Box<[u8]>,
    event: &'static str,
}

#[derive(Default)]
pub(crate) struct Notifications {
    pub(crate) flags: NotifyFlags,
    /// Whether anybody listens to what happens now.
    pub(crate) recording: bool,
    pending: Vec<Notice>,
}

impl Notifications {
    pub(crate) fn record(&mut self, database: usize, key: Key, event: Event, order: u64) {
        let letter = match event.class {
            Class::Generic => b'g',
            Class::String => b'$',
            Class::List => b'l',
            Class::Set => b's',
            Class::Hash => b'h',
            Class::SortedSet => b'z',
            Class::Stream => b't',
            Class::Module => b'd',
            // Redis has it among the events of hashes, and Valkey among those of expiry.
            Class::ExpiredFields if self.flags.has(b'h') => b'h',
            Class::Expired | Class::ExpiredFields => b'x',
            Class::Evicted => b'e',
            Class::New => b'n',
            Class::Miss => b'm',
            Class::Silent => return,
        };
        if self.flags.has(letter) {
            self.pending.push(Notice { order, database, key: key.bytes.into(), event: event.name });
        }
    }

    /// Puts the events so far before those of any op to come, whose numbers may be another round's.
    pub(crate) fn leave_behind(&mut self) {
        self.pending.iter_mut().for_each(|notice| notice.order = 0);
    }

    pub(crate) fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }
}

impl Keyspace<'_> {
    /// Publishes what the stores at hand have recorded, in its order, to their subscribers.
    pub fn publish_notifications(&mut self) {
        let mut notices = Vec::new();
        for store in self.stores_at_hand() {
            notices.append(&mut store.journal.notifications.pending);
        }
        notices.sort_by_key(|notice| notice.order);
        let (flags, mut channel) = (self.own_store().journal.notifications.flags, Vec::new());
        for Notice { database, key, event, .. } in notices {
            let (key, event) = (&key[..], event.as_bytes());
            for (letter, space, subject, payload) in
                [(b'K', "__keyspace@", key, event), (b'E', "__keyevent@", event, key)]
            {
                if flags.has(letter) {
                    channel.clear();
                    let mut digits = itoa::Buffer::new();
                    for piece in
                        [space.as_bytes(), digits.format(database).as_bytes(), b"__:", subject]
                    {
                        channel.extend_from_slice(piece);
                    }
                    let channel = Key::new(&channel);
                    for store in self.stores_at_hand() {
                        store.pubsub.publish(Feed::Channel, channel, payload);
                    }
                }
            }
        }
    }
}
