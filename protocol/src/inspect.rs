//! Describes opcodes and frames to people, for `pinion-cli` and the manual. Not a stable API.

use crate::RESPB_HANDSHAKE;
use crate::cursor::{Cursor, Stop};
pub use crate::opcode::notation::{code_text, notation};
use crate::{opcode, reply};

/// One field of a frame.
#[derive(Debug)]
pub struct Part<'a> {
    pub bytes: &'a [u8],
    pub label: String,
}

/// Splits the request or reply that starts `input`, in any protocol, into its fields. `None` if it
/// is incomplete. If it is malformed, the last part is all the rest of `input`.
pub fn label_frame(input: &[u8]) -> Option<Vec<Part<'_>>> {
    let mut labeller = Labeller { cursor: Cursor(input), parts: Vec::new() };
    let outcome = match *input.first()? {
        first if first == RESPB_HANDSHAKE[0] => labeller.handshake(),
        0x00..=0x04 | 0xF0 | 0xFF => opcode::label::request(&mut labeller),
        0x80 => reply::label::binary(&mut labeller),
        _ => reply::label::text(&mut labeller),
    };
    match outcome {
        Ok(()) => {}
        Err(Stop::Need(_)) => return None,
        Err(Stop::Fault(fault)) => labeller.take(labeller.cursor.0.len(), fault).ok()?,
    }
    Some(labeller.parts)
}

/// Reads a frame, and keeps each piece that it has read.
pub(crate) struct Labeller<'a> {
    pub(crate) cursor: Cursor<'a>,
    parts: Vec<Part<'a>>,
}

impl<'a> Labeller<'a> {
    pub(crate) fn take(&mut self, len: usize, label: impl ToString) -> Result<(), Stop> {
        let bytes = self.cursor.take(len)?;
        self.parts.push(Part { bytes, label: label.to_string() });
        Ok(())
    }

    /// Takes a number, and labels it with `name` and its value.
    pub(crate) fn number<T: std::fmt::Display>(
        &mut self,
        name: &str,
        read: fn(&mut Cursor<'a>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let value = read(&mut self.cursor.clone())?;
        self.take(size_of::<T>(), format!("{name} {value}"))?;
        Ok(value)
    }

    pub(crate) fn string(&mut self, name: &str, len: usize) -> Result<(), Stop> {
        let text = self.cursor.clone().take(len)?;
        self.take(len, format!("{name} {}", excerpt(text)))
    }

    fn handshake(&mut self) -> Result<(), Stop> {
        self.take(2, "magic")?;
        self.number("version", Cursor::u8)?;
        self.number("flags", Cursor::u8).map(drop)
    }
}

/// The start of a string, quoted, on one line.
pub(crate) fn excerpt(text: &[u8]) -> String {
    const SHOWN: usize = 48;
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!("\"{}\"{more}", text[..text.len().min(SHOWN)].escape_ascii())
}
