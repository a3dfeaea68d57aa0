//! A SHA-1 fingerprint of the data, by Valkey's recipe, so that the two servers can be compared.
//!
//! What has no order is combined by XOR. So a digest depends on neither the number of shards nor the
//! form of a value. It covers whether a key has a deadline, but not when that is, nor the deadlines
//! of fields.

use std::fmt;

use pinion_protocol::number::DoubleBuffer;
use sha1::{Digest as _, Sha1};

use crate::base::hash::Key;
use crate::keyspace::Keyspace;
use crate::keyspace::database::has_expired;
use crate::rdb;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::Stream;
use crate::types::value::{Kind, Value};

/// All zeros stand for no data.
#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    /// The order of several calls does not matter.
    fn include(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::digest(bytes)).for_each(|(own, other)| *own ^= other);
    }

    /// The order of several calls matters.
    fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::digest(self.0).into();
    }

    fn include_pair(&mut self, first: &[u8], second: &[u8]) {
        let mut pair = Self::default();
        pair.append(first);
        pair.append(second);
        self.include(&pair.0);
    }

    fn append_value(&mut self, value: &Value, now: i64) {
        self.append(&type_number(value.kind()).to_be_bytes());
        match value.kind() {
            Kind::String => self.append(&value.text().expect("the value is a string")),
            Kind::List => List::of(value).iter(End::Left).for_each(|it| self.append(&it.text())),
            Kind::Set => Set::of(value).iter().for_each(|member| self.include(&member)),
            Kind::Hash => {
                for (name, field) in Hash::of(value).fields().filter(|it| !it.1.has_expired(now)) {
                    self.include_pair(&name, &field.text);
                }
            }
            Kind::SortedSet => {
                for (member, score) in SortedSet::of(value).iter() {
                    self.include_pair(member, spell(score).as_bytes());
                }
            }
            Kind::Stream => {
                let stream = Stream::of(value).expect("the value is a stream");
                for entry in stream.entries().by_node().flatten() {
                    self.append(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
                    for (name, text) in entry.fields() {
                        self.append(name);
                        self.append(text);
                    }
                }
            }
            // Each has only one form in a dump.
            Kind::Json | Kind::Bloom => self.append(&rdb::dump(value)),
        }
        if value.0.deadline() != 0 {
            self.include(b"!!expire!!");
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

/// A hash ends with its last field, whether or not that has been removed yet.
fn is_live(value: &Value, now: i64) -> bool {
    let has_live_field = || Hash::of(value).fields().any(|(_, field)| !field.has_expired(now));
    !has_expired(value, now) && (value.kind() != Kind::Hash || has_live_field())
}

/// Valkey's number for the type.
fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Json | Kind::Bloom => 5,
        Kind::Stream => 6,
    }
}

/// A score as in a reply, except that an integer which ends in eight zeros gets an exponent.
fn spell(score: f64) -> String {
    let text = DoubleBuffer::new().format(score).to_owned();
    if text.ends_with("00000000") { format!("{score:e}").replace('e', "e+") } else { text }
}

impl Keyspace<'_> {
    /// Of all databases, less the keys and fields that have expired. Every store must be at hand.
    pub fn digest(&mut self) -> Digest {
        let (mut total, now) = (Digest::default(), self.now);
        let stores = Vec::from_iter(self.stores());
        for number in 0..stores[0].databases.len() {
            let entries = stores.iter().flat_map(|store| store.databases[number].table.iter());
            let mut live = entries.filter(|entry| is_live(&entry.value, now)).peekable();
            if live.peek().is_some() {
                total.append(&(number as u32).to_be_bytes());
            }
            for entry in live {
                let mut digest = Digest::default();
                digest.append(entry.key.bytes());
                digest.append_value(&entry.value, now);
                total.include(&digest.0);
            }
        }
        total
    }

    /// Of one key's value. Like Valkey's, it also finds a key that has expired and is not yet removed.
    pub fn digest_of(&self, key: Key) -> Digest {
        let mut digest = Digest::default();
        self.stored(key).inspect(|value| digest.append_value(value, self.now));
        digest
    }
}
