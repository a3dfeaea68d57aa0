//! Client-side caching.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::pubsub::subscriber;
use crate::support::*;

/// Runs `test` with one shard and with seven, for a client in each protocol that has pushes. It also
/// gets a second client, for writing.
fn with_pushes(flags: &str, test: impl Fn(&Server, &mut Client, &mut Client)) {
    in_every_setting(flags, |server, protocol, client| {
        if protocol != Resp2 {
            test(server, client, &mut server.client());
        }
    });
}

/// The keys of an invalidation, with `*` for all.
fn keys_in(message: &Value) -> Vec<String> {
    match message.items().last().unwrap() {
        Value::Null => vec!["*".into()],
        keys => keys.items().iter().map(Value::text).collect(),
    }
}

/// The keys of the invalidations that come before the reply to a `PING`, sorted.
fn heard(client: &mut Client) -> String {
    client.send("PING");
    let mut keys = Vec::new();
    while let message = client.read()
        && !["PONG", "['pong' '']"].contains(&show(&message).as_str())
    {
        keys.extend(keys_in(&message));
    }
    keys.sort();
    keys.join(" ")
}

#[test]
fn a_key_that_was_read_is_invalidated_once_before_any_later_reply() {
    with_pushes("", |_, client, writer| {
        client.check("CLIENT TRACKING ON", "OK");
        for (read, write, expected) in [
            ("GET a", "SET a 1", "a"),
            ("PING", "SET a 2", ""),
            ("MGET a b c d e f", "MSET a 1 c 1 f 1 g 1", "a c f"),
            ("GET a", "RENAME a b", "a b"),
            ("SINTER s t", "SADD t 1", "t"),
            ("INCR n", "INCR n", ""),
            ("TTL n", "EXPIRE n 100", "n"),
            ("HGET n field", "DEL n", "n"),
            ("EVAL 'return redis.call(\"get\", KEYS[2])' 2 x y", "MSET x 1 y 1", "y"),
            ("EVAL 'return redis.call(\"get\", ARGV[1])' 0 x", "MSET x 2 y 2", "x"),
            ("XREAD BLOCK 1 STREAMS log 0", "XADD log * a 1", "log"),
            ("JSON.GET doc", "JSON.SET doc $ 1", "doc"),
            ("GET x", "EVAL 'return redis.call(\"del\", ARGV[1])' 0 x", "x"),
            ("GET bits", "BITFIELD bits OVERFLOW FAIL INCRBY u2 0 9", "bits"),
            ("GET bits", "BITFIELD bits OVERFLOW FAIL INCRBY u2 0 9", ""),
            ("PING", "BITFIELD bits OVERFLOW FAIL INCRBY u2 80 9", "bits"),
            ("GET y", "SWAPDB 0 1", "*"),
            ("GET y", "FLUSHDB", "*"),
            ("PING", "SET y 1", ""),
        ] {
            client.call(read);
            writer.call(write);
            assert_eq!(heard(client), expected, "{read}, {write}");
        }
    });
}

#[test]
fn a_clients_own_invalidations_follow_the_replies_to_its_writes() {
    with_pushes("", |_, client, _| {
        let commands = "CLIENT TRACKING ON, GET a, SET a 1, GET a, PING, MGET b c, MSET c 1 b 1, PING, \
            MULTI, INCR a, MGET a b, EXEC, CLIENT TRACKING OFF, SET a 0, PING";
        client.write(&client.encode(&Vec::from_iter(commands.split(", "))));
        let replies = "OK, nil, OK, >['invalidate' ['a']], '1', PONG, [nil nil], OK, \
            >['invalidate' ['c']], >['invalidate' ['b']], PONG, OK, QUEUED, QUEUED, [2 ['2' '1']], \
            >['invalidate' ['a']], OK, OK, PONG";
        replies.split(", ").for_each(|reply| client.expect(reply));
    });
}

#[test]
fn caching_holds_for_one_command_or_transaction() {
    with_pushes("", |_, client, writer| {
        for (mode, answer, expected) in [("OPTIN", "YES", "a c d f"), ("OPTOUT", "NO", "b e g h")] {
            let commands = format!(
                "CLIENT TRACKING ON {mode}, CLIENT CACHING {answer}, GET a, GET b, \
                 CLIENT CACHING {answer}, MULTI, GET c, GET d, EXEC, \
                 MULTI, GET e, CLIENT CACHING {answer}, GET f, EXEC, GET g, \
                 CLIENT CACHING {answer}, NOSUCH, GET h"
            );
            client.pipeline(&Vec::from_iter(commands.split(", ")));
            writer.call("MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1 h 1");
            assert_eq!(heard(client), expected);
            client.check("CLIENT TRACKING OFF", "OK");
        }
    });
}

#[test]
fn noloop_hides_only_the_clients_own_writes() {
    with_pushes("", |server, client, writer| {
        client.check("CLIENT TRACKING ON NOLOOP", "OK");
        client.call("MGET a b c d e list");
        let script = "EVAL 'return redis.call(\"set\", ARGV[1], 1)' 0 c";
        client.pipeline(&["SET a 1", "RENAME a b", script, "WATCH w", "MULTI", "SET d 1", "EXEC"]);
        // The move is the blocked client's write, though this client's push sets it off.
        let mut mover = server.client();
        mover.send("BLMOVE source list LEFT LEFT 0");
        writer.await_info("blocked_clients:1");
        client.check("RPUSH source 1", "1");
        mover.expect("'1'");
        writer.check("MSET a 2 e 2", "OK");
        assert_eq!(heard(client), "e list");
    });
}

#[test]
fn a_broadcast_has_each_key_under_a_prefix_once() {
    with_pushes("", |_, client, writer| {
        client.script(
            "CLIENT TRACKING ON BCAST PREFIX user: PREFIX job => OK
             CLIENT TRACKING ON BCAST PREFIX u => ERR Prefix 'u' overlaps with an existing prefix \
             'user:'. Prefixes for a single client must not overlap.
             MSET user:3 1 user:1 1 user 1 user:2 1 user:1 2 => OK",
        );
        client.expect(">['invalidate' ['user:1' 'user:2' 'user:3']]");
        writer.await_info("tracking_clients:1 tracking_total_prefixes:2 tracking_total_keys:0");
        writer.call("MSET job 1 jo 1 user:1 1");
        assert_eq!(heard(client), "job user:1");
        client.pipeline(&[
            "MULTI",
            "CLIENT TRACKING OFF",
            "CLIENT TRACKING ON BCAST PREFIX job",
            "EXEC",
        ]);
        writer.call("MSET job 2 user:1 2");
        assert_eq!(heard(client), "job");
        let many = String::from_iter((0..1024).map(|number| format!(" PREFIX {number}:")));
        client.check(
            &format!("CLIENT TRACKING ON BCAST{many}"),
            "ERR a client can have 1024 prefixes of up to 4096 bytes",
        );
    });
}

#[test]
fn a_broadcast_leaves_out_keys_that_the_user_may_not_read() {
    with_pushes("", |server, client, writer| {
        writer.check("ACL SETUSER app reset on nopass +@all %R~open* %W~inbox*", "OK");
        client.script("AUTH app any => OK\nCLIENT TRACKING ON BCAST => OK");
        writer.call("MSET open 1 inbox 1 secret 1");
        assert_eq!(heard(client), "open");
        let mut target = server.client_in(Resp3);
        client.check(
            &format!("CLIENT TRACKING ON BCAST REDIRECT {}", target.call("CLIENT ID").integer()),
            "OK",
        );
        writer.call("MSET open 2 inbox 2 secret 2");
        assert_eq!(heard(&mut target), "open");
    });
}

#[test]
fn invalidations_go_where_the_client_redirects_them_now() {
    in_every_setting("", |server, protocol, client| {
        let (mut writer, mut target) = (server.client(), server.client_in(protocol));
        let id = target.call("CLIENT ID").integer();
        target.send("SUBSCRIBE __redis__:invalidate");
        target.read();
        client.script("CLIENT TRACKING ON => OK\nMGET a b => [nil nil]");
        client.check(&format!("CLIENT TRACKING ON REDIRECT {id}"), "OK");
        client.check("CLIENT GETREDIR", &id.to_string());
        writer.call("SET a 1");
        target.expect(match protocol {
            Resp2 => "['message' '__redis__:invalidate' ['a']]",
            _ => ">['invalidate' ['a']]",
        });
        writer.call("FLUSHALL");
        assert_eq!((heard(&mut target), heard(client)), ("*".into(), "".into()));

        // Its socket stays open.
        target.check("QUIT", "OK");
        client.check("GET a", "nil");
        writer.call("SET a 1");
        if protocol != Resp2 {
            client.expect(&format!(">['tracking-redir-broken' {id}]"));
        }
        eventually("the flag is set", || {
            let line = writer.call("CLIENT LIST FLAGS t").text();
            line.contains(" flags=tR ") && line.contains(&format!(" redir={id} "))
        });
    });
}

#[test]
fn a_resp2_client_gets_nothing_unless_it_is_subscribed_and_redirected_to() {
    let server = Server::start(3, "");
    let (mut client, mut target) = (server.client(), server.client());
    client.script("CLIENT TRACKING ON => OK\nGET a => nil\nSET a 1 => OK\nPING => PONG");
    client.check(
        &format!("CLIENT TRACKING ON REDIRECT {}", target.call("CLIENT ID").integer()),
        "OK",
    );
    client.script("GET a => '1'\nSET a 2 => OK\nPING => PONG");
    assert_eq!(heard(&mut target), "");
    let mut bystander = subscriber(&server, Resp2, "subscribe", "__redis__:invalidate");
    client.script("GET a => '2'\nSET a 3 => OK");
    assert_eq!(heard(&mut bystander), "");
}

#[test]
fn a_resp2_subscriber_can_redirect_to_itself() {
    for server in Server::each("") {
        let (mut client, mut writer) = (server.client(), server.client());
        let id = client.call("CLIENT ID").integer();
        for (options, expected) in [
            (format!("REDIRECT {id}"), "a"),
            (format!("BCAST REDIRECT {id}"), "a b"),
            ("BCAST".into(), ""),
        ] {
            client.check(&format!("CLIENT TRACKING ON {options}"), "OK");
            client.pipeline(&["GET a", "SUBSCRIBE __redis__:invalidate"]);
            writer.call("MSET a 1 b 1");
            assert_eq!(heard(&mut client), expected, "{options}");
            client.check("RESET", "RESET");
        }
    }
}

#[test]
fn each_respb_channel_tracks_for_itself() {
    for server in Server::each("") {
        let (mut client, mut writer) = (server.client_in(Respb), server.client());
        let id = client.on(3).call("CLIENT ID").integer();
        client.on(1).script("CLIENT TRACKING ON => OK\nGET a => nil");
        client.on(2).check(&format!("CLIENT TRACKING ON REDIRECT {id}"), "OK");
        client.check("GET b", "nil");
        client.on(4).check("GET c", "nil");
        for (key, mux) in [("c", 4), ("a", 1), ("b", 3)] {
            writer.call(&format!("SET {key} 1"));
            assert_eq!(heard(client.on(mux)), if mux == 4 { "" } else { key });
        }
        client.on(1).script("GET a => '1'\nRESET => RESET");
        client.on(2).check("QUIT", "OK");
        writer.await_info("tracking_clients:0");
        writer.call("SET a 2");
        assert_eq!(heard(client.on(1)), "");
    }
}

#[test]
fn a_blocked_client_is_told_while_it_waits_and_after_its_reply() {
    with_pushes("", |_, client, writer| {
        client.script("CLIENT TRACKING ON => OK\nGET a => nil\nLLEN to => 0");
        client.send("BLMOVE from to LEFT LEFT 0");
        writer.await_info("blocked_clients:1");
        writer.call("SET a 1");
        client.expect(">['invalidate' ['a']]");
        writer.call("RPUSH from 1");
        client.expect("'1'");
        client.expect(">['invalidate' ['to']]");
    });
}

#[test]
fn expiry_and_eviction_invalidate_without_any_command() {
    with_pushes("--maxmemory-policy volatile-random", |_, client, writer| {
        client.check("CLIENT TRACKING ON NOLOOP", "OK");
        client.pipeline(&["MULTI", "SET brief 1 PX 20", "GET brief", "EXEC"]);
        client.expect(">['invalidate' ['brief']]");
        client.apply(&["HSET hash lasting 1"]);
        client.pipeline(&[
            "MULTI",
            "HSETEX hash PX 20 FIELDS 1 brief 1",
            "HGET hash brief",
            "EXEC",
        ]);
        client.expect(">['invalidate' ['hash']]");
        client.script("SET victim 1 EX 1000 => OK\nGET victim => '1'");
        writer.check("CONFIG SET maxmemory 1", "OK");
        client.expect(">['invalidate' ['victim']]");
        writer.check("CONFIG SET maxmemory 0", "OK");
    });
}

#[test]
fn a_client_hears_what_its_write_has_evicted_before_its_next_reply() {
    with_pushes("--maxmemory-policy volatile-random --maxmemory 40mb", |_, client, writer| {
        client.script(
            "CLIENT TRACKING ON => OK
             SET victim 1 EX 1000 => OK
             GET victim => '1'
             SETRANGE large 50000000 x => 50000001",
        );
        assert_eq!(heard(client), "victim");
        writer.check("DEL large", "1");
    });
}

#[test]
fn keys_over_the_limit_are_invalidated() {
    for server in Server::each("--tracking-table-max-keys 70") {
        let (mut client, mut operator) = (server.client_in(Resp3), server.client());
        client.check("CLIENT TRACKING ON", "OK");
        client.call(&format!("EXISTS{}", String::from_iter((0..1000).map(|n| format!(" {n}")))));
        assert_eq!(heard(&mut client).split(' ').count(), 930);
        operator.await_info("tracking_total_keys:70 tracking_total_items:70");
        operator.check("CONFIG SET tracking-table-max-keys 1", "OK");
        assert_eq!(heard(&mut client).split(' ').count(), 69);
    }
}

#[test]
fn caches_end_up_right_under_concurrent_writes() {
    const KEYS: usize = 16;
    let server = Server::start(7, "");
    let (keys, is_done) =
        (Vec::from_iter((0..KEYS).map(|n| format!("key{n}"))), AtomicBool::new(false));
    let write = |seed: u64| {
        let (mut writer, mut random) = (server.client(), fastrand::Rng::with_seed(seed));
        while !is_done.load(Relaxed) {
            let [a, b] = [(); 2].map(|()| random.choice(&keys).unwrap());
            writer.pipeline(&[format!("INCR {a}"), format!("COPY {a} {b} REPLACE")]);
        }
    };
    let read = |protocol: Protocol| {
        let (mut client, mut cache) = (server.client_in(protocol), HashMap::new());
        client.check("CLIENT TRACKING ON", "OK");
        for _ in 0..300 {
            let missing = Vec::from_iter(keys.iter().filter(|key| !cache.contains_key(*key)));
            let mut commands = Vec::from_iter(missing.iter().map(|key| format!("GET {key}")));
            commands.push("PING".into());
            client.write(&client.encode(&commands));
            let mut missing = missing.into_iter();
            loop {
                match client.read() {
                    Value::Status(_) => break,
                    push @ Value::Push(_) => {
                        // One that had overtaken its reply would find nothing.
                        assert!(cache.remove(&keys_in(&push)[0]).is_some(), "{}", show(&push));
                    }
                    value => drop(cache.insert(missing.next().unwrap().clone(), value)),
                }
            }
        }
        (client, cache)
    };
    let readers = thread::scope(|scope| {
        let _writers = [1, 2, 3].map(|seed| scope.spawn(move || write(seed)));
        let readers = [Resp3, Respb, Resp3].map(|protocol| scope.spawn(move || read(protocol)));
        let readers = readers.map(|reader| reader.join());
        is_done.store(true, Relaxed);
        readers.map(Result::unwrap)
    });
    let mut witness = server.client();
    for (mut client, mut cache) in readers {
        heard(&mut client).split(' ').for_each(|key| drop(cache.remove(key)));
        for (key, value) in cache {
            assert_eq!(witness.call(&format!("GET {key}")), value, "{key}");
        }
    }
}
