//! The process's resource limits.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;

/// Descriptors that are not clients: rings and eventfds for each shard, listeners and files.
const FILES_PER_SHARD: u64 = 8;
const OTHER_FILES: u64 = 32;

/// Raises the soft limits to the hard ones.
pub(crate) fn raise() {
    for resource in [Resource::Memlock, Resource::Nofile] {
        let maximum = getrlimit(resource).maximum;
        // If this is refused, the checks that follow see the old limit.
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
}

/// Lowers `maxclients` to what fits. The error is a limit on open files that leaves no room at all.
pub(crate) fn fit_clients(config: &mut Config, shards: usize) -> Result<(), u64> {
    let room = room_for_clients(shards);
    if room == 0 {
        return Err(open_files());
    }
    if room < config.maxclients {
        tracing::warn!(
            "lowering maxclients to {room}, for the limit of {} open files",
            open_files()
        );
        config.maxclients = room;
    }
    Ok(())
}

/// How many clients the limit on open files leaves room for.
pub(crate) fn room_for_clients(shards: usize) -> usize {
    open_files().saturating_sub(OTHER_FILES + FILES_PER_SHARD * shards as u64) as usize
}

fn open_files() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
