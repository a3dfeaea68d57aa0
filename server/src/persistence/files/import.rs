//! Reading the append-only files of Redis and Valkey, which are never changed.

use std::ffi::OsStr;
use std::io::{BufRead, Read};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use pinion_protocol::{Arg, Decoded, Limits, Request, RequestDecoder, encode_respb, split_line};

use super::disk::{Disk, DiskFile};
use super::load::Replay;
use super::names::{self, about};
use super::reading::{RUN_LEN, Refused, Runs, Source};

/// The opcode of a passthrough frame, and mux 0.
const PASSTHROUGH: [u8; 4] = [0xFF, 0xFF, 0, 0];

/// Opens the files that a manifest lists, in order.
pub fn open_listed<D: Disk>(
    disk: &D,
    manifest: &Source<D::File>,
) -> Result<Vec<Source<D::File>>, String> {
    let text = manifest.bytes(0, manifest.len as usize).map_err(about(&manifest.path))?;
    let listed = parse_manifest(&text).map_err(about(&manifest.path))?;
    let paths = listed.iter().map(|name| names::parent(&manifest.path).join(name));
    paths.map(|path| Source::open(disk, &path).map_err(about(&path))).collect()
}

pub fn replay(sources: &[Source<impl DiskFile>], replay: &mut Replay) -> Result<(), String> {
    replay.progress.total.store(sources.iter().map(|source| source.len).sum(), Relaxed);
    for (index, source) in sources.iter().enumerate() {
        let path = source.path.display();
        tracing::info!("importing {path}");
        let end = replay_file(source, replay)?;
        if end < source.len {
            let problem = format!("{path}: an unfinished command or transaction at offset {end}");
            if sources[index + 1..].iter().any(|later| later.len > 0) {
                return Err(format!("{problem} is damage, because another file follows"));
            }
            tracing::warn!("{problem} is dropped");
        }
    }
    Ok(())
}

/// Returns the names of the base and of the incremental files, in order.
fn parse_manifest(text: &[u8]) -> Result<Vec<PathBuf>, String> {
    let (mut base, mut increments) = (None, Vec::new());
    for (number, line) in (1..).zip(text.split(|&byte| byte == b'\n')) {
        if line.starts_with(b"#") || line.trim_ascii().is_empty() {
            continue;
        }
        match parse_entry(line) {
            Some((name, b'b')) if base.is_none() => base = Some(name),
            Some((name, b'i')) => increments.push(name),
            // History: the base has replaced it.
            Some((_, b'h')) => {}
            _ => return Err(format!("line {number} is not a valid entry")),
        }
    }
    let names: Vec<_> = base.into_iter().chain(increments).collect();
    if names.is_empty() { Err("the manifest lists no file".to_owned()) } else { Ok(names) }
}

/// Returns the file's name and the letter of its type.
fn parse_entry(line: &[u8]) -> Option<(PathBuf, u8)> {
    let words = split_line(line)?;
    let (pairs, []) = words.as_chunks() else { return None };
    let field = |name: &[u8]| {
        pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name)).map(|[_, value]| &value[..])
    };
    let (name, &[kind]) = (field(b"file")?, field(b"type")?) else { return None };
    (!name.contains(&b'/')).then(|| (OsStr::from_bytes(name).into(), kind))
}

/// Replays an optional RDB image and the commands after it. Returns where the last whole one ends.
fn replay_file(source: &Source<impl DiskFile>, replay: &mut Replay) -> Result<u64, String> {
    let path = &source.path;
    let mut input = source.reader(0, Some(replay.progress));
    let is_rdb = source.is_rdb().map_err(about(path))?;
    let start = if is_rdb { replay.rdb(path, &mut input, None)?.bytes } else { 0 };
    replay.runs.flush().finish().map_err(|refused| about(path)(String::from(refused)))?;
    let mut frames = Frames { held: first_frame(), in_transaction: false, applied: start };
    for_each_entry(&mut input, start, |entry| frames.take(entry, &mut replay.runs))
        .map_err(about(path))?;
    match replay.runs.flush().finish() {
        Ok(()) => Ok(frames.applied),
        Err(refused) => Err(about(path)(explain(refused, source, start))),
    }
}

/// Each file starts in database 0.
fn first_frame() -> Vec<u8> {
    let mut frame = Vec::new();
    encode_respb(&["SELECT", "0"], 0, &mut frame);
    frame
}

/// A command, or an annotation, which has no arguments.
struct Entry<'a> {
    offset: u64,
    bytes: &'a [u8],
    args: &'a [Arg<'a>],
}

impl Entry<'_> {
    fn is(&self, name: &str) -> bool {
        self.args.first().is_some_and(|first| first.is(name))
    }

    fn becomes_frame(&self) -> bool {
        !(self.args.is_empty() || self.is("MULTI") || self.is("EXEC"))
    }
}

/// Reads the whole entries of `input`, which begins at `offset` of its file.
fn for_each_entry(
    input: &mut impl BufRead,
    mut offset: u64,
    mut visit: impl FnMut(Entry) -> Result<ControlFlow<()>, String>,
) -> Result<(), String> {
    let (mut decoder, mut buffer) = (RequestDecoder::resp(), Vec::new());
    loop {
        let read = input.take(RUN_LEN as u64).read_to_end(&mut buffer);
        if read.map_err(|error| error.to_string())? == 0 {
            return Ok(());
        }
        let (mut rest, mut args) = (&buffer[..], Vec::new());
        loop {
            let damage = |cause| format!("damage at offset {offset}: {cause}");
            args.clear();
            let Some(len) = decode(&mut decoder, rest, &mut args).map_err(damage)? else { break };
            if visit(Entry { offset, bytes: &rest[..len], args: &args }).map_err(damage)?.is_break()
            {
                return Ok(());
            }
            (rest, offset) = (&rest[len..], offset + len as u64);
        }
        let used = buffer.len() - rest.len();
        buffer.drain(..used);
    }
}

/// The length of the entry that starts `input`, if it is whole.
fn decode<'a>(
    decoder: &mut RequestDecoder,
    input: &'a [u8],
    args: &mut Vec<Arg<'a>>,
) -> Result<Option<usize>, String> {
    const NO_COMMAND: &str = "expected a command";
    match input.first() {
        None => return Ok(None),
        Some(b'#') => return Ok(input.iter().position(|&it| it == b'\n').map(|end| end + 1)),
        Some(b'*') => {}
        Some(_) => return Err(NO_COMMAND.to_owned()),
    }
    let mut limits = Limits::default();
    limits.max_bulk_len = u32::MAX as usize;
    match decoder.decode(input, &limits, args).map_err(|error| error.to_string())? {
        Decoded::Incomplete { .. } => Ok(None),
        Decoded::Frame { len, request: Request::Command(_), .. } if !args.is_empty() => {
            Ok(Some(len))
        }
        _ => Err(NO_COMMAND.to_owned()),
    }
}

/// Turns RESP commands into passthrough frames.
struct Frames {
    /// Held back until the transaction ends.
    held: Vec<u8>,
    in_transaction: bool,
    /// Where the last command or transaction that was handed on ends.
    applied: u64,
}

impl Frames {
    fn take(&mut self, entry: Entry, runs: &mut Runs) -> Result<ControlFlow<()>, String> {
        if entry.becomes_frame() {
            let len = u32::try_from(entry.bytes.len()).or(Err("the command takes 4 GB or more"))?;
            self.held.extend([PASSTHROUGH, len.to_be_bytes()].as_flattened());
            self.held.extend_from_slice(entry.bytes);
        } else if !entry.args.is_empty() {
            if entry.is("MULTI") == self.in_transaction {
                return Err("MULTI and EXEC do not pair up".to_owned());
            }
            self.in_transaction = !self.in_transaction;
        }
        if !self.in_transaction {
            runs.push(&self.held);
            self.held.clear();
            self.applied = entry.offset + entry.bytes.len() as u64;
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Finds the refused command by reading the file again, so that a load keeps no record of offsets.
fn explain(refused: Refused, source: &Source<impl DiskFile>, start: u64) -> String {
    let (mut end, mut message) = (first_frame().len() as u64, None);
    let search = for_each_entry(&mut source.reader(start, None), start, |entry| {
        if entry.becomes_frame() {
            end += (PASSTHROUGH.len() + size_of::<u32>() + entry.bytes.len()) as u64;
            message = (end >= refused.frame_end).then(|| describe(&entry, &refused.error));
        }
        Ok(if message.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    });
    search.ok().and(message).unwrap_or_else(|| refused.into())
}

fn describe(entry: &Entry, error: &str) -> String {
    const SHOWN_LEN: usize = 64;
    let show =
        |arg: &Arg| arg.bytes()[..arg.bytes().len().min(SHOWN_LEN)].escape_ascii().to_string();
    // Later arguments are values, which do not belong in a diagnostic log.
    let command = Vec::from_iter(entry.args.iter().take(2).map(show)).join(" ");
    let error = error.split(", with args beginning with").next().unwrap_or(error);
    let remedy = if entry.is("SELECT") {
        "Start with as many 'databases' as the old server had"
    } else {
        "Have the old server run BGREWRITEAOF with 'aof-use-rdb-preamble yes', stop it, and copy its \
         files again. If they hold a type that Pinion lacks, add 'rdb-skip-unsupported yes'"
    };
    format!("the command at offset {} ({command}) has failed: {error}. {remedy}", entry.offset)
}
