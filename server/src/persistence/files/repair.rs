//! `pinion --check-file` and `pinion --repair-file`.

use std::fs::File;
use std::path::Path;

use pinion_store::rdb::{self, ReadOptions};

use super::chain;
use super::directory::lock;
use super::disk::{Disk, RealDisk};
use super::names::{self, Generations, about};
use super::reading::Source;
use super::scan::{LogFile, Scan};

/// Describes a valid log or RDB file, or says what is wrong with it. Changes nothing.
pub fn check_file(path: &Path) -> Result<String, String> {
    if let Some(source) = open_rdb(path)? {
        return check_rdb(&source);
    }
    let findings = Findings::of(path)?;
    let Some(fault) = findings.fault() else { return Ok(findings.all_valid()) };
    let mut lines = vec![fault, "--repair-file would give up:".to_owned()];
    lines.extend(findings.losses());
    Err(lines.join("\n"))
}

/// Cuts a log at its first bad block, and sets aside the rest and the logs that continue it. Returns
/// what was done.
pub fn repair_file(path: &Path) -> Result<String, String> {
    if let Some(source) = open_rdb(path)? {
        return check_rdb(&source).map_err(|fault| {
            format!("{fault}\nAn RDB file cannot be repaired: restore a backup.")
        });
    }
    let path = &path.canonicalize().map_err(about(path))?;
    let (disk, directory) = (RealDisk, names::parent(path));
    // No lock file is made beside something that is not a log.
    LogFile::open(&disk, path)?;
    let _lock = lock(&disk, &names::logs_lock(directory)).map_err(about(path))?;
    let findings = Findings::of(path)?;
    let Some(fault) = findings.fault() else { return Ok(findings.all_valid()) };
    let mut lines = vec![fault, "Repaired. No longer loaded:".to_owned()];
    lines.extend(findings.losses());
    lines.push("Those bytes are kept in:".to_owned());
    // Newest first, so that an interrupted repair leaves no gap.
    for later in findings.later.iter().rev().map(|log| &log.source.path) {
        let side = names::side_file(&disk, later, 0).map_err(about(later))?;
        disk.rename(later, &side).map_err(about(later))?;
        disk.sync_directory(directory).map_err(about(directory))?;
        lines.push(format!("  {}", side.display()));
    }
    if findings.scan.end < findings.log.source.len {
        let side = findings.log.cut(&disk, findings.scan.end).map_err(about(path))?;
        lines.push(format!("  {}", side.display()));
    }
    Ok(lines.join("\n"))
}

/// Returns `None` for a file of another kind.
fn open_rdb(path: &Path) -> Result<Option<Source<File>>, String> {
    let source = Source::open(&RealDisk, path).map_err(about(path))?;
    Ok(source.is_rdb().map_err(about(path))?.then_some(source))
}

fn check_rdb(source: &Source<File>) -> Result<String, String> {
    let options = ReadOptions {
        databases: i32::MAX as usize,
        skip_unsupported: true,
        drop_expired_before: None,
    };
    let summary = rdb::read(&mut source.reader(0, None), &options, &mut |_| {});
    let rdb::Summary { keys, skipped, bytes } = summary.map_err(about(&source.path))?;
    let mut report = format!("{}: a valid RDB file with {keys} keys", source.path.display());
    if skipped > 0 {
        report += &format!(", and {skipped} of unsupported types that need 'rdb-skip-unsupported'");
    }
    if bytes < source.len {
        report += &format!("; the {} bytes after its end were not checked", source.len - bytes);
    }
    Ok(report)
}

struct Findings {
    log: LogFile<File>,
    scan: Scan,
    /// The logs that continue it.
    later: Vec<LogFile<File>>,
}

impl Findings {
    fn of(path: &Path) -> Result<Self, String> {
        let (disk, directory) = (RealDisk, names::parent(path));
        let log = LogFile::open(&disk, path)?;
        let generation = log.header.generation;
        let found = Generations::list(&disk, directory).map_err(about(directory))?;
        // A copy under another name, or a log that a newer base has replaced, stands alone.
        let in_use = names::log(directory, generation).file_name() == path.file_name()
            && found.bases.last().is_none_or(|&base| base <= generation);
        let mut later = Vec::new();
        if in_use {
            later = chain::descendants(&disk, directory, &found.logs, generation)?;
        }
        let follower = chain::follower(&later, &log).map(|index| &later[index]);
        let scan = log.scan(follower, &mut |_| {}, None).map_err(about(path))?;
        if scan.damage.is_none() {
            later.clear();
        }
        Ok(Self { log, scan, later })
    }

    fn all_valid(&self) -> String {
        let (path, Scan { blocks, end, .. }) = (self.log.source.path.display(), &self.scan);
        format!("{path}: a valid log with {blocks} blocks of writes in {end} bytes")
    }

    fn fault(&self) -> Option<String> {
        let (path, end) = (self.log.source.path.display(), self.scan.end);
        match &self.scan.damage {
            Some(cause) => Some(format!("{path}: damage at offset {end}: {cause}")),
            None => (end < self.log.source.len).then(|| {
                format!("{path}: a torn tail at offset {end}, which start-up cuts off by itself")
            }),
        }
    }

    fn losses(&self) -> impl Iterator<Item = String> {
        let Source { path, len, .. } = &self.log.source;
        let (path, lost, kept) = (path.display(), len - self.scan.end, self.scan.blocks);
        let own = format!("  the last {lost} bytes of {path}, after {kept} valid blocks of writes");
        let later = self.later.iter().map(|LogFile { source, .. }| {
            format!("  all {} bytes of {}, which continues it", source.len, source.path.display())
        });
        std::iter::once(own).chain(later)
    }
}
