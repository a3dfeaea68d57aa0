//! Start-up's choice among the files, and what it must say about the others. It changes nothing.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinion_protocol::encode_respb;
use pinion_store::rdb::{self, ReadOptions};

use super::coverage::{Coverage, Fingerprint, Kind};
use super::directory::Directory;
use super::disk::{Disk, DiskFile};
use super::names::{self, Generations, about};
use super::reading::Source;
use super::scan::LogFile;
use super::{chain, import};
use crate::config::Config;

/// How the names in Redis's directory of append-only files end.
const REDIS_ENDINGS: [&str; 4] = [".manifest", ".base.rdb", ".base.aof", ".incr.aof"];
const LOG_IS_OFF: &str = "'appendonly' is no. To load it, start with 'appendonly yes'";

/// What to load, opened.
pub enum Choice<F> {
    Log(OwnLog<F>),
    /// Redis's append-only files, in order, and the path that stands for them.
    Import(PathBuf, Vec<Source<F>>),
    Snapshot(Source<F>),
    Nothing,
}

/// The newest base, and the logs that continue it.
pub struct OwnLog<F> {
    pub generation: u64,
    pub base: Source<F>,
    pub chain: Vec<LogFile<F>>,
    /// The generations of all logs in the directory.
    pub listed: BTreeSet<u64>,
}

pub struct Survey<F> {
    pub choice: Choice<F>,
    /// What is covered once the choice has been loaded.
    pub coverage: Coverage,
    /// One for each file that is passed over and may hold data that the choice lacks.
    pub warnings: Vec<String>,
}

/// Data in files other than the log.
struct Candidate<F> {
    kind: Kind,
    path: PathBuf,
    /// An error counts only if the files are chosen.
    opened: Result<(Vec<Source<F>>, Fingerprint), String>,
}

impl<F> Candidate<F> {
    fn is_covered(&self, coverage: &Coverage) -> bool {
        self.opened.as_ref().is_ok_and(|(_, fingerprint)| {
            fingerprint.is_empty() || coverage.files.get(&self.kind) == Some(fingerprint)
        })
    }
}

impl<D: Disk> Directory<D> {
    pub(super) fn survey(&self, config: &Config) -> Result<Survey<D::File>, String> {
        let found = match Generations::list(&self.disk, &self.logs) {
            Err(_) if !config.appendonly => Generations::default(),
            found => found.map_err(about(&self.logs))?,
        };
        let (mut coverage, mut warnings) = (Coverage::read(&self.disk, &self.logs), Vec::new());
        let mut log = None;
        match (found.bases.last(), config.appendonly) {
            (Some(&generation), true) => {
                log = Some(self.open_log(generation, found.logs)?);
                coverage.generations = true;
            }
            (Some(_), false) => {
                coverage.files.remove(&Kind::Snapshot);
                let logs = self.logs.display();
                warnings.push(format!("the log in {logs} is not loaded: {LOG_IS_OFF}"));
            }
            (None, appendonly) => {
                // The record is about a log that is gone.
                coverage.files.clear();
                let orphans = found.logs.iter().filter(|_| appendonly);
                warnings.extend(orphans.map(|&generation| self.ignored_log(generation)));
            }
        }

        let mut others = Vec::from_iter(Kind::ALL.iter().filter_map(|&it| self.find(it, config)));
        if others.iter().all(|other| other.kind != Kind::Manifest) {
            warnings.extend(self.unlisted_redis_file(config));
        }
        let chosen = match &log {
            Some(log) if !log.has_never_held_data() => None,
            Some(_) => others.iter().position(|other| !other.is_covered(&coverage)),
            None => others.iter().position(|it| config.appendonly || it.kind == Kind::Snapshot),
        };
        let choice = match chosen.map(|index| others.remove(index)) {
            None => log.map_or(Choice::Nothing, Choice::Log),
            Some(Candidate { kind, path, opened }) => {
                let (mut sources, fingerprint) = opened?;
                coverage.files.insert(kind, fingerprint);
                match kind {
                    Kind::Snapshot => Choice::Snapshot(sources.remove(0)),
                    Kind::Manifest | Kind::Single => Choice::Import(path, sources),
                }
            }
        };
        others.retain(|other| !other.is_covered(&coverage));
        warnings.extend(others.iter().map(|other| self.passed_over(other, &choice)));
        Ok(Survey { choice, coverage, warnings })
    }

    /// Chooses the snapshot, whatever else there is.
    pub fn open_snapshot(&self, config: &Config) -> Result<Choice<D::File>, String> {
        let path = self.root.join(&config.dbfilename);
        Source::open(&self.disk, &path).map(Choice::Snapshot).map_err(about(&path))
    }

    /// Chooses the log, even if it is turned off.
    pub fn open_newest_log(&self) -> Result<Choice<D::File>, String> {
        let found = Generations::list(&self.disk, &self.logs).map_err(about(&self.logs))?;
        let newest = *found.bases.last().ok_or_else(|| about(&self.logs)("there is no log"))?;
        self.open_log(newest, found.logs).map(Choice::Log)
    }

    fn open_log(&self, generation: u64, listed: BTreeSet<u64>) -> Result<OwnLog<D::File>, String> {
        let path = names::base(&self.logs, generation);
        if !listed.contains(&generation) {
            let problem = format!("the file is missing, and {} needs it", path.display());
            return Err(about(&names::log(&self.logs, generation))(problem));
        }
        let chain = chain::open(&self.disk, &self.logs, &listed, generation)?;
        let base = Source::open(&self.disk, &path).map_err(about(&path))?;
        Ok(OwnLog { generation, base, chain, listed })
    }

    fn find(&self, kind: Kind, config: &Config) -> Option<Candidate<D::File>> {
        let path = match kind {
            Kind::Manifest => self.manifest(config),
            Kind::Single => self.root.join(&config.appendfilename),
            Kind::Snapshot => self.root.join(&config.dbfilename),
        };
        let sources = match Source::open(&self.disk, &path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return None;
            }
            Err(error) => Err(about(&path)(error)),
            Ok(manifest) if kind == Kind::Manifest => import::open_listed(&self.disk, &manifest),
            Ok(source) => Ok(vec![source]),
        };
        let opened = sources.and_then(|sources| {
            Fingerprint::of(&sources).map(|it| (sources, it)).map_err(about(&path))
        });
        Some(Candidate { kind, path, opened })
    }

    fn manifest(&self, config: &Config) -> PathBuf {
        names::with_suffix(&self.logs.join(&config.appendfilename), ".manifest")
    }

    /// A warning, if the directory has files of Redis's although the manifest is missing.
    fn unlisted_redis_file(&self, config: &Config) -> Option<String> {
        let mut listed = self.disk.list(&self.logs).ok()?;
        listed.sort();
        let name = listed.iter().find(|name| {
            REDIS_ENDINGS.iter().any(|ending| name.as_encoded_bytes().ends_with(ending.as_bytes()))
        })?;
        Some(format!(
            "{} is not loaded: there is no {}. Copy all of Redis's directory, and set \
             'appendfilename' as Redis had it",
            self.logs.join(name).display(),
            self.manifest(config).display()
        ))
    }

    fn passed_over(&self, other: &Candidate<D::File>, choice: &Choice<D::File>) -> String {
        let (logs, own_files) = (self.logs.display(), self.logs.join("pinion-*"));
        let instead = |winner: &Path, obstacles: &dyn Display| {
            format!(
                "{} comes first. To load it instead, stop the server and move {obstacles} away; \
                 if it is not needed, remove it",
                winner.display()
            )
        };
        let why = match choice {
            Choice::Log(log) if other.kind == Kind::Manifest => {
                instead(&log.base.path, &own_files.display())
            }
            Choice::Log(log) => instead(&log.base.path, &logs),
            Choice::Import(path, _) if path.starts_with(&self.logs) => instead(path, &logs),
            // The import starts a log, which will come first as well.
            Choice::Import(path, _) => instead(path, &format!("that and {logs}")),
            Choice::Snapshot(_) | Choice::Nothing => LOG_IS_OFF.to_owned(),
        };
        let fate = match other.kind {
            Kind::Snapshot => ". It gets another name before a snapshot replaces it",
            Kind::Manifest | Kind::Single => "",
        };
        format!("{} is not loaded: {why}{fate}", other.path.display())
    }

    pub(super) fn ignored_log(&self, generation: u64) -> String {
        let path = names::log(&self.logs, generation);
        format!("{} is ignored: it has no base, and continues no loaded log", path.display())
    }
}

impl<F: DiskFile> OwnLog<F> {
    /// Whether it is what a start on an empty directory leaves. A log whose keys have all been
    /// deleted is not: older files must not bring them back.
    fn has_never_held_data(&self) -> bool {
        self.generation == 1 && self.chain.iter().all(LogFile::is_empty) && is_empty(&self.base)
    }
}

/// Whether an RDB file has no key and no function library.
fn is_empty(source: &Source<impl DiskFile>) -> bool {
    /// Ample for a header, and keeps a large file from being read twice.
    const MAX_LEN: u64 = 1024;
    let options = ReadOptions { databases: 1, skip_unsupported: false, drop_expired_before: None };
    let (mut frames, mut select) = (Vec::<u8>::new(), Vec::new());
    encode_respb(&["SELECT", "0"], 0, &mut select);
    source.len <= MAX_LEN
        && rdb::read(&mut source.reader(0, None), &options, &mut |run| frames.extend(run)).is_ok()
        && frames.chunks(select.len()).all(|frame| frame == select)
}
