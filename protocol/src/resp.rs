//! Writes RESP's lines and bulk strings, for requests and replies alike.

pub(crate) const CRLF: &[u8; 2] = b"\r\n";

/// Room for a bulk string's header line and final line end.
pub(crate) const BULK_OVERHEAD: usize = 32;

/// Appends a command as a RESP array of bulk strings, its name first.
///
/// ```
/// let mut out = Vec::new();
/// pinion_protocol::encode_resp(&["GET", "key"], &mut out);
/// assert_eq!(out, b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n");
/// ```
pub fn encode_resp(args: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    put_number_line(out, b'*', args.len() as i64);
    for arg in args {
        put_bulk(out, b'$', arg.as_ref());
    }
}

#[inline]
pub(crate) fn put_bulk(out: &mut Vec<u8>, prefix: u8, bytes: &[u8]) {
    // Growing once keeps the final line end from doubling the buffer after a huge value.
    out.reserve(bytes.len() + BULK_OVERHEAD);
    put_number_line(out, prefix, bytes.len() as i64);
    out.extend_from_slice(bytes);
    out.extend_from_slice(CRLF);
}

/// A short line is written as one word and then cut to length, which needs no call to `memcpy` and
/// no branch on the number of digits.
#[inline(always)]
pub(crate) fn put_number_line(out: &mut Vec<u8>, prefix: u8, number: i64) {
    let Some(&line) = usize::try_from(number).ok().and_then(|it| SHORT_LINES.get(it)) else {
        return put_long_number_line(out, prefix, number);
    };
    let end = out.len() + (line >> 56) as usize;
    out.extend_from_slice(&(line | u64::from(prefix)).to_le_bytes());
    out.truncate(end);
}

/// By number, from the lowest byte up: room for the prefix, the digits, the line end, and in the
/// highest byte the length of the line.
static SHORT_LINES: [u64; 1000] = {
    let mut lines = [0; 1000];
    let mut number = 0;
    while number < lines.len() {
        let (mut line, mut len, mut rest) = (u16::from_le_bytes(*CRLF) as u64, 3, number as u64);
        while rest > 0 || len == 3 {
            (line, len, rest) = (line << 8 | (b'0' as u64 + rest % 10), len + 1, rest / 10);
        }
        lines[number] = len << 56 | line << 8;
        number += 1;
    }
    lines
};

#[inline(never)]
fn put_long_number_line(out: &mut Vec<u8>, prefix: u8, number: i64) {
    put_line(out, prefix, itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
pub(crate) fn put_line(out: &mut Vec<u8>, prefix: u8, text: &[u8]) {
    out.push(prefix);
    out.extend_from_slice(text);
    out.extend_from_slice(CRLF);
}

#[test]
fn a_number_line_is_the_number_in_decimal() {
    for number in (-1100..1100).chain([i64::MIN, 1 << 32, i64::MAX]) {
        let mut out = b"before".to_vec();
        put_number_line(&mut out, b':', number);
        assert_eq!(out, format!("before:{number}\r\n").as_bytes());
    }
}
