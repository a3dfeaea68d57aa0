//! Imports go one way between a crate's top-level modules. This file has each crate's layers.

mod rules;
mod sources;
mod tests;

use std::path::Path;

use rules::Layer::{Apart, Mutual};
use rules::Rules;

const STORE: Rules = Rules {
    layers: &[
        Apart(&["bench_api"]),
        Apart(&["commands"]),
        // A store holds blocked commands, and a command's handler takes the stores.
        Mutual(&["spec", "keyspace", "changes"]),
        Apart(&["rdb"]),
        Apart(&["types"]),
        Apart(&["table"]),
        Apart(&["memory"]),
        Apart(&["base"]),
    ],
    open_to_all: &[],
    forbidden: &[],
};

const SERVER: Rules = Rules {
    layers: &[
        Apart(&["bench_api"]),
        Apart(&["runtime"]),
        Apart(&["io"]),
        Apart(&["engine"]),
        Apart(&["partition"]),
        Apart(&["meter", "gauge"]),
        Apart(&["round", "commands", "persistence", "metrics"]),
        Apart(&["migration"]),
        Apart(&["shared"]),
        Apart(&["client", "scripts", "machine", "logging"]),
        Apart(&["config", "claims", "outbound"]),
        Apart(&["acl", "lua", "mesh"]),
        Apart(&["base"]),
    ],
    open_to_all: &["commands::table"],
    // Any thread may come to run a partition, so it must not know one thread's clients.
    forbidden: &[("partition", "client")],
};

#[test]
fn the_server_keeps_to_its_layers() {
    assert_layers("server/src", &SERVER);
}

#[test]
fn the_store_keeps_to_its_layers() {
    assert_layers("store/src", &STORE);
}

/// `folder` is relative to the workspace, and holds a `lib.rs`.
fn assert_layers(folder: &str, rules: &Rules) {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let violations = rules.violations(&sources::read(&workspace.join(folder)));
    let lines = Vec::from_iter(violations.iter().map(|violation| format!("{folder}/{violation}")));
    assert!(lines.is_empty(), "\n{}\n", lines.join("\n"));
}
