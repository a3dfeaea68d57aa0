//! RESPB on the wire: starting, frames that cannot be run, and channels.

use std::collections::HashMap;

use crate::support::*;

const OPEN: u16 = 0xFF00;
const CLOSE: u16 = 0xFF01;
const CLOSE_THIS: u16 = 0xFFFE;
const PASSTHROUGH: u16 = 0xFFFF;

/// A frame made of 16-bit words: the opcode, the mux ID and any payload.
fn frame(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn passthrough(mux: u16, resp: &str) -> Vec<u8> {
    [&frame(&[PASSTHROUGH, mux, 0, resp.len() as u16]), resp.as_bytes()].concat()
}

/// The next `count` replies by channel, since one channel may overtake another.
fn replies(client: &mut Client, count: usize) -> HashMap<u16, Vec<String>> {
    let mut replies = HashMap::<_, Vec<_>>::new();
    for (mux, value) in (0..count).map(|_| client.read_any()) {
        replies.entry(mux).or_default().push(show(&value));
    }
    replies
}

#[test]
fn a_handshake_is_answered_with_version_one_whatever_it_asks() {
    for server in Server::each("") {
        for hello in [b"\xD3\xC1\x01\x00", b"\xD3\xC1\x07\xFF"] {
            let mut client = server.client();
            client.write(&[hello, &b"\0\0\x01\x02\0\x01a"[..]].concat());
            client.expect_bytes(b"\xD3\xC1\x01\x00\x80\x05\x01\x02");
        }
    }
}

#[test]
fn a_first_frame_needs_no_handshake() {
    for server in Server::each("") {
        let mut client = server.client();
        client.write(b"\0\x01\0\x09\0\x01a\0\0\0\x02hi\0\0\0\0\0\0\0\0\0\0\0\0\x09\0\x01a");
        client.expect_bytes(b"\x80\0\0\x09\0\x02OK\x80\x03\0\x09\0\0\0\x02hi");
        let mut client = server.client();
        client.write(&passthrough(3, "*2\r\n$6\r\nSTRLEN\r\n$1\r\na\r\n"));
        client.expect_bytes(b"\x80\x02\0\x03\0\0\0\0\0\0\0\x02");
    }
}

#[test]
fn hello_switches_in_mid_pipeline_and_leaves_the_state_to_channel_zero() {
    for server in Server::each("") {
        let mut client = server.client();
        let text = client.encode(&["SELECT 2", "MSET a 1 b 2", "HELLO 3 PROTO respb SETNAME me"]);
        let binary = [&["GET", "a"][..], &["CLIENT", "GETNAME"]].map(|args| encode(Respb, 0, args));
        client.write(&[text, binary.concat()].concat());
        client.expect_bytes(b"+OK\r\n+OK\r\n");
        assert!(matches!(client.read(), Value::Map(_)));
        client.assume(Respb).expect("'1'");
        client.expect("'me'");
        client.on(1).check("GET a", "nil");
        client.on(0).check("GET b", "'2'");
    }
}

#[test]
fn a_frame_that_can_be_skipped_gets_an_error_and_the_connection_goes_on() {
    let module_frame = encode(Respb, 4, &["BF.LOAD", "a", "b"]);
    assert!(module_frame.starts_with(b"\xF0\0"));
    let mut undefined_flag = encode(Respb, 4, &["EXPIRE", "a", "10"]);
    *undefined_flag.last_mut().unwrap() = 0x80;
    let not_one = "ERR a passthrough frame must hold exactly one RESP command";
    let cases = [
        (module_frame, "ERR the payload is not the DUMP of a filter"),
        (encode(Respb, 4, &["ASKING"]), "ERR unknown command 'ASKING'"),
        (encode(Respb, 4, &["NOSUCH"]), "ERR unknown command 'NOSUCH'"),
        (undefined_flag, "ERR undefined flag bit in RESPB frame"),
        (passthrough(4, ""), not_one),
        (passthrough(4, "*2\r\n$4\r\nPING\r\n"), not_one),
        (passthrough(4, &"*1\r\n$4\r\nPING\r\n".repeat(2)), not_one),
    ];
    for server in Server::each("") {
        for (frame, error) in &cases {
            let mut client = server.client();
            let ping = client.assume(Respb).on(4).encode(&["PING"]);
            client.write(&[&frame[..], &ping].concat());
            let reply = client.read();
            assert!(
                matches!(reply, Value::Error(_)) && reply.text().starts_with(error),
                "{}",
                show(&reply)
            );
            client.expect("PONG");
        }
    }
}

#[test]
fn a_frame_that_cannot_be_skipped_gets_an_error_and_closes_the_connection() {
    let script = Script::new(0, 0..100);
    for server in Server::each("") {
        for (words, error) in [
            (&[0x7777, 9][..], "unknown opcode 0x7777"),
            (&[0xF000, 9, 0x7777, 1], "unknown module command 0x77770001"),
            (&[0x0145, 9], "BITFIELD has no binary form, send it in a passthrough frame"),
        ] {
            let mut client = server.client_in(Respb);
            let late = client.encode(&["SET late 1"]);
            client.write(&[client.encode(&script.commands), frame(words), late].concat());
            script.expect_replies(&mut client);
            client.on(9).expect(&format!("ERR Protocol error: {error}"));
            client.expect_closed();
        }
        server.client().check("DBSIZE", "0");
    }
}

#[test]
fn interleaved_channels_each_keep_their_order_and_database() {
    let muxes = [0, 1, 2, 300, 65535];
    let scripts = muxes.map(|mux| Script::new(mux.into(), 0..150));
    let (mut random, mut sent, mut bytes) = (fastrand::Rng::with_seed(1), [0; 5], Vec::new());
    let total = scripts.len() * scripts[0].commands.len();
    while sent.iter().sum::<usize>() < total {
        let index = random.usize(..muxes.len());
        if let Some(command) = scripts[index].commands.get(sent[index]) {
            bytes.extend(encode(Respb, muxes[index], &words(command)));
            sent[index] += 1;
        }
    }
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client.write(&bytes);
        client.half_close();
        let replies = replies(&mut client, total);
        for (mux, script) in muxes.iter().zip(&scripts) {
            assert!(replies[mux] == script.replies(), "channel {mux}");
        }
        client.expect_closed();
    }
}

#[test]
fn a_closed_channel_starts_afresh_and_the_others_go_on() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client.on(1).pipeline(&["SET where zero", "SELECT 1", "SET where one"]);
        let quit = client.on(2).encode(&["QUIT"]);
        for (closing, answered_on) in [
            (quit, 2),
            (frame(&[CLOSE_THIS, 2]), 2),
            (frame(&[CLOSE, 2, 2]), 2),
            (frame(&[CLOSE, 1, 2]), 1),
        ] {
            // `CONFIG` makes the frames after it wait.
            for first in ["PING", "CONFIG GET port"] {
                let before = client.on(2).encode(&[first, "SELECT 1", "GET where"]);
                client.write(&[before, closing.clone(), client.encode(&["GET where"])].concat());
                let mut replies = replies(&mut client, 5);
                let closed = replies.get_mut(&answered_on).unwrap();
                assert_eq!(closed.remove(if answered_on == 2 { 3 } else { 0 }), "OK");
                assert_eq!(replies[&2][1..], ["OK", "'one'", "'zero'"]);
                client.on(1).check("GET where", "'one'");
            }
        }
    }
}

#[test]
fn the_connection_outlives_its_last_channel() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        for mux in [0, 0, 5, 0] {
            client.on(mux).check("PING", "PONG");
            client.check("QUIT", "OK");
        }
    }
}

#[test]
fn past_the_channel_limit_a_new_channel_is_refused() {
    let refusal = "ERR max number of channels reached";
    for server in Server::each("--max-channels 3") {
        let mut client = server.client_in(Respb);
        let control = |client: &mut Client, opcode: u16, target: u16, reply: &str| {
            client.write(&frame(&[opcode, 10, target]));
            client.on(10).expect(reply);
        };
        control(&mut client, OPEN, 11, "OK");
        client.on(12).check("PING", "PONG");
        client.on(13).check("SET refused 1", refusal);
        control(&mut client, OPEN, 13, refusal);
        control(&mut client, OPEN, 12, "OK");
        control(&mut client, CLOSE, 11, "OK");
        client.on(13).check("GET refused", "nil");
        client.on(11).check("PING", refusal);
        server.client_in(Respb).on(11).check("PING", "PONG");
    }
}
