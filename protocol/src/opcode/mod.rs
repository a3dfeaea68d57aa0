//! RESPB's opcodes. One table drives the decoder and the encoder, through indexes built from it at
//! compile time.

mod field;
pub(crate) mod label;
pub(crate) mod notation;
mod table;

use std::fmt;

pub(crate) use field::{Expiry, Field};
use table::TABLE;

pub(crate) const MODULE: u16 = 0xF000;
pub(crate) const OPEN_CHANNEL: u16 = 0xFF00;
pub(crate) const CLOSE_CHANNEL: u16 = 0xFF01;
pub(crate) const CLOSE_THIS_CHANNEL: u16 = 0xFFFE;
pub(crate) const PASSTHROUGH: u16 = 0xFFFF;

/// How a frame names its command.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Code {
    Core(u16),
    /// A module and one of its commands, after the opcode [`MODULE`].
    Module(u16, u16),
}

struct Row {
    code: Code,
    name: &'static str,
    /// A word for each string and number of the payload, in order.
    labels: &'static str,
    /// `None` when the command has a number but no binary form.
    payload: Option<&'static [Field]>,
}

type Labels = std::str::Split<'static, char>;

const CORE_SLOTS: usize = 0x400;
const MODULES: usize = 3;
const SLOTS_PER_MODULE: usize = 32;

impl Code {
    #[inline]
    const fn slot(self) -> Option<usize> {
        match self {
            Code::Core(code) if (code as usize) < CORE_SLOTS => Some(code as usize),
            Code::Module(module, command)
                if (module as usize) < MODULES && (command as usize) < SLOTS_PER_MODULE =>
            {
                Some(CORE_SLOTS + module as usize * SLOTS_PER_MODULE + command as usize)
            }
            _ => None,
        }
    }
}

static BY_CODE: [Option<Opcode>; CORE_SLOTS + MODULES * SLOTS_PER_MODULE] = {
    let mut slots = [None; _];
    let mut index = 0;
    while index < Opcode::COUNT {
        let slot = TABLE[index].code.slot().expect("the code is beyond the index");
        assert!(slots[slot].is_none(), "two rows share a code");
        slots[slot] = Some(Opcode(index as u16));
        index += 1;
    }
    slots
};

const NAME_SLOTS: usize = (Opcode::COUNT * 2).next_power_of_two();

/// A hash table with linear probing. It is at most half full, so every search ends.
static BY_NAME: [Option<Opcode>; NAME_SLOTS] = {
    let mut slots = [None; _];
    let mut index = 0;
    while index < Opcode::COUNT {
        let mut slot = name_slot(TABLE[index].name.as_bytes());
        while slots[slot].is_some() {
            slot = (slot + 1) % NAME_SLOTS;
        }
        slots[slot] = Some(Opcode(index as u16));
        index += 1;
    }
    slots
};

const fn name_slot(mut name: &[u8]) -> usize {
    let mut hash = 0usize;
    while let [byte, rest @ ..] = name {
        hash = hash.wrapping_mul(31).wrapping_add(byte.to_ascii_uppercase() as usize);
        name = rest;
    }
    hash % NAME_SLOTS
}

/// A command that RESPB has a number for, module commands included.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Opcode(u16);

impl Opcode {
    /// How many there are.
    pub const COUNT: usize = TABLE.len();

    pub(crate) const GET: Self = Self(0);
    pub(crate) const SET: Self = Self(1);

    /// A dense index below [`Opcode::COUNT`], for dispatch tables. It is not the number on the wire.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The command's name, in upper case.
    #[inline]
    pub const fn name(self) -> &'static str {
        TABLE[self.0 as usize].name
    }

    /// Every opcode, in index order.
    pub fn all() -> impl Iterator<Item = Opcode> {
        (0..Self::COUNT as u16).map(Self)
    }

    #[inline]
    pub(crate) fn from_code(code: Code) -> Option<Self> {
        BY_CODE[code.slot()?]
    }

    pub(crate) fn from_name(name: &[u8]) -> Option<Self> {
        (name_slot(name)..)
            .map_while(|slot| BY_NAME[slot % NAME_SLOTS])
            .find(|opcode| name.eq_ignore_ascii_case(opcode.name().as_bytes()))
    }

    pub(crate) fn code(self) -> Code {
        TABLE[self.index()].code
    }

    fn labels(self) -> Labels {
        TABLE[self.index()].labels.split(' ')
    }

    #[inline]
    pub(crate) const fn payload(self) -> Option<&'static [Field]> {
        TABLE[self.0 as usize].payload
    }
}

impl fmt::Debug for Opcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
