//! Turns each encoding of a collection into a series of elements.

use super::error::{Fault, Result, require};
use super::format::types;
use super::hash::{HashLayout, packed_deadline};
use super::packed::Packing;
use super::source::Source;
use super::version::Version;
use crate::types::list::{Element, End, ListMut};
use crate::types::sorted_set::SortedSetMut;
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Text, Value};
use crate::types::{hash, set};

/// The containers of a list's nodes.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// What goes with an element's name. No score is NaN.
#[derive(Clone, Copy)]
pub(super) enum Detail<'a> {
    Nothing,
    /// A field's value, and its deadline.
    Field(&'a [u8], Option<i64>),
    Score(f64),
}

#[derive(Clone, Copy)]
enum Layout {
    /// A count, then the elements.
    Plain,
    /// The same, with scores in decimal.
    TextScores,
    /// The same for a hash.
    Fields(HashLayout),
    Packed(Packing),
    /// A listpack of each field's name, value and deadline.
    TimedListpack,
    /// A count, then that many ziplists.
    Ziplists,
    /// A count, then that many listpacks or single elements.
    Nodes,
}

#[derive(Clone, Copy)]
pub(super) struct Encoding {
    pub(super) kind: Kind,
    layout: Layout,
    /// Whether all starts with a time before which no field expires.
    has_floor: bool,
}

/// Space that is reused from one string to the next.
#[derive(Default)]
pub(super) struct Buffers {
    name: Vec<u8>,
    text: Vec<u8>,
    pub(super) spare: Vec<u8>,
}

impl Encoding {
    /// `None` unless the type is that of a collection which Pinion has.
    pub(super) fn of(type_byte: u8, version: Version) -> Option<Self> {
        let (kind, layout) = match type_byte {
            types::LIST => (Kind::List, Layout::Plain),
            types::LIST_ZIPLIST => (Kind::List, Layout::Packed(Packing::Ziplist)),
            types::LIST_OF_ZIPLISTS => (Kind::List, Layout::Ziplists),
            types::LIST_OF_LISTPACKS => (Kind::List, Layout::Nodes),
            types::SET => (Kind::Set, Layout::Plain),
            types::SET_INTSET => (Kind::Set, Layout::Packed(Packing::Intset)),
            types::SET_LISTPACK => (Kind::Set, Layout::Packed(Packing::Listpack)),
            types::HASH => (Kind::Hash, Layout::Fields(HashLayout::Plain)),
            types::HASH_ZIPMAP => (Kind::Hash, Layout::Packed(Packing::Zipmap)),
            types::HASH_ZIPLIST => (Kind::Hash, Layout::Packed(Packing::Ziplist)),
            types::HASH_LISTPACK => (Kind::Hash, Layout::Packed(Packing::Listpack)),
            types::SORTED_SET => (Kind::SortedSet, Layout::Plain),
            types::SORTED_SET_TEXT => (Kind::SortedSet, Layout::TextScores),
            types::SORTED_SET_ZIPLIST => (Kind::SortedSet, Layout::Packed(Packing::Ziplist)),
            types::SORTED_SET_LISTPACK => (Kind::SortedSet, Layout::Packed(Packing::Listpack)),
            types::VALKEY_TIMED_HASH if version.is_valkey() => {
                (Kind::Hash, Layout::Fields(HashLayout::Valkey))
            }
            _ if version.is_valkey() => return None,
            types::REDIS_EARLY_TIMED_HASH | types::REDIS_TIMED_HASH => {
                (Kind::Hash, Layout::Fields(HashLayout::EARLY_REDIS))
            }
            types::REDIS_EARLY_TIMED_HASH_LISTPACK | types::REDIS_TIMED_HASH_LISTPACK => {
                (Kind::Hash, Layout::TimedListpack)
            }
            _ => return None,
        };
        let has_floor =
            matches!(type_byte, types::REDIS_TIMED_HASH | types::REDIS_TIMED_HASH_LISTPACK);
        Some(Self { kind, layout, has_floor })
    }

    pub(super) fn has_deadlines(self) -> bool {
        matches!(
            self.layout,
            Layout::TimedListpack | Layout::Fields(HashLayout::Redis { .. } | HashLayout::Valkey)
        )
    }

    /// Reads the floor if there is one, and gives the layout of the rest.
    #[inline]
    fn open(self, source: &mut impl Source) -> Result<Layout> {
        Ok(match (self.layout, self.has_floor.then(|| source.signed(8)).transpose()?) {
            (Layout::Fields(_), Some(floor)) => Layout::Fields(HashLayout::Redis { floor }),
            (layout, _) => layout,
        })
    }

    /// Reads a collection, and shows `visit` each element. It does not look for duplicates.
    pub(super) fn walk(
        self,
        source: &mut impl Source,
        Buffers { name, text, spare }: &mut Buffers,
        mut visit: impl FnMut(&[u8], Detail) -> Result,
    ) -> Result {
        let layout = self.open(source)?;
        match layout {
            Layout::Packed(packing) => {
                return self.unpack(packing, source.string(spare)?, &mut visit);
            }
            Layout::TimedListpack => return unpack_timed(source.string(spare)?, &mut visit),
            _ => {}
        }
        for _ in 0..source.length()? {
            match (layout, self.kind) {
                (Layout::Ziplists, _) => {
                    self.unpack(Packing::Ziplist, source.string(spare)?, &mut visit)?;
                }
                (Layout::Nodes, _) => match source.length()? {
                    PLAIN_NODE => visit(source.string(spare)?, Detail::Nothing)?,
                    PACKED_NODE => {
                        self.unpack(Packing::Listpack, source.string(spare)?, &mut visit)?;
                    }
                    _ => return Err(Fault::Invalid("a list node has an unknown container")),
                },
                (Layout::Fields(layout @ HashLayout::Valkey), _) => {
                    source.string_into(name, spare)?;
                    source.string_into(text, spare)?;
                    visit(name, Detail::Field(text, layout.read_trailing(source)?))?;
                }
                (Layout::Fields(layout), _) => {
                    let deadline = layout.read_leading(source)?;
                    source.string_into(name, spare)?;
                    visit(name, Detail::Field(source.string(spare)?, deadline))?;
                }
                (Layout::TextScores, _) => {
                    source.string_into(name, spare)?;
                    visit(name, text_score(source)?)?;
                }
                (_, Kind::SortedSet) => {
                    source.string_into(name, spare)?;
                    visit(name, score(f64::from_le_bytes(source.array()?))?)?;
                }
                _ => visit(source.string(spare)?, Detail::Nothing)?,
            }
        }
        Ok(())
    }

    /// Reads what [`Encoding::walk`] would, but looks into no string.
    #[inline]
    pub(super) fn skip(self, source: &mut impl Source, spare: &mut Vec<u8>) -> Result {
        let layout = self.open(source)?;
        if let Layout::Packed(_) | Layout::TimedListpack = layout {
            return source.skip_strings(1, spare);
        }
        for _ in 0..source.length()? {
            if let Layout::Fields(layout) = layout {
                layout.read_leading(source)?;
                source.skip_strings(2, spare)?;
                layout.read_trailing(source)?;
                continue;
            }
            source.skip_lengths(matches!(self.layout, Layout::Nodes).into())?;
            source.skip_strings(1, spare)?;
            match (self.layout, self.kind) {
                (Layout::TextScores, _) => _ = text_score(source)?,
                (_, Kind::SortedSet) => _ = source.bytes(8)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn unpack(
        self,
        packing: Packing,
        block: &[u8],
        visit: &mut impl FnMut(&[u8], Detail) -> Result,
    ) -> Result {
        let mut pending: Option<Text> = None;
        packing.unpack(block, |text| {
            if matches!(self.kind, Kind::List | Kind::Set) {
                return visit(&text, Detail::Nothing);
            }
            match pending.take() {
                Some(name) if self.kind == Kind::Hash => visit(&name, Detail::Field(&text, None)),
                Some(name) => visit(&name, parse_score(&text)?),
                None => {
                    pending = Some(text);
                    Ok(())
                }
            }
        })?;
        require(pending.is_none(), "a packed collection ends in half a pair")
    }

    /// The collection may be empty.
    pub(super) fn build(
        self,
        source: &mut impl Source,
        buffers: &mut Buffers,
        tuning: &Tuning,
    ) -> Result<Value> {
        let mut value = Value::empty(self.kind);
        self.walk(source, buffers, |name, detail| {
            let is_new = match detail {
                Detail::Field(text, deadline) => {
                    hash::insert_until(&mut value, name, text, deadline, tuning.hash)
                }
                Detail::Score(score) => {
                    SortedSetMut(&mut value).insert(name, score, tuning.sorted_set).is_none()
                }
                Detail::Nothing if self.kind == Kind::Set => {
                    set::insert(&mut value, name, tuning.set)
                }
                Detail::Nothing => {
                    ListMut(&mut value, tuning.list).push(End::Right, Element::new(name));
                    true
                }
            };
            require(is_new, "a member or field is there twice")
        })?;
        Ok(value)
    }
}

fn unpack_timed(block: &[u8], visit: &mut impl FnMut(&[u8], Detail) -> Result) -> Result {
    let (mut name, mut text): (Option<Text>, Option<Text>) = (None, None);
    Packing::Listpack.unpack(block, |element| {
        match (name.take(), text.take()) {
            (None, _) => name = Some(element),
            (found, None) => (name, text) = (found, Some(element)),
            (Some(name), Some(text)) => {
                visit(&name, Detail::Field(&text, packed_deadline(&element)?))?
            }
        }
        Ok(())
    })?;
    require(name.is_none(), "a packed hash ends in a part of a field")
}

fn score(number: f64) -> Result<Detail<'static>> {
    require(!number.is_nan(), "a score is not a number")?;
    Ok(Detail::Score(number))
}

fn parse_score(text: &[u8]) -> Result<Detail<'static>> {
    score(str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN))
}

fn text_score(source: &mut impl Source) -> Result<Detail<'static>> {
    match source.byte()? {
        253 => score(f64::NAN),
        254 => score(f64::INFINITY),
        255 => score(f64::NEG_INFINITY),
        len => parse_score(source.bytes(len.into())?),
    }
}
