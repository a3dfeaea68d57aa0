//! What a file can hold and Pinion cannot: enough of each layout to name it and to step over it.

use super::error::{Fault, Result};
use super::format::types;
use super::module;
use super::source::Source;
use super::version::Version;

/// What an array's element holds.
mod element {
    pub const STRING: u64 = 0;
    pub const INTEGER: u64 = 1;
    pub const DOUBLE: u64 = 2;
    pub const SHORT_STRING: u64 = 3;
}

/// A type of value that Pinion lacks.
#[derive(Clone, Copy)]
pub(super) enum Foreign {
    UnframedModule,
    Array,
    PathHash,
}

impl Foreign {
    pub(super) fn of(type_byte: u8, version: Version) -> Option<Self> {
        match type_byte {
            types::MODULE_UNFRAMED => Some(Self::UnframedModule),
            types::REDIS_ARRAY if version.is_from(Version::REDIS_8_8) => Some(Self::Array),
            types::VALKEY_PATH_HASH if version.is_from(Version::VALKEY_9_2) => Some(Self::PathHash),
            _ => None,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::UnframedModule => "a module's value",
            Self::Array => "an array",
            Self::PathHash => "a path hash",
        }
    }

    pub(super) fn skip(self, source: &mut impl Source, spare: &mut Vec<u8>) -> Result {
        match self {
            Self::UnframedModule => {
                Err(Fault::Invalid("a module's value is in a form that only the module can read"))
            }
            Self::Array => skip_array(source, spare),
            // Each path has its own fields and values.
            Self::PathHash => (0..source.length()?).try_for_each(|_| {
                source.skip_strings(1, spare)?;
                (0..source.length()?).try_for_each(|_| source.skip_strings(2, spare))
            }),
        }
    }
}

/// A count, where the next insertion goes if that is set, and each element after its index.
fn skip_array(source: &mut impl Source, spare: &mut Vec<u8>) -> Result {
    let (count, has_insertion_index) = (source.length()?, source.length()? != 0);
    source.skip_lengths(has_insertion_index.into())?;
    (0..count).try_for_each(|_| {
        source.skip_lengths(1)?;
        match source.length()? {
            element::STRING | element::SHORT_STRING => source.skip_strings(1, spare),
            element::INTEGER | element::DOUBLE => source.bytes(8).map(drop),
            _ => Err(Fault::Invalid("an array's element is of an unknown kind")),
        }
    })
}

/// Reads past what modules have attached to the next key. Returns the name of a class of it that the
/// key must not be loaded without, if there is one.
pub(super) fn skip_key_metadata(
    source: &mut impl Source,
    spare: &mut Vec<u8>,
) -> Result<Option<String>> {
    const MAY_BE_IGNORED: u32 = 1;
    let mut needed = None;
    for _ in 0..source.length()? {
        // Four letters, five bits of version and three flags.
        let class = u32::from_le_bytes(source.array()?);
        module::skip_items(source, spare)?;
        if class & MAY_BE_IGNORED == 0 {
            needed = Some(module::name(u64::from(class >> 8), 4));
        }
    }
    Ok(needed)
}
