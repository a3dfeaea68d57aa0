//! The bytes that the reply sink writes.

use pinion_protocol::Protocol::{self, Resp2, Resp3, Respb};
use pinion_protocol::{Framing, Reply};

use crate::support::PROTOCOLS;

fn written(framing: Framing, write: impl FnOnce(&mut Reply<'_>)) -> Vec<u8> {
    let mut out = b"earlier".to_vec();
    write(&mut Reply::new(&mut out, framing));
    out.strip_prefix(b"earlier").unwrap().to_vec()
}

fn frame(protocol: Protocol, write: impl FnOnce(&mut Reply<'_>)) -> Vec<u8> {
    written(Framing::new(protocol, 9), write)
}

/// `codes` is the low byte of the RESPB opcode, and the element tag.
#[track_caller]
fn check(write: fn(&mut Reply<'_>), resp2: &str, resp3: &str, codes: [u8; 2], body: &[u8]) {
    assert_eq!(frame(Resp2, write), resp2.as_bytes());
    assert_eq!(frame(Resp3, write), resp3.as_bytes());
    assert_eq!(frame(Respb, write), [&[0x80, codes[0], 0, 9], body].concat());
    assert_eq!(written(Framing::new(Respb, 9).element(), write), [&[codes[1]], body].concat());
}

#[test]
fn every_type_has_its_published_bytes() {
    check(|r| r.ok(), "+OK\r\n", "+OK\r\n", [0, 5], b"\0\x02OK");
    check(|r| r.status("a\r\nb"), "+a  b\r\n", "+a  b\r\n", [0, 5], b"\0\x04a  b");
    check(|r| r.error(b"E\n"), "-E \r\n", "-E \r\n", [1, 6], b"\0\x02E ");
    check(|r| r.bulk_error(b"E\n"), "-E \r\n", "!2\r\nE\n\r\n", [1, 6], b"\0\x02E\n");
    check(|r| r.integer(-1), ":-1\r\n", ":-1\r\n", [2, 2], &[0xFF; 8]);
    check(|r| r.bulk_or_null(Some(b"a")), "$1\r\na\r\n", "$1\r\na\r\n", [3, 1], b"\0\0\0\x01a");
    check(|r| r.bulk_integer(-7), "$2\r\n-7\r\n", "$2\r\n-7\r\n", [3, 1], b"\0\0\0\x02-7");
    check(|r| r.array(2), "*2\r\n", "*2\r\n", [4, 4], b"\0\x02");
    check(|r| r.bulk_or_null(None), "$-1\r\n", "_\r\n", [5, 3], b"");
    check(|r| r.null_array(), "*-1\r\n", "_\r\n", [5, 3], b"");
    check(|r| r.boolean(true), ":1\r\n", "#t\r\n", [6, 7], b"\x01");
    check(|r| r.double(1.5), "$3\r\n1.5\r\n", ",1.5\r\n", [7, 8], b"\x3F\xF8\0\0\0\0\0\0");
    check(|r| r.map(2), "*4\r\n", "%2\r\n", [8, 9], b"\0\x02");
    check(|r| r.set(2), "*2\r\n", "~2\r\n", [9, 10], b"\0\x02");
    check(|r| r.push(2), "*2\r\n", ">2\r\n", [10, 14], b"\0\x02");
    check(|r| r.big_number(b"12"), "$2\r\n12\r\n", "(12\r\n", [11, 11], b"\0\0\0\x0212");
    check(|r| r.verbatim(b"a"), "$1\r\na\r\n", "=5\r\ntxt:a\r\n", [12, 12], b"\0\0\0\x05txt:a");
    check(|r| r.set(65_533), "*65533\r\n", "~65533\r\n", [9, 10], b"\xFF\xFD");
    check(|r| r.set(65_534), "*65534\r\n", "~65534\r\n", [9, 10], b"\xFF\xFE\0\0\xFF\xFE");
}

#[test]
fn integers_of_every_width_print_in_full() {
    for value in (-2..1100).chain([i64::MIN, i64::MAX, 1 << 32]) {
        assert_eq!(frame(Resp2, |r| r.integer(value)), format!(":{value}\r\n").as_bytes());
    }
}

#[test]
fn a_long_respb_error_is_cut() {
    let expected = [&b"\x80\x01\0\x09\xFF\xFF"[..], &[b'e'; 65_535]].concat();
    assert_eq!(frame(Respb, |r| r.error(&[b'e'; 70_000])), expected);
}

#[test]
fn an_attribute_stands_beside_its_value() {
    let write = |r: &mut Reply<'_>| {
        r.attribute(1);
        r.null();
        let list = r.defer();
        r.raw(&written(r.framing(), |r| r.null()));
        r.finish_array(list, 1);
        let described = r.mark();
        r.ok();
        r.rewind(described);
        r.raw(&written(r.framing(), |r| r.boolean(false)));
    };
    assert_eq!(frame(Resp2, write), b":0\r\n");
    assert_eq!(frame(Resp3, write), b"|1\r\n_\r\n*1\r\n_\r\n#f\r\n");
    assert_eq!(frame(Respb, write), b"\x80\x0D\0\x09\0\x01\x03\x04\0\x01\x03\x80\x06\0\x09\0");
    let element = Framing::new(Respb, 9).element();
    assert_eq!(written(element, write), b"\x0D\0\x01\x03\x04\0\x01\x03\x07\0");
}

#[test]
fn deferred_counts_give_the_same_bytes_as_known_ones() {
    for protocol in PROTOCOLS {
        for len in [0, 9, 10, 1000, 65_534] {
            let members = |r: &mut Reply<'_>| (0..len).for_each(|n| r.integer(n as i64));
            let known = frame(protocol, |r| {
                r.map(1);
                r.set(len);
                members(r);
                r.ok();
            });
            let deferred = frame(protocol, |r| {
                let (outer, inner) = (r.defer(), r.defer());
                members(r);
                r.finish_set(inner, len);
                r.ok();
                r.finish_map(outer, 1);
            });
            assert_eq!(deferred, known);
        }
    }
}

#[test]
fn rewinding_restores_the_framing() {
    let rewound = frame(Respb, |r| {
        let start = r.mark();
        r.array(1);
        r.rewind(start);
        r.ok();
    });
    assert_eq!(rewound, frame(Respb, |r| r.ok()));
}

#[test]
fn further_frames_start_only_at_the_top_level() {
    let write = |r: &mut Reply<'_>| {
        r.null();
        r.next_frame();
        r.null();
    };
    assert_eq!(frame(Respb, write), b"\x80\x05\0\x09\x80\x05\0\x09");
    assert_eq!(written(Framing::new(Respb, 9).element(), write), b"\x03\x03");
}

#[test]
fn values_past_the_limit_are_left_out() {
    let writers: [fn(&mut Reply<'_>, &[u8]); 3] =
        [|r, v| r.bulk(v), |r, v| r.verbatim(v), |r, v| r.raw(v)];
    for protocol in PROTOCOLS {
        for write in writers {
            let mut out = Vec::new();
            let mut reply = Reply::new(&mut out, Framing::new(protocol, 0)).with_limit(100);
            let start = reply.mark();
            write(&mut reply, &[0; 50]);
            assert!(!reply.overflowed());
            reply.rewind(start);
            write(&mut reply, &[0; 101]);
            assert!(reply.overflowed());
            assert!(out.is_empty());
        }
    }
}

#[test]
fn small_values_overflow_once_past_the_limit() {
    let mut out = Vec::new();
    let mut reply = Reply::new(&mut out, Framing::new(Resp2, 0)).with_limit(5);
    reply.ok();
    assert!(!reply.overflowed());
    reply.ok();
    assert!(reply.overflowed());
}
