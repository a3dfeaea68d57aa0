//! Channels, patterns and shard channels.

use std::thread;

use crate::support::*;

/// A client that has made one subscription.
pub fn subscriber(server: &Server, protocol: Protocol, verb: &str, name: &str) -> Client {
    let mut client = server.client_in(protocol);
    client.send(&format!("{verb} {name}"));
    client.expect_push(&format!("'{verb}' '{name}' 1"));
    client
}

#[test]
fn a_message_reaches_each_subscription_that_matches_and_is_counted() {
    in_every_setting("", |server, protocol, client| {
        let mut plain = [0; 8].map(|_| subscriber(server, protocol, "subscribe", "news"));
        let mut patterns = [0; 2].map(|_| subscriber(server, protocol, "psubscribe", "n[aeo]*"));
        let mut sharded = subscriber(server, protocol, "ssubscribe", "news");
        client.script(
            "PUBLISH sport 0 => 0
             PUBLISH news 1 => 10
             PUBLISH now 2 => 2
             SPUBLISH news 3 => 1
             SPUBLISH now 4 => 0
             PUBSUB CHANNELS => ['news']
             PUBSUB CHANNELS s* => []
             PUBSUB SHARDCHANNELS => ['news']
             PUBSUB NUMSUB news now => ['news' 8 'now' 0]
             PUBSUB SHARDNUMSUB news => ['news' 1]
             PUBSUB NUMPAT => 1",
        );
        client.await_info("pubsub_clients:11 pubsub_channels:1 pubsub_patterns:1");
        plain.iter_mut().for_each(|client| client.expect_push("'message' 'news' '1'"));
        for client in &mut patterns {
            client.expect_push("'pmessage' 'n[aeo]*' 'news' '1'");
            client.expect_push("'pmessage' 'n[aeo]*' 'now' '2'");
        }
        sharded.expect_push("'smessage' 'news' '3'");
    });
}

#[test]
fn each_change_of_subscriptions_is_confirmed_with_a_count() {
    in_every_setting("", |_, _, client| {
        for (command, pushes) in [
            ("UNSUBSCRIBE", "'unsubscribe' nil 0"),
            ("SUBSCRIBE a b a", "'subscribe' 'a' 1, 'subscribe' 'b' 2, 'subscribe' 'a' 2"),
            ("PSUBSCRIBE a*", "'psubscribe' 'a*' 3"),
            ("SSUBSCRIBE a", "'ssubscribe' 'a' 1"),
            ("UNSUBSCRIBE c a", "'unsubscribe' 'c' 3, 'unsubscribe' 'a' 2"),
            ("UNSUBSCRIBE", "'unsubscribe' 'b' 1"),
            ("PUNSUBSCRIBE", "'punsubscribe' 'a*' 0"),
            ("SUNSUBSCRIBE", "'sunsubscribe' 'a' 0"),
        ] {
            client.send(command);
            pushes.split(", ").for_each(|push| client.expect_push(push));
        }
        client.check("PUBLISH a x", "0");
    });
}

#[test]
fn client_reply_silences_no_push() {
    in_every_setting("", |server, protocol, publisher| {
        let mut client = server.client_in(protocol);
        client.write(&client.encode(&["CLIENT REPLY SKIP", "SUBSCRIBE a", "UNSUBSCRIBE"]));
        client.expect_push("'subscribe' 'a' 1");
        client.expect_push("'unsubscribe' 'a' 0");
        let commands = ["CLIENT REPLY OFF", "PING", "MULTI", "SUBSCRIBE a b", "EXEC", "PING"];
        client.write(&client.encode(&commands));
        client.expect_push("'subscribe' 'a' 1");
        client.expect_push("'subscribe' 'b' 2");
        publisher.check("PUBLISH b x", "1");
        client.send("UNSUBSCRIBE b");
        client.expect_push("'message' 'b' 'x'");
        client.expect_push("'unsubscribe' 'b' 1");
    });
}

#[test]
fn only_resp2_restricts_a_subscriber_and_reset_frees_it() {
    in_every_setting("", |server, protocol, publisher| {
        let mut client = subscriber(server, protocol, "subscribe", "news");
        client.script(match protocol {
            Resp2 => {
                "PING => ['pong' '']
                 PING hi => ['pong' 'hi']
                 GET a => ERR Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                 QUIT / RESET are allowed in this context"
            }
            Resp3 | Respb => "PING => PONG\nGET a => nil",
        });
        client.check("RESET", "RESET");
        publisher.check("PUBLISH news x", "0");
        client.check("EXISTS a", "0");
    });
}

#[test]
fn pushes_keep_their_place_among_replies() {
    for server in Server::each("") {
        for protocol in [Resp3, Respb] {
            let mut client = subscriber(&server, protocol, "subscribe", "news");
            let step = |n| [format!("INCRBY k{n} 0"), format!("PUBLISH news {n}"), "PING".into()];
            client.write(&client.encode(&Vec::from_iter((0..50).flat_map(step))));
            for n in 0..50 {
                client.expect("0");
                client.expect("1");
                client.expect_push(&format!("'message' 'news' '{n}'"));
                client.expect("PONG");
            }
            client.check("RESET", "RESET");
        }
    }
}

#[test]
fn all_subscribers_see_one_order_that_keeps_each_publishers() {
    for server in Server::each("") {
        let subscribers = PROTOCOLS.map(|p| subscriber(&server, p, "psubscribe", "*"));
        thread::scope(|scope| {
            for (publisher, protocol) in PROTOCOLS.into_iter().enumerate() {
                let mut client = server.client_in(protocol);
                let lines = Vec::from_iter((0..300).map(|n| format!("PUBLISH {publisher} {n}")));
                scope.spawn(move || lines.chunks(7).for_each(|lines| drop(client.pipeline(lines))));
            }
        });
        let orders = subscribers.map(|mut client| {
            let (mut next, mut order) = ([0; 3], Vec::new());
            for _ in 0..900 {
                let message = client.read();
                let publisher: usize = message.items()[2].text().parse().unwrap();
                assert_eq!(message.items()[3].text(), next[publisher].to_string());
                next[publisher] += 1;
                order.push(publisher);
            }
            order
        });
        assert!(orders[0] == orders[1] && orders[1] == orders[2]);
    }
}

fn a_deaf_subscriber_is_dropped_at(limit: &str) {
    in_every_setting("", |server, protocol, client| {
        client.check(&format!("CONFIG SET client-output-buffer-limit 'pubsub {limit}'"), "OK");
        let mut deaf = subscriber(server, protocol, "subscribe", "news");
        let mut reader = subscriber(server, protocol, "subscribe", "news");
        let payload = "x".repeat(64 << 10);
        // More than the kernel's socket buffers take.
        for _ in 0..200 {
            assert!(client.call_args(&["PUBLISH", "news", &payload]).integer() > 0);
            assert!(reader.read().items()[2].text() == payload);
        }
        eventually("it is dropped", || {
            let receivers = client.call("PUBLISH news x").integer();
            reader.expect_push("'message' 'news' 'x'");
            receivers == 1
        });
        client.await_info("client_output_buffer_limit_disconnections:1");
        assert!(deaf.read_to_end().len() < 200 * payload.len());
    });
}

#[test]
fn the_hard_limit_drops_a_subscriber_that_stops_reading() {
    a_deaf_subscriber_is_dropped_at("1mb 0 0");
}

#[test]
fn the_soft_limit_drops_a_subscriber_that_stops_reading() {
    a_deaf_subscriber_is_dropped_at("0 1mb 1");
}
