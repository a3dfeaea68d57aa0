//! Reading and writing parts of a string.

use pinion_protocol::Reply;

use super::string;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::value::Value;

const TOO_LONG: Error = Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

pub(super) const COMMANDS: &[DataCommand] = &[
    string("strlen", 2, Flags::FAST_READ, Whole(strlen))
        .key(1, Access::INSPECT)
        .doc("key", "Counts a string's bytes."),
    string("getrange", 4, Flags::READONLY, Whole(getrange))
        .key(1, Access::READ)
        .doc("key start end", "Reads the bytes from one offset through another."),
    string("substr", 4, Flags::READONLY, Whole(getrange))
        .key(1, Access::READ)
        .doc("key start end", "An older name for GETRANGE."),
    string("append", 3, Flags::FAST_GROW, Whole(append))
        .key(1, Access::INSERT)
        .doc("key value", "Adds bytes at the end of a string."),
    string("setrange", 4, Flags::GROW.and(Flags::AMPLIFIES), Whole(setrange))
        .key(1, Access::UPDATE)
        .doc("key offset value", "Writes bytes at an offset, and fills any gap with zeros."),
];

fn length(value: Option<&Value>) -> Result<usize> {
    value.map_or(Ok(0), |value| Ok(value.text()?.len()))
}

fn strlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(length(keys.read(args.key(1)))? as i64);
    Ok(())
}

fn getrange(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (start, end) = (args.integer(2)?, args.integer(3)?);
    let text = Value::text_or_empty(keys.read(args.key(1)))?;
    let offset = |index: i64| (if index < 0 { index + text.len() as i64 } else { index }).max(0);
    // Both ends may lie before the string, where clamping would hide their order.
    let backwards = start < 0 && end < start;
    let range = offset(start) as usize..text.len().min(offset(end) as usize + 1);
    reply.bulk(text.get(range).filter(|_| !backwards).unwrap_or_default());
    Ok(())
}

fn append(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const APPEND: Event = Event::string("append");
    let (key, bytes) = (args.key(1), args.bytes(2));
    let limit = keys.store_of(key).max_string_len;
    let len = keys.slot(key).update(APPEND, Value::empty_string, |value| {
        let end = value.text()?.len();
        write_at(value, end, bytes, limit)
    })?;
    reply.integer(len as i64);
    Ok(())
}

fn setrange(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const SETRANGE: Event = Event::string("setrange");
    const NEGATIVE: Error = Error::new("ERR offset is out of range");
    let offset = usize::try_from(args.integer(2)?).map_err(|_| NEGATIVE)?;
    let (key, bytes) = (args.key(1), args.bytes(3));
    let limit = keys.store_of(key).max_string_len;
    let mut slot = keys.slot(key);
    let mut len = length(slot.value())?;
    if !bytes.is_empty() {
        let write = |value: &mut Value| write_at(value, offset, bytes, limit);
        len = slot.update(SETRANGE, Value::empty_string, write)?;
    }
    reply.integer(len as i64);
    Ok(())
}

/// Returns the string's new length.
fn write_at(value: &mut Value, offset: usize, bytes: &[u8], limit: usize) -> Result<usize> {
    let end = offset.checked_add(bytes.len()).filter(|&end| end <= limit).ok_or(TOO_LONG)?;
    let text = value.text_mut(end)?;
    text[offset..end].copy_from_slice(bytes);
    Ok(text.len())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn ranges_are_clamped() {
        Harness::new().check(
            "getrange k 0 -1 => ''
             set k hello => OK
             getrange k 1 -2 => 'ell'
             substr k -9223372036854775808 9223372036854775807 => 'hello'
             getrange k 0 -100 => 'h'
             getrange k -100 -200 => ''
             getrange k 5 9 => ''",
        );
    }

    #[test]
    fn writes_pad_and_keep_the_deadline() {
        Harness::new().check(
            "setrange k 9 \"\" => 0 | nothing
             append k \"\" => 0 | k:append
             set k 1234567890 EX 50 => OK
             append k 1 => 11
             incr k => 12345678902
             setrange k 13 x => 14 | k:setrange
             getrange k 9 -1 => '02\\x00\\x00x'
             setrange k 200000 y => 200001
             append k z => 200002
             getrange k -3 -1 => '\\x00yz'
             strlen k => 200002
             ttl k => 50",
        );
    }

    #[test]
    fn a_string_cannot_pass_the_limit() {
        let mut harness = Harness::new();
        harness.limit_strings(1 << 20).check(
"setrange k -1 x => ERR offset is out of range
             setrange k 9223372036854775807 x => ERR string exceeds maximum allowed size (proto-max-bulk-len)
             exists k => 0
             setrange k 1048575 x => 1048576
             append k x => ERR string exceeds maximum allowed size (proto-max-bulk-len) | nothing",
);
    }
}
