//! Reads a RESPB request frame.

use super::{Collect, Limits, Progress, Request, array, payload};
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::opcode::{CLOSE_CHANNEL, CLOSE_THIS_CHANNEL, Code, MODULE, OPEN_CHANNEL, PASSTHROUGH};
use crate::{Arg, Opcode};

const NOT_ONE_COMMAND: &str = "ERR a passthrough frame must hold exactly one RESP command";

/// Reads any frame, on from `progress`.
#[inline]
pub(super) fn read<'a>(
    input: &'a [u8],
    limits: &Limits,
    progress: &mut Progress,
    args: &mut impl Collect<'a>,
) -> Result<(usize, Request), Stop> {
    let mut cursor = Cursor(input);
    let (code, mux) = (cursor.u16()?, cursor.u16()?);
    let request = match code {
        PASSTHROUGH => passthrough(&mut cursor, limits, progress, args)?,
        OPEN_CHANNEL => Request::OpenChannel(cursor.u16()?),
        CLOSE_CHANNEL => Request::CloseChannel(cursor.u16()?),
        CLOSE_THIS_CHANNEL => Request::CloseChannel(mux),
        _ => {
            let opcode = opcode(code, &mut cursor)?;
            let fields = opcode.payload().ok_or(Fault::TextOnly(opcode))?;
            args.push(Arg::Bytes(opcode.name().as_bytes()));
            let refusal = payload::read(fields, &mut cursor, limits, progress, args)?;
            refusal.map_or(Request::Command(Some(opcode)), Request::Refused)
        }
    };
    Ok((input.len() - cursor.0.len(), request))
}

#[inline]
fn opcode(code: u16, cursor: &mut Cursor<'_>) -> Result<Opcode, Stop> {
    if code != MODULE {
        return Ok(Opcode::from_code(Code::Core(code)).ok_or(Fault::UnknownOpcode(code))?);
    }
    let (module, command) = (cursor.u16()?, cursor.u16()?);
    let opcode = Opcode::from_code(Code::Module(module, command));
    Ok(opcode.ok_or(Fault::UnknownModuleCode(module, command))?)
}

/// The command is checked as it arrives, so that one past the limits is never buffered whole.
fn passthrough<'a>(
    cursor: &mut Cursor<'a>,
    limits: &Limits,
    progress: &mut Progress,
    args: &mut impl Collect<'a>,
) -> Result<Request, Stop> {
    let len = cursor.u32()? as usize;
    let arrived = &cursor.0[..len.min(cursor.0.len())];
    let request = match array::read(arrived, limits, progress, args) {
        Ok((used, command @ Request::Command(_))) if used == len => command,
        Err(stop @ Stop::Fault(Fault::BulkTooLong | Fault::TooManyArgs)) => return Err(stop),
        _ => Request::Refused(NOT_ONE_COMMAND),
    };
    cursor.take(len)?;
    Ok(request)
}
