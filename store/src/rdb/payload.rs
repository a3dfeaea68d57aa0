//! One value on its own, as `DUMP` gives it: its type, its bytes, a version and a checksum.

use super::decode::{Buffers, Encoding};
use super::format::{
    CHECKSUM, NEWEST_REDIS_VERSION, VALKEY_VERSION, VERSION_WITH_STREAMS, WRITTEN_VERSION, types,
};
use super::objects::{self, Found};
use super::source::Source;
use super::write::{Encoder, type_of};
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Value};

pub(crate) fn dump(value: &Value) -> Vec<u8> {
    let mut out = vec![type_of(value)];
    Encoder { out: &mut out, compressor: None }.value(value);
    seal(
        &mut out,
        if value.kind() == Kind::Stream { VERSION_WITH_STREAMS } else { WRITTEN_VERSION },
    );
    out
}

/// Makes a payload of a type and a value.
pub(super) fn seal(out: &mut Vec<u8>, version: u16) {
    out.extend_from_slice(&version.to_le_bytes());
    out.extend_from_slice(&crc_fast::checksum(CHECKSUM, out).to_le_bytes());
}

/// A payload whose version and checksum are right.
pub(crate) struct Payload<'a>(pub(super) &'a [u8]);

impl<'a> Payload<'a> {
    pub(crate) fn verify(bytes: &'a [u8]) -> Option<Self> {
        let (covered, &checksum) = bytes.split_last_chunk()?;
        let (body, &version) = covered.split_last_chunk()?;
        let known =
            matches!(u16::from_le_bytes(version), 0..=NEWEST_REDIS_VERSION | VALKEY_VERSION);
        (known && crc_fast::checksum(CHECKSUM, covered) == u64::from_le_bytes(checksum))
            .then_some(Self(body))
    }

    /// `None` if it is damaged, an empty collection or of a type that Pinion lacks.
    pub(crate) fn value(self, tuning: &Tuning) -> Option<Value> {
        let (mut rest, mut buffers) = (self.0, Buffers::default());
        let value = match rest.byte().ok()? {
            types::STRING => Value::string(rest.string(&mut buffers.spare).ok()?),
            other if objects::has_type(other) => {
                match objects::read(&mut rest, other, &mut buffers.spare, tuning).ok()? {
                    Found::Value(value) => value,
                    Found::Foreign(_) => return None,
                }
            }
            other => Encoding::of(other)?.build(&mut rest, &mut buffers, tuning).ok()?,
        };
        Some(value).filter(|value| !value.is_empty_collection())
    }
}
