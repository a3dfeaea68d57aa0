//! Streams: waiting for entries, permissions, memory limits, and restarts.

use crate::blocking::block;
use crate::support::*;

/// The reply that gives one entry of one stream.
fn one_entry(protocol: Protocol, key: &str, id: &str) -> String {
    let entries = format!("[['{id}' ['f' 'v']]]");
    if protocol == Resp2 {
        format!("[['{key}' {entries}]]")
    } else {
        format!("{{'{key}': {entries}}}")
    }
}

#[test]
fn every_reader_gets_what_follows_the_moment_it_blocked() {
    in_every_setting("", |server, protocol, client| {
        client.script("XADD log 1 f v => '1-0'\nXREAD BLOCK 1 STREAMS log $ => nil");
        let commands = [
            "XREAD BLOCK 0 STREAMS log $",
            "XREAD BLOCK 0 STREAMS a b log c $ 0 $ $",
            "XREAD BLOCK 0 STREAMS log 2",
            "XREAD COUNT 1 BLOCK 0 STREAMS log 1",
        ];
        let mut readers = block(server, protocol, &commands);
        // Neither an entry that is gone again nor another type ends a wait.
        client.pipeline(&[
            "MULTI",
            "XADD log 1-1 f v",
            "XDEL log 1-1",
            "EXEC",
            "SET log x",
            "DEL log",
        ]);
        client.pipeline(&["XADD log 2 f v", "XADD log 3 f v"]);
        for (reader, id) in readers.iter_mut().zip(["2-0", "2-0", "3-0", "2-0"]) {
            reader.expect(&one_entry(protocol, "log", id));
        }
    });
}

#[test]
fn consumers_take_turns() {
    in_every_setting("", |server, protocol, client| {
        for key in ["a", "b", "jobs"] {
            client.check(&format!("XGROUP CREATE {key} g $ MKSTREAM"), "OK");
        }
        let commands = [
            "XREADGROUP GROUP g first BLOCK 0 STREAMS a jobs b > > >",
            "XREADGROUP GROUP g second BLOCK 0 STREAMS jobs >",
        ];
        let mut consumers = block(server, protocol, &commands);
        let replies = client.pipeline(&["XADD jobs 1 f v", "XADD jobs 2 f v", "XPENDING jobs g"]);
        assert_eq!(show(&replies[2]), "[2 '1-0' '2-0' [['first' '1'] ['second' '1']]]");
        for (consumer, id) in consumers.iter_mut().zip(["1-0", "2-0"]) {
            consumer.expect(&one_entry(protocol, "jobs", id));
        }
    });
}

#[test]
fn a_consumer_hears_that_its_stream_or_group_has_gone() {
    in_every_setting("", |server, protocol, client| {
        let ways = [
            ("DEL jobs", "NOGROUP"),
            ("RENAME jobs other", "NOGROUP"),
            ("PEXPIRE jobs 1", "NOGROUP"),
            ("XGROUP DESTROY jobs g", "NOGROUP"),
            ("FLUSHALL", "NOGROUP"),
            ("SWAPDB 0 1", "NOGROUP"),
            ("SET jobs text", "WRONGTYPE"),
        ];
        for (way, error) in ways {
            client.check("FLUSHALL", "OK");
            for key in ["a", "b", "jobs"] {
                client.check(&format!("XGROUP CREATE {key} g $ MKSTREAM"), "OK");
            }
            let commands = ["jobs >", "a jobs b > > >"]
                .map(|streams| format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {streams}"));
            let consumers = block(server, protocol, &commands);
            client.call(way);
            for mut consumer in consumers {
                let reply = show(&consumer.read());
                assert!(reply.starts_with(error), "{way}: {reply}");
            }
        }
        client.await_info("errorstat_NOGROUP:count=12 errorstat_WRONGTYPE:count=2");
    });
}

#[test]
fn a_consumer_hears_at_once_that_a_transaction_has_taken_its_stream() {
    in_every_setting("", |server, protocol, client| {
        for (way, error) in [("FLUSHALL", "NOGROUP"), ("MSET jobs a b c", "WRONGTYPE")] {
            client.script("FLUSHALL => OK\nXGROUP CREATE jobs g $ MKSTREAM => OK");
            let mut consumers =
                block(server, protocol, &["XREADGROUP GROUP g c BLOCK 0 STREAMS jobs >"]);
            client.pipeline(&["MULTI", way, "EXEC"]);
            let reply = show(&consumers[0].read());
            assert!(reply.starts_with(error), "{way}: {reply}");
        }
    });
}

#[test]
fn a_woken_reader_is_held_to_its_output_limit() {
    for server in Server::each("--client-output-buffer-limit 'normal 100000 0 0'") {
        let command = format!("XREAD BLOCK 0 STREAMS {}{}", "log ".repeat(50), "$ ".repeat(50));
        let mut readers = block(&server, Resp2, &[command]);
        server.client().check(&format!("XADD log 1 f {}", "v".repeat(10_000)), "'1-0'");
        readers[0].expect_closed();
    }
}

#[test]
fn users_are_held_to_their_keys_and_categories() {
    in_every_setting("", |server, protocol, client| {
        client.check("ACL SETUSER reader reset on nopass ~own* +@stream -@write", "OK");
        client.check("XADD own 1 f v", "'1-0'");
        let mut reader = server.client_in(protocol);
        reader.check("AUTH reader any", "OK");
        reader.check("XREAD COUNT 1 STREAMS own 0", &one_entry(protocol, "own", "1-0"));
        for command in ["XREAD STREAMS own other 0 0", "XINFO STREAM other", "XADD own * f v"] {
            assert!(show(&reader.call(command)).starts_with("NOPERM"), "{command}");
        }
    });
}

#[test]
fn a_full_server_takes_no_entries_but_lets_them_go() {
    for server in Server::each("") {
        let mut client = server.client();
        client.script("XADD log 1 f v => '1-0'\nCONFIG SET maxmemory 1 => OK");
        eventually("XADD is refused", || show(&client.call("XADD other * f v")).starts_with("OOM"));
        client.check("XTRIM log MAXLEN 0", "1");
    }
}

/// Uses every command that changes a stream, and leaves no consumer that has never had an entry.
fn work(server: &Server, client: &mut Client) {
    let adds = (1..=350).map(|n| format!("XADD log MAXLEN ~ 220 {n}-* f{} {n}", n % 3 / 2));
    client.apply(&Vec::from_iter(adds));
    let commands = "XADD log * f v, XADD log * f v, XTRIM log MINID ~ 210, XDEL log 205 300, \
        XGROUP CREATE log g 0, XGROUP CREATE log late $ ENTRIESREAD 7, XGROUP CREATE log gone 0, \
        XREADGROUP GROUP g a COUNT 9 STREAMS log >, XREADGROUP GROUP g b COUNT 9 STREAMS log >, \
        XREADGROUP GROUP g b COUNT 2 NOACK STREAMS log >, XREADGROUP GROUP g a COUNT 3 STREAMS log 0, \
        XACK log g 202, XDEL log 203 212, XCLAIM log g c 0 203 204 211 IDLE 5000, \
        XCLAIM log g c 0 340 FORCE RETRYCOUNT 9 LASTID 250, XAUTOCLAIM log g d 0 210 COUNT 4, \
        XGROUP DELCONSUMER log g b, XGROUP DESTROY log gone, XGROUP SETID log late 349, \
        XSETID log 9000000000000 ENTRIESADDED 999, XGROUP CREATE jobs g $ MKSTREAM";
    client.apply(&Vec::from_iter(commands.split(',')));
    let mut waiters = block(server, Resp2, &["XREADGROUP GROUP g w BLOCK 0 STREAMS jobs >"]);
    client.apply(&["XADD jobs * f v"]);
    waiters[0].read();
}

fn state(client: &mut Client) -> [String; 2] {
    ["log", "jobs"].map(|key| show(&client.call(&format!("XINFO STREAM {key} FULL COUNT 0"))))
}

#[test]
fn the_log_rebuilds_entries_groups_and_times() {
    const LOG: &str = "--appendonly yes --appendfsync always";
    for (before, after) in [(1, 7), (7, 2)] {
        let data = DataDir::default();
        let server = data.start(before, LOG);
        let mut client = server.client();
        work(&server, &mut client);
        client
            .apply(&["XGROUP CREATECONSUMER log g idle", "XREADGROUP GROUP g new STREAMS jobs >"]);
        let expected = state(&mut client);
        drop(server);
        assert_eq!(state(&mut data.start(after, LOG).client()), expected);
    }
}

#[test]
fn a_snapshot_keeps_all_but_the_times_of_activity() {
    let without_activity = |state: String| {
        let parts = state.split("'active-time' ");
        String::from_iter(parts.map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit())))
    };
    let data = DataDir::default();
    let server = data.start(7, "");
    let mut client = server.client();
    work(&server, &mut client);
    client.check("SAVE", "OK");
    let expected = state(&mut client).map(without_activity);
    drop(server);
    assert_eq!(state(&mut data.start(2, "").client()).map(without_activity), expected);
}
