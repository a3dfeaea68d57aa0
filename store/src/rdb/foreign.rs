//! What a file can hold and Pinion cannot: enough of each layout to name it and to step over it.

use super::error::{Fault, Result, quoted};
use super::format::{VALKEY_VERSION, types};
use super::source::Source;

const TIME_LEN: u64 = 8;
const STREAM_ID_LEN: u64 = 16;

/// Reads past a value of a type that Pinion lacks, and says what it was.
pub(super) fn skip_value(
    source: &mut impl Source,
    type_byte: u8,
    version: u16,
    spare: &mut Vec<u8>,
) -> Result<String> {
    match type_byte {
        types::STREAM_1 | types::STREAM_2 | types::STREAM_3 => {
            skip_stream(source, type_byte, spare)?;
            Ok("a stream".into())
        }
        types::MODULE => Ok(format!("of the module type {}", skip_module_data(source, spare)?)),
        types::MODULE_UNFRAMED => {
            Err(Fault::Invalid("a module's value is in a form that only the module can read"))
        }
        _ => {
            skip_timed_hash(source, type_byte, version, spare)?;
            Ok("a hash with field expiry".into())
        }
    }
}

/// Whether [`skip_value`] knows the type.
pub(super) fn is_known(type_byte: u8, version: u16) -> bool {
    match type_byte {
        types::STREAM_1 | types::STREAM_2 | types::STREAM_3 => true,
        types::MODULE | types::MODULE_UNFRAMED => true,
        _ if version == VALKEY_VERSION => type_byte == types::VALKEY_TIMED_HASH,
        _ => {
            (types::REDIS_EARLY_TIMED_HASH..=types::REDIS_TIMED_HASH_LISTPACK).contains(&type_byte)
        }
    }
}

fn skip_timed_hash(
    source: &mut impl Source,
    type_byte: u8,
    version: u16,
    spare: &mut Vec<u8>,
) -> Result {
    if type_byte >= types::REDIS_TIMED_HASH {
        source.bytes(TIME_LEN)?;
    }
    if let types::REDIS_EARLY_TIMED_HASH_LISTPACK | types::REDIS_TIMED_HASH_LISTPACK = type_byte {
        return source.skip_strings(1, spare);
    }
    for _ in 0..source.length()? {
        // A field's deadline follows it in Valkey, and comes first in Redis.
        if version == VALKEY_VERSION {
            source.skip_strings(2, spare)?;
            source.bytes(TIME_LEN)?;
        } else {
            source.length()?;
            source.skip_strings(2, spare)?;
        }
    }
    Ok(())
}

fn skip_stream(source: &mut impl Source, type_byte: u8, spare: &mut Vec<u8>) -> Result {
    let (stream_counters, group_counters, consumer_times) = match type_byte {
        types::STREAM_1 => (3, 2, 1),
        types::STREAM_2 => (8, 3, 1),
        _ => (8, 3, 2),
    };
    for _node in 0..source.length()? {
        source.skip_strings(2, spare)?;
    }
    source.skip_lengths(stream_counters)?;
    for _group in 0..source.length()? {
        source.skip_strings(1, spare)?;
        source.skip_lengths(group_counters)?;
        for _pending in 0..source.length()? {
            source.bytes(STREAM_ID_LEN + TIME_LEN)?;
            source.length()?;
        }
        for _consumer in 0..source.length()? {
            source.skip_strings(1, spare)?;
            source.bytes(consumer_times * TIME_LEN)?;
            let pending = source.length()?;
            source.bytes(pending.saturating_mul(STREAM_ID_LEN))?;
        }
    }
    Ok(())
}

/// Returns the name of the module's type.
pub(super) fn skip_module_data(source: &mut impl Source, spare: &mut Vec<u8>) -> Result<String> {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = source.length()?;
    // Each item starts with its kind: the end, two of integers, a float, a double or a string.
    loop {
        match source.length()? {
            0 => break,
            1 | 2 => source.skip_lengths(1)?,
            3 => _ = source.bytes(4)?,
            4 => _ = source.bytes(8)?,
            5 => source.skip_strings(1, spare)?,
            _ => return Err(Fault::Invalid("a module's data holds an unknown kind of item")),
        }
    }
    Ok((0..9).map(|index| char::from(LETTERS[(id >> (58 - 6 * index) & 63) as usize])).collect())
}

/// A function library's source starts with a line such as `#!lua name=tools`.
pub(super) fn library_name(code: &[u8]) -> String {
    let mut words = code.split(u8::is_ascii_whitespace);
    quoted(words.find_map(|word| word.strip_prefix(b"name=")).unwrap_or_default())
}
