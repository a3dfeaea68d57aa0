//! Nothing that is meant for clients touches loading.

use std::fs;

use super::ALWAYS;
use crate::support::*;

#[test]
fn no_limit_on_clients_loses_or_refuses_a_logged_write() {
    let data = DataDir::default();
    let server = data.start(4, ALWAYS);
    let client = &mut server.client();
    for _ in 0..200 {
        client.call_args(&["RPUSH", "list", &"x".repeat(200 << 10)]).integer();
    }
    (0..200).for_each(|n| {
        assert_ne!(client.call(["LPOP list", "BLPOP other list 0"][n % 2]), Value::Null)
    });
    client.script(
        "SETRANGE long 3000000 x => 3000001
         SETBIT bits 30000000 1 => 0
         APPEND long y => 3000002
         SET last write => OK",
    );
    drop(server);
    for (shards, limits) in [
        (4, "--client-output-buffer-limit normal 8mb 0 0"),
        (1, "--client-output-buffer-limit normal 100kb 1kb 0 --timeout 1"),
        (3, "--proto-max-bulk-len 1mb --client-query-buffer-limit 1mb --maxmemory 1mb"),
    ] {
        data.start(shards, &format!("{ALWAYS} {limits}")).client().script(
            "LLEN list => 0
             STRLEN long => 3000002
             BITCOUNT bits => 1
             GET last => 'write'",
        );
    }
    let server = data.start(2, &format!("{ALWAYS} --proto-max-bulk-len 1mb"));
    assert!(server.client().call("SETRANGE new 3000000 x").text().contains("maximum allowed size"));
}

fn import(commands: &[&str]) -> DataDir {
    let (data, frame) = (DataDir::default(), |line: &&str| encode(Resp2, 0, &words(line)));
    fs::write(
        data.path().join("appendonly.aof"),
        Vec::from_iter(commands.iter().map(frame)).concat(),
    )
    .unwrap();
    data
}

#[test]
fn an_imported_file_neither_blocks_nor_gets_busy() {
    let data = import(&["BLPOP none 0", &spin_everywhere(100), "SET last write"]);
    let server = data.start(3, "--appendonly yes --busy-reply-threshold 1");
    server.client().check("GET last", "'write'");
}

#[test]
fn a_file_that_is_not_applied_to_its_end_stops_start_up() {
    for stray in ["QUIT", "SUBSCRIBE news", "CLIENT REPLY OFF", "SHUTDOWN"] {
        let output = import(&["SET a 1", stray, "SET b 2"]).refusal("--appendonly yes");
        assert!(output.contains("cannot load the data"), "{stray}: {output}");
    }
}
