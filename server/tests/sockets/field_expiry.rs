//! Hash fields with deadlines: their expiry in the background, who hears of it, and their files.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use crate::pubsub::subscriber;
use crate::support::*;

#[test]
fn fields_that_nobody_touches_expire_and_are_reported() {
    // Valkey has the event in the first class, and Redis in the second.
    for class in ["x", "h"] {
        let flags = format!("--notify-keyspace-events Eg{class}");
        in_every_setting(&flags, |server, protocol, client| {
            let mut listener = subscriber(server, protocol, "psubscribe", "__key*:[hd]e*[dl]");
            client.script("HSETEX h PX 20 FIELDS 2 a 1 b 2 => 1");
            for event in ["hexpired", "del"] {
                let push = format!("'pmessage' '__key*:[hd]e*[dl]' '__keyevent@0__:{event}' 'h'");
                listener.expect_push(&push);
            }
            client.check("DBSIZE", "0");
        });
    }
}

#[test]
fn info_counts_timed_hashes_and_expired_fields() {
    let server = Server::start(3, "");
    let mut client = server.client();
    client.apply(&Vec::from_iter((0..3000).flat_map(|number| {
        [format!("small{number}"), "large".into()]
            .map(|key| format!("HSETEX {key} PX {} FIELDS 1 {number} v", 1 + number % 50))
    })));
    client.apply(&["HSETEX lasting EX 1000 FIELDS 1 a 1", "HSET plain a 1"]);
    client.await_info(
        "expired_fields:6000 expired_subkeys:6000 expired_keys:0 \
         db0:keys=2,expires=0,avg_ttl=0,subexpiry=1,keys_with_volatile_items=1",
    );
}

#[test]
fn a_field_breaks_a_watch_if_it_expires_after_the_watch_began() {
    let server = Server::start(3, "");
    let mut client = server.client();
    client.apply(&["HSET h lasting 1", "HSETEX h PX 1 FIELDS 1 a 1"]);
    thread::sleep(Duration::from_millis(3));
    client.script("WATCH h => OK\nMULTI => OK\nHLEN h => QUEUED\nEXEC => [1]");
    let replies = client.pipeline(&["HSETEX h PX 300 FIELDS 1 a 1", "WATCH h", "HEXISTS h a"]);
    thread::sleep(Duration::from_millis(302));
    client.apply(&["MULTI", "HLEN h"]);
    // On a stalled machine the field may have been gone before the watch.
    client.check("EXEC", if replies[2].integer() == 1 { "nil" } else { "[1]" });
}

fn header(data: &DataDir) -> String {
    fs::read(data.snapshot()).unwrap()[..9].escape_ascii().to_string()
}

#[test]
fn a_snapshot_has_the_oldest_format_that_holds_its_data() {
    for (dialect, expected) in [("redis", "REDIS0012"), ("valkey", "VALKEY080")] {
        let data = DataDir::default();
        let server = data.start(3, &format!("--rdb-dialect {dialect}"));
        let mut client = server.client();
        client.fill_timed_hashes();
        client.check("SAVE", "OK");
        assert_eq!(header(&data), expected);
        let contents = client.contents();
        drop(server);

        let server = data.start(2, "");
        let mut client = server.client();
        client.expect_contents(&contents);
        client.apply(&[
            "DEL timed2 timed20 timed700 timed2000",
            "HPERSIST timed1 FIELDS 1 0",
            "SAVE",
        ]);
        assert_eq!(header(&data), "REDIS0009");
    }
}

#[test]
fn fields_expire_while_the_server_is_down() {
    for flags in ["", "--appendonly yes --appendfsync always"] {
        let data = DataDir::default();
        data.start(3, flags).client().apply(&[
            "HSET kept lasting 1",
            "HSETEX kept PX 300 FIELDS 1 a 1",
            "HSETEX gone PX 300 FIELDS 1 a 1",
            "SAVE",
        ]);
        thread::sleep(Duration::from_millis(300));
        let server = data.start(2, flags);
        server.client().await_info("db0:keys=1,expires=0,avg_ttl=0");
        server.client().check("HKEYS kept", "['lasting']");
    }
}

/// Pinion once wrote these files, and every later release must open them. Never regenerate them.
#[test]
fn files_with_the_deadlines_of_fields_open() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    for (name, place, flags) in [
        ("snapshot-redis-12", "", ""),
        ("snapshot-valkey-80-with-log", "appendonlydir", "--appendonly yes"),
    ] {
        let data = DataDir::default();
        let copy = data.path().join(place);
        fs::create_dir_all(&copy).unwrap();
        for file in fs::read_dir(fixtures.join(name)).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.join(file.file_name())).unwrap();
        }
        data.start(3, flags).client().script(
            "HMGET h a b c d gone => ['1' '2' '3' '4' nil]
             HPEXPIRETIME h FIELDS 4 a b c d => [40000000000000 -1 40000000000005 40000000000009]
             GET s => 'text'",
        );
    }
}
