//! The RESPB requests that recreate a file's keys.

use pinion_protocol::encode_respb;
use pinion_protocol::number::DoubleBuffer;

use super::decode::{Buffers, Detail, Encoding};
use super::error::{Result, require};
use super::payload::seal;
use super::run::Run;
use super::set_frame::encode_set;
use super::version::Version;
use crate::types::value::{Kind, Text};

pub(super) const RUN_LEN: usize = 256 << 10;
/// A frame's length has 32 bits, and covers a little more than the arguments.
const MAX_ARGUMENT_BYTES: usize = u32::MAX as usize - (1 << 20);
/// A larger collection is added in batches, as no limit on one request should limit its size.
const MAX_PAYLOAD: usize = 512 << 10;
const BATCH_ARGUMENTS: usize = 1024;
/// Each field with a deadline takes a request of its own, which must not repeat a longer key.
const MAX_REPEATED_KEY: usize = 512;

pub(super) struct Frames<'a> {
    emit: &'a mut dyn FnMut(Run),
    pub(super) run: Run,
    run_len: usize,
    payload: Vec<u8>,
}

impl<'a> Frames<'a> {
    pub(super) fn new(emit: &'a mut dyn FnMut(Run), run_len: usize) -> Self {
        Self { emit, run: Run::default(), run_len, payload: Vec::new() }
    }

    pub(super) fn flush(&mut self) {
        if !self.run.bytes.is_empty() {
            (self.emit)(std::mem::take(&mut self.run));
        }
    }

    /// How much more the run takes before it is full.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.run_len.saturating_sub(self.run.weight())
    }

    #[inline]
    pub(super) fn flush_if_full(&mut self) {
        if self.room() == 0 {
            self.flush();
        }
    }

    #[inline]
    pub(super) fn push(&mut self, args: &[&[u8]]) -> Result {
        self.push_with(args.iter().map(|arg| arg.len()).sum(), |run| encode_respb(args, 0, run))
    }

    #[inline]
    fn push_with(&mut self, len: usize, encode: impl FnOnce(&mut Vec<u8>)) -> Result {
        require(len <= MAX_ARGUMENT_BYTES, "a string takes 4 GB or more")?;
        encode(&mut self.run.bytes);
        self.flush_if_full();
        Ok(())
    }

    pub(super) fn select(&mut self, database: u64) -> Result {
        self.push(&[b"SELECT", itoa::Buffer::new().format(database).as_bytes()])
    }

    #[inline]
    pub(super) fn string(&mut self, key: &[u8], text: &[u8], deadline: Option<i64>) -> Result {
        self.push_with(key.len() + text.len(), |run| encode_set(key, text, deadline, run))
    }

    pub(super) fn collection(
        &mut self,
        key: &[u8],
        stored: Stored,
        deadline: Option<i64>,
    ) -> Result {
        if stored.bytes.len() <= MAX_PAYLOAD
            || stored.encoding.has_deadlines() && key.len() > MAX_REPEATED_KEY
        {
            return self.restore(key, (stored.type_byte, stored.version), stored.bytes, deadline);
        }
        self.push(&[b"DEL", key])?;
        self.batches(key, stored)?;
        deadline.map_or(Ok(()), |at| self.push(&[b"PEXPIREAT", key, &Text::digits(at)]))
    }

    pub(super) fn restore(
        &mut self,
        key: &[u8],
        (type_byte, version): (u8, Version),
        bytes: &[u8],
        deadline: Option<i64>,
    ) -> Result {
        let mut payload = std::mem::take(&mut self.payload);
        payload.clear();
        payload.push(type_byte);
        payload.extend_from_slice(bytes);
        seal(&mut payload, version);
        match deadline.map(Text::digits) {
            Some(at) => self.push(&[b"RESTORE", key, &at, &payload, b"ABSTTL", b"REPLACE"])?,
            // This one has a binary form.
            None => self.push(&[b"RESTORE", key, b"0", &payload, b"REPLACE"])?,
        }
        self.payload = payload;
        Ok(())
    }

    fn batches(&mut self, key: &[u8], Stored { encoding, mut bytes, .. }: Stored) -> Result {
        let command: &[u8] = match encoding.kind {
            Kind::Set => b"SADD",
            Kind::Hash => b"HSET",
            Kind::SortedSet => b"ZADD",
            _ => b"RPUSH",
        };
        let mut batch = Batch::default();
        encoding.walk(&mut bytes, &mut Buffers::default(), |name, detail| {
            match detail {
                Detail::Nothing => batch.add(&[name]),
                Detail::Field(text, None) => batch.add(&[name, text]),
                Detail::Field(text, Some(at)) => {
                    self.push(&[
                        b"HSETEX",
                        key,
                        b"PXAT",
                        &Text::digits(at),
                        b"FIELDS",
                        b"1",
                        name,
                        text,
                    ])?;
                }
                Detail::Score(score) => {
                    batch.add(&[DoubleBuffer::new().format(score).as_bytes(), name]);
                }
            }
            let full = batch.ends.len() >= BATCH_ARGUMENTS || batch.bytes.len() >= RUN_LEN;
            if full { self.send(command, key, &mut batch) } else { Ok(()) }
        })?;
        if batch.ends.is_empty() { Ok(()) } else { self.send(command, key, &mut batch) }
    }

    fn send(&mut self, command: &[u8], key: &[u8], batch: &mut Batch) -> Result {
        let (mut args, mut start) = (vec![command, key], 0);
        for end in batch.ends.drain(..) {
            args.push(&batch.bytes[start..end]);
            start = end;
        }
        self.push(&args)?;
        batch.bytes.clear();
        Ok(())
    }
}

/// A valid collection, as a file has it.
pub(super) struct Stored<'a> {
    pub(super) version: Version,
    pub(super) type_byte: u8,
    pub(super) encoding: Encoding,
    pub(super) bytes: &'a [u8],
}

/// Arguments, end to end.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    fn add(&mut self, args: &[&[u8]]) {
        for arg in args {
            self.bytes.extend_from_slice(arg);
            self.ends.push(self.bytes.len());
        }
    }
}
