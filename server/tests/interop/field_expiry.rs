//! Hashes whose fields have deadlines, in the files and payloads of real servers.

use std::thread;
use std::time::Duration;

use crate::dumps::dump;
use crate::files::start;
use crate::peers::{Peer, REDIS, REDIS_8_6, REDIS_8_8, VALKEY};
use crate::support::*;

/// Each with its dialect.
const PEERS: [(&str, &str); 4] =
    [(REDIS, "redis"), (REDIS_8_6, "redis"), (REDIS_8_8, "redis"), (VALKEY, "valkey")];

#[test]
fn snapshots_move_in_both_directions() {
    for (program, dialect) in PEERS {
        let data = DataDir::default();
        let server = data.start(3, &format!("--rdb-dialect {dialect}"));
        let mut client = server.client();
        client.fill_timed_hashes();
        client.apply(&["XADD stream 1-1 a b", "XGROUP CREATE stream group 0", "SAVE"]);
        let contents = client.contents();
        drop(server);

        let (_peer, mut client) = start(program, &data, &[]);
        client.expect_contents(&contents);
        client.check("SAVE", "OK");
        data.start(2, "").client().expect_contents(&contents);
    }
}

#[test]
fn payloads_move_in_both_directions() {
    let copy = |from: &mut Client, to: &mut Client| {
        to.check("FLUSHALL", "OK");
        for key in from.call("KEYS *").items().iter().map(Value::text) {
            let deadline = from.call(&format!("PEXPIRETIME {key}")).integer().max(0).to_string();
            let (name, payload) = (key.as_bytes(), dump(from, &key));
            let reply = to.call_args(&[b"RESTORE", name, deadline.as_bytes(), &payload, b"ABSTTL"]);
            assert_eq!(show(&reply), "OK", "{key}");
        }
        to.expect_contents(&from.contents());
    };
    for (program, dialect) in PEERS {
        let (server, peer) = (Server::start(3, ""), Peer::start(program));
        let (mut ours, mut theirs) = (server.client(), peer.client_in(Resp2));
        ours.check(&format!("CONFIG SET rdb-dialect {dialect}"), "OK");
        ours.fill_timed_hashes();
        copy(&mut ours, &mut theirs);
        copy(&mut theirs, &mut ours);

        ours.apply(&[format!("HSETEX far PXAT {} FIELDS 1 a 1", i64::MAX)]);
        theirs.call_args(&[&b"RESTORE"[..], b"far", b"0", &dump(&mut ours, "far")]);
        let latest = if dialect == "redis" { (1 << 48) - 1 } else { i64::MAX };
        theirs.check("HPEXPIRETIME far FIELDS 1 a", &format!("[{latest}]"));
    }
}

#[test]
fn their_append_only_files_are_imported() {
    const LOG: &str = "--appendonly yes --appendfsync always";
    const WRITES: &str = "HSET h a 1 b 2 c 3 d 4 e 5 f 6 g 7, HEXPIRE h 1000 NX FIELDS 3 a b none, \
        HPEXPIRE h 2000000 GT FIELDS 2 b c, HEXPIREAT h 4000000000 FIELDS 2 c d, \
        HPERSIST h FIELDS 1 d, HEXPIRE h 0 XX FIELDS 2 a e, HGETEX h EX 1000 FIELDS 2 e f, \
        HGETEX h PERSIST FIELDS 1 f, HGETEX h EXAT 1 FIELDS 1 g, HGETDEL h FIELDS 1 d, \
        HSETEX h FNX EX 1000 FIELDS 1 i 1, HINCRBYFLOAT h i 0.1, HINCRBYFLOAT h f 0.1, HINCRBY h e 1, \
        HSETEX h KEEPTTL FIELDS 2 b 8 j 9, HSETEX h FXX FIELDS 1 c 9, HSETEX h PXAT 5 FIELDS 1 j 1, \
        HSETEX h PX 2 FIELDS 2 brief 5 short 5, HSETEX gone PX 2 FIELDS 1 a 1";
    for ((program, _), preamble) in PEERS.into_iter().flat_map(|it| [(it, "yes"), (it, "no")]) {
        let data = DataDir::default();
        let flags = Vec::from_iter(LOG.split(' ').chain(["--aof-use-rdb-preamble", preamble]));
        let (peer, mut client) = start(program, &data, &flags);
        client.fill_timed_hashes();
        client.apply(&["BGREWRITEAOF"]);
        client.await_disk();
        client.apply(&Vec::from_iter(WRITES.split(',')));
        thread::sleep(Duration::from_millis(4));
        client.script("HINCRBY h brief 1 => 1\nHSETEX h FNX FIELDS 1 short 1 => 1");
        if [REDIS_8_6, REDIS_8_8].contains(&program) {
            client.apply(&["HSETEX h FIELDS 1 k 1 EX 1000 FNX", "HEXPIRE h 99 FIELDS 2 f k NX"]);
        }
        eventually("the hash has expired", || client.call("EXISTS gone").integer() == 0);
        let contents = client.contents();
        drop(peer);
        data.start(3, LOG).client().expect_contents(&contents);
    }
}
