//! What the files are called.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use super::disk::Disk;
pub(super) use crate::base::file_system::parent;

const TEMPORARY: &str = ".pinion-tmp-";

pub fn base(directory: &Path, generation: u64) -> PathBuf {
    directory.join(format!("pinion-{generation}.rdb"))
}

pub fn log(directory: &Path, generation: u64) -> PathBuf {
    directory.join(format!("pinion-{generation}.log"))
}

pub fn logs_lock(directory: &Path) -> PathBuf {
    directory.join("pinion.lock")
}

/// The record of the other files that the log covers.
pub fn coverage(directory: &Path) -> PathBuf {
    directory.join("pinion-covers.txt")
}

pub fn snapshot_lock(path: &Path) -> PathBuf {
    with_suffix(path, ".lock")
}

pub fn temporary(path: &Path) -> PathBuf {
    with_suffix(path, &format!("{TEMPORARY}{:016x}", fastrand::u64(..)))
}

/// The file that `name` was to become, if it is temporary.
pub fn target_of_temporary(name: &OsStr) -> Option<&[u8]> {
    name.as_encoded_bytes().split_last_chunk::<16>()?.0.strip_suffix(TEMPORARY.as_bytes())
}

/// An unused name for the bytes of `log` from `offset` on.
pub fn side_file(disk: &impl Disk, log: &Path, offset: u64) -> io::Result<PathBuf> {
    unused(disk, &with_suffix(log, &format!(".cut-{offset}")))
}

/// An unused name for a file that would otherwise be replaced or removed.
pub fn kept(disk: &impl Disk, path: &Path) -> io::Result<PathBuf> {
    unused(disk, &with_suffix(path, ".kept"))
}

/// `wanted`, with a number after it if that is taken.
fn unused(disk: &impl Disk, wanted: &Path) -> io::Result<PathBuf> {
    let taken = disk.list(parent(wanted))?;
    let (mut path, mut copies) = (wanted.to_owned(), 1);
    while taken.iter().any(|name| Some(name.as_os_str()) == path.file_name()) {
        copies += 1;
        path = with_suffix(wanted, &format!(".{copies}"));
    }
    Ok(path)
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Turns a problem into a message that names the file.
pub fn about<E: Display>(path: &Path) -> impl Fn(E) -> String {
    move |problem| format!("{}: {problem}", path.display())
}

/// The generations that a directory holds.
#[derive(Debug, Default)]
pub struct Generations {
    pub bases: BTreeSet<u64>,
    pub logs: BTreeSet<u64>,
    /// The highest in any name, side files included; 0 if there is none.
    pub highest: u64,
}

impl Generations {
    pub fn list(disk: &impl Disk, directory: &Path) -> io::Result<Self> {
        let mut found = Self::default();
        for name in disk.list(directory)? {
            let Some((generation, extension)) = parse(&name) else { continue };
            found.highest = found.highest.max(generation);
            match extension {
                "rdb" => found.bases.insert(generation),
                "log" => found.logs.insert(generation),
                _ => continue,
            };
        }
        Ok(found)
    }

    /// The bases and logs that are older than `generation`.
    pub fn paths_before(&self, directory: &Path, generation: u64) -> impl Iterator<Item = PathBuf> {
        let bases = self.bases.range(..generation).map(|&old| base(directory, old));
        bases.chain(self.logs.range(..generation).map(|&old| log(directory, old)))
    }
}

fn parse(name: &OsStr) -> Option<(u64, &str)> {
    let (digits, extension) = name.to_str()?.strip_prefix("pinion-")?.split_once('.')?;
    let generation: u64 = digits.parse().ok()?;
    (generation.to_string() == digits).then_some((generation, extension))
}
