//! Which files hold nothing that the server lacks, so that no other is replaced or passed over
//! unannounced.
//!
//! A file is **covered** if the server has loaded or written it. The log's directory has a record
//! of the files that the log covers, which tells a later start the same. A lost record costs a
//! warning and a spare copy, never data.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::disk::{Disk, DiskFile};
use super::names::{self, Generations};
use super::reading::Source;
use super::temporary::Temporary;

/// How much of each end of a file goes into its fingerprint. An RDB file ends in its own checksum,
/// and an append-only file only grows.
const SAMPLE_LEN: u64 = 4096;
const MAX_RECORD_LEN: usize = 4096;

/// The files, other than the log, that can hold a server's data, in order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Those that Redis's manifest lists.
    Manifest,
    /// The one append-only file of Redis before 7.
    Single,
    Snapshot,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Manifest, Self::Single, Self::Snapshot];

    fn name(self) -> &'static str {
        match self {
            Self::Manifest => "manifest",
            Self::Single => "single",
            Self::Snapshot => "snapshot",
        }
    }
}

/// Tells contents apart. Unlike times and inodes, it survives the copying of a directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    len: u64,
    checksum: u32,
}

impl Fingerprint {
    pub fn of(sources: &[Source<impl DiskFile>]) -> io::Result<Self> {
        sources.iter().try_fold(Self::default(), |so_far, source| so_far.with(&source.file))
    }

    pub fn of_file(file: &impl DiskFile) -> io::Result<Self> {
        Self::default().with(file)
    }

    fn with(mut self, file: &impl DiskFile) -> io::Result<Self> {
        let len = file.size()?;
        for offset in [0, len.saturating_sub(SAMPLE_LEN)] {
            let mut sample = [0; SAMPLE_LEN as usize];
            let read = file.read_from(offset, &mut sample)?;
            self.checksum = crc32c::crc32c_append(self.checksum, &sample[..read]);
        }
        self.len += len;
        Ok(self)
    }

    pub fn is_empty(self) -> bool {
        self.len == 0
    }
}

#[derive(Debug, Default)]
pub struct Coverage {
    pub files: BTreeMap<Kind, Fingerprint>,
    /// Whether the bases and logs on disk are covered.
    pub generations: bool,
    /// What the record on disk says.
    recorded: BTreeMap<Kind, Fingerprint>,
}

impl Coverage {
    /// What the log in `logs` covers. Lines that cannot be read count as absent.
    pub fn read(disk: &impl Disk, logs: &Path) -> Self {
        let record = Source::open(disk, &names::coverage(logs));
        let bytes = record.and_then(|record| record.bytes(0, MAX_RECORD_LEN)).unwrap_or_default();
        let files = BTreeMap::from_iter(String::from_utf8_lossy(&bytes).lines().filter_map(parse));
        Self { recorded: files.clone(), files, generations: false }
    }

    /// Call it only while the log in `logs` holds all of the server's data.
    pub fn record(&mut self, disk: &impl Disk, logs: &Path) {
        if self.files == self.recorded {
            return;
        }
        let (path, mut text) = (names::coverage(logs), String::new());
        for (kind, Fingerprint { len, checksum }) in &self.files {
            let _ = writeln!(text, "{} {len} {checksum:08x}", kind.name());
        }
        let written = Temporary::create(disk, &path).and_then(|(temporary, file)| {
            file.write_to(0, text.as_bytes())?;
            temporary.publish(&file)
        });
        match written {
            Ok(()) => self.recorded = self.files.clone(),
            Err(error) => tracing::warn!("cannot write {}: {error}", path.display()),
        }
    }

    /// Lets `publish` put `new` at `path`, having kept the file there unless it is covered.
    pub fn replace_snapshot(
        &mut self,
        disk: &impl Disk,
        path: &Path,
        new: Fingerprint,
        publish: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let present = || disk.open(path).and_then(|file| Fingerprint::of_file(&file));
        match present() {
            Ok(old) if old.is_empty() || self.files.get(&Kind::Snapshot) == Some(&old) => {}
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {
            }
            old => {
                keep(disk, path)?;
                // So that a retry after an error makes no second copy.
                self.files.extend(old.ok().map(|old| (Kind::Snapshot, old)));
            }
        }
        let published = publish();
        // An error can come after the rename.
        if published.is_ok() || present().is_ok_and(|present| present == new) {
            self.files.insert(Kind::Snapshot, new);
        }
        published
    }

    /// Keeps the bases and logs that the base of `generation` will replace, unless they are covered.
    pub fn keep_generations_before(
        &mut self,
        disk: &impl Disk,
        logs: &Path,
        generation: u64,
    ) -> io::Result<()> {
        if !self.generations {
            let found = Generations::list(disk, logs)?;
            // Without a base, they are what failed rewrites have left.
            if found.bases.range(..generation).next().is_some() {
                found.paths_before(logs, generation).try_for_each(|path| keep(disk, &path))?;
            }
            self.generations = true;
        }
        Ok(())
    }
}

fn parse(line: &str) -> Option<(Kind, Fingerprint)> {
    let [name, len, checksum] = Vec::from_iter(line.split(' '))[..] else { return None };
    let kind = Kind::ALL.into_iter().find(|kind| kind.name() == name)?;
    let (len, checksum) = (len.parse().ok()?, u32::from_str_radix(checksum, 16).ok()?);
    Some((kind, Fingerprint { len, checksum }))
}

/// Gives a file that is about to be replaced or removed another name.
fn keep(disk: &impl Disk, path: &Path) -> io::Result<()> {
    let kept = names::kept(disk, path)?;
    // A link leaves the name in place until its successor takes it. Not every file can have one.
    disk.link(path, &kept).or_else(|_| disk.rename(path, &kept))?;
    tracing::warn!(
        "{} may hold data that this server has not loaded, so it is kept as {}; remove that once \
         it is not needed",
        path.display(),
        kept.display()
    );
    disk.sync_directory(names::parent(path))
}
