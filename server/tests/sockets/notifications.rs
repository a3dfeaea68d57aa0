//! Keyspace notifications.

use crate::pubsub::subscriber;
use crate::support::*;

const EVENTS: &str = "__keyevent@*";

/// Expects events of database 0, each spelled `event:key`.
#[track_caller]
fn expect_events(listener: &mut Client, events: &str) {
    for (event, key) in events.split_whitespace().map(|pair| pair.split_once(':').unwrap()) {
        listener.expect_push(&format!("'pmessage' '{EVENTS}' '__keyevent@0__:{event}' '{key}'"));
    }
}

#[test]
fn events_come_in_the_order_of_their_commands_on_any_shards() {
    let steps = [
        ("MSET a 1 b 2 c 3 d 4 e 5", "set:a set:b set:c set:d set:e"),
        ("RENAME a f", "rename_from:a rename_to:f"),
        ("SETNX b 1", ""),
        ("SET b 1 EX 900", "set:b expire:b"),
        ("DEL e none d c", "del:e del:d del:c"),
        ("RPUSH l x", "rpush:l"),
        ("LMOVE l m LEFT LEFT", "lpush:m lpop:l del:l"),
        ("MULTI", ""),
        ("SADD s x", "sadd:s"),
        ("HSET h f v", "hset:h"),
        ("SUNIONSTORE t s", "sunionstore:t"),
        ("EXEC", ""),
        ("INCR n", "incrby:n"),
    ];
    in_every_setting("--notify-keyspace-events EA", |server, protocol, client| {
        let mut listeners = [0; 2].map(|_| subscriber(server, protocol, "psubscribe", EVENTS));
        client.pipeline(&steps.map(|(command, _)| command));
        for listener in &mut listeners {
            steps.iter().for_each(|(_, events)| expect_events(listener, events));
        }
        let mut waiter = server.client_in(protocol);
        waiter.send("BLMOVE from to LEFT RIGHT 0");
        client.await_info("blocked_clients:1");
        client.pipeline(&["LPUSH from x", "SET z 1"]);
        expect_events(&mut listeners[0], "lpush:from rpush:to lpop:from del:from set:z");
    });
}

#[test]
fn keys_that_nobody_touches_are_reported_when_they_expire() {
    in_every_setting("--notify-keyspace-events Ex", |server, protocol, client| {
        let mut listener = subscriber(server, protocol, "subscribe", "__keyevent@0__:expired");
        let keys = Vec::from_iter(('a'..='t').map(String::from));
        client.pipeline(&Vec::from_iter(keys.iter().map(|key| format!("SET {key} 1 PX 20"))));
        let mut expired = Vec::from_iter(keys.iter().map(|_| listener.read().items()[2].text()));
        expired.sort();
        assert_eq!(expired, keys);
    });
}

#[test]
fn the_setting_chooses_the_events_and_their_channels() {
    in_every_setting("", |server, protocol, client| {
        let mut listener = subscriber(server, protocol, "psubscribe", EVENTS);
        let mut of_key = subscriber(server, protocol, "subscribe", "__keyspace@3__:a");
        client.pipeline(&[
            "CONFIG SET notify-keyspace-events Enm",
            "SET a 1",
            "SET a 2",
            "MGET b a c",
            "LPOP d",
            "RENAME a e",
            "CONFIG SET notify-keyspace-events Kl",
            "SELECT 3",
            "SET a 1",
            "DEL a",
            "RPUSH a x",
        ]);
        expect_events(&mut listener, "new:a keymiss:b keymiss:c new:e");
        of_key.expect_push("'message' '__keyspace@3__:a' 'rpush'");
        listener.send("PUNSUBSCRIBE");
        listener.expect_push(&format!("'punsubscribe' '{EVENTS}' 0"));
    });
}
