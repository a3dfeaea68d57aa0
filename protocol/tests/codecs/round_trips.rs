//! Random commands, most of them a step away from a binary form, lose nothing on the way.

use std::collections::{HashSet, VecDeque};
use std::ptr;

use fastrand::Rng;
use pinion_protocol::number::parse_f64;
use pinion_protocol::{
    Arg, Decoded, Limits, Opcode, Request, RequestDecoder, encode_resp, encode_respb,
};

use crate::respb_requests::{completed, headers};
use crate::support::{Outcome, request};

type Command = Vec<Vec<u8>>;

const VARIANTS_OF_A_SAMPLE: usize = 100;
/// Pools are words between bars.
const NUMBERS: &str = "0|1|2|-1|255|256|65535|65536|9223372036854775807|-9223372036854775808|\
    9223372036854775808|01|+1|-0|1.0|1.50|.5|1e3|0x10| 1||inf|-inf|nan|(1|0.001|0.0001|1e-320|\
    1e400|0.10000000000000000001|999999999999.999|9007199254740993";
const OPTIONS: &str = "NX|xx|GT|lt|CH|EX|px|EXAT|KEEPTTL|get|PERSIST|COUNT|LIMIT|withscores|\
    LEFT|max|FIELDS|DB|replace|ASYNC|SYNC|STREAMS|km|NOT";

/// Commands in their binary form's own spelling, for each opcode and each of its flags.
fn samples() -> Vec<Command> {
    let flag_bytes = [0, 1, 2, 3, 4, 8, 0x11, 0x42, 0xA2];
    let frames = headers().flat_map(|start| flag_bytes.map(|byte| completed(start.clone(), byte)));
    let mut frames = Vec::from_iter(frames);
    frames.dedup();
    let command = |frame: &Vec<u8>| match request(frame) {
        Outcome::Frame { request: Request::Command(_), args, .. } => Some(args),
        _ => None,
    };
    frames.iter().filter_map(command).collect()
}

fn word(rng: &mut Rng) -> Vec<u8> {
    let pool = match rng.u8(..40) {
        0 => return vec![b'k'; rng.choice([65_535, 65_536, 70_000]).unwrap()],
        1..5 => return (0..rng.usize(..9)).map(|_| rng.u8(..)).collect(),
        5..8 => return (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        8..11 => return format!("{:e}", f64::from_bits(rng.u64(..))).into(),
        11..25 => NUMBERS,
        _ => OPTIONS,
    };
    rng.choice(Vec::from_iter(pool.split('|'))).unwrap().into()
}

fn varied(rng: &mut Rng, sample: &Command) -> Command {
    let mut command = sample.clone();
    for _ in 0..rng.usize(..3) {
        let (at, len) = (rng.usize(..command.len()), command.len());
        match rng.u8(..8) {
            0 => command[at].make_ascii_lowercase(),
            1 if at > 0 => drop(command.remove(at)),
            2 if at > 0 => command.swap(at, rng.usize(1..len)),
            3..6 if at > 0 => command[at] = word(rng),
            _ => command.insert(at + 1, word(rng)),
        }
    }
    command
}

/// Requires `frame` to hold all of `command`, and returns its opcode.
fn assert_holds(frame: &[u8], mux: u16, command: &Command) -> Option<Opcode> {
    let mut args = Vec::new();
    let decoded = RequestDecoder::default().decode(frame, &Limits::default(), &mut args);
    let Ok(Decoded::Frame { request: request @ Request::Command(opcode), .. }) = decoded else {
        panic!("{decoded:?} for {}", shown(command));
    };
    assert_eq!(decoded, Ok(Decoded::Frame { len: frame.len(), mux, request }));
    assert!(means_the_same(&args, frame, command), "{} changed", shown(command));
    opcode
}

/// All must be equal bytes, but for the case and order of keywords and the notation of doubles.
fn means_the_same(args: &[Arg], frame: &[u8], command: &Command) -> bool {
    // These add in a precision beyond a double's, so that the notation matters.
    let is_decimal = [&b"INCRBYFLOAT"[..], b"HINCRBYFLOAT", b"JSON.NUMINCRBY", b"JSON.NUMMULTBY"]
        .contains(&args[0].bytes());
    let (mut rest, mut at) = (VecDeque::from_iter(command), 0);
    let all_match = args.iter().all(|&arg| {
        // Keywords are the strings that the frame does not hold. A number may move with its keyword.
        let is_keyword = arg
            .bytes()
            .first()
            .is_some_and(|first| !frame.as_ptr_range().contains(&ptr::from_ref(first)));
        if is_keyword {
            let found = rest.iter().position(|word| word.eq_ignore_ascii_case(arg.bytes()));
            at = found.unwrap_or(rest.len());
        } else if !matches!(arg, Arg::Int(_)) {
            at = 0;
        }
        let Some(word) = rest.remove(at) else { return false };
        match arg {
            Arg::Float(value) if !is_decimal => {
                parse_f64(word).map(f64::to_bits) == Some(value.to_bits())
            }
            Arg::Millis(_) => parse_f64(word) == parse_f64(&arg.to_text()),
            _ => is_keyword || *arg.to_text() == **word,
        }
    });
    all_match && rest.is_empty()
}

fn shown(command: &Command) -> String {
    let word = |word: &Vec<u8>| format!("{:.40}", word.escape_ascii().to_string());
    Vec::from_iter(command.iter().take(20).map(word)).join(" ")
}

fn through_respb(command: &Command, mux: u16) -> Option<Opcode> {
    let mut frame = Vec::new();
    encode_respb(command, mux, &mut frame);
    assert_holds(&frame, mux, command)
}

#[test]
fn any_command_survives_encoding_and_decoding() {
    let mut rng = Rng::with_seed(5);
    let (mut binary, mut passed_through) = (HashSet::new(), HashSet::new());
    for sample in samples() {
        for _ in 0..VARIANTS_OF_A_SAMPLE {
            let command = varied(&mut rng, &sample);
            let mut text = Vec::new();
            encode_resp(&command, &mut text);
            assert_eq!(assert_holds(&text, 0, &command), None);
            match through_respb(&command, rng.u16(..)) {
                Some(_) => binary.insert(sample[0].clone()),
                None => passed_through.insert(sample[0].clone()),
            };
        }
    }
    assert!(passed_through.is_subset(&binary));
    // A command that is only a list of strings seldom needs to pass through.
    assert!(passed_through.len() > binary.len() * 9 / 10, "too few commands took both ways");
}

#[test]
fn a_long_string_survives_in_every_place() {
    for sample in samples() {
        for at in 1..sample.len() {
            let mut command = sample.clone();
            command[at] = vec![b'7'; 70_000];
            through_respb(&command, 1);
        }
    }
}

#[test]
fn a_list_is_binary_up_to_the_largest_count() {
    for (start, group) in
        [("SADD k", "m"), ("HSET k", "f v"), ("ZADD k", "1 m"), ("XREAD STREAMS", "1 1")]
    {
        for count in [65_535, 65_536] {
            let words = start.split(' ').chain((0..count).flat_map(|_| group.split(' ')));
            let opcode = through_respb(&words.map(Vec::from).collect(), 1);
            assert_eq!(opcode.is_some(), count == 65_535, "{start} with {count}");
        }
    }
}
