mod encodings;
mod files;
mod hashes;
mod splitting;
mod streams;

use pinion_protocol::{Arg, Decoded, Limits, RequestDecoder, Value as Reply};

use super::payload::seal;
use super::*;
use crate::commands::harness::{Shards, show};

pub(crate) const STRICT: ReadOptions =
    ReadOptions { databases: 16, skip_unsupported: false, drop_expired_before: None };
const LENIENT: ReadOptions = ReadOptions { skip_unsupported: true, ..STRICT };

/// A file without a checksum.
fn file(header: &str, records: &[u8]) -> Vec<u8> {
    [header.as_bytes(), records, b"\xFF\0\0\0\0\0\0\0\0"].concat()
}

/// Runs every request that the reader emits. None may fail.
pub(crate) fn load(mut file: &[u8], options: &ReadOptions) -> Result<(Shards, Summary), String> {
    let mut shards = Shards::new(2);
    let summary = read(&mut file, options, &mut |run| replay(&mut shards, run));
    shards.database = 0;
    Ok((shards, summary.map_err(|error| error.to_string())?))
}

fn replay(shards: &mut Shards, mut run: &[u8]) {
    while !run.is_empty() {
        let mut args = Vec::new();
        let decoded = RequestDecoder::respb().decode(run, &Limits::default(), &mut args);
        let Ok(Decoded::Frame { len, mux: 0, .. }) = decoded else { panic!("{decoded:?}") };
        if args[0].is("select") {
            shards.database = args[1].to_i64().unwrap() as usize;
        } else if let error @ Reply::Error(_) = shards.call(&args) {
            panic!("{}", show(&error));
        }
        run = &run[len..];
    }
}

fn refusal(file: &[u8]) -> String {
    load(file, &STRICT).err().expect("the file is refused")
}

/// The reply to a `RESTORE` of a type and a value as the key `k`.
fn restore(shards: &mut Shards, body: &[u8], version: u16) -> String {
    let mut payload = body.to_vec();
    seal(&mut payload, Version(version));
    show(&shards.call(&[&b"restore"[..], b"k", b"0", &payload, b"replace"].map(Arg::Bytes)))
}

/// The value of the key `k`.
fn contents(shards: &mut Shards) -> String {
    let query = match show(&shards.run("type k")).as_str() {
        "list" => "lrange k 0 -1",
        "set" => "sort k alpha",
        "zset" => "zrange k 0 -1 withscores",
        "hash" => "hgetall k",
        _ => "get k",
    };
    let mut reply = shards.run(query);
    if let Reply::Map(pairs) = &mut reply {
        pairs.sort_by_cached_key(|(field, _)| show(field));
    }
    show(&reply)
}
