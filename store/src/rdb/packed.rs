//! The encodings in which Redis keeps a small collection inside one string.

use super::error::{Fault, Result, require};
use super::source::{Source, split_off};
use crate::types::value::Text;

const END: u8 = 0xFF;
/// In place of a one-byte length: four bytes follow.
const LONG: u8 = 0xFE;
const WRONG_COUNT: &str = "a packed collection has the wrong element count";
const WRONG_LINK: &str = "a packed collection's elements are wrongly linked";
const UNKNOWN_ENCODING: Fault = Fault::Invalid("a packed element has an unknown encoding");

#[derive(Clone, Copy)]
pub(super) enum Packing {
    Zipmap,
    Ziplist,
    Intset,
    Listpack,
}

impl Packing {
    /// Shows each element to `visit`, and checks the structure around them.
    pub(super) fn unpack<'a>(
        self,
        block: &'a [u8],
        visit: impl FnMut(Text<'a>) -> Result,
    ) -> Result {
        let outcome = match self {
            Self::Zipmap => zipmap(block, visit),
            Self::Ziplist => ziplist(block, visit),
            Self::Intset => intset(block, visit),
            Self::Listpack => listpack(block, visit),
        };
        outcome.map_err(|fault| match fault {
            Fault::Truncated => Fault::Invalid("a packed collection is cut short"),
            other => other,
        })
    }
}

fn word(rest: &mut &[u8]) -> Result<u64> {
    Ok(u32::from_le_bytes(rest.array()?).into())
}

fn short_or_long(rest: &mut &[u8]) -> Result<u64> {
    match rest.byte()? {
        LONG => word(rest),
        END => Err(UNKNOWN_ENCODING),
        short => Ok(short.into()),
    }
}

fn text<'a>(rest: &mut &'a [u8], len: u64) -> Result<Text<'a>> {
    split_off(rest, len).map(Text::Borrowed)
}

fn without_end(block: &[u8]) -> Result<&[u8]> {
    block.strip_suffix(&[END]).ok_or(Fault::Truncated)
}

/// What lies between a block's size and its end mark.
fn sized(block: &[u8]) -> Result<&[u8]> {
    let mut rest = without_end(block)?;
    require(word(&mut rest)? == block.len() as u64, "a packed collection has the wrong size")?;
    Ok(rest)
}

/// The highest count stands for any.
fn check_count(claimed: [u8; 2], count: usize) -> Result {
    let claimed = u16::from_le_bytes(claimed);
    require(claimed == u16::MAX || usize::from(claimed) == count, WRONG_COUNT)
}

fn zipmap<'a>(block: &'a [u8], mut visit: impl FnMut(Text<'a>) -> Result) -> Result {
    let mut rest = without_end(block)?;
    let (claimed, mut count) = (rest.byte()?, 0);
    while !rest.is_empty() {
        let len = short_or_long(&mut rest)?;
        visit(text(&mut rest, len)?)?;
        let (len, padding) = (short_or_long(&mut rest)?, rest.byte()?);
        visit(text(&mut rest, len)?)?;
        rest.bytes(padding.into())?;
        count += 1;
    }
    require(claimed >= LONG || usize::from(claimed) == count, WRONG_COUNT)
}

fn intset<'a>(mut rest: &'a [u8], mut visit: impl FnMut(Text<'a>) -> Result) -> Result {
    let (width, count) = (word(&mut rest)?, word(&mut rest)?);
    require(matches!(width, 2 | 4 | 8) && width * count == rest.len() as u64, WRONG_COUNT)?;
    (0..count).try_for_each(|_| visit(Text::digits(rest.signed(width as usize)?)))
}

fn ziplist<'a>(block: &'a [u8], mut visit: impl FnMut(Text<'a>) -> Result) -> Result {
    let mut rest = sized(block)?;
    let (last_offset, claimed) = (word(&mut rest)?, rest.array()?);
    let (mut count, mut previous_len) = (0, 0);
    while !rest.is_empty() {
        let before = rest.len();
        require(short_or_long(&mut rest)? == previous_len, WRONG_LINK)?;
        visit(match rest.byte()? {
            first @ ..=0x80 => {
                let len = rest.length_from(first)?;
                text(&mut rest, len)?
            }
            first => Text::digits(match first {
                0xFE => rest.signed(1)?,
                0xC0 => rest.signed(2)?,
                0xF0 => rest.signed(3)?,
                0xD0 => rest.signed(4)?,
                0xE0 => rest.signed(8)?,
                0xF1..=0xFD => (first - 0xF1).into(),
                _ => return Err(UNKNOWN_ENCODING),
            }),
        })?;
        (count, previous_len) = (count + 1, (before - rest.len()) as u64);
    }
    require(last_offset + previous_len + 1 == block.len() as u64, WRONG_LINK)?;
    check_count(claimed, count)
}

fn listpack<'a>(block: &'a [u8], mut visit: impl FnMut(Text<'a>) -> Result) -> Result {
    let mut rest = sized(block)?;
    let (claimed, mut count) = (rest.array()?, 0);
    while !rest.is_empty() {
        let before = rest.len();
        visit(match rest.byte()? {
            first @ ..0x80 => Text::digits(first.into()),
            first @ 0x80..0xC0 => text(&mut rest, (first & 0x3F).into())?,
            first @ 0xC0..0xE0 => {
                Text::digits((i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3).into())
            }
            first @ 0xE0..0xF0 => {
                let len = u16::from_be_bytes([first & 0x0F, rest.byte()?]);
                text(&mut rest, len.into())?
            }
            0xF0 => {
                let len = word(&mut rest)?;
                text(&mut rest, len)?
            }
            first @ 0xF1..=0xF3 => Text::digits(rest.signed(usize::from(first - 0xF1) + 2)?),
            0xF4 => Text::digits(rest.signed(8)?),
            _ => return Err(UNKNOWN_ENCODING),
        })?;
        // The element's length follows it, 7 bits a byte. At some sizes it has a leading zero.
        let (len, mut link) = ((before - rest.len()) as u64, 0);
        while link < len {
            link = link << 7 | u64::from(rest.byte()? & 0x7F);
        }
        require(link == len, WRONG_LINK)?;
        count += 1;
    }
    check_count(claimed, count)
}
