//! Why a server could not start, in one line that names the likely cause.

use std::io;

use rustix::process::{Resource, getrlimit};

use crate::config::Config;
use crate::machine::limits;
use crate::machine::placement::PlacementError;

/// What one shard's rings take of `RLIMIT_MEMLOCK`, and the least that Glommio accepts.
const MEMLOCK_PER_SHARD: u64 = 96 << 10;
const LEAST_MEMLOCK: u64 = 512 << 10;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Listen(#[from] crate::io::ListenError),
    #[error(transparent)]
    Tls(#[from] crate::config::TlsError),
    #[error(transparent)]
    Placement(#[from] PlacementError),
    #[error(
        "io_uring is not allowed ({0}): check the sysctl kernel.io_uring_disabled and any seccomp \
         profile, such as Docker's default"
    )]
    RingDenied(io::Error),
    #[error("this kernel's io_uring lacks features ({0}): Linux 6.1 or later is needed")]
    RingTooOld(io::Error),
    #[error(
        "the locked-memory limit of {limit} KiB, which this user's processes share, leaves no room \
         for the {needed} KiB that the rings need: raise it with 'ulimit -l' or LimitMEMLOCK="
    )]
    Memlock { limit: u64, needed: u64 },
    #[error("the limit of {0} open files is too low: raise it with 'ulimit -n' or LimitNOFILE=")]
    OpenFiles(u64),
    #[error("{0}")]
    Data(String),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

impl StartError {
    /// Explains a failure to set up the rings of `shards` shards.
    pub(super) fn from_ring(error: io::Error, shards: usize) -> Self {
        match (error.raw_os_error(), memlock_limit()) {
            (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), _) => Self::RingDenied(error),
            (Some(libc::EINVAL), _) => Self::RingTooOld(error),
            (Some(libc::ENOMEM), Some(limit)) => Self::memlock(limit, shards),
            _ => Self::System(error),
        }
    }

    /// Raises the limits of the process, and lowers `maxclients` to what fits them.
    pub(super) fn fit_limits(config: &mut Config, shards: usize) -> Result<(), Self> {
        limits::raise();
        Self::check_memlock(shards)?;
        limits::fit_clients(config, shards).map_err(Self::OpenFiles)
    }

    fn check_memlock(shards: usize) -> Result<(), Self> {
        match memlock_limit() {
            Some(limit @ ..LEAST_MEMLOCK) => Err(Self::memlock(limit, shards)),
            _ => Ok(()),
        }
    }

    fn memlock(limit: u64, shards: usize) -> Self {
        let needed = (shards as u64 * MEMLOCK_PER_SHARD).max(LEAST_MEMLOCK);
        Self::Memlock { limit: limit >> 10, needed: needed >> 10 }
    }
}

fn memlock_limit() -> Option<u64> {
    getrlimit(Resource::Memlock).current
}
