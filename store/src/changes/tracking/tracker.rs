//! A tracking client, as all shards see it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

/// A client's ID, and its shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Recipient {
    pub client: u64,
    pub shard: usize,
}

/// A [`Recipient`] is one word, with its shard in this many low bits.
const SHARD_BITS: u32 = 12;

impl Recipient {
    fn pack(self) -> u64 {
        self.client << SHARD_BITS | self.shard as u64
    }
}

pub struct Tracker {
    pub home: Recipient,
    /// Where the server finds the client on its shard.
    pub channel: usize,
    /// Who gets its invalidations, or 0 while tracking is off. No client has the ID 0.
    recipient: AtomicU64,
}

impl Tracker {
    /// It starts turned off.
    pub fn new(home: Recipient, channel: usize) -> Self {
        Self { home, channel, recipient: 0.into() }
    }

    /// The client itself, or the one that it redirects to. None while tracking is off.
    #[inline]
    pub fn recipient(&self) -> Option<Recipient> {
        let word = self.recipient.load(Acquire);
        let shard = (word % (1 << SHARD_BITS)) as usize;
        (word != 0).then_some(Recipient { client: word >> SHARD_BITS, shard })
    }

    pub fn set_recipient(&self, recipient: Option<Recipient>) {
        self.recipient.store(recipient.map_or(0, Recipient::pack), Release);
    }
}
