//! RESP arrays and inline commands. The error texts are Valkey 9.1's.

use fastrand::Rng;
use pinion_protocol::{
    Decoded, Limits, Request, RequestDecoder, encode_resp, encode_respb, split_line,
};

use crate::support::{Outcome, damaged, limits, request, request_within};

const COMMAND: Request = Request::Command(None);

fn assert_round_trip(args: &[impl AsRef<[u8]>]) {
    let mut input = Vec::new();
    encode_resp(args, &mut input);
    let len = input.len();
    input.extend(b"*1\r\n");
    assert_eq!(request(&input), Outcome::frame(len, 0, COMMAND, args));
}

#[test]
fn arrays_round_trip_at_every_width_of_number() {
    assert_round_trip(&[&b"SET"[..], b"\r\n$1\r\n", b"\0\xFF"]);
    for size in [1, 9, 10, 99, 100, 999, 1000, 9999, 10_000, 70_000] {
        assert_round_trip(&[vec![b'x'; size]]);
        assert_round_trip(&vec![""; size]);
    }
}

#[test]
fn a_million_arguments_may_arrive_byte_by_byte() {
    let command = vec!["DEL"; 1_000_000];
    let (mut text, mut passthrough) = (Vec::new(), Vec::new());
    encode_resp(&command, &mut text);
    encode_respb(&command, 0, &mut passthrough);
    for input in [text, passthrough] {
        let (mut decoder, mut args) = (RequestDecoder::default(), Vec::new());
        let whole_at = (0..=input.len()).find(|&end| {
            let decoded = decoder.decode(&input[..end], &Limits::default(), &mut args);
            matches!(decoded, Ok(Decoded::Frame { .. }))
        });
        assert_eq!((whole_at, args.len()), (Some(input.len()), command.len()));
    }
}

#[test]
fn a_pipeline_is_read_in_order_whatever_its_pieces() {
    let text = &b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n\r\nECHO b\r\n*1\r\n$4\r\nPING\r\n"[..];
    let binary = b"\xD3\xC1\x01\0\0\x0C\0\0\0\x01\0\x01a\0\0\0\0\0\x01b\x03\0\0\0";
    for (input, expected) in [(text, "GET a ECHO b PING"), (binary, "MGET a GET b PING")] {
        for piece in 1..=input.len() {
            let (mut decoder, mut args) = (RequestDecoder::default(), Vec::new());
            let (mut start, mut end) = (0, 0);
            while start < input.len() {
                match decoder.decode(&input[start..end], &Limits::default(), &mut args).unwrap() {
                    Decoded::Frame { len, .. } => start += len,
                    Decoded::Incomplete { .. } => end = input.len().min(end + piece),
                }
            }
            let words: Vec<_> = args.iter().map(|arg| arg.bytes()).collect();
            assert_eq!(words.join(&b' '), expected.as_bytes());
        }
    }
}

#[test]
fn frames_without_a_command_are_empty() {
    for input in ["*0\r\n", "*-1\r\n", "*-2147483649\r\n", "\n", "\r\n", " \t \r\n"] {
        assert_eq!(request(input.as_bytes()), Outcome::bare(input.len(), 0, Request::Empty));
    }
}

#[test]
fn malformed_frames_get_valkeys_errors() {
    let cases: [(&str, &[&[u8]]); 7] = [
        (
            "invalid multibulk length",
            &[b"*x\r\n", b"*\r\n", b"*01\r\n", b"*-0\r\n", b"*2147483648\r\n"],
        ),
        (
            "invalid bulk length",
            &[b"*1\r\n$-1\r\n", b"*1\r\n$04\r\n", b"*1\r\n$:\r\n", b"*1\r\n$536870913\r\n"],
        ),
        (
            "invalid CRLF in request",
            &[b"*1\r\n$1\r\naxx", b"*1\r\n$1\r\na\rx", b"*1\rx", b"*1\r\n$4\rx"],
        ),
        ("expected '$', got ':'", &[b"*1\r\n:1\r\n", b"*1\r\n:1\rx"]),
        ("expected '$', got ' '", &[b"*1\r\n\r\n", b"*1\r\n\n\r\n"]),
        ("expected '$', got '\\xff'", &[b"*1\r\n\xFF\r\n"]),
        ("unbalanced quotes in request", &[b"ECHO \"a\r\n", b"ECHO 'a\n", b"ECHO \"a\\\" \n"]),
    ];
    for (reason, inputs) in cases {
        for input in inputs {
            assert_eq!(request(input), Outcome::failed(0, reason), "{}", input.escape_ascii());
        }
    }
}

#[test]
fn lines_are_bounded() {
    let digits = "1".repeat(64 * 1024);
    let longest = format!("{digits}\n");
    assert_eq!(request(longest.as_bytes()), Outcome::frame(longest.len(), 0, COMMAND, &[&digits]));
    for (start, reason) in [
        ("a", "too big inline request"),
        ("*", "too big mbulk count string"),
        ("*1\r\n$", "too big bulk count string"),
    ] {
        assert_eq!(request(format!("{start}{digits}\r\n").as_bytes()), Outcome::failed(0, reason));
    }
}

#[test]
fn limits_are_inclusive() {
    let array = b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n";
    let too_many = Outcome::failed(0, "invalid multibulk length");
    assert_eq!(request_within(array, &limits(3, 2)), request(array));
    assert_eq!(request_within(array, &limits(2, 2)), Outcome::failed(0, "invalid bulk length"));
    assert_eq!(request_within(array, &limits(3, 1)), too_many);
    assert_eq!(request_within(b"GET k\n", &limits(3, 1)), too_many);
}

#[test]
fn claimed_lengths_reserve_nothing() {
    let mut args = Vec::new();
    let input = b"*2147483647\r\n$536870912\r\n";
    let decoded = RequestDecoder::default().decode(input, &Limits::default(), &mut args);
    assert_eq!(decoded, Ok(Decoded::Incomplete { need: 536_870_914 }));
    assert_eq!(args.capacity(), 0);
    assert!(size_of::<RequestDecoder>() <= 48);
}

#[test]
fn inline_words_are_borrowed_unless_quoted() {
    let words = ["SET", "a\\n", "b\0"];
    assert_eq!(request(b" SET\ta\\n  b\0\r\nPING\n"), Outcome::frame(14, 0, COMMAND, &words));
    assert_eq!(request(b"\xD3a\n"), Outcome::frame(3, 0, COMMAND, &[b"\xD3a"]));
    assert_eq!(request(b"ECHO 'a b'\r\n"), Outcome::bare(12, 0, Request::Escaped));
}

#[test]
fn quoting_follows_valkey() {
    let cases: [(&str, &[&str]); 9] = [
        (r#""\x41\xg\x4\n\r\t\a\b\q\"\\""#, &["Axgx4\n\r\t\x07\x08q\"\\"]),
        (r"'a\'b\n'", &["a'b\\n"]),
        (r#"a"b c"d 'e'"f""#, &["ab cd", "ef"]),
        (r#""" ''"#, &["", ""]),
        ("'a\\'\r\n", &["a\\"]),
        ("\x0Ba\x0Cb", &["a\x0Cb"]),
        ("a\rb\r\n", &["a", "b"]),
        (r#""a\""#, &["a\\"]),
        ("  ", &[]),
    ];
    for (line, words) in cases {
        let words = words.iter().map(|word| word.as_bytes().to_vec()).collect();
        assert_eq!(split_line(line.as_bytes()), Some(words), "{line:?}");
    }
    assert_eq!(split_line(br"'a\' "), None);
}

#[test]
fn damaged_input_reads_the_same_on_every_split() {
    let mut rng = Rng::with_seed(2);
    let frames = [
        &b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$10\r\n0123456789\r\n"[..],
        b"SET \"a\\x41\" 'b\\'' c\r\n",
    ];
    for frame in frames.iter().cycle().take(3000) {
        let input = damaged(&mut rng, frame);
        match request(&input) {
            Outcome::Frame { len, request: Request::Escaped, .. } => {
                assert!(split_line(&input[..len]).is_some_and(|words| !words.is_empty()));
            }
            Outcome::Failed { text, .. } => assert!(!text.contains(['\r', '\n'])),
            _ => {}
        }
    }
}
