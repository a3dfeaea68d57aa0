//! The subcommands of `DEBUG` that reach into values. The server declares and guards them.

use pinion_protocol::Reply;

use super::object::encoding_of;
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::rdb;
use crate::spec::{Args, Error, Result};

/// What a payload has around its value: a type, a version and a checksum.
const PAYLOAD_FRAME: usize = 1 + 2 + 8;
/// `POPULATE` runs as one step, outside `maxmemory`.
const MAX_POPULATED_BYTES: usize = 4 << 30;
const BYTES_PER_KEY: usize = 64;

/// `DEBUG OBJECT key [FAST]`. It also finds a key that has expired and is not yet removed.
pub fn object(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let value = keys.stored(args.key(2)).ok_or(Error::new("ERR no such key"))?;
    let mut line = format!("Value at:{value:p} refcount:1 encoding:{}", encoding_of(value)?);
    if !args.get(3).is_some_and(|option| option.is("fast")) {
        line += &format!(" serializedlength:{}", rdb::dump(value).len() - PAYLOAD_FRAME);
    }
    reply.status(&line);
    Ok(())
}

/// `DEBUG POPULATE count [prefix [size]]`.
pub fn populate(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let number = |index| args.at_least(index, 0, "ERR value is out of range, must be positive");
    let (count, size) = (number(2)?, if args.len() > 4 { number(4)? } else { 0 });
    let prefix = args.get(3).map_or(&b"key"[..], |prefix| prefix.bytes());
    if size > keys.own_store().max_string_len
        || count.saturating_mul(BYTES_PER_KEY + prefix.len() + size) > MAX_POPULATED_BYTES
    {
        return Err(Error::new("ERR DEBUG POPULATE makes at most 4 GB, in strings of legal size"));
    }
    for index in 0..count {
        let name = [prefix, format!(":{index}").as_bytes()].concat();
        let mut slot = keys.slot(Key::new(&name));
        if slot.value().is_none() {
            let mut text = format!("value:{index}").into_bytes();
            if size > 0 {
                text.resize(size, 0);
            }
            slot.set_string(&text, None, Event::string("set"));
            keys.log_effect(&[&b"SET"[..], &name, &text]);
        }
    }
    reply.ok();
    Ok(())
}
