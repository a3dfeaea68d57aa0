//! A key's one hash, and which of its bits decide what.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline};

static SECRETS: LazyLock<RapidSecrets> = LazyLock::new(|| RapidSecrets::seed(secret_random()));

/// A number that clients cannot guess.
pub(crate) fn secret_random() -> u64 {
    RandomState::new().hash_one(0)
}

/// The top 16 bits choose the shard, the next 8 are the table's tag, and the low 40 choose the slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(u64);

impl KeyHash {
    /// Hashes with a seed that is drawn once for each process.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        Self(rapidhash_v3_inline::<true, true, false>(bytes, &SECRETS))
    }

    /// The owner of the key among `shards` shards.
    #[inline]
    pub fn shard(self, shards: usize) -> usize {
        ((self.0 >> 48) as usize * shards) >> 16
    }

    #[inline]
    pub(crate) fn tag(self) -> u8 {
        (self.0 >> 40) as u8
    }

    #[inline]
    pub(crate) fn slot_bits(self) -> u64 {
        self.0 & ((1 << 40) - 1)
    }
}

/// A key with its hash.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: KeyHash,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: KeyHash::of(bytes) }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        self.hash
    }
}
