//! Reads a RESP request: an array of bulk strings.

use super::{Collect, Decoded, Limits, Progress, Request};
use crate::Arg;
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::number::parse_i64;
use crate::resp::CRLF;

/// A string this long ends several cache lines after its header.
const FAR: usize = 256;

/// The fast path: a whole, valid array whose numbers are all below 10,000.
#[inline(always)]
pub(super) fn common_frame<'a>(
    input: &'a [u8],
    limits: &Limits,
    args: &mut Vec<Arg<'a>>,
) -> Option<Decoded> {
    let (count, mut rest) = short_header(input, b'*')?;
    if count == 0 || count > limits.max_args {
        return None;
    }
    let args_before = args.len();
    for _ in 0..count {
        let Some((string, after)) = short_string(rest, limits) else {
            args.truncate(args_before);
            return None;
        };
        args.push(Arg::Bytes(string));
        rest = after;
    }
    Some(Decoded::Frame { len: input.len() - rest.len(), mux: 0, request: Request::Command(None) })
}

#[inline(always)]
fn short_string<'a>(input: &'a [u8], limits: &Limits) -> Option<(&'a [u8], &'a [u8])> {
    let (len, rest) = short_header(input, b'$')?;
    if len > limits.max_bulk_len {
        return None;
    }
    let (line, rest) = rest.split_at_checked(len + CRLF.len())?;
    let (string, end) = line.split_at(len);
    let is_ended = if len < FAR { end == CRLF } else { is_far_line_end(end) };
    is_ended.then_some((string, rest))
}

/// The processor prefetches by each load instruction's stride, which the short strings between
/// long values would hide if all shared one instruction.
#[inline(never)]
fn is_far_line_end(end: &[u8]) -> bool {
    end == CRLF
}

/// A header line with one to four digits. Returns its number and the input after it.
#[inline(always)]
fn short_header(input: &[u8], prefix: u8) -> Option<(usize, &[u8])> {
    let (first_word, rest) = input.split_first_chunk()?;
    // Subtracting `$0\r\n` leaves only the digit, in the second byte, if the other three match.
    let zero = u32::from_le_bytes([prefix, b'0', b'\r', b'\n']);
    let one_digit = u32::from_le_bytes(*first_word).wrapping_sub(zero).rotate_right(8);
    if one_digit < 10 {
        return Some((one_digit as usize, rest));
    }

    let digit = |byte: u8| Some(usize::from(byte.wrapping_sub(b'0'))).filter(|&digit| digit < 10);
    let [first, a, b, c] = *first_word;
    if first != prefix || a == b'0' {
        return None;
    }
    let tens = digit(a)? * 10 + digit(b)?;
    match (c, rest) {
        (b'\r', [b'\n', rest @ ..]) => Some((tens, rest)),
        (_, [b'\r', b'\n', rest @ ..]) => Some((tens * 10 + digit(c)?, rest)),
        (_, [d, b'\r', b'\n', rest @ ..]) => Some((tens * 100 + digit(c)? * 10 + digit(*d)?, rest)),
        _ => None,
    }
}

/// Reads any array, on from `progress`.
pub(super) fn read<'a>(
    input: &'a [u8],
    limits: &Limits,
    progress: &mut Progress,
    args: &mut impl Collect<'a>,
) -> Result<(usize, Request), Stop> {
    let mut cursor = Cursor(input);
    cursor.take(progress.checked)?;
    if progress.checked == 0 {
        let count = header(&mut cursor, b'*', progress, Fault::LongCountLine)?;
        let Ok(count @ 1..) = usize::try_from(count.ok_or(Fault::MultibulkLength)?) else {
            return Ok((input.len() - cursor.0.len(), Request::Empty));
        };
        if count > limits.max_args {
            return Err(Fault::TooManyArgs.into());
        }
        progress.left = count;
    }
    loop {
        let checked = input.len() - cursor.0.len();
        if checked != progress.checked {
            (progress.checked, progress.searched) = (checked, 0);
        }
        if progress.left == 0 {
            return Ok((checked, Request::Command(None)));
        }
        args.push(Arg::Bytes(string(&mut cursor, limits, progress)?));
        progress.left -= 1;
    }
}

#[inline]
fn string<'a>(
    cursor: &mut Cursor<'a>,
    limits: &Limits,
    progress: &mut Progress,
) -> Result<&'a [u8], Stop> {
    let len = header(cursor, b'$', progress, Fault::LongLengthLine)?;
    let len = len.and_then(|len| usize::try_from(len).ok()).ok_or(Fault::BulkLength)?;
    if len > limits.max_bulk_len {
        return Err(Fault::BulkTooLong.into());
    }
    Ok(cursor.take(len.saturating_add(CRLF.len()))?.strip_suffix(CRLF).ok_or(Fault::LineEnd)?)
}

/// Reads a header line, finding faults in Valkey's order. `None` if it holds no number.
#[inline]
fn header(
    cursor: &mut Cursor<'_>,
    prefix: u8,
    progress: &mut Progress,
    too_long: Fault,
) -> Result<Option<i64>, Stop> {
    if let Some((number, rest)) = short_header(cursor.0, prefix) {
        cursor.0 = rest;
        return Ok(Some(number as i64));
    }
    let end = progress.find_line_end(cursor.0, b'\r', too_long)?;
    let line = cursor.take(end + CRLF.len())?;
    if line[0] != prefix {
        return Err(Fault::ExpectedBulk(line[0]).into());
    }
    Ok(parse_i64(line[1..].strip_suffix(CRLF).ok_or(Fault::LineEnd)?))
}
