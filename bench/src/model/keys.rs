//! The model's keys, and filling a server with them.

use pinion_protocol::encode_resp;
use pinion_server::bench_api::{ObservedShard, owner_of};

use crate::Result;
use crate::units::{UNCONFINED, UNCONFINED_SHA1};
use crate::workload::{Dataset, digits};

pub const KEY_SIZE: usize = Dataset::DEFAULT_KEY_SIZE;
pub const VALUE_SIZE: usize = 256;

const SETS_A_BATCH: usize = 32;
const MOST_TURNS_A_BATCH: usize = 100_000;

/// Key `i` belongs to shard `i % shards`. The hash's seed differs from process to process, and
/// naming keys by their owners keeps that from changing a projection.
pub struct Keys {
    pub shards: usize,
    /// So many keys have values. After them, each client has one of its own on each shard.
    pub filled: usize,
    numbers: Vec<u32>,
}

impl Keys {
    pub fn new(shards: usize, filled_per_shard: usize, clients: usize) -> Self {
        let per_shard = filled_per_shard + clients;
        let (mut numbers, mut found) = (vec![0; shards * per_shard], vec![0; shards]);
        let (mut missing, mut number) = (numbers.len(), 0);
        while missing > 0 {
            let owner = owner_of(&name(number), shards);
            if found[owner] < per_shard {
                numbers[found[owner] * shards + owner] = number;
                found[owner] += 1;
                missing -= 1;
            }
            number += 1;
        }
        Self { shards, filled: shards * filled_per_shard, numbers }
    }

    pub fn name(&self, key: usize) -> [u8; KEY_SIZE] {
        name(self.numbers[key])
    }

    pub fn private(&self, client: usize, shard: usize) -> usize {
        self.filled + client * self.shards + shard
    }

    /// Gives the keys their values and loads the script, through one new connection to each shard.
    pub fn fill(&self, shards: &mut [ObservedShard]) -> Result<()> {
        let connections = Vec::from_iter(shards.iter_mut().map(ObservedShard::connect));
        for (index, &connection) in connections.iter().enumerate() {
            let own = Vec::from_iter((index..self.filled).step_by(self.shards));
            for keys in own.chunks(SETS_A_BATCH) {
                shards[index].receive(connection, |out| {
                    for &key in keys {
                        encode_resp(&[b"SET".as_slice(), &self.name(key), &value(key)], out);
                    }
                });
                await_replies(shards, &"+OK\r\n".repeat(keys.len()))?;
            }
        }
        shards[0].receive(connections[0], |out| encode_resp(&["SCRIPT", "LOAD", UNCONFINED], out));
        await_replies(shards, &format!("$40\r\n{UNCONFINED_SHA1}\r\n"))
    }
}

fn name(number: u32) -> [u8; KEY_SIZE] {
    let mut name = *b"key:00000000000";
    name[4..].copy_from_slice(&digits(number.into()));
    name
}

pub fn value(key: usize) -> [u8; VALUE_SIZE] {
    let (mut value, digits) = ([b'x'; VALUE_SIZE], digits(key as u64));
    value[..digits.len()].copy_from_slice(&digits);
    value
}

fn await_replies(shards: &mut [ObservedShard], expected: &str) -> Result<()> {
    let mut replies = Vec::new();
    for _ in 0..MOST_TURNS_A_BATCH {
        for shard in shards.iter_mut() {
            shard.turn();
            while let Some((connection, bytes)) = shard.next_output() {
                replies.extend_from_slice(&bytes);
                shard.sent(connection, bytes);
            }
        }
        if replies == expected.as_bytes() && !shards.iter().any(ObservedShard::has_work) {
            return Ok(());
        }
    }
    Err(format!("cannot fill the server: it replied \"{}\"", replies.escape_ascii()))
}
