//! Writes records, and the file around them.

use std::io::{self, Write};

use crc_fast::Digest;

use super::format::{CHECKSUM, opcode, prefix, types};
use super::hash::HashLayout;
use super::lzf::Compressor;
use super::objects;
use super::version::{Dialect, Version};
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::value::{Kind, Text, Value};

/// Puts a header before records, and a checksum after them. It does no buffering.
pub struct Writer<W: Write> {
    output: W,
    digest: Digest,
}

impl<W: Write> Writer<W> {
    /// Writes the header, which gives `unix_seconds` as the time of the snapshot.
    pub fn new(output: W, unix_seconds: i64, version: Version) -> io::Result<Self> {
        let mut header = version.header().into_bytes();
        let (version, time) = (env!("CARGO_PKG_VERSION").as_bytes(), Text::digits(unix_seconds));
        for (name, text) in [("pinion-ver", version), ("ctime", &time)] {
            header.push(opcode::AUX);
            let mut encoder = Encoder { out: &mut header, compressor: None };
            encoder.string(name.as_bytes());
            encoder.string(text);
        }
        let mut writer = Self { output, digest: Digest::new(CHECKSUM) };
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

/// Appends records and their parts.
pub(crate) struct Encoder<'a> {
    pub(crate) out: &'a mut Vec<u8>,
    pub(crate) compressor: Option<&'a mut Compressor>,
}

impl Encoder<'_> {
    /// The entries that follow are in this database.
    pub(crate) fn select(&mut self, database: usize) {
        self.out.push(opcode::SELECT);
        self.length(database as u64);
    }

    /// `deadline` is in Unix milliseconds.
    #[inline]
    pub(crate) fn entry(
        &mut self,
        key: &[u8],
        value: &Value,
        deadline: Option<i64>,
        dialect: Dialect,
    ) {
        self.head(key, value, deadline, dialect);
        self.value(value, dialect);
    }

    /// Writes all of an entry but its value.
    #[inline]
    pub(crate) fn head(
        &mut self,
        key: &[u8],
        value: &Value,
        deadline: Option<i64>,
        dialect: Dialect,
    ) {
        if let Some(deadline) = deadline {
            self.out.push(opcode::DEADLINE_MILLIS);
            self.out.extend_from_slice(&deadline.to_le_bytes());
        }
        self.out.push(type_of(value, dialect));
        self.plain_string(key);
    }

    pub(super) fn value(&mut self, value: &Value, dialect: Dialect) {
        match value.kind() {
            Kind::String => self.string(&value.text().expect("the value is a string")),
            Kind::Stream | Kind::Json | Kind::Bloom => objects::write(value, self),
            Kind::List => {
                let list = List::of(value);
                self.length(list.len() as u64);
                list.iter(End::Left).for_each(|element| self.string(&element.text()));
            }
            Kind::Set => {
                let set = Set::of(value);
                self.length(set.len() as u64);
                set.iter().for_each(|member| self.string(&member));
            }
            Kind::Hash => {
                let (hash, layout) = (Hash::of(value), HashLayout::of(value, dialect));
                layout.begin(hash.len(), self);
                for (name, field) in hash.fields() {
                    layout.write_field(&name, &field.text, field.deadline, self);
                }
            }
            Kind::SortedSet => {
                let set = SortedSet::of(value);
                self.length(set.len() as u64);
                set.iter().for_each(|(member, score)| self.scored(member, score));
            }
        }
    }

    #[inline]
    pub(super) fn scored(&mut self, member: &[u8], score: f64) {
        self.string(member);
        self.out.extend_from_slice(&score.to_le_bytes());
    }

    #[inline]
    pub(super) fn string(&mut self, bytes: &[u8]) {
        match self.compressor.as_mut().and_then(|compressor| compressor.shrink(bytes)) {
            Some(shrunk) => {
                self.out.push(prefix::COMPRESSED);
                write_length(self.out, shrunk.len() as u64);
                write_length(self.out, bytes.len() as u64);
                self.out.extend_from_slice(shrunk);
            }
            None => self.plain_string(bytes),
        }
    }

    /// For names, which seldom shrink and would only use up the compressor's patience.
    #[inline]
    pub(super) fn plain_string(&mut self, bytes: &[u8]) {
        self.length(bytes.len() as u64);
        self.out.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn length(&mut self, len: u64) {
        write_length(self.out, len);
    }
}

#[inline]
pub(super) fn type_of(value: &Value, dialect: Dialect) -> u8 {
    match value.kind() {
        Kind::String => types::STRING,
        Kind::List => types::LIST,
        Kind::Set => types::SET,
        Kind::Hash => HashLayout::of(value, dialect).type_byte(),
        Kind::SortedSet => types::SORTED_SET,
        Kind::Stream => types::STREAM_2,
        Kind::Json | Kind::Bloom => types::MODULE,
    }
}

#[inline]
fn write_length(out: &mut Vec<u8>, len: u64) {
    match len {
        ..0x40 => out.push(len as u8),
        0x40..0x4000 => out.extend_from_slice(&(len as u16 | 0x4000).to_be_bytes()),
        0x4000..=0xFFFF_FFFF => {
            out.push(prefix::LENGTH_32);
            out.extend_from_slice(&(len as u32).to_be_bytes());
        }
        _ => {
            out.push(prefix::LENGTH_64);
            out.extend_from_slice(&len.to_be_bytes());
        }
    }
}
