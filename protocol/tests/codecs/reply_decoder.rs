//! Reading replies, from the sink and from other servers.

use fastrand::Rng;
use pinion_protocol::Protocol::{self, Resp2, Resp3, Respb};
use pinion_protocol::Value::{self, *};
use pinion_protocol::{Framing, Reply, ReplyDecoder, ReplyFrame};

use crate::support::{PROTOCOLS, damaged, reply};

/// Writes a random value, and returns what a client must read.
fn write_random(rng: &mut Rng, out: &mut Reply<'_>, depth: usize) -> Value {
    let digits = rng.u128(..).to_string().into_bytes();
    let bytes: Vec<u8> = (0..rng.usize(..12)).map(|_| rng.u8(..)).collect();
    let (integer, flag, count) = (rng.i64(..) >> rng.u8(..64), rng.bool(), rng.usize(..3));
    let kind = rng.u8(..if depth == 0 { 9 } else { 14 });
    match kind {
        0 => out.null(),
        1 => out.ok(),
        2 => out.error(&digits),
        3 => out.integer(integer),
        4 => out.bulk(&bytes),
        5 => out.boolean(flag),
        6 => out.double(-0.25),
        7 => out.big_number(&digits),
        8 => out.verbatim(&bytes),
        9 => out.array(count),
        10 => out.set(count),
        11 => out.push(count),
        12 => out.map(count),
        _ => out.attribute(count),
    }
    let is_resp2 = out.protocol() == Resp2;
    let mut next = || write_random(rng, out, depth - 1);
    let mut values = |count| (0..count).map(|_| next()).collect::<Vec<_>>();
    let pairs =
        |flat: Vec<Value>| flat.chunks(2).map(|kv| (kv[0].clone(), kv[1].clone())).collect();
    match (kind, is_resp2) {
        (0, _) => Null,
        (1, _) => Status("OK".into()),
        (2, _) => Error(digits),
        (3, _) => Integer(integer),
        (4, _) | (8, true) => Bulk(bytes),
        (5, true) => Integer(flag.into()),
        (5, false) => Boolean(flag),
        (6, true) => Bulk("-0.25".into()),
        (6, false) => Double(-0.25),
        (7, true) => Bulk(digits),
        (7, false) => BigNumber(digits),
        (8, false) => Verbatim { format: *b"txt", text: bytes },
        (9, _) | (10 | 11, true) => Array(values(count)),
        (10, false) => Set(values(count)),
        (11, false) => Push(values(count)),
        (12, true) => Array(values(2 * count)),
        (12, false) => Map(pairs(values(2 * count))),
        (_, true) => values(2 * count + 1).pop().unwrap(),
        (_, false) => Attributed { attributes: pairs(values(2 * count)), value: next().into() },
    }
}

fn random_frames(protocol: Protocol) -> impl Iterator<Item = (Vec<u8>, ReplyFrame)> {
    let mux = if protocol == Respb { 0x0102 } else { 0 };
    (0..600).map(move |seed| {
        let mut bytes = Vec::new();
        let mut out = Reply::new(&mut bytes, Framing::new(protocol, mux));
        let value = write_random(&mut Rng::with_seed(seed), &mut out, 3);
        let len = bytes.len();
        (bytes, ReplyFrame { len, mux, value })
    })
}

#[track_caller]
fn assert_reads(protocol: Protocol, input: &[u8], value: Value) {
    assert_eq!(reply(protocol, input), Ok(Some(ReplyFrame { len: input.len(), mux: 0, value })));
}

#[test]
fn every_type_round_trips_in_every_protocol() {
    for protocol in PROTOCOLS {
        let mut long_lived = ReplyDecoder::new(protocol);
        for (mut bytes, frame) in random_frames(protocol) {
            bytes.push(b'+');
            let expected = Ok(Some(frame));
            assert_eq!(reply(protocol, &bytes), expected);
            assert_eq!(long_lived.decode(&bytes), expected);
        }
    }
}

#[test]
fn long_replies_may_arrive_byte_by_byte() {
    for protocol in PROTOCOLS {
        let mut bytes = Vec::new();
        let mut out = Reply::new(&mut bytes, Framing::new(protocol, 0));
        out.array(70_000);
        (0..70_000).for_each(|_| out.null());
        assert_reads(protocol, &bytes, Array(vec![Null; 70_000]));
    }
    let status = "s".repeat(300_000);
    assert_reads(Resp2, format!("+{status}\r\n").as_bytes(), Status(status.into()));
}

#[test]
fn forms_that_only_other_servers_send_are_read() {
    let streamed_map = Map(vec![(Integer(1), Set(vec![]))]);
    assert_reads(Resp3, b"$?\r\n;2\r\nab\r\n;1\r\nc\r\n;0\r\n", Bulk("abc".into()));
    assert_reads(Resp3, b"*?\r\n%?\r\n:1\r\n~?\r\n.\r\n.\r\n.\r\n", Array(vec![streamed_map]));
    assert_reads(Resp3, b"!3\r\nE\r\n\r\n", Error("E\r\n".into()));
    assert_reads(Resp3, b":+1\r\n", Integer(1));
    assert_reads(Resp3, b",-inf\r\n", Double(f64::NEG_INFINITY));
    assert_reads(Resp3, b"=5\r\nmkd:a\r\n", Verbatim { format: *b"mkd", text: "a".into() });
    assert_reads(Resp2, b"*-1\r\n", Null);
    assert_reads(Respb, b"\x80\x04\0\0\xFF\xFF", Null);
    assert_reads(Respb, b"\x80\x03\0\0\xFF\xFF\xFF\xFF", Null);
}

#[test]
fn malformed_replies_are_errors() {
    let inputs = "?|+a\n|:x\r\n|#x\r\n|_x\r\n|,x\r\n|$-2\r\n|$1\r\nabc|*-2\r\n|=2\r\nab\r\n|.\r\n|\
        ;0\r\n|*1\r\n.\r\n|%?\r\n_\r\n.\r\n|$?\r\n_\r\n|>?\r\n";
    for input in inputs.split('|') {
        assert!(reply(Resp3, input.as_bytes()).is_err(), "{input:?}");
    }
    for input in [&b"\x80\x0E\0\x07"[..], b"\0\0\0\x07", b"\x80\x04\0\x07\0\x01\0"] {
        assert_eq!(reply(Respb, input).unwrap_err().mux(), 7);
    }
}

#[test]
fn depth_is_bounded() {
    for opening in ["*1\r\n", "|0\r\n"] {
        let nested = |depth| reply(Resp3, (opening.repeat(depth) + "_\r\n").as_bytes());
        assert!(nested(128).is_ok_and(|frame| frame.is_some()));
        assert_eq!(
            nested(129).unwrap_err().to_string(),
            "Protocol error: reply is nested too deeply"
        );
    }
}

#[test]
fn claimed_lengths_reserve_nothing() {
    for prefix in ["*", "%", "|", "$"] {
        assert_eq!(reply(Resp3, format!("{prefix}{}\r\n_\r\n", i64::MAX).as_bytes()), Ok(None));
    }
    assert_eq!(reply(Respb, b"\x80\x08\0\0\xFF\xFE\xFF\xFF\xFF\xFF\x03"), Ok(None));
}

#[test]
fn damaged_input_reads_the_same_on_every_split() {
    let mut rng = Rng::with_seed(4);
    for protocol in PROTOCOLS {
        let mut readable = 0;
        for (bytes, _) in random_frames(protocol) {
            let input = damaged(&mut rng, &bytes);
            if let Ok(Some(frame)) = reply(protocol, &input) {
                readable += 1;
                assert_eq!(reply(protocol, &input[..frame.len - 1]), Ok(None));
            }
        }
        assert!(readable > 20, "{protocol:?}: only {readable} damaged frames could be read");
    }
}
