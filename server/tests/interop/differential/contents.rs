//! The calls that read a key whole.

use super::calls::Call;
use super::picks::bytes;
use crate::support::*;

/// The databases that the pools name.
pub const DATABASES: [&str; 2] = ["0", "1"];

pub fn field_deadlines(key: &[u8], names: &Value) -> Call {
    let count = names.items().len().to_string();
    let head = [b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()].map(<[u8]>::to_vec);
    Call::new(&Vec::from_iter(head.into_iter().chain(names.items().iter().map(bytes))))
}

pub fn reads(key: &[u8], kind: &str) -> [Call; 3] {
    let whole: &[&[u8]] = match kind {
        "string" => &[b"GET", key],
        "list" => &[b"LRANGE", key, b"0", b"-1"],
        "set" => &[b"SMEMBERS", key],
        "hash" => &[b"HGETALL", key],
        "zset" => &[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
        "stream" => &[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"],
        _ => panic!("add a call that reads a {kind}"),
    };
    [Call::new(&[b"TYPE", key]), Call::new(whole), Call::new(&[b"PEXPIRETIME", key])]
}
