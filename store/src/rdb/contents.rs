//! What the first byte of a key's record says about the rest.

use super::decode::Encoding;
use super::foreign::Foreign;
use super::format::types;
use super::objects;
use super::version::Version;

pub(super) enum Contents {
    String,
    Collection(Encoding),
    Object,
    Foreign(Foreign),
}

impl Contents {
    /// None if that version has no such type.
    #[inline]
    pub(super) fn of(type_byte: u8, version: Version) -> Option<Self> {
        if type_byte == types::STRING {
            Some(Self::String)
        } else if objects::has_type(type_byte, version) {
            Some(Self::Object)
        } else {
            let collection = Encoding::of(type_byte, version).map(Self::Collection);
            collection.or_else(|| Foreign::of(type_byte, version).map(Self::Foreign))
        }
    }
}
