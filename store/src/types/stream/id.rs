//! An entry's ID, and its text.

use std::ops::Deref;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id {
    pub(crate) millis: u64,
    pub(crate) sequence: u64,
}

impl Id {
    /// The ID `0-0`, which no entry has.
    pub(crate) const ZERO: Self = Self { millis: 0, sequence: 0 };
    pub(crate) const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    #[inline]
    fn number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    #[inline]
    fn from_number(number: u128) -> Self {
        Self { millis: (number >> 64) as u64, sequence: number as u64 }
    }

    #[inline]
    pub(crate) fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::from_number)
    }

    pub(crate) fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::from_number)
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    #[inline]
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self::from_number(u128::from_be_bytes(bytes))
    }

    #[inline]
    pub(crate) fn text(self) -> IdText {
        let (mut bytes, mut digits) = ([b'-'; 41], itoa::Buffer::new());
        let millis = digits.format(self.millis).as_bytes();
        bytes[..millis.len()].copy_from_slice(millis);
        let at = millis.len() + 1;
        let sequence = digits.format(self.sequence).as_bytes();
        bytes[at..at + sequence.len()].copy_from_slice(sequence);
        IdText { bytes, len: (at + sequence.len()) as u8 }
    }
}

pub(crate) struct IdText {
    bytes: [u8; 41],
    len: u8,
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
