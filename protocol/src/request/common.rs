//! RESPB's fast path: whole, valid frames of the commonest layouts, with no flag set.
//!
//! Whatever it declines goes to the general reader. It builds no errors, so
//! that its state stays in registers.

use super::{Decoded, Limits, Request};
use crate::opcode::Field::{Flags, List, S2, S4, Timed};
use crate::opcode::{Code, MODULE};
use crate::{Arg, Opcode};

// These two rows are spelt out below.
const _: () = assert!(matches!(Opcode::GET.payload(), Some([S2])));
const _: () = assert!(matches!(Opcode::SET.payload(), Some([S2, S4, Timed(_)])));

/// Leaves `args` as it was if it returns `None`.
#[inline(always)]
pub(super) fn frame<'a>(
    input: &'a [u8],
    limits: &Limits,
    args: &mut Vec<Arg<'a>>,
) -> Option<Decoded> {
    let mut rest = Rest(input);
    let (code, mux) = (rest.u16()?, rest.u16()?);
    let opcode = match code {
        0x0000 => {
            append(args, [b"GET", rest.short()?]);
            Opcode::GET
        }
        0x0001 => {
            let (key, value) = (rest.short()?, rest.long(limits)?);
            let [0, _expiry @ ..] = rest.array::<9>()? else { return None };
            append(args, [b"SET", key, value]);
            Opcode::SET
        }
        MODULE => strings(Code::Module(rest.u16()?, rest.u16()?), &mut rest, limits, args)?,
        _ => strings(Code::Core(code), &mut rest, limits, args)?,
    };
    let request = Request::Command(Some(opcode));
    Some(Decoded::Frame { len: input.len() - rest.0.len(), mux, request })
}

/// Reads a payload that is all strings. Spelling out the layouts saves a dispatch for each field.
#[inline(always)]
fn strings<'a>(
    code: Code,
    rest: &mut Rest<'a>,
    limits: &Limits,
    args: &mut Vec<Arg<'a>>,
) -> Option<Opcode> {
    let opcode = Opcode::from_code(code)?;
    let name = opcode.name().as_bytes();
    match opcode.payload()? {
        [S2] => append(args, [name, rest.short()?]),
        [S2, S2] => append(args, [name, rest.short()?, rest.short()?]),
        [S2, S4] => append(args, [name, rest.short()?, rest.long(limits)?]),
        [S2, S2, S4, Flags(_)] => {
            let all = [name, rest.short()?, rest.short()?, rest.long(limits)?];
            let [0] = rest.array()? else { return None };
            append(args, all);
        }
        [List([S2])] => list([name], rest, limits, args)?,
        [S2, List([S2])] => list([name, rest.short()?], rest, limits, args)?,
        _ => return None,
    }
    Some(opcode)
}

/// Appends `head` and a list of short strings, or nothing.
#[inline(always)]
fn list<'a, const N: usize>(
    head: [&'a [u8]; N],
    rest: &mut Rest<'a>,
    limits: &Limits,
    args: &mut Vec<Arg<'a>>,
) -> Option<()> {
    let count = usize::from(rest.u16()?);
    if count > limits.max_args {
        return None;
    }
    let args_before = args.len();
    append(args, head);
    for _ in 0..count {
        let Some(string) = rest.short() else {
            args.truncate(args_before);
            return None;
        };
        args.push(Arg::Bytes(string));
    }
    Some(())
}

/// `Vec::extend` is not inlined here, and its copy of the array costs more than the decoding.
#[inline(always)]
fn append<'a, const N: usize>(args: &mut Vec<Arg<'a>>, strings: [&'a [u8]; N]) {
    for string in strings {
        args.push(Arg::Bytes(string));
    }
}

/// The bytes not yet read. Unlike a `Cursor`, it does not say why a read failed.
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    #[inline(always)]
    fn array<const N: usize>(&mut self) -> Option<&'a [u8; N]> {
        self.0.split_off(..N)?.first_chunk()
    }

    #[inline(always)]
    fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(*self.array()?))
    }

    #[inline(always)]
    fn short(&mut self) -> Option<&'a [u8]> {
        let len = self.u16()?;
        self.0.split_off(..usize::from(len))
    }

    #[inline(always)]
    fn long(&mut self, limits: &Limits) -> Option<&'a [u8]> {
        let len = u32::from_be_bytes(*self.array()?) as usize;
        if len > limits.max_bulk_len {
            return None;
        }
        self.0.split_off(..len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{RequestDecoder, encode_respb};

    /// Whether the fast path took the frame.
    fn check(input: &[u8], limits: &Limits) -> bool {
        let earlier = Arg::Int(7);
        let (mut fast, mut general) = (vec![earlier], vec![earlier]);
        let decoded = frame(input, limits, &mut fast);
        if decoded.is_some() {
            let expected = RequestDecoder::respb().decode_any(input, limits, &mut general);
            assert_eq!(decoded, expected.ok(), "{}", input.escape_ascii());
        }
        assert_eq!(fast, general, "{}", input.escape_ascii());
        decoded.is_some()
    }

    #[test]
    fn the_fast_path_agrees_with_the_general_reader_or_declines() {
        let tight = Limits { max_bulk_len: 1, max_args: 1 };
        let mut taken = Vec::new();
        for name in Opcode::all().map(Opcode::name) {
            for count in 1..=5 {
                let mut input = Vec::new();
                encode_respb(&[name, "a", "bb", "ccc", "NX"][..count], 258, &mut input);
                if check(&input, &Limits::default()) {
                    taken.push(name);
                }
                check(&input, &tight);
                for end in 0..input.len() {
                    assert!(!check(&input[..end], &Limits::default()));
                }
            }
        }
        for name in ["GET", "SET", "INCR", "BF.ADD", "APPEND", "JSON.SET", "MGET", "SADD"] {
            assert!(taken.contains(&name), "{name}");
        }
    }
}
