//! RESPB request frames, in both directions.

use std::collections::HashSet;

use fastrand::Rng;
use pinion_protocol::{
    Decoded, Limits, Opcode, RESPB_HANDSHAKE, Request, RequestDecoder, encode_respb,
};

use crate::support::{Outcome, damaged, limits, request, request_within};

const MUX: u16 = 0x0102;

fn words(command: &str) -> Vec<&str> {
    command.split(' ').collect()
}

fn encoded(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = b"earlier".to_vec();
    encode_respb(args, MUX, &mut out);
    out.strip_prefix(b"earlier").unwrap().to_vec()
}

fn passthrough(content: &[u8]) -> Vec<u8> {
    [b"\xFF\xFF\x01\x02", &(content.len() as u32).to_be_bytes(), content].concat()
}

fn assert_binary(frame: &[u8], args: &[&str]) {
    let opcode = Opcode::all().find(|opcode| opcode.name() == args[0]).unwrap();
    assert_eq!(
        request(frame),
        Outcome::frame(frame.len(), MUX, Request::Command(Some(opcode)), args)
    );
}

fn assert_passes_through(args: &[&str]) {
    let frame = encoded(args);
    assert_eq!(request(&frame), Outcome::frame(frame.len(), MUX, Request::Command(None), args));
}

/// The start of a frame for every code in the ranges that commands use.
pub fn headers() -> impl Iterator<Item = Vec<u8>> {
    let core = (0..0x500u16).map(|code| [code.to_be_bytes(), MUX.to_be_bytes()].concat());
    core.chain((0..=255).map(|code| vec![0xF0, 0, 1, 2, 0, code / 64, 0, code % 64]))
}

/// Completes a frame by giving the decoder what it asks for. Every length and count is 3, so the
/// size of each request tells what kind of field it is for.
pub fn completed(mut frame: Vec<u8>, flag_byte: u8) -> Vec<u8> {
    while let Ok(Decoded::Incomplete { need }) =
        RequestDecoder::respb().decode(&frame, &Limits::default(), &mut Vec::new())
    {
        match need {
            1 => frame.push(flag_byte),
            3 => frame.extend(format!("{:03}", frame.len()).bytes()),
            _ => frame.extend(&3u64.to_be_bytes()[8 - need..]),
        }
    }
    frame
}

#[test]
fn every_opcode_round_trips_or_has_no_binary_form() {
    let mut seen = HashSet::new();
    let samples =
        headers().flat_map(|start| [0, 1, 2, 4, 8].map(|byte| completed(start.clone(), byte)));
    for frame in samples.collect::<HashSet<_>>() {
        let outcome = request(&frame);
        match &outcome {
            Outcome::Frame { request: Request::Command(opcode), args, .. } => {
                assert_eq!(request(&encoded(args)), outcome);
                seen.insert(opcode.unwrap().name().to_owned());
            }
            Outcome::Failed { text, mux: MUX } if text.contains("has no binary form") => {
                let name = words(text)[2];
                assert_passes_through(&[name, "key"]);
                seen.insert(name.to_owned());
            }
            Outcome::Failed { text, mux: MUX } => assert!(text.contains("unknown"), "{text}"),
            _ => assert!(matches!(outcome, Outcome::Frame { request: Request::Refused(_), .. })),
        }
    }
    assert_eq!(seen, Opcode::all().map(|opcode| opcode.name().to_owned()).collect());
    assert!(Opcode::all().map(Opcode::index).eq(0..seen.len()));
}

#[test]
fn frames_have_the_published_bytes_and_the_text_forms_words() {
    let cases: [(&str, &[u8]); 15] = [
        ("TTL k", b"\x02\xC9\x01\x02\0\x01k"),
        ("SET k v", b"\0\x01\x01\x02\0\x01k\0\0\0\x01v\0\0\0\0\0\0\0\0\0"),
        ("SET k v XX PXAT 9 GET", b"\0\x01\x01\x02\0\x01k\0\0\0\x01v\xA2\0\0\0\0\0\0\0\x09"),
        ("GETEX k", b"\0\x06\x01\x02\0\x01k\0"),
        ("GETEX k EX 9", b"\0\x06\x01\x02\0\x01k\x01\0\0\0\0\0\0\0\x09"),
        ("HGETEX k PERSIST FIELDS 1 f", b"\x01\x19\x01\x02\0\x01k\x10\0\x01\0\x01f"),
        (
            "HSETEX k FNX PX 9 FIELDS 1 f v",
            b"\x01\x1A\x01\x02\0\x01k\x09\0\0\0\0\0\0\0\x09\0\x01\0\x01f\0\0\0\x01v",
        ),
        ("BLMPOP 0.25 1 k RIGHT", b"\0\x55\x01\x02\0\0\0\0\0\0\0\xFA\0\x01\0\x01k\x01"),
        ("WAIT 1 250", b"\x02\xDB\x01\x02\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\xFA"),
        ("ZADD k GT 1.5 m", b"\0\xC0\x01\x02\0\x01k\x04\0\x01\x3F\xF8\0\0\0\0\0\0\0\x01m"),
        ("HTTL k FIELDS 1 f", b"\x01\x17\x01\x02\0\x01k\0\x01\0\x01f"),
        ("COPY a b DB 3 REPLACE", b"\x02\xD6\x01\x02\0\x01a\0\x01b\0\x03\x01"),
        (
            "XREAD STREAMS a b c 1 2 3",
            b"\x01\xC4\x01\x02\0\x03\0\x01a\0\x011\0\x01b\0\x012\0\x01c\0\x013",
        ),
        ("EVALSHA s 0 x", b"\x02\x61\x01\x02\0\x01s\0\0\0\x01\0\x01x"),
        ("BF.INSERT k ITEMS x", b"\xF0\0\x01\x02\0\x01\0\x05\0\x01k\0\0\x01\0\x01x"),
    ];
    for (command, frame) in cases {
        assert_eq!(encoded(&words(command)), frame, "{command}");
        assert_binary(frame, &words(command));
    }
}

#[test]
fn spellings_of_one_command_share_its_binary_form() {
    for (spelling, canonical) in [
        ("set k v ex 5 nx", "SET k v NX EX 5"),
        ("ZADD k 1e3 m +inf n", "ZADD k 1000 m inf n"),
        ("BLPOP a b 1.50", "BLPOP a b 1.5"),
    ] {
        assert_binary(&encoded(&words(spelling)), &words(canonical));
    }
}

#[test]
fn what_the_binary_form_would_lose_passes_through() {
    let commands = "NOSUCH k|GET|GET a b|LPOP k 2|MSET a 1 b|INCRBY k 01|SELECT 65536|SELECT -1|\
        SET k v EX 1 PX 1|SET k v NX NX|SET k v EX|SET k v IFEQ old|GETEX k PERSIST|COPY a b|\
        ZADD k CH 1 m|ZCOUNT k (1 2|INCRBYFLOAT k 0.10000000000000000001|BLPOP k 0.0001|BLPOP|\
        BLPOP k inf|LMPOP 1 k LEFT COUNT 2|ZUNION 3 a b|ZUNION 9223372036854775807 a|\
        XREAD COUNT 1 STREAMS k 0|XREAD STREAMS a b 0|XADD k MAXLEN 5 * f v|HELLO 3 SETNAME n";
    for command in commands.split('|') {
        assert_passes_through(&words(command));
    }
}

#[test]
fn lengths_and_counts_are_never_truncated() {
    let key = "k".repeat(65_536);
    let keys = vec!["DEL"; 1 + 65_536];
    assert_passes_through(&["GET", &key]);
    assert_passes_through(&keys);
    for args in [&["GET", &key[1..]], &keys[1..]] {
        assert_binary(&encoded(args), args);
    }
}

#[test]
fn a_handshake_is_read_only_at_the_start() {
    assert_eq!(request(b"\xD3\xC1\x09\xFF"), Outcome::bare(4, 0, Request::Handshake));
    let mut decoder = RequestDecoder::default();
    assert!(!decoder.is_respb());
    let mut handshake = || decoder.decode(&RESPB_HANDSHAKE, &Limits::default(), &mut Vec::new());
    assert!(handshake().is_ok());
    assert_eq!(handshake().unwrap_err().to_string(), "Protocol error: unknown opcode 0xD3C1");
    assert!(decoder.is_respb());
}

#[test]
fn channel_frames_name_their_channel() {
    assert_eq!(request(b"\xFF\0\x01\x02\0\x09"), Outcome::bare(6, MUX, Request::OpenChannel(9)));
    assert_eq!(request(b"\xFF\x01\x01\x02\0\x09"), Outcome::bare(6, MUX, Request::CloseChannel(9)));
    assert_eq!(request(b"\xFF\xFE\x01\x02"), Outcome::bare(4, MUX, Request::CloseChannel(MUX)));
}

#[test]
fn frames_that_can_be_skipped_are_refused_whole() {
    let undefined = [
        (
            "ERR undefined flag bit in RESPB frame",
            &b"\0\xC0\x01\x02\0\x01k\x11\0\x01score...\0\x01m"[..],
        ),
        ("ERR undefined choice byte in RESPB frame", b"\0\x4A\x01\x02\0\x01k\x02\0\x01p\0\x01e"),
    ];
    for (error, frame) in undefined {
        assert_eq!(request(frame), Outcome::bare(frame.len(), MUX, Request::Refused(error)));
    }
    let refused = Request::Refused("ERR a passthrough frame must hold exactly one RESP command");
    for content in
        ["", "PING\r\n", "*0\r\n", "*1\r\n$1\r\na", "*1\r\n$1\r\na\r\nmore", "*x\r\nmore"]
    {
        let frame = passthrough(content.as_bytes());
        assert_eq!(
            request(&[&frame[..], b"\r\n"].concat()),
            Outcome::bare(frame.len(), MUX, refused)
        );
    }
}

#[test]
fn limits_fail_a_frame_before_its_end_arrives() {
    let (too_long, too_many) = ("invalid bulk length", "invalid multibulk length");
    for (command, reason) in [
        ("SET k 12345", too_long),
        ("HSET k f 12345", too_long),
        ("LPOP 12345 1", too_long),
        ("DEL a b c d", too_many),
        ("LPOP a b c", too_many),
    ] {
        let frame = encoded(&words(command));
        assert_eq!(request_within(&frame, &limits(5, 4)), request(&frame));
        for input in [&frame[..], &frame[..frame.len() - 1]] {
            assert_eq!(
                request_within(input, &limits(4, 3)),
                Outcome::failed(MUX, reason),
                "{command}"
            );
        }
    }
}

#[test]
fn damaged_input_reads_the_same_on_every_split() {
    let mut rng = Rng::with_seed(3);
    let binary = headers().map(|header| completed(header, 0)).filter(|frame| frame.len() > 8);
    let wrapped = vec![passthrough(b"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n"); 50];
    for frame in binary.chain(wrapped) {
        for _ in 0..10 {
            let input = damaged(&mut rng, &frame);
            if let Outcome::Frame { request: Request::Command(Some(opcode)), args, .. } =
                request(&input)
            {
                assert_eq!(args[0], opcode.name().as_bytes());
            }
        }
    }
}
