//! `RESTORE` payloads with a right checksum. What is accepted must survive a `DUMP` and a `RESTORE`.
#![no_main]

use crc::{CRC_64_REDIS, Crc};
use pinion_protocol::Arg;
use pinion_store_fuzz::Shard;

static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);

/// Returns the payload of what was stored.
fn restore_and_dump(payload: &[u8]) -> Option<Vec<u8>> {
    let mut shard = Shard::default();
    shard.call(&[&b"restore"[..], b"k", b"0", payload].map(Arg::Bytes)).ok()?;
    let reply = shard.call(&[&b"dump"[..], b"k"].map(Arg::Bytes)).unwrap();
    let header_len = reply.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    Some(reply[header_len..reply.len() - 2].to_vec())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // The newest versions of Redis and of Valkey.
    for version in [14u16, 81] {
        let mut payload = [data, &version.to_le_bytes()].concat();
        payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
        if let Some(dumped) = restore_and_dump(&payload) {
            // The order of a large set's members may change.
            assert_eq!(restore_and_dump(&dumped).unwrap().len(), dumped.len());
        }
    }
});
