//! Data files that move between Pinion, Redis and Valkey.

use std::process::Command;

use crate::peers::{DEBIAN_REDIS, Peer, REDIS, VALKEY};
use crate::support::*;
use crate::{output_of, run};

pub const OTHERS: [&str; 3] = [DEBIAN_REDIS, REDIS, VALKEY];

/// Another server on `data`, and a client of it, once it has loaded.
pub fn start(program: &str, data: &DataDir, flags: &[&str]) -> (Peer, Client) {
    println!("{program} {flags:?}");
    let flags = [&["--dir", data.path().to_str().unwrap()], flags].concat();
    let peer = Peer::start_with(program, &flags);
    let mut client = peer.client_in(Resp2);
    client.await_disk();
    (peer, client)
}

#[track_caller]
pub fn expect_sound_snapshot(data: &DataDir) {
    let mut check = Command::new("redis-check-rdb");
    check.arg(data.snapshot());
    let output = output_of(check);
    assert!(output.contains("Checksum OK") && output.contains("RDB looks OK"), "{output}");
}

#[test]
fn the_others_load_our_snapshot() {
    let data = DataDir::default();
    let server = data.start(4, "");
    let mut client = server.client();
    client.fill();
    client.check("SAVE", "OK");
    let contents = client.contents();
    drop(server);
    expect_sound_snapshot(&data);
    for other in OTHERS {
        let (_peer, mut client) = start(other, &data, &[]);
        client.expect_contents(&contents);
    }
}

#[test]
fn we_load_their_snapshots() {
    for other in OTHERS {
        let data = DataDir::default();
        let (_peer, mut client) = start(other, &data, &[]);
        client.fill();
        client.check("SAVE", "OK");
        data.start(3, "").client().expect_contents(&client.contents());
    }
}

#[test]
fn an_append_only_directory_is_imported_once() {
    const LOG: &str = "--appendonly yes --appendfsync always";
    for preamble in ["yes", "no"] {
        let data = DataDir::default();
        let mut flags = Vec::from_iter(LOG.split(' '));
        flags.extend(["--aof-use-rdb-preamble", preamble]);
        let (peer, mut client) = start(DEBIAN_REDIS, &data, &flags);
        client.fill();
        client.apply(&["BGREWRITEAOF"]);
        client.await_disk();
        client.apply(&["SPOP set700 9", "SET timed 1 EX 1000", "INCRBYFLOAT float 1.5"]);
        client.apply(&["MULTI", "INCR count", "SELECT 1", "RENAME list20 moved", "EXEC"]);
        let (contents, theirs) = (client.contents(), data.files());
        assert!(!theirs.is_empty(), "the peer has written no file");
        drop(peer);

        let server = data.start(3, LOG);
        let mut client = server.client();
        client.expect_contents(&contents);
        client.await_disk();
        client.check("INCR count", "2");
        let contents = client.contents();
        drop(server);
        data.start(2, LOG).client().expect_contents(&contents);
        let files = data.files();
        assert!(theirs.iter().all(|(path, bytes)| files.get(path) == Some(bytes)));
    }
}

#[test]
fn redis_cli_takes_a_backup() {
    let (server, backup) = (Server::start(4, ""), DataDir::default());
    let mut client = server.client();
    client.fill();
    run("redis-cli", &format!("-p PORT --rdb {}", backup.snapshot().display()), &server);
    expect_sound_snapshot(&backup);
    backup.start(2, "").client().expect_contents(&client.contents());
}
