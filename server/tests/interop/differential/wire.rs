//! The ways in which a call reaches a server.

use pinion_protocol::{Decoded, Limits, Opcode, Request, RequestDecoder};

use crate::support::*;

const PASSTHROUGH: [u8; 2] = [0xFF, 0xFF];
const MODULE: [u8; 2] = [0xF0, 0x00];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    /// As a client of this protocol sends it: in RESPB, in its binary form if it has one.
    Native(Protocol),
    /// In a RESPB passthrough frame, on a channel other than the first.
    Passthrough,
}

impl Wire {
    pub fn protocol(self) -> Protocol {
        match self {
            Self::Native(protocol) => protocol,
            Self::Passthrough => Respb,
        }
    }

    pub fn mux(self) -> u16 {
        if self == Self::Passthrough { 0x0102 } else { 0 }
    }

    pub fn encode(self, args: &[impl AsRef<[u8]>]) -> Vec<u8> {
        if let Self::Native(protocol) = self {
            return encode(protocol, self.mux(), args);
        }
        let command = encode(Resp3, 0, args);
        let len = u32::try_from(command.len()).unwrap();
        [&PASSTHROUGH[..], &self.mux().to_be_bytes(), &len.to_be_bytes(), &command].concat()
    }
}

/// The opcode of a frame that holds a command in its binary form.
pub fn opcode_of(frame: &[u8]) -> Option<Opcode> {
    match RequestDecoder::default().decode(frame, &Limits::default(), &mut Vec::new()) {
        Ok(Decoded::Frame { request: Request::Command(opcode), .. }) => opcode,
        _ => None,
    }
}

/// The opcodes that have a binary form, found by giving each code a payload of zeros.
pub fn binary_opcodes() -> impl Iterator<Item = Opcode> {
    let core = (0..0x500u16).map(|code| code.to_be_bytes().to_vec());
    let modules = (0..=255).map(|code| [MODULE, [0, 0], [0, code / 64], [0, code % 64]].concat());
    core.chain(modules).filter_map(|start| opcode_of(&[start, vec![0; 64]].concat()))
}
