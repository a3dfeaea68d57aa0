//! Turns a file's bytes into text with `\n` line ends, whichever editor saved it.

use std::char::REPLACEMENT_CHARACTER;

/// Bytes that cannot be decoded become U+FFFD, which does no harm in a comment.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => unmarked(bytes),
    };
    // Joining two files leaves a byte-order mark in the middle. DOS editors end with Ctrl-Z.
    text.trim_end_matches('\x1a').replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

/// Names are ASCII, so UTF-16 shows as NUL bytes, and their position gives the byte order.
fn unmarked(bytes: &[u8]) -> String {
    let nuls_from = |start| bytes.iter().skip(start).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (nuls_from(0), nuls_from(1));
    if even.max(odd) * 16 <= bytes.len() {
        utf8(bytes)
    } else {
        utf16(bytes, if odd > even { u16::from_le_bytes } else { u16::from_be_bytes })
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, rest) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .map(|decoded| decoded.unwrap_or(REPLACEMENT_CHARACTER))
        .chain(rest.first().map(|_| REPLACEMENT_CHARACTER))
        .collect()
}

fn utf8(bytes: &[u8]) -> String {
    const LATIN_1_NO_BREAK_SPACE: u8 = 0xa0;
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| match byte {
            LATIN_1_NO_BREAK_SPACE => '\u{a0}',
            _ => REPLACEMENT_CHARACTER,
        }));
    }
    text
}
