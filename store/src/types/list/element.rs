//! A list's elements, and their packed form, which reads the same from either end.
//!
//! | Tag             | Holds                     | Layout                                  |
//! |-----------------|---------------------------|-----------------------------------------|
//! | 0 to 127        | that many bytes           | tag, bytes, tag                         |
//! | `TINY` + 6 bits | an integer from 0 to 4095 | tag with low bits, tag with high bits   |
//! | `LONG` + 5 bits | up to 8191 bytes          | tag, low length, bytes, low length, tag |
//! | `INTEGER` + n   | an integer of n bytes     | tag, little-endian integer, tag         |
//! | `HUGE` + 4 bits | more, in 16-byte units    | as `LONG`, with padding after the bytes |
//!
//! The padding's last byte is its length.

use pinion_protocol::{Reply, number};

use crate::types::integer;
use crate::types::value::Text;

const TINY: u8 = 0x80;
const LONG: u8 = 0xC0;
const INTEGER: u8 = 0xE0;
const HUGE: u8 = 0xF0;
const HUGE_UNIT: usize = 16;
const MAX_SHORT: usize = TINY as usize - 1;
const MAX_LONG: usize = (1 << 13) - 1;
const MAX_TINY: i64 = (1 << 12) - 1;

/// Text that is an integer is always held as one, so equal texts are equal elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    #[inline]
    pub(crate) fn new(text: &'a [u8]) -> Self {
        number::parse_i64(text).map_or(Self::Bytes(text), Self::Integer)
    }

    #[inline]
    pub(crate) fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Integer(number) => Text::digits(number),
        }
    }

    #[inline]
    pub(crate) fn reply(self, reply: &mut Reply) {
        match self {
            Self::Bytes(bytes) => reply.bulk(bytes),
            Self::Integer(number) => reply.bulk_integer(number),
        }
    }

    #[inline]
    pub(super) fn packed_len(self) -> usize {
        match self {
            Self::Bytes(bytes) if bytes.len() <= MAX_SHORT => bytes.len() + 2,
            Self::Bytes(bytes) if bytes.len() <= MAX_LONG => bytes.len() + 4,
            Self::Bytes(bytes) => (bytes.len() + 5).next_multiple_of(HUGE_UNIT),
            Self::Integer(0..=MAX_TINY) => 2,
            Self::Integer(number) => integer::width(number) + 2,
        }
    }

    /// Fills `out`, which has [`Element::packed_len`] bytes.
    #[inline]
    pub(super) fn pack(self, out: &mut [u8]) {
        let last = out.len() - 1;
        (out[0], out[last]) = match self {
            Self::Bytes(bytes) if bytes.len() <= MAX_SHORT => {
                out[1..last].copy_from_slice(bytes);
                (bytes.len() as u8, bytes.len() as u8)
            }
            Self::Bytes(bytes) if bytes.len() > MAX_LONG => {
                let [low, high, ..] = (out.len() / HUGE_UNIT).to_le_bytes();
                (out[1], out[last - 1]) = (low, low);
                out[2..][..bytes.len()].copy_from_slice(bytes);
                out[last - 2] = (out.len() - 4 - bytes.len()) as u8;
                (HUGE + high, HUGE + high)
            }
            Self::Bytes(bytes) => {
                let [low, high, ..] = bytes.len().to_le_bytes();
                (out[1], out[last - 1]) = (low, low);
                out[2..last - 1].copy_from_slice(bytes);
                (LONG + high, LONG + high)
            }
            Self::Integer(number @ 0..=MAX_TINY) => {
                (TINY + (number % 64) as u8, TINY + (number / 64) as u8)
            }
            Self::Integer(number) => {
                let width = last - 1;
                integer::write(number, &mut out[1..last]);
                (INTEGER + width as u8, INTEGER + width as u8)
            }
        };
    }

    #[inline(always)]
    fn unpack(packed: &'a [u8]) -> Self {
        let last = packed.len() - 1;
        match packed[0] {
            ..TINY => Self::Bytes(&packed[1..last]),
            low @ TINY..LONG => {
                Self::Integer(i64::from(low - TINY) + i64::from(packed[1] - TINY) * 64)
            }
            LONG..INTEGER => Self::Bytes(&packed[2..last - 1]),
            INTEGER..HUGE => Self::Integer(integer::read(&packed[1..last])),
            HUGE.. => Self::Bytes(&packed[2..last - 1 - usize::from(packed[last - 2])]),
        }
    }
}

/// An element's packed length, from its outermost two bytes at either end.
#[inline(always)]
fn packed_len(tag: u8, inner: u8) -> usize {
    match tag {
        ..TINY => usize::from(tag) + 2,
        TINY..LONG => 2,
        LONG..INTEGER => usize::from(u16::from_le_bytes([inner, tag - LONG])) + 4,
        INTEGER..HUGE => usize::from(tag - INTEGER) + 2,
        HUGE.. => usize::from(u16::from_le_bytes([inner, tag - HUGE])) * HUGE_UNIT,
    }
}

/// The packed elements that have not been read yet.
#[derive(Clone, Default)]
pub(super) struct Packed<'a>(pub(super) &'a [u8]);

impl<'a> Iterator for Packed<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        let &[tag, inner] = self.0.first_chunk()?;
        self.0.split_off(..packed_len(tag, inner)).map(Element::unpack)
    }
}

impl DoubleEndedIterator for Packed<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        let &[inner, tag] = self.0.last_chunk()?;
        self.0.split_off(self.0.len() - packed_len(tag, inner)..).map(Element::unpack)
    }
}

impl Packed<'_> {
    /// How many bytes the first `count` elements take.
    #[inline]
    pub(super) fn head_size(&self, count: usize) -> usize {
        (0..count).fold(0, |size, _| size + packed_len(self.0[size], self.0[size + 1]))
    }

    /// How many bytes the last `count` elements take.
    #[inline]
    pub(super) fn tail_size(&self, count: usize) -> usize {
        let before = |end: usize, _| end - packed_len(self.0[end - 1], self.0[end - 2]);
        self.0.len() - (0..count).fold(self.0.len(), before)
    }
}
