//! Runs a decoder over every split of its input, and makes damaged input.

use fastrand::Rng;
use pinion_protocol::{
    Arg, Decoded, Limits, Protocol, ProtocolError, ReplyDecoder, ReplyFrame, Request,
    RequestDecoder,
};

pub const PROTOCOLS: [Protocol; 3] = [Protocol::Resp2, Protocol::Resp3, Protocol::Respb];

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Incomplete,
    Frame { len: usize, mux: u16, request: Request, args: Vec<Vec<u8>> },
    Failed { mux: u16, text: String },
}

impl Outcome {
    pub fn frame(len: usize, mux: u16, request: Request, args: &[impl AsRef<[u8]>]) -> Self {
        Self::Frame {
            len,
            mux,
            request,
            args: args.iter().map(|arg| arg.as_ref().into()).collect(),
        }
    }

    pub fn bare(len: usize, mux: u16, request: Request) -> Self {
        Self::Frame { len, mux, request, args: Vec::new() }
    }

    pub fn failed(mux: u16, reason: &str) -> Self {
        Self::Failed { mux, text: format!("Protocol error: {reason}") }
    }
}

/// Where the input may pause: nowhere, after every byte, and at each single place. Long input gets
/// only the first two.
fn schedules(len: usize) -> impl Iterator<Item = Vec<usize>> {
    let single_pauses = (0..if len < 1000 { len } else { 0 }).map(move |pause| vec![pause, len]);
    [vec![len], (0..=len).collect()].into_iter().chain(single_pauses)
}

fn agreed<T: std::fmt::Debug>(input: &[u8], mut outcomes: impl Iterator<Item = T>) -> T {
    let whole = outcomes.next().unwrap();
    // Compared as text, because NaN differs from itself.
    let expected = format!("{whole:?}");
    for outcome in outcomes {
        assert_eq!(format!("{outcome:?}"), expected, "splitting {}", input.escape_ascii());
    }
    whole
}

pub fn request(input: &[u8]) -> Outcome {
    request_within(input, &Limits::default())
}

/// Decodes the first frame of a stream, both while detecting its syntax and with that known.
pub fn request_within(input: &[u8], limits: &Limits) -> Outcome {
    let known = match input.first() {
        Some(0xD3) => RequestDecoder::default(),
        Some(0..=4 | 0xF0 | 0xFF) => RequestDecoder::respb(),
        _ => RequestDecoder::resp(),
    };
    let runs = [RequestDecoder::default(), known].into_iter().flat_map(|decoder| {
        schedules(input.len()).map(move |ends| feed(decoder.clone(), input, &ends, limits))
    });
    agreed(input, runs)
}

fn feed(mut decoder: RequestDecoder, input: &[u8], ends: &[usize], limits: &Limits) -> Outcome {
    let copies = [input.to_vec(), input.to_vec()];
    let earlier = Arg::Bytes(b"earlier");
    let mut args = vec![earlier];
    let mut promised = 0;
    for (call, &end) in ends.iter().enumerate() {
        let decoded = decoder.decode(&copies[call % 2][..end], limits, &mut args);
        if !matches!(decoded, Ok(Decoded::Frame { request: Request::Command(_), .. })) {
            assert_eq!(args, [earlier]);
        }
        match decoded {
            Ok(Decoded::Incomplete { need }) => {
                assert!(need > 0);
                promised = promised.max(end + need);
            }
            Ok(Decoded::Frame { len, mux, request }) => {
                assert!((promised..=end).contains(&len), "{len} bytes of {}", input.escape_ascii());
                let texts: Vec<_> = args[1..].iter().map(|arg| arg.to_text()).collect();
                return Outcome::frame(len, mux, request, &texts);
            }
            Err(error) => return Outcome::Failed { mux: error.mux(), text: error.to_string() },
        }
    }
    Outcome::Incomplete
}

pub fn reply(protocol: Protocol, input: &[u8]) -> Result<Option<ReplyFrame>, ProtocolError> {
    let runs = schedules(input.len()).map(|ends| {
        let mut decoder = ReplyDecoder::new(protocol);
        ends.iter().find_map(|&end| decoder.decode(&input[..end]).transpose()).transpose()
    });
    agreed(input, runs)
}

pub fn limits(max_bulk_len: usize, max_args: usize) -> Limits {
    let mut limits = Limits::default();
    (limits.max_bulk_len, limits.max_args) = (max_bulk_len, max_args);
    limits
}

/// Changes, adds or drops a few bytes, favouring those that mean something to a decoder.
pub fn damaged(rng: &mut Rng, frame: &[u8]) -> Vec<u8> {
    let mut bytes = frame.to_vec();
    for _ in 0..rng.usize(1..4) {
        let meaningful = *rng.choice(b"\0\x01\x02\xFE\xFF\r\n019-*$?;.|%\"'\\ ").unwrap();
        let byte = if rng.bool() { meaningful } else { rng.u8(..) };
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..2));
        bytes.splice(start..end, (rng.u8(..4) > 0).then_some(byte));
    }
    bytes
}
