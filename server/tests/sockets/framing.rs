//! Requests are read alike wherever they are cut, and a malformed one closes its connection alone.

use crate::support::*;

/// The size of the server's receive buffers.
const BUFFER: usize = 20 << 10;

#[test]
fn a_pipeline_may_be_cut_at_any_byte() {
    let script = Script::new(0, [20]);
    for server in Server::each("") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client_in(protocol);
            let (ping, bytes) = (client.encode(&["PING"]), client.encode(&script.commands));
            for cut in 1..bytes.len() {
                // The reply shows that the server has read the bytes that came with the ping.
                client.write(&[&ping, &bytes[..cut]].concat());
                client.expect("PONG");
                client.write(&bytes[cut..]);
                script.expect_replies(&mut client);
            }
        }
    }
}

/// A round trip on another connection after each piece gives the server time to read it alone.
fn write_in_pieces(
    server: &Server,
    client: &mut Client,
    bytes: &[u8],
    mut len: impl FnMut() -> usize,
) {
    let (mut pacer, mut rest) = (server.client(), bytes);
    while !rest.is_empty() {
        client.write(rest.split_off(..len().min(rest.len())).unwrap());
        pacer.check("DBSIZE x", "ERR wrong number of arguments for 'dbsize' command");
    }
}

#[test]
fn requests_may_come_a_byte_at_a_time() {
    let script = Script::new(0, [0, 600]);
    for server in Server::each("") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client();
            let bytes = client.assume(protocol).encode(&script.commands);
            write_in_pieces(&server, &mut client, &bytes, || 1);
            script.expect_replies(&mut client);
        }
        let mut client = server.client();
        write_in_pieces(&server, &mut client, script.commands.join("\r\n").as_bytes(), || 1);
        client.write(b"\n");
        script.expect_replies(&mut client);
    }
}

#[test]
fn a_large_mixed_pipeline_may_be_cut_at_random() {
    let random = &mut fastrand::Rng::with_seed(1);
    let mut size = || {
        let bits = random.u32(1..17);
        random.usize(1..1 << bits)
    };
    for server in Server::each("") {
        for protocol in PROTOCOLS {
            let script = Script::new(0, (0..500).map(|_| size()));
            let mut client = server.client_in(protocol);
            let bytes = client.encode(&script.commands);
            write_in_pieces(&server, &mut client, &bytes, &mut size);
            script.expect_replies(&mut client);
        }
    }
}

#[test]
fn frames_may_end_anywhere_near_the_end_of_a_receive_buffer() {
    for server in Server::each("") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client_in(protocol);
            for size in (BUFFER - 80..BUFFER + 4).chain(2 * BUFFER - 80..2 * BUFFER + 4) {
                Script::new(0, [size]).run(&mut client);
            }
        }
    }
}

#[test]
fn ten_megabytes_of_any_bytes_come_back_whole() {
    let mut value = vec![0; 10 << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    for server in Server::each("") {
        for (index, protocol) in PROTOCOLS.into_iter().enumerate() {
            let (mut client, value) = (server.client_in(protocol), &value[index..]);
            assert_eq!(show(&client.call_args(&[b"SET", &b"a"[..], value])), "OK");
            let replies = client.pipeline(&["GET a", "COPY a b REPLACE", "MGET none b"]);
            let value = Value::Bulk(value.into());
            assert!(
                replies
                    == [value.clone(), Value::Integer(1), Value::Array(vec![Value::Null, value])]
            );
        }
    }
}

#[test]
fn a_command_may_have_very_many_keys() {
    let keys = Vec::from_iter((0..70_000).map(|key| key.to_string()));
    let pairs = Vec::from_iter(keys.iter().map(|key| format!("{key} {key}")));
    for server in Server::each("") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client_in(protocol);
            client.check(&format!("MSET {}", pairs.join(" ")), "OK");
            let values = client.call(&format!("MGET {}", keys.join(" ")));
            assert!(values.items().iter().map(Inspect::text).eq(keys.iter().cloned()));
            assert_eq!(client.call(&format!("DEL {}", keys.join(" "))).integer(), 70_000);
        }
    }
}

#[test]
fn inline_commands_follow_the_quoting_rules() {
    for server in Server::each("") {
        let mut client = server.client();
        client.write(
            b"\r\n\n  set  a   plain\n*0\r\nMSET \"b c\" \"\\x41\\n\\\"\" '' 'it\\'s\\n'\r\n",
        );
        client.write(b"*2\r\n$3\r\nGET\r\n$1\r\na\r\nMGET 'b c' \"\"\r\n");
        client.expect_bytes(b"+OK\r\n+OK\r\n$5\r\nplain\r\n");
        client.expect_bytes(b"*2\r\n$3\r\nA\n\"\r\n$6\r\nit's\\n\r\n");
    }
}

#[test]
fn a_malformed_frame_is_answered_after_the_earlier_ones_and_closes_its_connection_alone() {
    let script = Script::new(0, 0..5);
    for server in Server::each("") {
        let mut witness = server.client();
        for (frame, error) in [
            ("*x\r\n", "invalid multibulk length"),
            ("*99999999999\r\n", "invalid multibulk length"),
            ("*1\r\n:1\r\n", "expected '$', got ':'"),
            ("*1\r\n$-1\r\n", "invalid bulk length"),
            ("*1\r\n$536870913\r\n", "invalid bulk length"),
            ("*1\r\n$4\r\nPINGxx", "invalid CRLF in request"),
            ("GET \"a\r\n", "unbalanced quotes in request"),
        ] {
            let mut client = server.client();
            let pipeline = client.encode(&script.commands);
            client.write(&[&pipeline, frame.as_bytes(), b"SET late 1\r\n"].concat());
            script.expect_replies(&mut client);
            client.expect(&format!("ERR Protocol error: {error}"));
            client.expect_closed();
            witness.check("DBSIZE", "0");
        }
    }
}

#[test]
fn damaged_pipelines_harm_no_other_client() {
    let (script, mut random) = (Script::new(1, 0..4), fastrand::Rng::with_seed(1));
    for server in Server::each("") {
        let mut witness = server.client();
        witness.check("PING", "PONG");
        let descriptors = server.descriptors();
        for pass in 0..400 {
            let mut client = server.client_in(PROTOCOLS[pass % 3]);
            let mut bytes = client.encode(&script.commands);
            for _ in 0..3 {
                let index = random.usize(..bytes.len());
                bytes[index] ^= 1 << random.u8(..8);
            }
            client.write(&bytes);
            // The server may have closed the connection already.
            let _ = client.socket.shutdown(std::net::Shutdown::Write);
            client.read_to_end();
        }
        Script::new(100, 0..4).run(&mut witness);
        eventually("their descriptors are closed", || server.descriptors() == descriptors);
    }
}
