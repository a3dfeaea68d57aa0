//! Writes a command as a RESPB frame.

use crate::number::{DoubleBuffer, parse_f64, parse_i64};
use crate::opcode::{Code, Field, MODULE, PASSTHROUGH};
use crate::{Arg, Opcode, encode_resp};

/// Below this, every count of milliseconds is a different double of seconds.
const MAX_EXACT_MILLIS: f64 = 1e15;

/// Appends a command as a RESPB frame on channel `mux`: in its binary form if that holds the whole
/// command, and as a passthrough frame if not.
///
/// The binary form keeps the meaning but not every spelling: the name and keywords lose their letter
/// case, flags their order, and scores and timeouts their notation.
///
/// ```
/// let mut out = Vec::new();
/// pinion_protocol::encode_respb(&["GET", "key"], 7, &mut out);
/// assert_eq!(out, b"\0\0\0\x07\0\x03key");
/// ```
///
/// # Panics
///
/// If the command needs a passthrough frame and takes 4 GB or more, which no frame can hold.
pub fn encode_respb(args: &[impl AsRef<[u8]>], mux: u16, out: &mut Vec<u8>) {
    let start = out.len();
    if (Encoder { args, out }).frame(mux).is_some() {
        return;
    }
    out.truncate(start);
    put_words(out, [PASSTHROUGH, mux, 0, 0]);
    let command_start = out.len();
    encode_resp(args, out);
    let len = u32::try_from(out.len() - command_start).expect("a frame holds less than 4 GB");
    out[command_start - size_of::<u32>()..command_start].copy_from_slice(&len.to_be_bytes());
}

fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u16; N]) {
    out.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
}

/// Each method returns `None` if the binary form cannot hold the arguments.
struct Encoder<'a, A> {
    /// The arguments not yet written.
    args: &'a [A],
    out: &'a mut Vec<u8>,
}

impl<'a, A: AsRef<[u8]>> Encoder<'a, A> {
    fn frame(mut self, mux: u16) -> Option<()> {
        let opcode = Opcode::from_name(self.next()?)?;
        let mut fields = opcode.payload()?;
        match opcode.code() {
            Code::Core(code) => put_words(self.out, [code, mux]),
            Code::Module(module, command) => put_words(self.out, [MODULE, mux, module, command]),
        }
        while let Some(field) = fields.split_off_first() {
            self.field(field, fields)?;
        }
        self.args.is_empty().then_some(())
    }

    fn next(&mut self) -> Option<&'a [u8]> {
        self.args.split_off_first().map(A::as_ref)
    }

    fn field(&mut self, field: &Field, later: &[Field]) -> Option<()> {
        match *field {
            Field::Flags(words) => {
                let (bits, _) = self.flags(words, 0)?;
                self.out.push(bits);
            }
            Field::Timed(expiry) => {
                let (bits, number) = self.flags(expiry.flags, expiry.valued)?;
                self.out.push(bits);
                if expiry.number_follows(bits) {
                    self.out.extend_from_slice(&number.to_be_bytes());
                }
            }
            Field::List(group) => {
                let reserved = later.iter().filter(|field| !matches!(field, Field::Flags(_)));
                self.list(group, self.args.len().checked_sub(reserved.count())? / group.len())?;
            }
            Field::Counted(group) => {
                let count = integer(self.next()?)?;
                self.list(group, count)?;
            }
            Field::Columns => {
                let count = self.args.len() / 2;
                put_words(self.out, [count.try_into().ok()?]);
                let (firsts, seconds) = self.args.split_off(..2 * count)?.split_at(count);
                for arg in firsts.iter().zip(seconds).flat_map(<[_; 2]>::from) {
                    put_single(self.out, &Field::S2, arg.as_ref())?;
                }
            }
            _ => {
                let arg = self.next()?;
                put_single(self.out, field, arg)?;
            }
        }
        Some(())
    }

    fn list(&mut self, group: &[Field], count: usize) -> Option<()> {
        put_words(self.out, [count.try_into().ok()?]);
        let members = self.args.split_off(..count * group.len())?;
        let mut members = members.iter().zip(group.iter().cycle());
        members.try_for_each(|(arg, field)| put_single(self.out, field, arg.as_ref()))
    }

    /// Takes the keywords that come next. Returns their bits, and the number after the one that is
    /// in `valued`.
    fn flags(&mut self, words: &[&str], valued: u8) -> Option<(u8, i64)> {
        let (mut bits, mut number) = (0, None);
        while let Some(index) = self.args.first().and_then(|arg| position(words, arg.as_ref())) {
            self.next();
            let bit = 1 << index;
            if bits & bit != 0 {
                return None;
            }
            bits |= bit;
            if valued & bit != 0 && number.replace(parse_i64(self.next()?)?).is_some() {
                return None;
            }
        }
        Some((bits, number.unwrap_or(0)))
    }
}

/// Writes a field that stands for exactly one argument.
fn put_single(out: &mut Vec<u8>, field: &Field, arg: &[u8]) -> Option<()> {
    match *field {
        Field::StreamId if arg.first().is_some_and(u8::is_ascii_alphabetic) => return None,
        Field::S2 | Field::StreamId => {
            put_words(out, [arg.len().try_into().ok()?]);
            out.extend_from_slice(arg);
        }
        Field::S4 => {
            out.extend_from_slice(&u32::try_from(arg.len()).ok()?.to_be_bytes());
            out.extend_from_slice(arg);
        }
        Field::U8 => out.push(integer(arg)?),
        Field::U16 => put_words(out, [integer(arg)?]),
        Field::I64 => out.extend_from_slice(&parse_i64(arg)?.to_be_bytes()),
        Field::F64 => out.extend_from_slice(&parse_f64(arg)?.to_be_bytes()),
        Field::Decimal => out.extend_from_slice(&exact_decimal(arg)?.to_be_bytes()),
        Field::Timeout => out.extend_from_slice(&exact_millis(arg)?.to_be_bytes()),
        Field::Choice(words) => out.push(position(words, arg)?),
        Field::Keyword(word) if Arg::Bytes(arg).is(word) => {}
        _ => return None,
    }
    Some(())
}

fn integer<T: TryFrom<i64>>(text: &[u8]) -> Option<T> {
    parse_i64(text)?.try_into().ok()
}

fn position(words: &[&str], arg: &[u8]) -> Option<u8> {
    words.iter().position(|word| Arg::Bytes(arg).is(word))?.try_into().ok()
}

fn exact_decimal(text: &[u8]) -> Option<f64> {
    parse_f64(text).filter(|&value| DoubleBuffer::new().format(value).as_bytes() == text)
}

fn exact_millis(seconds: &[u8]) -> Option<i64> {
    let seconds = parse_f64(seconds)?;
    let millis = (seconds * 1000.0).round();
    (millis.abs() < MAX_EXACT_MILLIS && millis / 1000.0 == seconds).then_some(millis as i64)
}
