//! `SCAN`. Its cursor is a shard's number above a cursor of that shard's table: under 2^44.

use pinion_protocol::{Arg, Reply};

use super::DataCommand;
use crate::command::Action::Reaching;
use crate::command::{Args, Command, Flags, Group, Reach, Result};
use crate::database::has_expired;
use crate::keyspace::Keyspace;
use crate::table::Cursor;

pub(super) const COMMANDS: &[DataCommand] =
    &[Command::new(Group::Generic, "scan", -2, Flags::READONLY, Reaching(scan, reach))
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time.")];

/// The first call sees all shards, so that a small database is listed at once, as in Redis.
/// Later calls disturb one shard only.
fn reach(args: &[Arg], shards: usize) -> Reach {
    match args[1].to_i64().map(|cursor| cursor as u64) {
        Some(0) => Reach::AllShards,
        Some(cursor) => Reach::Shard(((cursor >> Cursor::BITS) as usize).min(shards - 1)),
        None => Reach::DeclaredKeys,
    }
}

fn scan(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (start, count) = (args.integer(1)? as u64, 10usize);
    let (database, now, shards) = (keys.database, keys.now, keys.shard_count());
    let mut shard = (start >> Cursor::BITS) as usize;
    let mut cursor = Cursor(start & ((1 << Cursor::BITS) - 1));
    let (mut found, mut seen) = (Vec::new(), 0);
    while let Some(store) = keys.store(shard) {
        let table = &store.databases[database].table;
        if seen >= count && table.len() > 0 {
            break;
        }
        cursor = table.walk(cursor, count.saturating_sub(seen), |entry| {
            seen += 1;
            if !has_expired(&entry.value, now) {
                found.push(entry.key.bytes().to_vec());
            }
        });
        if cursor != Cursor(0) {
            break;
        }
        shard += 1;
    }
    let next = if shard < shards { (shard as u64) << Cursor::BITS | cursor.0 } else { 0 };
    reply.array(2);
    reply.bulk_integer(next as i64);
    reply.array(found.len());
    found.iter().for_each(|key| reply.bulk(key));
    Ok(())
}
