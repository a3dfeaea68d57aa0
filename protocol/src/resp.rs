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

/// Short numbers are written as arrays of a fixed size, which need no call to `memcpy`.
#[inline]
pub(crate) fn put_number_line(out: &mut Vec<u8>, prefix: u8, number: i64) {
    let digit = |place: u32| b'0' + (number as u32 / place % 10) as u8;
    match number {
        0..10 => out.extend_from_slice(&[prefix, b'0' + number as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[prefix, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => {
            out.extend_from_slice(&[prefix, digit(100), digit(10), digit(1), b'\r', b'\n']);
        }
        _ => put_long_number_line(out, prefix, number),
    }
}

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
