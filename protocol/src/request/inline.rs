//! Reads an inline command: one line of words, with Redis's quoting.

use super::{Collect, Limits, Progress, Request};
use crate::Arg;
use crate::cursor::Stop;
use crate::error::Fault;

/// Splits a line into words and removes their quoting. `None` if a quote is not closed.
///
/// Double quotes allow `\n`, `\r`, `\t`, `\a`, `\b`, `\xHH` and a backslash before any other byte.
/// Single quotes allow `\'`. A quoted part may stand anywhere in a word. As in Valkey, a quote that
/// ends the line closes its string even after a backslash.
///
/// ```
/// let words = pinion_protocol::split_line(br#"SET 'a key' "caf\xc3\xa9""#);
/// assert_eq!(words, Some(vec!["SET".into(), "a key".into(), "café".into()]));
/// ```
pub fn split_line(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut line = without_line_end(line);
    let mut words = Vec::new();
    while find_word(&mut line) {
        let mut word = Vec::new();
        line = read_word(line, |byte| word.push(byte))?;
        words.push(word);
    }
    Some(words)
}

pub(super) fn read<'a>(
    input: &'a [u8],
    limits: &Limits,
    progress: &mut Progress,
    args: &mut impl Collect<'a>,
) -> Result<(usize, Request), Stop> {
    let end = progress.find_line_end(input, b'\n', Fault::LongInline)?;
    let mut line = without_line_end(&input[..=end]);
    let quoted = memchr::memchr2(b'"', b'\'', line).is_some();
    let mut count = 0;
    while find_word(&mut line) {
        let rest = read_word(line, |_| {}).ok_or(Fault::UnbalancedQuotes)?;
        args.push(Arg::Bytes(&line[..line.len() - rest.len()]));
        line = rest;
        count += 1;
    }
    let request = match count {
        0 => Request::Empty,
        _ if count > limits.max_args => return Err(Fault::TooManyArgs.into()),
        _ if quoted => Request::Escaped,
        _ => Request::Command(None),
    };
    Ok((end + 1, request))
}

fn without_line_end(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\r\n").or_else(|| line.strip_suffix(b"\n")).unwrap_or(line)
}

/// Skips white space. Returns whether anything is left.
fn find_word(line: &mut &[u8]) -> bool {
    while let [b' ' | b'\t'..=b'\r', rest @ ..] = line {
        *line = rest;
    }
    !line.is_empty()
}

/// Emits the bytes of the word that starts `line`, and returns what follows it.
fn read_word(mut line: &[u8], mut emit: impl FnMut(u8)) -> Option<&[u8]> {
    loop {
        line = match line {
            // As in Redis, a vertical tab or form feed is space only before a word.
            [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => return Some(line),
            [b'"', rest @ ..] => read_double_quoted(rest, &mut emit)?,
            [b'\'', rest @ ..] => read_single_quoted(rest, &mut emit)?,
            [byte, rest @ ..] => {
                emit(*byte);
                rest
            }
        };
    }
}

fn read_double_quoted<'a>(mut text: &'a [u8], emit: &mut impl FnMut(u8)) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'x', high, low, rest @ ..] if let Some(byte) = hex(*high, *low) => {
                (byte, rest)
            }
            [b'\\', letter, rest @ ..] if !rest.is_empty() => (unescape(*letter), rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        emit(byte);
        text = rest;
    }
}

fn read_single_quoted<'a>(mut text: &'a [u8], emit: &mut impl FnMut(u8)) -> Option<&'a [u8]> {
    loop {
        text = match text {
            [] => return None,
            [b'\'', rest @ ..] => return Some(rest),
            [b'\\', b'\'', rest @ ..] if !rest.is_empty() => {
                emit(b'\'');
                rest
            }
            [byte, rest @ ..] => {
                emit(*byte);
                rest
            }
        };
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}
