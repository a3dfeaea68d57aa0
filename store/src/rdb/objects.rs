//! The types that are not a series of elements: streams, JSON documents and Bloom filters.

use super::error::Result;
use super::format::types;
use super::module::{ModuleReader, ModuleWriter};
use super::source::Source;
use super::version::Version;
use super::write::Encoder;
use super::{bloom, json, stream};
use crate::types::tuning::Tuning;
use crate::types::value::{Object, Value};

pub(super) enum Found {
    Value(Value),
    /// The name of a module's type that Pinion lacks.
    Foreign(String),
}

pub(super) fn has_type(type_byte: u8, version: Version) -> bool {
    match type_byte {
        types::STREAM_1 | types::STREAM_2 | types::STREAM_3 | types::MODULE => true,
        types::REDIS_STREAM_4 => version.is_from(Version::REDIS_8_6),
        types::REDIS_STREAM_5 => version.is_from(Version::REDIS_8_8),
        _ => false,
    }
}

pub(super) fn read(
    source: &mut impl Source,
    type_byte: u8,
    spare: &mut Vec<u8>,
    tuning: &Tuning,
) -> Result<Found> {
    if type_byte != types::MODULE {
        let stream = stream::read(source, type_byte, spare, tuning.stream)?;
        return Ok(Found::Value(Value::object(Object::Stream(stream))));
    }
    let mut reader = ModuleReader::open(source, spare)?;
    let version = reader.version;
    let object = match &*reader.name {
        json::NAME => Object::Json(json::read(&mut reader, version)?),
        bloom::NAME => Object::Bloom(bloom::read(&mut reader, version)?),
        _ => return reader.skip().map(Found::Foreign),
    };
    reader.finish()?;
    Ok(Found::Value(Value::object(object)))
}

pub(super) fn write(value: &Value, encoder: &mut Encoder) {
    match value.as_object() {
        Some(Object::Stream(stream)) => stream::write(stream, encoder),
        Some(Object::Json(document)) => {
            ModuleWriter::frame(encoder, json::NAME, json::VERSION, |out| {
                json::write(document, out)
            });
        }
        Some(Object::Bloom(filter)) => {
            ModuleWriter::frame(encoder, bloom::NAME, bloom::VERSION, |out| {
                bloom::write(filter, out)
            });
        }
        _ => unreachable!("the other types are series of elements"),
    }
}
