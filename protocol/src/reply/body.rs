//! Writes the strings and counts that follow a reply's type.

use super::kind::LONG_COUNT;
use crate::resp::put_line;

/// A RESP line whose text cannot end it early.
pub(super) fn put_clean_line(out: &mut Vec<u8>, prefix: u8, text: &[u8]) {
    let text_start = out.len() + 1;
    put_line(out, prefix, text);
    blank_line_breaks(&mut out[text_start..][..text.len()]);
}

pub(super) fn blank_line_breaks(text: &mut [u8]) {
    for byte in text {
        *byte = if matches!(*byte, b'\r' | b'\n') { b' ' } else { *byte };
    }
}

/// A RESPB string after a `u16` length, cut to fit.
pub(super) fn put_short_string(out: &mut Vec<u8>, text: &[u8]) {
    let len = u16::try_from(text.len()).unwrap_or(u16::MAX);
    out.extend_from_slice(&len.to_be_bytes());
    out.extend_from_slice(&text[..len.into()]);
}

/// A RESPB string after a `u32` length.
#[inline]
pub(super) fn put_long_string(out: &mut Vec<u8>, bytes: &[u8]) {
    put_u32(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
pub(super) fn put_count(out: &mut Vec<u8>, count: usize) {
    if count < LONG_COUNT.into() {
        out.extend_from_slice(&(count as u16).to_be_bytes());
    } else {
        std::hint::cold_path();
        out.extend_from_slice(&LONG_COUNT.to_be_bytes());
        put_u32(out, count);
    }
}

#[inline]
pub(super) fn put_u32(out: &mut Vec<u8>, len: usize) {
    out.extend_from_slice(&(len as u32).to_be_bytes());
}
