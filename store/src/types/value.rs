//! What a key holds.

use std::ops::Deref;

use pinion_protocol::{Reply, number};

use crate::base::error::{Error, Result};
use crate::table::compact::{Cell, MAX_BLOB, View};
use crate::types::Large;
use crate::types::bloom::Filter;
use crate::types::hash::LargeHash;
use crate::types::json::Document;
use crate::types::list::LargeList;
use crate::types::saving::Stepwise;
use crate::types::set::LargeSet;
use crate::types::shared_string::SharedString;
use crate::types::sorted_set::LargeSortedSet;
use crate::types::stream::Stream;

/// Longer strings are [`SharedString`]s.
pub(super) const MAX_COMPACT_STRING: usize = (16 << 10) - 1;
const _: () = assert!(MAX_COMPACT_STRING <= MAX_BLOB);
/// Freeing more than this is left to another thread.
const COSTLY_BYTES: usize = 4 << 20;
/// Freeing a collection of more elements than this is left to another thread.
const COSTLY_ELEMENTS: usize = 1024;
const STRING: u8 = Kind::String as u8;
/// The kind of block of a small hash in which some field has a deadline.
pub(super) const TIMED_HASH: u8 = Kind::ALL.len() as u8 - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Json,
    Bloom,
}

impl Kind {
    /// The kinds that can be packed into one block, indexed by discriminant, and [`TIMED_HASH`].
    const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::Hash, Self::SortedSet, Self::Hash];
    /// Each kind's name, indexed by discriminant.
    pub(crate) const NAMES: [&str; 8] =
        ["string", "list", "set", "hash", "zset", "stream", "ReJSON-RL", "MBbloom--"];

    /// The kind's name, as `TYPE` reports it.
    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// A value that needs more than one plain block.
#[derive(Clone)]
pub(crate) enum Object {
    String(SharedString),
    List(LargeList),
    Set(LargeSet),
    Hash(LargeHash),
    SortedSet(LargeSortedSet),
    Stream(Stream),
    Json(Document),
    Bloom(Filter),
}

impl Object {
    #[inline]
    fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::List(_) => Kind::List,
            Self::Set(_) => Kind::Set,
            Self::Hash(_) => Kind::Hash,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Stream(_) => Kind::Stream,
            Self::Json(_) => Kind::Json,
            Self::Bloom(_) => Kind::Bloom,
        }
    }

    #[inline]
    fn collection(&self) -> Option<&dyn Large> {
        match self {
            Self::String(_) => None,
            Self::List(list) => Some(list),
            Self::Set(set) => Some(set),
            Self::Hash(hash) => Some(hash),
            Self::SortedSet(sorted_set) => Some(sorted_set),
            Self::Stream(stream) => Some(stream),
            Self::Json(document) => Some(document),
            Self::Bloom(filter) => Some(filter),
        }
    }

    /// [`Large::len`], or 0 for a string.
    pub(crate) fn element_count(&self) -> usize {
        self.collection().map_or(0, Large::len)
    }

    /// None for a string, which a snapshot shares instead.
    pub(crate) fn stepwise_mut(&mut self) -> Option<&mut dyn Stepwise> {
        match self {
            Self::String(_) => None,
            Self::List(list) => Some(list),
            Self::Set(set) => Some(set),
            Self::Hash(hash) => Some(hash),
            Self::SortedSet(sorted_set) => Some(sorted_set),
            Self::Stream(stream) => Some(stream),
            Self::Json(document) => Some(document),
            Self::Bloom(filter) => Some(filter),
        }
    }
}

pub(crate) struct Value(pub(crate) Cell<Object>);

impl Value {
    #[inline]
    pub(crate) fn string(bytes: &[u8]) -> Self {
        let mut value = Self::integer(0);
        value.overwrite(bytes, 0);
        value
    }

    #[inline]
    pub(crate) fn integer(number: i64) -> Self {
        Self(Cell::integer(number, 0))
    }

    pub(crate) fn empty_string() -> Self {
        Self::string(b"")
    }

    /// A copy without the deadline.
    pub(crate) fn duplicate(&self) -> Self {
        Self(match self.0.view() {
            View::Bytes(kind, bytes) => Cell::bytes(kind, bytes, 0),
            View::Integer(number) => Cell::integer(number, 0),
            View::Boxed(object) => Cell::boxed(object.clone(), 0),
        })
    }

    pub(crate) fn object(object: Object) -> Self {
        Self(Cell::boxed(object, 0))
    }

    #[inline]
    pub(crate) fn as_object(&self) -> Option<&Object> {
        if let View::Boxed(object) = self.0.view() { Some(object) } else { None }
    }

    /// An empty packed collection.
    pub(crate) fn empty(kind: Kind) -> Self {
        Self(Cell::bytes(kind as u8, &[], 0))
    }

    #[inline(always)]
    pub(crate) fn kind(&self) -> Kind {
        match self.0.view() {
            View::Bytes(kind, _) => Kind::ALL[usize::from(kind)],
            View::Integer(_) => Kind::String,
            View::Boxed(object) => object.kind(),
        }
    }

    #[inline(always)]
    pub(super) fn is_timed_rows(&self) -> bool {
        matches!(self.0.view(), View::Bytes(TIMED_HASH, _))
    }

    /// This value if it is of that kind, or else the wrong-type error.
    #[inline(always)]
    pub(crate) fn of_kind(&self, kind: Kind) -> Result<&Self> {
        if self.kind() == kind { Ok(self) } else { Err(Error::WRONG_TYPE) }
    }

    /// A packed collection without elements has no bytes. No key ever holds an empty collection.
    #[inline]
    pub(crate) fn is_empty_collection(&self) -> bool {
        match self.0.view() {
            View::Bytes(kind, bytes) => kind != STRING && bytes.is_empty(),
            View::Integer(_)
            | View::Boxed(Object::Stream(_) | Object::Json(_) | Object::Bloom(_)) => false,
            View::Boxed(object) => object.collection().is_some_and(|large| large.len() == 0),
        }
    }

    /// Turns into a large form, and keeps the deadline.
    pub(crate) fn become_object(&mut self, object: Object) {
        self.0 = Cell::boxed(object, self.0.deadline());
    }

    /// The bytes allocated for it, beyond its slot. See [`Large::memory`].
    pub(crate) fn memory(&self, samples: usize) -> usize {
        self.0.heap_size()
            + match self.0.view() {
                View::Boxed(Object::String(bytes)) => bytes.capacity(),
                View::Boxed(object) => object.collection().map_or(0, |large| large.memory(samples)),
                _ => 0,
            }
    }

    #[inline]
    pub(crate) fn is_being_saved(&self) -> bool {
        self.as_object().and_then(Object::collection).is_some_and(|large| large.is_being_saved())
    }

    /// A large form never is, since a snapshot may be about to begin its save. Nor is a hash with
    /// deadlines, which its database counts.
    #[inline]
    pub(crate) fn is_cheap_to_overwrite(&self) -> bool {
        match self.0.view() {
            View::Bytes(kind, _) => kind != TIMED_HASH,
            View::Integer(_) => true,
            View::Boxed(object) => matches!(object, Object::String(_)) && !self.is_costly_to_drop(),
        }
    }

    #[inline]
    pub(crate) fn is_costly_to_drop(&self) -> bool {
        let View::Boxed(object) = self.0.view() else { return false };
        object
            .collection()
            .is_some_and(|large| large.len() > COSTLY_ELEMENTS || large.is_being_saved())
            || self.memory(1) > COSTLY_BYTES
    }

    /// The string, or the wrong-type error.
    #[inline(always)]
    pub(crate) fn text(&self) -> Result<Text<'_>> {
        match self.0.view() {
            View::Bytes(STRING, bytes) => Ok(Text::Borrowed(bytes)),
            View::Boxed(Object::String(bytes)) => Ok(Text::Borrowed(bytes)),
            View::Integer(number) => Ok(Text::digits(number)),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    /// [`Value::text`] for commands to which a missing key is an empty string.
    pub(crate) fn text_or_empty(value: Option<&Self>) -> Result<Text<'_>> {
        value.map_or(Ok(Text::Borrowed(b"")), Self::text)
    }

    /// Writes the string as a bulk reply.
    #[inline(always)]
    pub(crate) fn reply_text(&self, reply: &mut Reply) -> Result {
        match self.0.view() {
            View::Bytes(STRING, bytes) => reply.bulk(bytes),
            _ => reply.bulk(&self.text()?),
        }
        Ok(())
    }

    /// The string as an integer, if it is one.
    #[inline]
    pub(crate) fn as_integer(&self) -> Result<Option<i64>> {
        match self.0.view() {
            View::Integer(number) => Ok(Some(number)),
            _ => Ok(number::parse_i64(&self.text()?)),
        }
    }

    /// Becomes the string for `number`, and keeps the deadline.
    #[inline]
    pub(crate) fn set_integer(&mut self, number: i64) {
        self.0 = Cell::integer(number, self.0.deadline());
    }

    /// Becomes the string `bytes`, in the memory it already has if that is about the right size.
    #[inline(always)]
    pub(crate) fn overwrite(&mut self, bytes: &[u8], deadline: u64) {
        match bytes.len() {
            21..=MAX_COMPACT_STRING => self.0.overwrite(STRING, bytes, deadline),
            _ => self.overwrite_any(bytes, deadline),
        }
    }

    fn overwrite_any(&mut self, bytes: &[u8], deadline: u64) {
        match bytes.len() {
            // Shorter numbers are inline as they are.
            10..=20 if let Some(number) = number::parse_i64(bytes) => {
                self.0 = Cell::integer(number, deadline);
            }
            ..=MAX_COMPACT_STRING => self.0.overwrite(STRING, bytes, deadline),
            _ if let Some(Object::String(old)) = self.0.boxed_mut() => {
                old.overwrite(bytes);
                self.0.set_deadline(deadline);
            }
            _ => self.0 = Cell::boxed(Object::String(SharedString::new(bytes.to_vec())), deadline),
        }
    }

    /// The string's bytes, padded with zeros to at least `min_len`. Keeps the deadline.
    pub(crate) fn text_mut(&mut self, min_len: usize) -> Result<&mut [u8]> {
        let text = self.text()?;
        let (len, deadline) = (text.len(), self.0.deadline());
        let new_len = len.max(min_len);
        match self.0.view() {
            View::Boxed(_) => {}
            _ if new_len > MAX_COMPACT_STRING => {
                let mut bytes = vec![0; new_len];
                bytes[..len].copy_from_slice(&text);
                self.0 = Cell::boxed(Object::String(SharedString::new(bytes)), deadline);
            }
            View::Integer(_) => self.0 = Cell::bytes(STRING, &text, deadline),
            View::Bytes(..) => {}
        }
        if new_len > len && self.0.boxed_mut().is_none() {
            self.0.splice(len..len, new_len - len);
        }
        if self.0.boxed_mut().is_none() {
            return Ok(self.0.bytes_mut());
        }
        let Some(Object::String(bytes)) = self.0.boxed_mut() else { return Err(Error::WRONG_TYPE) };
        Ok(bytes.bytes_mut(new_len))
    }
}

/// A string value's bytes, wherever they are.
pub(crate) enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits([u8; 20], u8),
}

impl Text<'_> {
    pub(crate) fn digits(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let printed = buffer.format(number).as_bytes();
        let mut digits = [0; 20];
        digits[..printed.len()].copy_from_slice(printed);
        Self::Digits(digits, printed.len() as u8)
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}
