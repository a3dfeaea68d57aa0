//! The reply types and the bytes that name them.

/// The high byte of every RESPB reply opcode.
pub(super) const REPLY_PAGE: u8 = 0x80;

/// A RESPB count of this value is followed by the real count as a `u32`.
pub(super) const LONG_COUNT: u16 = 0xFFFE;

/// Each discriminant is the low byte of the type's RESPB opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Status,
    Error,
    Integer,
    Bulk,
    Array,
    Null,
    Boolean,
    Double,
    Map,
    Set,
    Push,
    BigNumber,
    Verbatim,
    Attribute,
}

/// Each type with its RESPB element tag and its RESP3 prefix, in opcode order.
const KINDS: [(Kind, u8, u8); 14] = [
    (Kind::Status, 0x05, b'+'),
    (Kind::Error, 0x06, b'-'),
    (Kind::Integer, 0x02, b':'),
    (Kind::Bulk, 0x01, b'$'),
    (Kind::Array, 0x04, b'*'),
    (Kind::Null, 0x03, b'_'),
    (Kind::Boolean, 0x07, b'#'),
    (Kind::Double, 0x08, b','),
    (Kind::Map, 0x09, b'%'),
    (Kind::Set, 0x0A, b'~'),
    (Kind::Push, 0x0E, b'>'),
    (Kind::BigNumber, 0x0B, b'('),
    (Kind::Verbatim, 0x0C, b'='),
    (Kind::Attribute, 0x0D, b'|'),
];

impl Kind {
    #[inline]
    pub(super) fn tag(self) -> u8 {
        KINDS[self as usize].1
    }

    #[inline]
    pub(super) fn prefix(self) -> u8 {
        KINDS[self as usize].2
    }

    #[inline]
    pub(super) fn holds_pairs(self) -> bool {
        matches!(self, Kind::Map | Kind::Attribute)
    }

    pub(super) fn from_opcode(high: u8, low: u8) -> Option<Self> {
        KINDS.get(usize::from(low)).filter(|_| high == REPLY_PAGE).map(|row| row.0)
    }

    pub(super) fn from_tag(tag: u8) -> Option<Self> {
        KINDS.iter().find(|row| row.1 == tag).map(|row| row.0)
    }

    pub(super) fn from_prefix(prefix: u8) -> Option<Self> {
        KINDS.iter().find(|row| row.2 == prefix).map(|row| row.0)
    }
}
