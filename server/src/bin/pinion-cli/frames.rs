//! Shows the bytes of a connection, a frame at a time.

use std::io::{self, Write};

use pinion_protocol::client::Direction;
use pinion_protocol::inspect::{Part, label_frame};

const BYTES_PER_LINE: usize = 12;

pub fn show(direction: Direction, mut bytes: &[u8]) {
    let arrow = if direction == Direction::Sent { '>' } else { '<' };
    // An attribute comes together with the frame that it describes.
    while let Some(parts) = label_frame(bytes) {
        let len: usize = parts.iter().map(|part| part.bytes.len()).sum();
        let text = format!("{arrow} {len} bytes\n{}", String::from_iter(parts.iter().map(lines)));
        // The command goes on even if nobody reads its frames.
        let _ = io::stderr().write_all(text.as_bytes());
        bytes = &bytes[len..];
    }
}

fn lines(part: &Part<'_>) -> String {
    let mut rows = part
        .bytes
        .chunks(BYTES_PER_LINE)
        .map(|row| Vec::from_iter(row.iter().map(|byte| format!("{byte:02X}"))).join(" "));
    let width = BYTES_PER_LINE * 3;
    let first = format!("  {:width$} {}\n", rows.next().unwrap_or_default(), part.label);
    rows.fold(first, |text, row| text + "  " + &row + "\n")
}
