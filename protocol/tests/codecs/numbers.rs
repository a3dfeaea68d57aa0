//! The expected texts are Valkey 9.1's.

use fastrand::Rng;
use pinion_protocol::Arg;
use pinion_protocol::number::{DoubleBuffer, parse_f64, parse_i64};

#[test]
fn integers_must_be_canonical() {
    for value in [0, 7, -7, 10, 1_000_000_007, i64::MAX, i64::MIN] {
        assert_eq!(parse_i64(value.to_string().as_bytes()), Some(value));
    }
    let too_big = ["9223372036854775808", "-9223372036854775809", "18446744073709551617"];
    for text in
        ["", "-", "-0", "00", "01", "+1", " 1", "1 ", "1.0", "1:", "1/"].iter().chain(&too_big)
    {
        assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
    }
}

#[test]
fn doubles_read_as_scores_do() {
    let accepted = [
        ("+1", 1.0),
        (".5", 0.5),
        ("1.", 1.0),
        ("00012", 12.0),
        ("1E+5", 1e5),
        ("0e-400", 0.0),
        ("5e-324", 5e-324),
        ("+INF", f64::INFINITY),
        ("-Infinity", f64::NEG_INFINITY),
    ];
    for (text, value) in accepted {
        assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text:?}");
    }
    for text in "| 1|1 |.|1e|+-1|nan|-nan|infin|0x10|1_0|1\0|1e400|1e-400|2e-324".split('|') {
        assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
    }
}

#[test]
fn doubles_print_as_scores_do() {
    let unchanged = "0 -0 inf -inf 0.1 -2.5 1000000000000000 4611686018427387904 4611686018427389000 \
        5e+18 1e+21 1.2345678e+22 123456789012345690000000 1.5e+300 0.000001 1e-7 0.000015 1.5e-6 \
        1.234e-4 0.0012345678901 1234.5678901234 1.2345678901234e+4 5e-324 1.7976931348623157e+308";
    for text in unchanged.split_whitespace() {
        assert_eq!(DoubleBuffer::new().format(text.parse().unwrap()), text);
    }
    assert_eq!(DoubleBuffer::new().format(1e23), "99999999999999990000000");
    assert_eq!(DoubleBuffer::new().format(-f64::NAN), "nan");
}

#[test]
fn printed_doubles_read_back_unchanged() {
    let mut rng = Rng::with_seed(1);
    let edges = (1..2047u64).flat_map(|exponent| (0..3).map(move |n| (exponent << 52) + n - 1));
    let subnormals = (0..52).map(|bit| 1 << bit);
    let mut buffer = DoubleBuffer::new();
    for bits in edges.chain(subnormals).chain((0..100_000).map(|_| rng.u64(..))) {
        let value = f64::from_bits(bits);
        let read = parse_f64(buffer.format(value).as_bytes());
        assert_eq!(read.map(f64::to_bits), (!value.is_nan()).then_some(bits), "{value:e}");
    }
}

#[test]
fn binary_numbers_convert_as_their_text_does() {
    let cases = [
        (Arg::Int(i64::MIN), "-9223372036854775808"),
        (Arg::Float(3.0), "3"),
        (Arg::Float(0.1), "0.1"),
        (Arg::Float(-0.0), "-0"),
        (Arg::Float(f64::NAN), "nan"),
        (Arg::Float(f64::INFINITY), "inf"),
        (Arg::Millis(0), "0"),
        (Arg::Millis(10_000), "10"),
        (Arg::Millis(1500), "1.5"),
        (Arg::Millis(-1), "-0.001"),
        (Arg::Millis(i64::MIN), "-9223372036854775.808"),
    ];
    for (binary, text) in cases {
        let text = Arg::Bytes(text.as_bytes());
        assert_eq!(binary.to_text(), text.bytes());
        assert_eq!(
            (binary.to_i64(), binary.to_f64()),
            (text.to_i64(), text.to_f64()),
            "{binary:?}"
        );
        assert!(binary.bytes().is_empty() && !binary.is(""));
    }
}

#[test]
fn keywords_match_in_any_case() {
    assert!(Arg::Bytes(b"keepTtl").is("KEEPTTL"));
    assert!(!Arg::Bytes(b"EXAT").is("EX"));
}
