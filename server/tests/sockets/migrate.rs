//! `MIGRATE`, to other servers and to stand-ins that answer when the test lets them.

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::thread;

use crate::support::*;

/// A listener that plays the other server.
struct StandIn(TcpListener);

impl StandIn {
    fn new() -> Self {
        Self(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap())
    }

    fn command(&self, rest: &str) -> String {
        format!("MIGRATE 127.0.0.1 {} {rest}", self.0.local_addr().unwrap().port())
    }

    /// Requests are read as if they were replies. `SELECT` has been answered.
    fn accept(&self) -> Client {
        let mut socket = self.0.accept().unwrap().0;
        socket.write_all(b"+OK\r\n").unwrap();
        let mut link = Client::new(socket, Resp2);
        link.expect("['SELECT' '0']");
        link
    }
}

#[track_caller]
fn expect_request(link: &mut Client, start: &str, end: &str) {
    let request = show(&link.read());
    assert!(request.starts_with(start) && request.ends_with(end), "{request}");
}

#[test]
fn every_option_does_its_job() {
    let target = Server::start(2, "--requirepass keys");
    target.client().apply(&["AUTH keys", "ACL SETUSER u on >p ~* +@all"]);
    in_every_setting("", |_, _, client| {
        let refusal = "ERR Target instance replied with error:";
        let script = format!(
            "SELECT 1 => OK
             MSET a 1 b 2 c 3 d 4 => OK
             EXPIRE a 1000 => 1
             TO none 3 60000 => NOKEY
             TO a 3 60000 => {refusal} NOAUTH Authentication required.
             TO a 99 60000 AUTH keys => {refusal} ERR DB index is out of range
             TO a 3 60000 AUTH keys => OK
             TO b 3 60000 COPY AUTH2 u p => OK
             INCR b => 3
             TO '' 3 60000 AUTH keys KEYS b none c c => {refusal} BUSYKEY Target key name already exists.
             MGET a b c => [nil '3' nil]
             TO '' 3 60000 REPLACE AUTH keys KEYS b d => OK
             DBSIZE => 0
             TO a 3 60000 AUTH => ERR syntax error
             TO a x 60000 => ERR value is not an integer or out of range
             MULTI => OK
             TO a 3 60000 => QUEUED
             EXEC => [ERR MIGRATE cannot run inside a transaction or a script]
             COMMAND GETKEYS TO '' 3 0 AUTH keys KEYS x y => ['x' 'y']
             COMMAND GETKEYS TO x 3 0 AUTH keys => ['x']"
        );
        client.script(&script.replace("TO ", &format!("MIGRATE 127.0.0.1 {} ", target.port)));
        let mut there = target.client();
        there.apply(&["AUTH keys", "SELECT 3"]);
        assert!((900..=1000).contains(&there.call("TTL a").integer()));
        there.script("MGET a b c d => ['1' '3' '3' '4']\nTTL b => -1\nFLUSHDB => OK");
    });
}

#[test]
fn all_types_arrive_and_their_removal_is_logged_and_announced() {
    let (directory, target) = (DataDir::default(), Server::start(3, ""));
    let flags = "--appendonly yes --appendfsync always --notify-keyspace-events Kg";
    let source = directory.start(4, flags);
    let (mut client, mut listener, mut cache) =
        (source.client(), source.client(), source.client_in(Resp3));
    client.fill();
    client.apply(&["XADD x 1-1 f v", "XGROUP CREATE x g 0", "JSON.SET j $ [1]", "BF.ADD b x"]);
    client.apply(&["HEXPIREAT hash1 9000000000 FIELDS 1 field0"]);
    listener.call("SUBSCRIBE __keyspace@0__:x");
    cache.script("CLIENT TRACKING ON => OK\nXLEN x => 1");
    let keys = client.call("KEYS *");
    let mut call = words(&format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS", target.port));
    call.extend(keys.items().iter().map(|key| match key {
        Value::Bulk(key) => key.clone(),
        other => panic!("{other:?}"),
    }));
    assert_eq!(show(&client.call_args(&call)), "OK");
    listener.expect_push("'message' '__keyspace@0__:x' 'del'");
    cache.expect_push("'invalidate' ['x']");
    target.client().check("DBSIZE", &keys.items().len().to_string());
    target.client().check("HEXPIRETIME hash1 FIELDS 1 field0", "[9000000000]");
    drop(source);
    directory.start(2, flags).client().check("DBSIZE", "0");
}

#[test]
fn a_key_that_changes_on_the_way_is_sent_again() {
    for server in Server::each("") {
        let (stand_in, mut mover, mut other) = (StandIn::new(), server.client(), server.client());
        other.apply(&["MSET a old b old c old", "XADD x 1-1 f v", "XGROUP CREATE x g 0"]);
        mover.send(&stand_in.command("'' 0 60000 KEYS a b c x"));
        let mut link = stand_in.accept();
        (0..4).for_each(|_| expect_request(&mut link, "['RESTORE'", "]"));
        other.apply(&["SET a new", "DEL b", "XREADGROUP GROUP g c STREAMS x >"]);
        link.write(&b"+OK\r\n".repeat(4));
        expect_request(&mut link, r"['RESTORE' 'a' '0' '\x00\x03new", "'REPLACE']");
        expect_request(&mut link, "['RESTORE' 'x'", "'REPLACE']");
        link.expect("['DEL' 'b']");
        other.check("MGET a c", "['new' nil]");
        link.write(b"+OK\r\n+OK\r\n:1\r\n");
        mover.expect("OK");
        other.script("DBSIZE => 0\nSET a again => OK");
        other.await_info("total_watched_keys:0");
    }
}

#[test]
fn a_hot_counter_gets_away_and_loses_no_increment() {
    let (source, target) = (Server::start(4, ""), Server::start(1, ""));
    let (mut mover, mut writer) = (source.client(), source.client());
    let (moved, counted) = thread::scope(|scope| {
        let moves = scope.spawn(|| {
            let (mut there, mut moved) = (target.client(), 0);
            for _ in 0..30 {
                eventually("the counter is back", || mover.call("EXISTS n").integer() == 1);
                mover.check(&format!("MIGRATE 127.0.0.1 {} n 0 60000", target.port), "OK");
                moved += there.call("GETDEL n").text().parse::<usize>().unwrap();
            }
            moved
        });
        let mut counted = 0;
        while !moves.is_finished() {
            writer.apply(&["INCR n"; 10]);
            counted += 10;
        }
        (moves.join().unwrap(), counted)
    });
    writer.check("INCRBY n 0", &(counted - moved).to_string());
}

#[test]
fn a_key_stays_unless_the_other_server_has_confirmed_it() {
    let (server, stand_in) = (Server::start(2, ""), StandIn::new());
    let mut client = server.client();
    client.apply(&["MSET a 1 b 2"]);
    for (reply, millis) in [("", 300), ("+QUEUED\r\n", 60_000), ("+OK\r\nHTTP\r\n", 60_000)] {
        client.send(&stand_in.command(&format!("'' 0 {millis} KEYS a b")));
        let mut link = stand_in.accept();
        link.write(reply.as_bytes());
        client.expect("IOERR error or timeout reading to target instance");
    }
    client.check("MGET a b", "[nil '2']");
    client.check("MIGRATE 127.0.0.1 x b 0 9", "IOERR error or timeout connecting to the client");
    client.await_info("total_watched_keys:0");

    // A server is no target for its own key.
    let to_itself = format!("MIGRATE 127.0.0.1 {} b 0 300 REPLACE", server.port);
    assert!(matches!(client.call(&to_itself), Value::Error(_)));
    client.check("GET b", "'2'");
}

#[test]
fn a_migration_outlives_its_client_and_heeds_key_rules() {
    let (server, stand_in) = (Server::start(3, ""), StandIn::new());
    let (mut mover, mut other) = (server.client(), server.client());
    mover.apply(&["MSET own 1 other 2", "ACL SETUSER u on nopass ~own +@all", "AUTH u x"]);
    mover.check(&stand_in.command("'' 0 9 KEYS other"), "NOPERM No permissions to access a key");
    mover.send(&stand_in.command("'' 0 60000 KEYS own"));
    let mut link = stand_in.accept();
    other.check("CLIENT KILL USER u", "1");
    link.write(b"+OK\r\n");
    eventually("the key has gone", || other.call("EXISTS own").integer() == 0);
    other.await_info("connected_clients:1 total_watched_keys:0");
}
