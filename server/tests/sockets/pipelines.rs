//! Every command of a pipeline is answered, in order, however the client behaves meanwhile.

use std::thread;

use crate::support::*;

#[test]
fn concurrent_pipelines_keep_their_order() {
    for server in Server::each("") {
        thread::scope(|scope| {
            for owner in 0..6 {
                let mut client = server.client_in(PROTOCOLS[owner % 3]);
                scope.spawn(move || Script::new(owner, 0..300).run(&mut client));
            }
        });
        server.client().check("DBSIZE", "0");
    }
}

/// 60 MB of replies, and after them more requests than the sockets' buffers hold.
fn write_a_huge_pipeline(client: &mut Client) -> impl FnOnce(&mut Client) + use<> {
    let (value, filler) = ("v".repeat(10_000), "f".repeat(1 << 20));
    client.check(&format!("MSET big {value} count 0"), "OK");
    client.write(&client.encode(&["GET big", "INCR count"]).repeat(6000));
    client.write(&client.encode(&[format!("SET filler {filler}")]).repeat(20));
    move |client| {
        let value = Value::Bulk(value.into());
        for count in 1..=6000 {
            assert!(client.read() == value);
            assert_eq!(client.read().integer(), count);
        }
        (0..20).for_each(|_| client.expect("OK"));
    }
}

#[test]
fn a_client_that_writes_everything_before_it_reads_gets_every_reply() {
    for server in Server::each("") {
        for (protocol, half_closes) in
            [(Resp2, false), (Resp2, true), (Respb, false), (Respb, true)]
        {
            let mut client = server.client_in(protocol);
            let expect_replies = write_a_huge_pipeline(&mut client);
            if half_closes {
                client.half_close();
            }
            server.client().check("PING", "PONG");
            expect_replies(&mut client);
            if half_closes { client.expect_closed() } else { client.check("PING", "PONG") }
        }
    }
}

#[test]
fn a_half_close_drops_only_an_unfinished_command() {
    let script = Script::new(0, 0..20);
    for server in Server::each("") {
        for protocol in PROTOCOLS {
            let mut client = server.client_in(protocol);
            let unfinished = client.encode(&["SET unfinished 1"]);
            client.write(&client.encode(&script.commands));
            client.write(&unfinished[..unfinished.len() - 1]);
            client.half_close();
            script.expect_replies(&mut client);
            client.expect_closed();
        }
        server.client().check("DBSIZE", "0");
    }
}

#[test]
fn quit_ends_a_pipeline() {
    for server in Server::each("") {
        let mut client = server.client();
        client.write(&client.encode(&["MSET a 1 b 1", "QUIT", "SET a 2"]));
        assert_eq!(client.read_to_end(), b"+OK\r\n+OK\r\n");
        server.client().check("GET a", "'1'");
    }
}

#[test]
fn clients_that_vanish_harm_nothing_and_leave_nothing() {
    for server in Server::each("") {
        let mut witness = server.client();
        witness.check(&format!("SET big {}", "v".repeat(100_000)), "OK");
        let descriptors = server.descriptors();
        let mut random = fastrand::Rng::with_seed(1);
        let mut commands = Script::new(1, 0..30).commands;
        commands.splice(21..21, ["CONFIG GET port".into(), "INFO".into()]);
        for pass in 0..150 {
            let mut client = server.client_in(PROTOCOLS[pass % 3]);
            if pass % 10 == 0 {
                // It vanishes while the server is waiting for room to send.
                client.write(&client.encode(&["GET big"]).repeat(300));
                client.read();
            }
            let bytes = [1, 2, 1].map(|mux| client.on(mux).encode(&commands)).concat();
            client.write(&bytes[..random.usize(..bytes.len())]);
            if pass % 4 == 0 {
                Script::new(2, [pass]).run(&mut witness);
            }
            if pass % 5 == 1 { drop(client) } else { client.vanish() }
        }
        eventually("nothing is left of them", || {
            server.descriptors() == descriptors
                && witness.call("CLIENT LIST").text().lines().count() == 1
                && witness.call("INFO clients").text().contains("connected_clients:1\r\n")
        });
        Script::new(2, 0..10).run(&mut witness);
    }
}

#[test]
fn a_long_value_is_sent_as_it_was_when_it_was_read() {
    in_every_setting("", |_, _, client| {
        for len in [16_383, 16_384, 300_000] {
            let (mut commands, mut expected) = (Vec::new(), Vec::new());
            let mut value = "v".repeat(len);
            client.call_args(&["MSET", "k0", &value, "k1", &value]);
            let unchanged = value.clone();
            for step in 0..50 {
                commands.extend([
                    "GET k0".into(),
                    "GET k1".into(),
                    format!("SETRANGE k0 {step} x"),
                ]);
                expected.extend([value.clone(), unchanged.clone(), len.to_string()]);
                value.replace_range(step..=step, "x");
            }
            let replies = client.pipeline(&commands);
            let texts = replies.iter().map(|reply| match reply {
                Value::Bulk(_) => reply.text(),
                _ => show(reply),
            });
            assert!(texts.eq(expected), "{len} bytes");
            client.write(&client.encode(&[
                "CLIENT REPLY SKIP",
                "GET k0",
                "MULTI",
                "GET k1",
                "DEL k1",
                "EXEC",
            ]));
            ["OK", "QUEUED", "QUEUED"].iter().for_each(|reply| client.expect(reply));
            assert!(client.read().items()[0].text() == unchanged);
        }
    });
}

#[test]
fn a_run_of_one_command_ends_at_whatever_only_resembles_it() {
    let strangers = [
        ("INCR", "ERR wrong number of arguments for 'incr' command"),
        ("INCR n n", "ERR wrong number of arguments for 'incr' command"),
        ("DECR other", "-1"),
        ("INCRBY other 1", "0"),
        ("INCS n", "ERR unknown command 'INCS', with args beginning with: 'n' "),
    ];
    in_every_setting("", |_, _, client| {
        let mut lines = Vec::new();
        for (run, (command, reply)) in strangers.into_iter().enumerate() {
            lines.extend(
                (1..=40).map(|n| (["INCR n", "iNcR n"][n % 2], (run * 40 + n).to_string())),
            );
            lines.push((command, reply.into()));
        }
        lines.extend([("OBJECT ENCODING n", "'int'"); 5].map(|(call, reply)| (call, reply.into())));
        let unknown = "ERR unknown command 'ENCODING', with args beginning with: 'n' 'n' ";
        lines.push(("ENCODING n n", unknown.into()));
        let (commands, expected): (Vec<_>, Vec<_>) = lines.into_iter().unzip();
        assert_eq!(Vec::from_iter(client.pipeline(&commands).iter().map(show)), expected);
        assert!(client.call("INFO commandstats").text().contains("cmdstat_incr:calls=200,"));
    });
}
