//! A run of entries in one block of bytes.
//!
//! The block starts with the ID of its first entry, the count of entries written, and the first
//! entry's field names. Each entry is then three varints and a body: its body's length with two
//! flags, its milliseconds after the first ID's, and its sequence number. The body has the values
//! alone if the names are those of the first entry, and otherwise a count and the pairs. A deleted
//! entry is only flagged, and goes with its node.

use pinion_protocol::Arg;

use super::Id;
use crate::types::tuning::NodeLimits;

const ID_LEN: usize = 16;
const NAMES_AT: usize = ID_LEN + size_of::<u16>();
const DELETED: u8 = 1;
const OWN_NAMES: u8 = 2;
const FLAG_BITS: u32 = 2;

#[derive(Clone, Default)]
pub(super) struct Node {
    bytes: Vec<u8>,
    /// Where the first entry that is not deleted starts.
    oldest: u32,
    /// Where the last entry starts, deleted or not, unless it is the first.
    newest: u16,
    live: u16,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(crate) id: Id,
    flags: u8,
    body: &'a [u8],
    /// The node's bytes from its names on.
    names: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The names and values.
    #[inline]
    pub(crate) fn fields(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let (mut body, mut names, own) = (self.body, self.names, self.flags & OWN_NAMES != 0);
        let count = take_varint(if own { &mut body } else { &mut names }) as usize;
        (0..count).map(move |_| {
            (take_string(if own { &mut body } else { &mut names }), take_string(&mut body))
        })
    }
}

impl Node {
    /// A node with one entry, and room for `capacity` bytes or for that entry alone.
    pub(super) fn new(id: Id, fields: &[Arg], capacity: usize) -> Self {
        const MOST_OVERHEAD: usize = ID_LEN + 16;
        let needed = MOST_OVERHEAD + stored_len(fields.iter());
        let mut bytes = Vec::with_capacity(needed.max(capacity));
        bytes.extend_from_slice(&id.to_bytes());
        bytes.resize(NAMES_AT, 0);
        put_varint(&mut bytes, fields.len() as u64 / 2);
        fields.iter().step_by(2).for_each(|name| put_string(&mut bytes, name.bytes()));
        let mut node = Self { oldest: bytes.len() as u32, bytes, ..Self::default() };
        node.write(id, fields, 0, stored_len(fields[1..].iter().step_by(2)));
        node
    }

    /// Appends an entry if there is room. Its ID is above that of a live entry here.
    #[inline]
    pub(super) fn push(&mut self, id: Id, fields: &[Arg], limits: NodeLimits) -> bool {
        if self.live == 0 || self.written() >= limits.entries {
            return false;
        }
        let (flags, body_len) = match self.len_of_values(fields) {
            Some(len) => (0, len),
            None => (OWN_NAMES, varint_len(fields.len() / 2) + stored_len(fields.iter())),
        };
        if self.bytes.len() + body_len >= limits.bytes.into() {
            return false;
        }
        self.newest = self.bytes.len() as u16;
        self.write(id, fields, flags, body_len);
        true
    }

    /// The stored length of the values alone, if the field names are those of the node's first
    /// entry.
    #[inline]
    fn len_of_values(&self, fields: &[Arg]) -> Option<usize> {
        let (mut names, mut len) = (&self.bytes[NAMES_AT..], 0);
        if take_varint(&mut names) != fields.len() as u64 / 2 {
            return None;
        }
        for [name, value] in fields.as_chunks().0 {
            if take_string(&mut names) != name.bytes() {
                return None;
            }
            len += varint_len(value.bytes().len()) + value.bytes().len();
        }
        Some(len)
    }

    #[inline]
    fn write(&mut self, id: Id, fields: &[Arg], flags: u8, body_len: usize) {
        let (base, bytes) = (self.base(), &mut self.bytes);
        put_varint(bytes, (body_len as u64) << FLAG_BITS | u64::from(flags));
        put_varint(bytes, id.millis - base.millis);
        put_varint(bytes, id.sequence - if id.millis == base.millis { base.sequence } else { 0 });
        if flags == OWN_NAMES {
            put_varint(bytes, fields.len() as u64 / 2);
        }
        for [name, value] in fields.as_chunks().0 {
            if flags == OWN_NAMES {
                put_string(bytes, name.bytes());
            }
            put_string(bytes, value.bytes());
        }
        let written = self.written() + 1;
        self.bytes[ID_LEN..NAMES_AT].copy_from_slice(&written.to_le_bytes());
        self.live += 1;
    }

    /// How many entries it has had. It has had one.
    #[inline(always)]
    fn written(&self) -> u16 {
        u16::from_le_bytes([self.bytes[ID_LEN], self.bytes[ID_LEN + 1]])
    }

    /// Gives back the room that a finished node has left, if that is worth a copy.
    pub(super) fn seal(&mut self) {
        if self.bytes.capacity() - self.bytes.len() > self.bytes.len() / 8 {
            self.bytes = self.bytes.as_slice().into();
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.live.into()
    }

    pub(super) fn used(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes.capacity()
    }

    /// The ID of the first entry that the node ever had.
    #[inline]
    pub(super) fn base(&self) -> Id {
        self.bytes.first_chunk().map_or(Id::ZERO, |&bytes| Id::from_bytes(bytes))
    }

    /// Whether all its entries are below `id`. As in Redis, a deleted last entry counts.
    pub(super) fn ends_before(&self, id: Id) -> bool {
        // `XSETID` can let IDs fall below deleted ones, but never below live ones.
        self.newest_id() < id
    }

    /// The ID of the last entry, deleted or not.
    pub(super) fn newest_id(&self) -> Id {
        if self.newest > 0 { self.entry_at(self.newest.into()).0.id } else { self.base() }
    }

    /// The entry that starts at `at`, and where the next starts.
    #[inline(always)]
    fn entry_at(&self, at: usize) -> (Entry<'_>, usize) {
        let (base, mut rest) = (self.base(), &self.bytes[at..]);
        let (head, later) = (take_varint(&mut rest), take_varint(&mut rest));
        let sequence = take_varint(&mut rest) + if later == 0 { base.sequence } else { 0 };
        let (body, rest) = rest.split_at((head >> FLAG_BITS) as usize);
        let id = Id { millis: base.millis + later, sequence };
        let entry = Entry { id, flags: head as u8, body, names: &self.bytes[NAMES_AT..] };
        (entry, self.bytes.len() - rest.len())
    }

    /// The live entries, each with its place.
    #[inline]
    fn places(&self) -> impl Iterator<Item = (usize, Entry<'_>)> {
        let mut next = self.oldest as usize;
        std::iter::from_fn(move || {
            while next < self.bytes.len() {
                let (entry, end) = self.entry_at(next);
                let at = std::mem::replace(&mut next, end);
                if entry.flags & DELETED == 0 {
                    return Some((at, entry));
                }
            }
            None
        })
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        self.places().map(|(_, entry)| entry)
    }

    /// The entries from `last` down.
    pub(super) fn iter_back(&self, last: Id) -> impl Iterator<Item = Entry<'_>> {
        // A node of the default size needs no allocation.
        let (mut first, mut later, mut count) = ([0; 100], Vec::new(), 0);
        for (at, _) in self.places().take_while(|(_, entry)| entry.id <= last) {
            match first.get_mut(count) {
                Some(place) => *place = at as u32,
                None => later.push(at as u32),
            }
            count += 1;
        }
        (0..count).rev().map(move |index| {
            let at = first.get(index).unwrap_or_else(|| &later[index - first.len()]);
            self.entry_at(*at as usize).0
        })
    }

    /// Returns whether the entry was there.
    pub(super) fn remove(&mut self, id: Id) -> bool {
        let found = self.places().find(|(_, entry)| entry.id >= id);
        let Some((at, _)) = found.filter(|(_, entry)| entry.id == id) else { return false };
        self.bytes[at] |= DELETED;
        self.live -= 1;
        let oldest = self.places().next().map_or(self.bytes.len(), |(at, _)| at);
        self.oldest = oldest as u32;
        true
    }

    /// Asks `goes` about each entry in turn, and returns how many it has removed.
    pub(super) fn remove_if(&mut self, mut goes: impl FnMut(Id) -> bool) -> usize {
        let (before, mut at) = (self.len(), self.oldest as usize);
        while at < self.bytes.len() {
            let (Entry { id, flags, .. }, end) = self.entry_at(at);
            if flags & DELETED == 0 && goes(id) {
                self.bytes[at] |= DELETED;
                self.live -= 1;
            }
            at = end;
        }
        let oldest = self.places().next().map_or(self.bytes.len(), |(at, _)| at);
        self.oldest = oldest as u32;
        before - self.len()
    }

    /// Removes the oldest entries while `goes` holds for their ID and the number removed so far.
    pub(super) fn remove_while(&mut self, goes: impl Fn(Id, usize) -> bool) -> usize {
        let stays = |(removed, (_, entry)): &(usize, (usize, Entry))| !goes(entry.id, *removed);
        let kept = self.places().enumerate().find(stays).map(|(removed, (at, _))| (removed, at));
        let (removed, oldest) = kept.unwrap_or((self.len(), self.bytes.len()));
        (self.live, self.oldest) = (self.live - removed as u16, oldest as u32);
        removed
    }
}

/// The bytes that these strings take in a node, with their lengths.
#[inline]
pub(super) fn stored_len<'a>(strings: impl Iterator<Item = &'a Arg<'a>>) -> usize {
    strings.map(|string| varint_len(string.bytes().len()) + string.bytes().len()).sum()
}

#[inline(always)]
fn varint_len(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline(always)]
fn put_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline(always)]
fn put_string(bytes: &mut Vec<u8>, string: &[u8]) {
    put_varint(bytes, string.len() as u64);
    bytes.extend_from_slice(string);
}

#[inline(always)]
fn take_varint(rest: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = rest[0];
        *rest = &rest[1..];
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

#[inline(always)]
fn take_string<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let len = take_varint(rest) as usize;
    let (string, after) = rest.split_at(len);
    *rest = after;
    string
}
