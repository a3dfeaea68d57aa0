//! Why a file or a payload cannot be read.

use std::io;

const MAX_QUOTED: usize = 200;

pub(super) type Result<T = ()> = std::result::Result<T, Fault>;

/// What stopped a load, and where.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {fault}")]
pub struct ReadError {
    /// Where the record at fault starts.
    pub(super) offset: u64,
    pub(super) fault: Fault,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("{0}")]
    Invalid(&'static str),
    #[error(
        "RDB version {0} is not one that Pinion reads: those of Redis 2.6 to 8.8 (6 to 14) and \
         of Valkey up to 9.2 (11, 80 and 81)"
    )]
    Version(u16),
    #[error("unknown record type {0}")]
    UnknownType(u8),
    #[error("database {0} is in use, but the `databases` setting is {1}")]
    Database(u64, usize),
    #[error("{0}, which Pinion does not support; `rdb-skip-unsupported yes` leaves it out")]
    Unsupported(String),
    #[error("in the key {0}: {1}")]
    InKey(String, Box<Fault>),
}

/// A name from a file, made fit for a log line.
pub(super) fn quoted(name: &[u8]) -> String {
    let cut = if name.len() > MAX_QUOTED { "..." } else { "" };
    format!("\"{}{cut}\"", name[..name.len().min(MAX_QUOTED)].escape_ascii())
}

#[inline(always)]
pub(super) fn require(holds: bool, otherwise: &'static str) -> Result {
    if holds { Ok(()) } else { Err(Fault::Invalid(otherwise)) }
}
