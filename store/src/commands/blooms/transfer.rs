//! Taking a filter apart, and putting it together again.

use pinion_protocol::Reply;

use super::{CHANGED, NOT_FOUND, allowance, edit, read, reader, writer};
use crate::keyspace::Keyspace;
use crate::rdb::Payload;
use crate::spec::{Args, DataCommand, Error, Flags, Result};
use crate::types::bloom::{ChunkFault, Filter};
use crate::types::value::{Kind, Object, Value};

/// The iterator that comes with the header. That of any other chunk is this plus the offset of the
/// chunk's end.
const HEADER: i64 = 1;

pub(super) const COMMANDS: &[DataCommand] = &[
    reader("bf.scandump", 3, scandump)
        .doc("key iterator", "Reads a Bloom filter a chunk at a time, from iterator 0 on."),
    writer("bf.loadchunk", 4, Flags::GROW, loadchunk)
        .doc("key iterator data", "Stores a chunk that BF.SCANDUMP has given with this iterator."),
    writer("bf.load", 3, Flags::GROW, load)
        .doc("key payload", "Creates a Bloom filter that DUMP has encoded."),
];

fn scandump(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let filter = read(keys, args.key(1))?.ok_or(NOT_FOUND)?;
    let iterator = args[2].to_i64().ok_or(Error::new("Second argument must be numeric"))?;
    reply.array(2);
    if iterator == 0 {
        reply.integer(HEADER);
        reply.bulk(&filter.header());
    } else {
        let chunk = (iterator > 0).then(|| filter.chunk((iterator - HEADER) as usize)).flatten();
        reply.integer(chunk.map_or(0, |chunk| iterator + chunk.len() as i64));
        reply.bulk(chunk.unwrap_or_default());
    }
    Ok(())
}

fn explain(fault: ChunkFault) -> Error {
    Error::new(match fault {
        ChunkFault::Unsound => "ERR received bad data",
        ChunkFault::TooLarge => "ERR the filter would be larger than proto-max-bulk-len",
        ChunkFault::Outside => "ERR invalid offset - no link found",
        ChunkFault::Overhangs => "ERR invalid chunk - Too big for current filter",
    })
}

fn loadchunk(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let iterator = args[2].to_i64().ok_or(Error::new("ERR Second argument must be numeric"))?;
    let (key, chunk) = (args.key(1), args.bytes(3));
    let max_bytes = allowance(keys, key);
    let mut slot = keys.slot(key);
    if iterator == HEADER && slot.value().is_none() {
        let filter = Filter::from_header(chunk, max_bytes).map_err(explain)?;
        slot.set(Value::object(Object::Bloom(filter)), None, CHANGED);
    } else {
        let loaded = edit(keys, key, None, |filter, _| {
            let outcome = match iterator.saturating_sub(chunk.len() as i64) {
                start if iterator < HEADER || start < 0 => Err(ChunkFault::Unsound),
                0 => Err(ChunkFault::Outside),
                start => filter.load_chunk((start - HEADER) as usize, chunk),
            };
            (outcome, outcome.is_ok())
        });
        loaded?.map_err(explain)?;
    }
    reply.ok();
    Ok(())
}

fn load(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const FOREIGN: Error = Error::new(
        "ERR the payload is not the DUMP of a filter of Pinion or RedisBloom. Those of valkey-bloom \
         use other hashes, and cannot be converted",
    );
    let tuning = *keys.tuning();
    let mut slot = keys.slot(args.key(1));
    if let Some(value) = slot.value() {
        value.of_kind(Kind::Bloom)?;
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let value = Payload::verify(args.bytes(2)).and_then(|payload| payload.value(&tuning).ok());
    slot.set(value.filter(|value| value.kind() == Kind::Bloom).ok_or(FOREIGN)?, None, CHANGED);
    reply.ok();
    Ok(())
}
