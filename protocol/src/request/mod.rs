//! Requests: the server's decoder and the client's RESPB encoder.
//!
//! A frame is first read in one pass that hands out its arguments. If the input ends too soon, they
//! are taken back and a [`Progress`] records how far the frame has been checked. Later calls only
//! check on from there, and one last pass hands out the arguments once the frame is whole.

mod array;
mod binary;
mod common;
mod encode;
mod inline;
mod payload;

pub use encode::encode_respb;
pub use inline::split_line;

use crate::cursor::Stop;
use crate::error::Fault;
use crate::{Arg, Opcode, ProtocolError};

/// What a client may send first to choose RESPB, and what the server answers: magic, version, flags.
pub const RESPB_HANDSHAKE: [u8; 4] = [0xD3, 0xC1, 0x01, 0x00];

/// The longest inline command, and the longest line of a RESP header.
const MAX_LINE_LEN: usize = 64 * 1024;

/// Bounds on one request, beyond which it is a [`ProtocolError`]. Lines are bounded at 64 KB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The longest RESP bulk string or RESPB string with a 32-bit length. By default 512 MB.
    pub max_bulk_len: usize,
    /// The most arguments in a RESP array, an inline command or one list of a RESPB frame. By
    /// default `i32::MAX`, as in Redis.
    pub max_args: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_bulk_len: 512 * 1024 * 1024, max_args: i32::MAX as usize }
    }
}

/// What the start of the input holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoded {
    /// Part of a frame.
    Incomplete {
        /// A lower bound on the further bytes, at least 1. The client chose it: reserve nothing by it.
        need: usize,
    },
    /// A whole frame.
    Frame {
        /// How many bytes it took.
        len: usize,
        /// Its RESPB channel; 0 in RESP.
        mux: u16,
        /// What it asks for.
        request: Request,
    },
}

/// What a frame asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A command. Its arguments were appended, name first, in the order and with the keywords of
    /// the text form. RESP, inline and passthrough commands have no opcode.
    Command(Option<Opcode>),
    /// An inline command with quotes. Nothing was appended: give the frame to [`split_line`].
    Escaped,
    /// A blank line or an array without elements, which gets no reply.
    Empty,
    /// RESPB's opening bytes, to be answered with [`RESPB_HANDSHAKE`].
    Handshake,
    /// Open this channel.
    OpenChannel(u16),
    /// Close this channel.
    CloseChannel(u16),
    /// A frame that can be skipped but not run. Answer with this error, which includes its code.
    Refused(&'static str),
}

/// Reads the requests of one connection, without copying or allocating.
///
/// The default decoder tells RESPB from RESP by the first bytes of the stream.
///
/// ```
/// use pinion_protocol::{Arg, Decoded, Limits, RequestDecoder};
///
/// let mut decoder = RequestDecoder::default();
/// let mut args = Vec::new();
/// let decoded = decoder.decode(b"\0\0\0\x07\0\x03key", &Limits::default(), &mut args)?;
/// assert!(matches!(decoded, Decoded::Frame { len: 9, mux: 7, .. }));
/// assert_eq!(args, [Arg::Bytes(b"GET"), Arg::Bytes(b"key")]);
/// # Ok::<(), pinion_protocol::ProtocolError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct RequestDecoder {
    syntax: Syntax,
    /// Set while a frame is incomplete.
    progress: Option<Progress>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Syntax {
    #[default]
    Undetected,
    Resp,
    Respb,
}

/// How far a frame has been checked. It holds no pointer, so the input may move between calls.
#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    /// The bytes of the RESP array or binary payload that are known to be good.
    checked: usize,
    /// The bytes after those that are known to hold no line end.
    searched: usize,
    /// The strings of a RESP array, or the groups of a binary list, that are still to come. Zero
    /// until the count has been read.
    left: usize,
    /// The binary field that `checked` has reached.
    field: u8,
}

/// Where a pass over a frame puts the arguments.
trait Collect<'a> {
    fn push(&mut self, arg: Arg<'a>);

    /// Reorders the last `pairs` pairs as all their first halves, then all their second halves.
    fn unzip_last(&mut self, pairs: usize);
}

impl<'a> Collect<'a> for Vec<Arg<'a>> {
    #[inline]
    fn push(&mut self, arg: Arg<'a>) {
        Vec::push(self, arg);
    }

    fn unzip_last(&mut self, pairs: usize) {
        let start = self.len() - 2 * pairs;
        for pair in 0..pairs {
            Vec::push(self, self[start + 2 * pair + 1]);
            self[start + pair] = self[start + 2 * pair];
        }
        self.drain(start + pairs..start + 2 * pairs);
    }
}

/// For a pass that only checks.
struct Discard;

impl Collect<'_> for Discard {
    fn push(&mut self, _: Arg<'_>) {}

    fn unzip_last(&mut self, _: usize) {}
}

impl RequestDecoder {
    /// A decoder for RESP and inline commands.
    pub fn resp() -> Self {
        Self { syntax: Syntax::Resp, progress: None }
    }

    /// A decoder for RESPB frames, past the point where a handshake may come.
    pub fn respb() -> Self {
        Self { syntax: Syntax::Respb, progress: None }
    }

    /// Whether the stream is known to be RESPB.
    #[inline]
    pub fn is_respb(&self) -> bool {
        self.syntax == Syntax::Respb
    }

    /// Reads the frame that starts `input`. `args` changes only for a [`Request::Command`].
    ///
    /// After [`Decoded::Incomplete`], call again with the same bytes and more, at any address. The
    /// total time is linear however the frame is split.
    #[inline(always)]
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        limits: &Limits,
        args: &mut Vec<Arg<'a>>,
    ) -> Result<Decoded, ProtocolError> {
        let common = match (self.progress.is_some(), self.syntax) {
            (false, Syntax::Resp) => array::common_frame(input, limits, args),
            (false, Syntax::Respb) => common::frame(input, limits, args),
            _ => None,
        };
        match common {
            Some(frame) => Ok(frame),
            None => self.decode_any(input, limits, args),
        }
    }

    #[inline(never)]
    fn decode_any<'a>(
        &mut self,
        input: &'a [u8],
        limits: &Limits,
        args: &mut Vec<Arg<'a>>,
    ) -> Result<Decoded, ProtocolError> {
        if self.syntax == Syntax::Undetected
            && let Some(decoded) = self.detect(input)
        {
            return Ok(decoded);
        }
        if let Some(mut progress) = self.progress.take()
            && let Err(stop) = self.pass(input, limits, &mut progress, &mut Discard)
        {
            return self.stopped(stop, input, progress);
        }
        let (args_before, mut progress) = (args.len(), Progress::default());
        let outcome = self.pass(input, limits, &mut progress, args);
        if !matches!(outcome, Ok((_, Request::Command(_)))) {
            args.truncate(args_before);
        }
        match outcome {
            Ok((len, request)) => Ok(Decoded::Frame { len, mux: self.mux(input), request }),
            Err(stop) => self.stopped(stop, input, progress),
        }
    }

    /// Returns `None` when the input starts with an ordinary frame.
    #[cold]
    fn detect(&mut self, input: &[u8]) -> Option<Decoded> {
        let len = RESPB_HANDSHAKE.len();
        self.syntax = match input {
            [] | [0xD3] => return Some(Decoded::Incomplete { need: 1 }),
            [0xD3, 0xC1, _, _, ..] => {
                self.syntax = Syntax::Respb;
                return Some(Decoded::Frame { len, mux: 0, request: Request::Handshake });
            }
            [0xD3, 0xC1, ..] => return Some(Decoded::Incomplete { need: len - input.len() }),
            [0x00..=0x04 | 0xF0 | 0xFF, ..] => Syntax::Respb,
            _ => Syntax::Resp,
        };
        None
    }

    /// Reads on from `progress`. Returns the frame's length and request.
    #[inline]
    fn pass<'a>(
        &self,
        input: &'a [u8],
        limits: &Limits,
        progress: &mut Progress,
        args: &mut impl Collect<'a>,
    ) -> Result<(usize, Request), Stop> {
        match input.first() {
            _ if self.is_respb() => binary::read(input, limits, progress, args),
            Some(b'*') => array::read(input, limits, progress, args),
            _ => inline::read(input, limits, progress, args),
        }
    }

    fn stopped(
        &mut self,
        stop: Stop,
        input: &[u8],
        progress: Progress,
    ) -> Result<Decoded, ProtocolError> {
        match stop {
            Stop::Need(need) => {
                // A drained buffer must not take the next frame off the fast path.
                self.progress = (!input.is_empty()).then_some(progress);
                Ok(Decoded::Incomplete { need })
            }
            Stop::Fault(fault) => Err(fault.on(self.mux(input))),
        }
    }

    #[inline]
    fn mux(&self, input: &[u8]) -> u16 {
        match *input {
            [_, _, high, low, ..] if self.is_respb() => u16::from_be_bytes([high, low]),
            _ => 0,
        }
    }
}

impl Progress {
    /// The index of the first `end` in `line`, searching only the bytes not searched before.
    fn find_line_end(&mut self, line: &[u8], end: u8, too_long: Fault) -> Result<usize, Stop> {
        let allowed = &line[..line.len().min(MAX_LINE_LEN + 1)];
        let unsearched = allowed.get(self.searched..).unwrap_or_default();
        let found = memchr::memchr(end, unsearched);
        self.searched += found.unwrap_or(unsearched.len());
        match found {
            Some(_) => Ok(self.searched),
            None if line.len() > MAX_LINE_LEN => Err(too_long.into()),
            None => Err(Stop::Need(1)),
        }
    }
}
