//! Reads a file, record by record.

use std::io::BufRead;

use rapidhash::v3::rapidhash_v3;

use super::contents::Contents;
use super::decode::{Buffers, Encoding};
use super::error::{Fault, ReadError, Result, quoted, require};
use super::foreign::{self, Foreign};
use super::format::opcode;
use super::frames::{Frames, RUN_LEN, Stored};
use super::module::ModuleReader;
use super::objects::{self, Found};
use super::run::Run;
use super::skim;
use super::source::{Excerpt, FileSource, Source, Stream};
use super::version::Version;
use crate::types::tuning::Tuning;
use crate::types::value::Kind;

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    /// How many databases there are. A file that uses another is refused.
    pub databases: usize,
    /// Whether to leave out what Pinion lacks, instead of refusing the file.
    pub skip_unsupported: bool,
    /// Keys with a deadline before this Unix millisecond are left out.
    pub drop_expired_before: Option<i64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The keys that were passed on.
    pub keys: u64,
    /// The unsupported keys and modules' data that were left out.
    pub skipped: u64,
    /// The length of the file.
    pub bytes: u64,
}

/// Turns a file into RESPB requests on mux 0, and gives them to `emit` in runs of whole frames.
///
/// The first request is a `SELECT`. Every value has been validated when it is passed on, but the
/// checksum comes last: after an error, discard what was emitted. Nothing past the checksum is
/// taken from `input`.
pub fn read(
    input: &mut impl BufRead,
    options: &ReadOptions,
    emit: &mut dyn FnMut(&[u8]),
) -> std::result::Result<Summary, ReadError> {
    let emit = &mut |run: Run| emit(&run.bytes);
    Reader::new(Stream::new(input), options, Frames::new(emit, RUN_LEN)).all(false)
}

/// Like [`read`], but leaves most of the work to [`Run::into_frames`], and so to any thread. A run's
/// frames take about `run_len` bytes.
///
/// An error from a run comes before those from later runs, and before this function's. The summary's
/// `keys` leave out those that the runs still hold as records.
pub fn split(
    input: &mut impl BufRead,
    options: &ReadOptions,
    run_len: usize,
    emit: &mut dyn FnMut(Run),
) -> std::result::Result<Summary, ReadError> {
    Reader::new(Stream::new(input), options, Frames::new(emit, run_len)).all(true)
}

/// Replaces the run's records by their frames.
pub(super) fn convert(
    run: &Run,
    version: Version,
    options: &ReadOptions,
) -> std::result::Result<Vec<u8>, ReadError> {
    let never = &mut |_| unreachable!("no run is that long");
    let mut reader = Reader::new(Excerpt::default(), options, Frames::new(never, usize::MAX));
    reader.version = version;
    reader.frames.run.bytes.reserve(run.weight());
    let mut done = 0;
    for (range, offset) in &run.records {
        reader.frames.run.bytes.extend_from_slice(&run.bytes[done..range.start]);
        (reader.stream, done) = (Excerpt::new(&run.bytes[range.clone()], *offset), range.end);
        while !reader.stream.is_used_up() {
            reader.record().map_err(|fault| ReadError { offset: reader.record_start, fault })?;
        }
    }
    reader.frames.run.bytes.extend_from_slice(&run.bytes[done..]);
    Ok(reader.frames.run.bytes)
}

struct Reader<'a, S> {
    stream: S,
    options: &'a ReadOptions,
    frames: Frames<'a>,
    summary: Summary,
    version: Version,
    record_start: u64,
    /// That of the next key.
    deadline: Option<i64>,
    key: Vec<u8>,
    buffers: Buffers,
    /// Those of one collection's names.
    hashes: Vec<u64>,
}

impl<R: BufRead> Reader<'_, Stream<R>> {
    fn all(mut self, skims: bool) -> std::result::Result<Summary, ReadError> {
        let outcome = self.file(skims);
        // Its records may hold an earlier fault.
        if outcome.is_ok() || !self.frames.run.records.is_empty() {
            self.frames.flush();
        }
        match outcome {
            Ok(()) => Ok(Summary { bytes: self.stream.offset(), ..self.summary }),
            Err(fault) => Err(ReadError { offset: self.record_start, fault }),
        }
    }

    fn file(&mut self, skims: bool) -> Result {
        self.version = Version::of_header(&self.stream.array()?)?;
        self.frames.select(0)?;
        loop {
            while skims && self.deadline.is_none() && self.pass_keys()? {}
            self.stream.release();
            if !self.record()? {
                return self.end();
            }
        }
    }

    /// Adds the next keys to the run as they are. Returns whether there were any.
    fn pass_keys(&mut self) -> Result<bool> {
        self.record_start = self.stream.offset();
        let (room, run) = (self.frames.room(), &mut self.frames.run);
        let len = self.stream.pass(|ready| {
            let (len, growth) = skim::keys(ready, room, self.version);
            if len > 0 {
                run.records.push((run.bytes.len()..run.bytes.len() + len, self.record_start));
                run.bytes.reserve(room.max(len));
                run.bytes.extend_from_slice(&ready[..len]);
                (run.file, run.growth) = (Some((self.version, *self.options)), run.growth + growth);
            }
            len
        })?;
        self.frames.flush_if_full();
        Ok(len > 0)
    }

    fn end(&mut self) -> Result {
        let computed = self.stream.checksum();
        let stored = u64::from_le_bytes(self.stream.array()?);
        // A server with `rdbchecksum no` writes zero.
        require(stored == computed || stored == 0, "the checksum does not match the contents")
    }
}

impl<'a, S: FileSource> Reader<'a, S> {
    fn new(stream: S, options: &'a ReadOptions, frames: Frames<'a>) -> Self {
        let (summary, record_start, deadline, key, buffers, hashes) = Default::default();
        Self {
            stream,
            options,
            frames,
            summary,
            version: Version::PLAIN,
            record_start,
            deadline,
            key,
            buffers,
            hashes,
        }
    }

    /// Reads one record. Returns whether more follow.
    #[inline]
    fn record(&mut self) -> Result<bool> {
        self.record_start = self.stream.offset();
        let (stream, spare) = (&mut self.stream, &mut self.buffers.spare);
        match stream.byte()? {
            opcode::END => return Ok(false),
            opcode::SELECT => self.select()?,
            opcode::DEADLINE_SECONDS => self.deadline = Some(stream.signed(4)? * 1000),
            opcode::DEADLINE_MILLIS => self.deadline = Some(stream.signed(8)?),
            opcode::AUX => stream.skip_strings(2, spare)?,
            opcode::RESIZE => stream.skip_lengths(2)?,
            opcode::IDLE => stream.skip_lengths(1)?,
            opcode::FREQUENCY => _ = stream.byte()?,
            opcode::SLOT_INFO => stream.skip_lengths(3)?,
            opcode::VALKEY_SLOT_IMPORT if self.version.is_valkey() => {
                stream.skip_strings(1, spare)?;
                (0..stream.length()?).try_for_each(|_| stream.skip_lengths(2))?;
                self.unsupported("the file holds an unfinished import of slots".into())?;
            }
            opcode::VALKEY_COMMAND if self.version.is_from(Version::VALKEY_9_2) => {
                return Err(Fault::Invalid(
                    "a replica received this file with commands in it; run SAVE there for a plain one",
                ));
            }
            opcode::REDIS_KEY_METADATA if self.version.is_from(Version::REDIS_8_6) => {
                if let Some(class) = foreign::skip_key_metadata(stream, spare)? {
                    self.unsupported(format!(
                        "a key has a module's metadata of the class {class}"
                    ))?;
                }
            }
            opcode::FUNCTION => {
                self.frames.push(&[b"FUNCTION", b"LOAD", b"REPLACE", stream.string(spare)?])?;
            }
            opcode::EARLY_FUNCTION => {
                return Err(Fault::Invalid("a function is in a pre-release format"));
            }
            opcode::MODULE_AUX => {
                let name = ModuleReader::open(stream, spare)?.skip()?;
                self.unsupported(format!("the file holds data of the module type {name}"))?;
            }
            type_byte => {
                let deadline = self.deadline.take();
                self.entry(type_byte, deadline)?;
            }
        }
        Ok(true)
    }

    fn select(&mut self) -> Result {
        let database = self.stream.length()?;
        if database >= self.options.databases as u64 {
            return Err(Fault::Database(database, self.options.databases));
        }
        self.frames.select(database)
    }

    fn unsupported(&mut self, what: String) -> Result {
        if !self.options.skip_unsupported {
            return Err(Fault::Unsupported(what));
        }
        self.summary.skipped += 1;
        Ok(())
    }

    #[inline]
    fn entry(&mut self, type_byte: u8, deadline: Option<i64>) -> Result {
        let contents =
            Contents::of(type_byte, self.version).ok_or(Fault::UnknownType(type_byte))?;
        self.stream.string_into(&mut self.key, &mut self.buffers.spare)?;
        let limit = self.options.drop_expired_before;
        let wanted = deadline.zip(limit).is_none_or(|(deadline, limit)| deadline >= limit);
        // Commands take no earlier time.
        let deadline = deadline.map(|deadline| deadline.max(1));
        let outcome = match contents {
            Contents::String => self.string(deadline, wanted),
            Contents::Collection(encoding) => {
                self.collection(type_byte, encoding, deadline, wanted)
            }
            Contents::Object => self.object(type_byte, deadline, wanted),
            Contents::Foreign(foreign) => self.foreign_value(foreign, wanted),
        };
        outcome.map_err(|fault| match fault {
            Fault::Unsupported(_) => fault,
            _ => Fault::InKey(quoted(&self.key), Box::new(fault)),
        })
    }

    #[inline]
    fn string(&mut self, deadline: Option<i64>, wanted: bool) -> Result {
        let text = self.stream.string(&mut self.buffers.spare)?;
        if wanted {
            self.summary.keys += 1;
            self.frames.string(&self.key, text, deadline)?;
        }
        Ok(())
    }

    fn collection(
        &mut self,
        type_byte: u8,
        encoding: Encoding,
        deadline: Option<i64>,
        wanted: bool,
    ) -> Result {
        let (start, mut is_empty) = (self.stream.offset(), true);
        self.hashes.clear();
        encoding.walk(&mut self.stream, &mut self.buffers, |name, _| {
            is_empty = false;
            if encoding.kind != Kind::List {
                self.hashes.push(rapidhash_v3(name));
            }
            Ok(())
        })?;
        let bytes = self.stream.since(start);
        // Distinct hashes rule duplicates out, at a fraction of the cost of building the value.
        self.hashes.sort_unstable();
        if self.hashes.windows(2).any(|pair| pair[0] == pair[1]) {
            encoding.build(&mut &*bytes, &mut self.buffers, &Tuning::DEFAULT)?;
        }
        if wanted && !is_empty {
            self.summary.keys += 1;
            let stored = Stored { version: self.version, type_byte, encoding, bytes };
            self.frames.collection(&self.key, stored, deadline)?;
        }
        Ok(())
    }

    fn object(&mut self, type_byte: u8, deadline: Option<i64>, wanted: bool) -> Result {
        let start = self.stream.offset();
        let spare = &mut self.buffers.spare;
        match objects::read(&mut self.stream, type_byte, spare, &Tuning::DEFAULT)? {
            _ if !wanted => Ok(()),
            Found::Value(_) => {
                self.summary.keys += 1;
                let bytes = self.stream.since(start);
                self.frames.restore(&self.key, (type_byte, self.version), bytes, deadline)
            }
            Found::Foreign(name) => self
                .unsupported(format!("the key {} is of the module type {name}", quoted(&self.key))),
        }
    }

    #[cold]
    fn foreign_value(&mut self, foreign: Foreign, wanted: bool) -> Result {
        foreign.skip(&mut self.stream, &mut self.buffers.spare)?;
        if wanted {
            self.unsupported(format!("the key {} is {}", quoted(&self.key), foreign.name()))?;
        }
        Ok(())
    }
}
