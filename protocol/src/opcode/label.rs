//! Names the fields of a RESPB request frame.

use super::{
    CLOSE_CHANNEL, CLOSE_THIS_CHANNEL, Code, Field, Labels, MODULE, OPEN_CHANNEL, Opcode,
    PASSTHROUGH,
};
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::inspect::Labeller;

pub(crate) fn request(frame: &mut Labeller<'_>) -> Result<(), Stop> {
    let code = frame.cursor.clone().u16()?;
    let core = Opcode::from_code(Code::Core(code));
    let name = match code {
        MODULE => "module",
        OPEN_CHANNEL => "open channel",
        CLOSE_CHANNEL => "close channel",
        CLOSE_THIS_CHANNEL => "close this channel",
        PASSTHROUGH => "passthrough",
        _ => core.ok_or(Fault::UnknownOpcode(code))?.name(),
    };
    frame.take(2, format!("opcode {name}"))?;
    frame.number("mux", Cursor::u16)?;
    match code {
        MODULE => {
            let mut ahead = frame.cursor;
            let (module, command) = (ahead.u16()?, ahead.u16()?);
            let opcode = Opcode::from_code(Code::Module(module, command))
                .ok_or(Fault::UnknownModuleCode(module, command))?;
            frame.take(4, format!("command {}", opcode.name()))?;
            payload(frame, opcode)
        }
        OPEN_CHANNEL | CLOSE_CHANNEL => frame.number("target", Cursor::u16).map(drop),
        PASSTHROUGH => {
            let len = frame.number("length", Cursor::u32)?;
            frame.string("command", len as usize)
        }
        _ => core.map_or(Ok(()), |opcode| payload(frame, opcode)),
    }
}

fn payload(frame: &mut Labeller<'_>, opcode: Opcode) -> Result<(), Stop> {
    sequence(frame, opcode.payload().ok_or(Fault::TextOnly(opcode))?, &mut opcode.labels())
}

fn sequence(frame: &mut Labeller<'_>, fields: &[Field], labels: &mut Labels) -> Result<(), Stop> {
    for field in fields {
        match *field {
            Field::Keyword(_) => {}
            Field::Flags(words) => drop(flags(frame, words)?),
            Field::Choice(words) => {
                let word = words.get(usize::from(frame.cursor.clone().u8()?));
                frame.take(1, format!("choice {}", word.unwrap_or(&"undefined")))?;
            }
            Field::Timed(expiry) => {
                let name = labels.next().unwrap_or_default();
                if expiry.number_follows(flags(frame, expiry.flags)?) {
                    frame.number(name, Cursor::i64)?;
                }
            }
            _ if let Some(group) = field.group() => {
                for _ in 0..frame.number("count", Cursor::u16)? {
                    sequence(frame, group, &mut labels.clone())?;
                }
                labels.nth(group.len() - 1);
            }
            _ => scalar(frame, field, labels.next().unwrap_or_default())?,
        }
    }
    Ok(())
}

fn scalar(frame: &mut Labeller<'_>, field: &Field, name: &str) -> Result<(), Stop> {
    let len = match field {
        Field::U8 => return frame.number(name, Cursor::u8).map(drop),
        Field::U16 => return frame.number(name, Cursor::u16).map(drop),
        Field::I64 | Field::Timeout => return frame.number(name, Cursor::i64).map(drop),
        Field::F64 | Field::Decimal => return frame.number(name, Cursor::f64).map(drop),
        Field::S4 => frame.number("length", Cursor::u32)? as usize,
        _ => frame.number("length", Cursor::u16)?.into(),
    };
    frame.string(name, len)
}

fn flags(frame: &mut Labeller<'_>, words: &[&str]) -> Result<u8, Stop> {
    let bits = frame.cursor.clone().u8()?;
    let set = (0..8).filter(|bit| bits & (1 << bit) != 0);
    let names = Vec::from_iter(set.map(|bit| *words.get(bit).unwrap_or(&"undefined")));
    frame.take(1, format!("flags {{{}}}", names.join(",")))?;
    Ok(bits)
}
