//! The commands about clients and the server. Errors are Valkey's, wherever it has the same one.

mod client;
mod command;
mod config;
mod connection;
mod info;

use crate::support::{Inspect, Server, Value};

const SHARDS: usize = 3;

fn server() -> Server {
    Server::start(SHARDS, "")
}

/// The value under `key` in a map, or in the flat array that RESP2 has for one.
#[track_caller]
fn entry<'a>(map: &'a Value, key: &str) -> &'a Value {
    let found = match map {
        Value::Map(pairs) => pairs.iter().find(|pair| pair.0.text() == key).map(|pair| &pair.1),
        flat => flat.items().chunks(2).find(|pair| pair[0].text() == key).map(|pair| &pair[1]),
    };
    found.unwrap_or_else(|| panic!("no {key} in {map:?}"))
}

/// The value of `name` among words of the form `name=value`.
#[track_caller]
fn field<'a>(line: &'a str, name: &str) -> &'a str {
    let mut words = line.split([' ', ',', '\n']);
    let value = words.find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("no {name} in {line}"))
}
