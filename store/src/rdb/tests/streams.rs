//! Streams' records, sound and damaged.

use super::*;
use crate::types::tuning::Tuning;

const FULL: &str = "xinfo stream k full count 0";

/// A stream with a deleted entry, a group and two consumers, and its type and value.
fn sample() -> (Shards, Vec<u8>) {
    let mut shards = Shards::new(1);
    let commands = "xadd k 1-5 a 1,xadd k 2-0 a 2,xadd k 2-1 b 3 c 4,xadd k 9000000000-0 a 5,\
        xgroup create k g 0,xreadgroup group g one count 2 streams k >,\
        xreadgroup group g two count 1 streams k >,xdel k 2-0";
    commands.split(',').for_each(|command| drop(shards.run(command)));
    let Reply::Bulk(payload) = shards.run("dump k") else { panic!("no payload") };
    (shards, payload[..payload.len() - 10].to_vec())
}

#[test]
fn a_stream_survives_a_payload_and_a_file() {
    let (mut shards, body) = sample();
    let expected = shards.run(FULL);
    assert_eq!(restore(&mut shards, &body, 10), "OK");
    assert_eq!(shards.run(FULL), expected);
    let file = file("REDIS0010", &[&body[..1], b"\x01k", &body[1..]].concat());
    assert_eq!(load(&file, &STRICT).unwrap().0.run(FULL), expected);
}

#[test]
fn the_oldest_form_gets_the_counters_that_it_lacks() {
    let node = b"\x1C\0\0\0\x0A\0\x01\x01\0\x01\x01\x01\x81a\x02\0\x01\x02\x01\0\x01\0\x01\x07\x01\x04\x01\xFF";
    let id = (5_u128 << 64).to_be_bytes();
    let body = [b"\x0F\x01\x10", &id[..], b"\x1C", node, b"\x01\x05\0\x01\x01g\x05\0\0\0"].concat();
    let mut shards = Shards::new(1);
    assert_eq!(restore(&mut shards, &body, 9), "OK");
    assert_eq!(show(&shards.run("xrange k - +")), "[['5-0' ['a' '7']]]");
    assert!(show(&shards.run("xinfo groups k")).ends_with("'entries-read': 1, 'lag': 0}]"));
}

#[test]
fn a_damaged_stream_is_refused_or_works() {
    let uses = "xadd k * a 1,xrevrange k + -,xreadgroup group g one streams k k 0 >,xpending k g,\
        xautoclaim k g two 0 -,xinfo consumers k g,xdel k 2-1,xtrim k minid 3,xinfo stream k full";
    let ((mut shards, body), mut accepted) = (sample(), 0);
    for at in 0..body.len() {
        assert_ne!(restore(&mut shards, &body[..at], 10), "OK");
        for change in [1, 2, 0x40, 0x80, 0xFF] {
            let mut damaged = body.clone();
            damaged[at] ^= change;
            if restore(&mut shards, &damaged, 10) == "OK" {
                accepted += 1;
                uses.split(',').for_each(|command| drop(shards.run(command)));
                let Reply::Bulk(payload) = shards.run("dump k") else { panic!("no payload") };
                assert!(
                    Payload::verify(&payload).unwrap().value(&Tuning::DEFAULT).is_ok(),
                    "{change} at {at}"
                );
            }
        }
    }
    assert!(accepted > 0, "a changed value or time is no damage");
}
