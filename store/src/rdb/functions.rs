//! The source code of function libraries, in a file and as `FUNCTION DUMP` gives it.

use super::format::opcode;
use super::payload::{Payload, seal};
use super::source::Source;
use super::version::Version;
use super::write::Encoder;
use crate::base::error::{Error, Result};

pub fn library_records<'a>(libraries: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    for code in libraries {
        out.push(opcode::FUNCTION);
        Encoder { out: &mut out, compressor: None }.string(code);
    }
    out
}

pub fn dump_libraries<'a>(libraries: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut out = library_records(libraries);
    seal(&mut out, Version::STREAMS);
    out
}

pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Payload { body: mut rest, .. } = Payload::verify(payload)
        .ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?;
    let (mut libraries, mut spare) = (Vec::new(), Vec::new());
    while let Some(&first) = rest.split_off_first() {
        if first != opcode::FUNCTION {
            return Err(Error::new("ERR given type is not a function"));
        }
        let code = rest
            .string(&mut spare)
            .map_err(|_| Error::new("ERR Failed loading library payload"))?;
        libraries.push(code.to_vec());
    }
    Ok(libraries)
}
