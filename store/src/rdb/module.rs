//! The framing of a Redis module's values: an ID, items that each start with their kind, and an end.

use super::error::{Fault, Result, require};
use super::source::Source;
use super::write::Encoder;

const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

pub(super) struct ModuleWriter<'a, 'b>(&'a mut Encoder<'b>);

impl<'a, 'b> ModuleWriter<'a, 'b> {
    /// A type's name has nine letters.
    pub(super) fn frame(
        encoder: &'a mut Encoder<'b>,
        name: &str,
        version: u16,
        write: impl FnOnce(&mut Self),
    ) {
        let index = |letter| LETTERS.iter().position(|&known| known == letter).expect("a letter");
        let id = name.bytes().fold(0, |id, letter| id << 6 | index(letter) as u64);
        encoder.length(id << 10 | u64::from(version));
        let mut writer = Self(encoder);
        write(&mut writer);
        writer.0.length(END);
    }

    pub(super) fn unsigned(&mut self, number: u64) {
        self.0.length(UNSIGNED);
        self.0.length(number);
    }

    pub(super) fn double(&mut self, number: f64) {
        self.0.length(DOUBLE);
        self.0.out.extend_from_slice(&number.to_le_bytes());
    }

    pub(super) fn string(&mut self, bytes: &[u8]) {
        self.0.length(STRING);
        self.0.string(bytes);
    }

    /// Begins a string whose bytes the caller writes elsewhere, as it does the length if that is not
    /// given. Takes away all that comes before them.
    pub(super) fn take_up_to_string(&mut self, len: Option<usize>) -> Vec<u8> {
        self.0.length(STRING);
        len.into_iter().for_each(|len| self.0.length(len as u64));
        std::mem::take(self.0.out)
    }
}

pub(super) struct ModuleReader<'a, S> {
    source: &'a mut S,
    spare: &'a mut Vec<u8>,
    pub(super) name: String,
    pub(super) version: u16,
}

impl<'a, S: Source> ModuleReader<'a, S> {
    pub(super) fn open(source: &'a mut S, spare: &'a mut Vec<u8>) -> Result<Self> {
        let id = source.length()?;
        Ok(Self { source, spare, name: name(id >> 10, 9), version: id as u16 & 1023 })
    }

    fn expect(&mut self, kind: u64) -> Result {
        require(self.source.length()? == kind, "a module's value holds an unexpected kind of item")
    }

    pub(super) fn unsigned(&mut self) -> Result<u64> {
        self.expect(UNSIGNED)?;
        self.source.length()
    }

    pub(super) fn double(&mut self) -> Result<f64> {
        self.expect(DOUBLE)?;
        Ok(f64::from_le_bytes(self.source.array()?))
    }

    pub(super) fn string(&mut self) -> Result<&[u8]> {
        self.expect(STRING)?;
        self.source.string(self.spare)
    }

    pub(super) fn finish(mut self) -> Result {
        self.expect(END)
    }

    /// Reads past all the items. Returns the name of the type.
    pub(super) fn skip(self) -> Result<String> {
        skip_items(self.source, self.spare).map(|()| self.name)
    }
}

/// The name that the low bits spell, in six bits a letter.
pub(super) fn name(bits: u64, letters: u32) -> String {
    (0..letters)
        .rev()
        .map(|place| char::from(LETTERS[(bits >> (6 * place) & 63) as usize]))
        .collect()
}

pub(super) fn skip_items(source: &mut impl Source, spare: &mut Vec<u8>) -> Result {
    loop {
        match source.length()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => source.skip_lengths(1)?,
            FLOAT => _ = source.bytes(4)?,
            DOUBLE => _ = source.bytes(8)?,
            STRING => source.skip_strings(1, spare)?,
            _ => return Err(Fault::Invalid("a module's data holds an unknown kind of item")),
        }
    }
}
