//! Frames that are received in place, and the values that stay in them.

use crate::support::*;

fn random_bytes(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

#[test]
fn long_and_short_frames_may_follow_each_other_and_be_cut_anywhere() {
    in_every_setting("", |server, protocol, client| {
        let (random, mut pacer) = (&mut fastrand::Rng::with_seed(1), server.client());
        for _ in 0..6 {
            let (mut bytes, mut expected) = (Vec::new(), Vec::new());
            for index in 0..8 {
                let around = *random.choice(&[700, 20 << 10, 64 << 10, 300_000]).unwrap();
                let len = random.usize(around - 600..around + 600);
                let (key, value) = (format!("k{index}"), random_bytes(random, len));
                let set = [b"SET", key.as_bytes(), &value, b"EX", b"1000"];
                bytes.extend(encode(protocol, 0, &set[..if random.bool() { 3 } else { 5 }]));
                expected.push(Value::Bulk(value));
            }
            let (mut rest, longest_piece) = (&bytes[..], 1 << random.u32(14..22));
            while !rest.is_empty() {
                let len = random.usize(1..longest_piece).min(rest.len());
                client.write(rest.split_off(..len).unwrap());
                pacer.check("PING", "PONG");
            }
            expected.iter().for_each(|_| client.expect("OK"));
            assert!(client.call("MGET k0 k1 k2 k3 k4 k5 k6 k7") == Value::Array(expected));
        }
    });
}

#[test]
fn a_value_that_stays_in_its_frame_changes_like_any_other() {
    in_every_setting("", |_, protocol, client| {
        let random = &mut fastrand::Rng::with_seed(2);
        for key in ["a", "b", "c", "d"] {
            let value = random_bytes(random, 200_000);
            client.write(&encode(protocol, 0, &[b"SET", key.as_bytes(), &value, b"PX", b"900000"]));
            client.expect("OK");
            let commands =
                ["COPY ? copy REPLACE", "SETRANGE ? 200010 x", "APPEND ? y", "GET ?", "GET copy"];
            let replies = client.pipeline(&commands.map(|command| command.replace('?', key)));
            assert!(replies[3] == Value::Bulk([&value[..], &[0; 10], b"xy"].concat()));
            assert!(replies[4] == Value::Bulk(value));
            assert!(client.call(&format!("TTL {key}")).integer() > 0);
            assert!(client.call("MEMORY USAGE copy").integer() < 200_000 * 8 / 7 + 1000);
        }
    });
}

#[test]
fn a_connection_may_end_in_the_middle_of_a_long_frame() {
    in_every_setting("", |server, protocol, witness| {
        let frame = encode(protocol, 0, &["SET", "unfinished", &"v".repeat(500_000)]);
        for ending in ["half-close", "vanish", "kill"] {
            let mut client = server.client_in(protocol);
            let id = client.call("CLIENT ID").integer();
            client.check(&format!("SET finished {}", "v".repeat(500_000)), "OK");
            for piece in frame[..300_000].chunks(60_000) {
                client.write(piece);
                witness.check("PING", "PONG");
            }
            match ending {
                "half-close" => client.half_close(),
                "kill" => witness.check(&format!("CLIENT KILL ID {id}"), "1"),
                _ => {
                    client.vanish();
                    continue;
                }
            }
            client.expect_closed();
        }
        witness.await_info("connected_clients:1");
        witness.script("EXISTS unfinished => 0\nSTRLEN finished => 500000");
    });
}
