//! Writes records, and the file around them.

use std::io::{self, Write};

use crc::{Digest, Table};

use super::format::{CHECKSUM, WRITTEN_VERSION, opcode, prefix, types};
use crate::collections::hash::Hash;
use crate::collections::list::{End, List};
use crate::collections::set::Set;
use crate::collections::sorted_set::SortedSet;
use crate::value::{Kind, Text, Value};

/// Puts a header before records, and a checksum after them. It does no buffering.
pub struct Writer<W: Write> {
    output: W,
    digest: Digest<'static, u64, Table<16>>,
}

impl<W: Write> Writer<W> {
    /// Writes the header, which gives `unix_seconds` as the time of the snapshot.
    pub fn new(output: W, unix_seconds: i64) -> io::Result<Self> {
        let mut header = format!("REDIS{WRITTEN_VERSION:04}").into_bytes();
        let (version, time) = (env!("CARGO_PKG_VERSION").as_bytes(), Text::digits(unix_seconds));
        for (name, text) in [("pinion-ver", version), ("ctime", &time)] {
            header.push(opcode::AUX);
            write_string(&mut header, name.as_bytes());
            write_string(&mut header, text);
        }
        let mut writer = Self { output, digest: CHECKSUM.digest() };
        writer.records(&header)?;
        Ok(writer)
    }

    pub fn records(&mut self, records: &[u8]) -> io::Result<()> {
        self.digest.update(records);
        self.output.write_all(records)
    }

    /// Ends the file. The output is not flushed.
    pub fn finish(mut self) -> io::Result<W> {
        self.records(&[opcode::END])?;
        self.output.write_all(&self.digest.finalize().to_le_bytes())?;
        Ok(self.output)
    }
}

/// The entries that follow are in this database.
pub(crate) fn write_select(out: &mut Vec<u8>, database: usize) {
    out.push(opcode::SELECT);
    write_length(out, database);
}

/// `deadline` is in Unix milliseconds.
#[inline]
pub(crate) fn write_entry(out: &mut Vec<u8>, key: &[u8], value: &Value, deadline: Option<i64>) {
    if let Some(deadline) = deadline {
        out.push(opcode::DEADLINE_MILLIS);
        out.extend_from_slice(&deadline.to_le_bytes());
    }
    out.push(type_of(value));
    write_string(out, key);
    write_value(out, value);
}

#[inline]
pub(super) fn type_of(value: &Value) -> u8 {
    match value.kind() {
        Kind::String => types::STRING,
        Kind::List => types::LIST,
        Kind::Set => types::SET,
        Kind::Hash => types::HASH,
        Kind::SortedSet => types::SORTED_SET,
    }
}

pub(super) fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value.kind() {
        Kind::String => write_string(out, &value.text().expect("the value is a string")),
        Kind::List => {
            let list = List::of(value);
            write_length(out, list.len());
            list.iter(End::Left).for_each(|element| write_string(out, &element.text()));
        }
        Kind::Set => {
            let set = Set::of(value);
            write_length(out, set.len());
            set.iter().for_each(|member| write_string(out, &member));
        }
        Kind::Hash => {
            let hash = Hash::of(value);
            write_length(out, hash.len());
            for (field, text) in hash.iter() {
                write_string(out, &field);
                write_string(out, &text);
            }
        }
        Kind::SortedSet => {
            let set = SortedSet::of(value);
            write_length(out, set.len());
            for (member, score) in set.iter() {
                write_string(out, member);
                out.extend_from_slice(&score.to_le_bytes());
            }
        }
    }
}

#[inline]
fn write_string(out: &mut Vec<u8>, bytes: &[u8]) {
    write_length(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
fn write_length(out: &mut Vec<u8>, len: usize) {
    match len {
        ..0x40 => out.push(len as u8),
        0x40..0x4000 => out.extend_from_slice(&(len as u16 | 0x4000).to_be_bytes()),
        0x4000..=0xFFFF_FFFF => {
            out.push(prefix::LENGTH_32);
            out.extend_from_slice(&(len as u32).to_be_bytes());
        }
        _ => {
            out.push(prefix::LENGTH_64);
            out.extend_from_slice(&(len as u64).to_be_bytes());
        }
    }
}
