//! One value on its own, as `DUMP` gives it: its type, its bytes, a version and a checksum.

use super::contents::Contents;
use super::decode::Buffers;
use super::foreign;
use super::format::{CHECKSUM, opcode};
use super::objects::{self, Found};
use super::source::Source;
use super::version::{Dialect, Version};
use super::write::{Encoder, type_of};
use crate::base::error::{Error, Result};
use crate::types::hash;
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Value};

const BAD_FORMAT: Error = Error::new("ERR Bad data format");

/// A payload for Pinion itself to read. Only Valkey's form holds every deadline of a field.
pub(crate) fn dump(value: &Value) -> Vec<u8> {
    dump_in(Dialect::Valkey, value)
}

pub(crate) fn dump_in(dialect: Dialect, value: &Value) -> Vec<u8> {
    let mut out = vec![type_of(value, dialect)];
    Encoder { out: &mut out, compressor: None }.value(value, dialect);
    let version = match value.kind() {
        Kind::Stream => Version::STREAMS,
        Kind::Hash if hash::earliest_deadline(value).is_some() => {
            Version::with_timed_hashes(dialect)
        }
        _ => Version::PLAIN,
    };
    seal(&mut out, version);
    out
}

/// Makes a payload of a type and a value.
pub(super) fn seal(out: &mut Vec<u8>, version: Version) {
    out.extend_from_slice(&version.0.to_le_bytes());
    out.extend_from_slice(&crc_fast::checksum(CHECKSUM, out).to_le_bytes());
}

/// A payload whose version and checksum are right.
pub(crate) struct Payload<'a> {
    pub(super) body: &'a [u8],
    version: Version,
}

impl<'a> Payload<'a> {
    pub(crate) fn verify(bytes: &'a [u8]) -> Option<Self> {
        let (covered, &checksum) = bytes.split_last_chunk()?;
        let (body, &version) = covered.split_last_chunk()?;
        let version = Version::of_payload(u16::from_le_bytes(version))?;
        (crc_fast::checksum(CHECKSUM, covered) == u64::from_le_bytes(checksum))
            .then_some(Self { body, version })
    }

    /// Fails if it is damaged, an empty collection or of a type that Pinion lacks.
    pub(crate) fn value(self, tuning: &Tuning) -> Result<Value> {
        match self.read(tuning) {
            Some(Ok(value)) if !value.is_empty_collection() => Ok(value),
            Some(Err(what)) => {
                Err(format!("ERR Bad data format: Pinion does not support {what}").into())
            }
            _ => Err(BAD_FORMAT),
        }
    }

    /// The value, or else what it is. None if it is damaged.
    fn read(self, tuning: &Tuning) -> Option<std::result::Result<Value, String>> {
        let (Self { body: mut rest, version }, mut buffers) = (self, Buffers::default());
        let mut type_byte = rest.byte().ok()?;
        if type_byte == opcode::REDIS_KEY_METADATA && version.is_from(Version::REDIS_8_6) {
            if let Some(class) = foreign::skip_key_metadata(&mut rest, &mut buffers.spare).ok()? {
                return Some(Err(format!("a module's metadata of the class {class}")));
            }
            type_byte = rest.byte().ok()?;
        }
        Some(match Contents::of(type_byte, version)? {
            Contents::String => Ok(Value::string(rest.string(&mut buffers.spare).ok()?)),
            Contents::Collection(encoding) => {
                Ok(encoding.build(&mut rest, &mut buffers, tuning).ok()?)
            }
            Contents::Object => {
                match objects::read(&mut rest, type_byte, &mut buffers.spare, tuning).ok()? {
                    Found::Value(value) => Ok(value),
                    Found::Foreign(name) => Err(format!("the module type {name}")),
                }
            }
            Contents::Foreign(foreign) => Err(foreign.name().into()),
        })
    }
}
