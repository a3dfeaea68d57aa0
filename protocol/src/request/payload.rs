//! Turns a binary payload into the arguments of the command's text form.

use super::{Collect, Limits, Progress};
use crate::Arg;
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::opcode::Field;

const UNDEFINED_FLAG: &str = "ERR undefined flag bit in RESPB frame";
const UNDEFINED_CHOICE: &str = "ERR undefined choice byte in RESPB frame";

/// Reads `fields` on from `progress`, leaving `cursor` after them. Returns the error for an
/// undefined byte, if it met one.
#[inline]
pub(super) fn read<'a>(
    fields: &[Field],
    cursor: &mut Cursor<'a>,
    limits: &Limits,
    progress: &mut Progress,
    args: &mut impl Collect<'a>,
) -> Result<Option<&'static str>, Stop> {
    let available = cursor.0.len();
    cursor.take(progress.checked)?;
    let mut refusal = None;
    // Only lists record progress: the few other fields cost nothing to read again.
    for (index, field) in fields.iter().enumerate().skip(progress.field.into()) {
        let Some(group) = field.group() else {
            refusal = refusal.or(read_single(field, cursor, limits, args)?);
            continue;
        };
        if progress.left == 0 {
            let count = cursor.u16()?;
            if usize::from(count) * group.len() > limits.max_args {
                return Err(Fault::TooManyArgs.into());
            }
            if let Field::Counted(_) = field {
                args.push(Arg::Int(count.into()));
            }
            progress.left = count.into();
        }
        let groups = progress.left;
        progress.field = index as u8;
        while progress.left > 0 {
            progress.checked = available - cursor.0.len();
            for member in group {
                read_single(member, cursor, limits, args)?;
            }
            progress.left -= 1;
        }
        progress.field += 1;
        progress.checked = available - cursor.0.len();
        if let Field::Columns = field {
            args.unzip_last(groups);
        }
    }
    Ok(refusal)
}

#[inline(always)]
fn read_single<'a>(
    field: &Field,
    cursor: &mut Cursor<'a>,
    limits: &Limits,
    args: &mut impl Collect<'a>,
) -> Result<Option<&'static str>, Stop> {
    let arg = match *field {
        Field::S2 | Field::StreamId => Arg::Bytes(cursor.short_string()?),
        Field::S4 => Arg::Bytes(long_string(cursor, limits)?),
        Field::U8 => Arg::Int(cursor.u8()?.into()),
        Field::U16 => Arg::Int(cursor.u16()?.into()),
        Field::I64 => Arg::Int(cursor.i64()?),
        Field::F64 | Field::Decimal => Arg::Float(cursor.f64()?),
        Field::Timeout => Arg::Millis(cursor.i64()?),
        Field::Keyword(word) => Arg::Bytes(word.as_bytes()),
        Field::Choice(words) => match words.get(usize::from(cursor.u8()?)) {
            Some(word) => Arg::Bytes(word.as_bytes()),
            None => return Ok(Some(UNDEFINED_CHOICE)),
        },
        Field::Flags(words) => return Ok(push_flags(words, cursor.u8()?, 0, 0, args)),
        Field::Timed(expiry) => {
            let bits = cursor.u8()?;
            let number = if expiry.number_follows(bits) { cursor.i64()? } else { 0 };
            return Ok(push_flags(expiry.flags, bits, expiry.valued, number, args));
        }
        Field::List(_) | Field::Counted(_) | Field::Columns => unreachable!("lists do not nest"),
    };
    args.push(arg);
    Ok(None)
}

/// Pushes the keyword of each set bit, and `number` after those in `valued`.
#[inline]
fn push_flags<'a>(
    words: &[&'static str],
    mut bits: u8,
    valued: u8,
    number: i64,
    args: &mut impl Collect<'a>,
) -> Option<&'static str> {
    while bits != 0 {
        let bit = bits.trailing_zeros();
        let Some(word) = words.get(bit as usize) else { return Some(UNDEFINED_FLAG) };
        args.push(Arg::Bytes(word.as_bytes()));
        if valued & (1 << bit) != 0 {
            args.push(Arg::Int(number));
        }
        bits &= bits - 1;
    }
    None
}

#[inline]
fn long_string<'a>(cursor: &mut Cursor<'a>, limits: &Limits) -> Result<&'a [u8], Stop> {
    let len = cursor.u32()? as usize;
    if len > limits.max_bulk_len {
        return Err(Fault::BulkTooLong.into());
    }
    cursor.take(len)
}
