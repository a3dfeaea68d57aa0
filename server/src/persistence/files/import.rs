//! Reading the append-only files of Redis and Valkey, which are never changed.

use std::ffi::OsStr;
use std::io::{BufRead, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use pinion_protocol::{Decoded, Limits, Request, RequestDecoder, encode_respb, split_line};

use super::disk::{Disk, DiskFile};
use super::load::Replay;
use super::names::{self, about};
use super::reading::{RUN_LEN, Runs, Source};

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
    let mut commands = Commands {
        decoder: RequestDecoder::resp(),
        offset: start,
        applied: start,
        in_transaction: false,
        frames: Vec::new(),
    };
    // Each file starts in database 0.
    encode_respb(&["SELECT", "0"], 0, &mut commands.frames);
    commands.read(&mut input, &mut replay.runs).map_err(about(path))?;
    Ok(commands.applied)
}

/// Turns RESP commands into passthrough frames.
struct Commands {
    decoder: RequestDecoder,
    /// Where in the file the next command starts.
    offset: u64,
    /// Where the last command or transaction that was handed on ends.
    applied: u64,
    in_transaction: bool,
    /// Held back until the transaction ends.
    frames: Vec<u8>,
}

impl Commands {
    fn read(&mut self, input: &mut impl BufRead, runs: &mut Runs) -> Result<(), String> {
        let mut buffer = Vec::new();
        loop {
            let read = input.take(RUN_LEN as u64).read_to_end(&mut buffer);
            if read.map_err(|error| error.to_string())? == 0 {
                return Ok(());
            }
            let mut used = 0;
            while let Some(len) = self
                .next(&buffer[used..])
                .map_err(|cause| format!("damage at offset {}: {cause}", self.offset))?
            {
                used += len;
                self.offset += len as u64;
                if !self.in_transaction {
                    runs.push(&self.frames);
                    self.frames.clear();
                    self.applied = self.offset;
                }
            }
            buffer.drain(..used);
        }
    }

    /// Takes the command or annotation that starts `input`, if it is whole, and returns its length.
    fn next(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        const NO_COMMAND: &str = "expected a command";
        match input.first() {
            None => return Ok(None),
            Some(b'#') => return Ok(input.iter().position(|&it| it == b'\n').map(|end| end + 1)),
            Some(b'*') => {}
            Some(_) => return Err(NO_COMMAND.to_owned()),
        }
        let (mut limits, mut args) = (Limits::default(), Vec::new());
        limits.max_bulk_len = u32::MAX as usize;
        let decoded = self.decoder.decode(input, &limits, &mut args);
        let (len, name) = match (decoded.map_err(|error| error.to_string())?, args.first()) {
            (Decoded::Incomplete { .. }, _) => return Ok(None),
            (Decoded::Frame { len, request: Request::Command(_), .. }, Some(name)) => (len, name),
            _ => return Err(NO_COMMAND.to_owned()),
        };
        if name.is("MULTI") || name.is("EXEC") {
            if name.is("MULTI") == self.in_transaction {
                return Err("MULTI and EXEC do not pair up".to_owned());
            }
            self.in_transaction = !self.in_transaction;
        } else {
            let frame_len = u32::try_from(len).map_err(|_| "the command takes 4 GB or more")?;
            self.frames.extend([PASSTHROUGH, frame_len.to_be_bytes()].as_flattened());
            self.frames.extend_from_slice(&input[..len]);
        }
        Ok(Some(len))
    }
}
