//! Which logs continue which.

use std::collections::BTreeSet;
use std::path::Path;

use super::disk::Disk;
use super::names::{self, about};
use super::scan::LogFile;

/// Opens the log of generation `first`, the log that follows it, and so on.
pub fn open<D: Disk>(
    disk: &D,
    directory: &Path,
    logs: &BTreeSet<u64>,
    first: u64,
) -> Result<Vec<LogFile<D::File>>, String> {
    let mut chain = vec![open_generation(disk, directory, first)?];
    let mut later = descendants(disk, directory, logs, first)?;
    while let Some(index) = chain.last().and_then(|last| follower(&later, last)) {
        chain.push(later.remove(index));
    }
    Ok(chain)
}

/// Opens every log that goes back to generation `first`, oldest first.
pub fn descendants<D: Disk>(
    disk: &D,
    directory: &Path,
    logs: &BTreeSet<u64>,
    first: u64,
) -> Result<Vec<LogFile<D::File>>, String> {
    let mut found: Vec<LogFile<D::File>> = Vec::new();
    for &generation in logs.iter().filter(|&&generation| generation > first) {
        let log = open_generation(disk, directory, generation)?;
        let Some(before) = log.header.follows.map(|it| it.generation) else { continue };
        if before == first || found.iter().any(|log| log.header.generation == before) {
            found.push(log);
        } else if before > first && !logs.contains(&before) {
            let problem =
                format!("the file is missing, and {} follows it", log.source.path.display());
            return Err(about(&names::log(directory, before))(problem));
        }
    }
    Ok(found)
}

/// Where in `later` the follower of `log` is. Of several, all but the newest are from rotations
/// that failed.
pub fn follower<F>(later: &[LogFile<F>], log: &LogFile<F>) -> Option<usize> {
    let generation = log.header.generation;
    later.iter().rposition(|it| it.header.follows.is_some_and(|it| it.generation == generation))
}

fn open_generation<D: Disk>(
    disk: &D,
    directory: &Path,
    generation: u64,
) -> Result<LogFile<D::File>, String> {
    let path = names::log(directory, generation);
    let log = LogFile::open(disk, &path)?;
    match log.header.generation {
        found if found == generation => Ok(log),
        found => Err(about(&path)(format!("damage at offset 0: this is generation {found}'s log"))),
    }
}
