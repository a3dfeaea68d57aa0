//! Frames split into labelled fields.

use pinion_protocol::inspect::label_frame;
use pinion_protocol::{encode_respb, split_line};

/// Also checks that the parts are exactly the frame, and that no prefix passes for a whole one.
#[track_caller]
fn check(frame: &[u8], expected: &str) {
    let followed = [frame, b"+OK\r\n"].concat();
    let parts = label_frame(&followed).unwrap();
    assert_eq!(Vec::from_iter(parts.iter().map(|part| &*part.label)).join("; "), expected);
    assert_eq!(Vec::from_iter(parts.iter().map(|part| part.bytes)).concat(), frame);
    assert!((0..frame.len()).all(|len| label_frame(&frame[..len]).is_none()));
}

#[test]
fn requests_are_labelled() {
    for (command, expected) in [
        ("PING", "opcode PING; mux 7"),
        ("GETEX k", r#"opcode GETEX; mux 7; length 1; key "k"; flags {}"#),
        ("GETEX k EX 5", r#"opcode GETEX; mux 7; length 1; key "k"; flags {EX}; seconds 5"#),
        (
            "BLPOP a b 1.5",
            r#"opcode BLPOP; mux 7; count 2; length 1; key "a"; length 1; key "b"; timeout_ms 1500"#,
        ),
        (
            "EVAL s 0 x",
            r#"opcode EVAL; mux 7; length 1; script "s"; count 0; count 1; length 1; arg "x""#,
        ),
        ("ZMPOP 1 z MAX", r#"opcode ZMPOP; mux 7; count 1; length 1; key "z"; choice MAX"#),
        ("BF.CARD f", r#"opcode module; mux 7; command BF.CARD; length 1; key "f""#),
        ("X", r#"opcode passthrough; mux 7; length 11; command "*1\r\n$1\r\nX\r\n""#),
    ] {
        let mut frame = Vec::new();
        encode_respb(&split_line(command.as_bytes()).unwrap(), 7, &mut frame);
        check(&frame, expected);
    }
    check(b"\xFF\x01\0\0\0\x09", "opcode close channel; mux 0; target 9");
    check(b"\xD3\xC1\x01\0", "magic; version 1; flags 0");
}

#[test]
fn replies_are_labelled() {
    check(
        b"\x80\x08\0\x07\0\x01\x01\0\0\0\x01k\x03",
        r#"opcode map; mux 7; count 1; tag bulk; length 1; "k"; tag null"#,
    );
    check(b"*2\r\n:1\r\n*1\r\n+a\r\n", r#"array count 2; integer 1; array count 1; status "a""#);
}

#[test]
fn a_malformed_frame_ends_with_its_fault() {
    let parts = label_frame(b"\x04\xFF\0\0rest").unwrap();
    assert_eq!((parts[0].bytes.len(), &*parts[0].label), (8, "unknown opcode 0x04FF"));
}
