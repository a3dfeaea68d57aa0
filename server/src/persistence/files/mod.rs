//! The files of snapshots and logs: their names, locks and formats, and what a crash leaves of them.
//!
//! `docs/log-format.md` is the specification.

mod chain;
mod coverage;
mod directory;
mod disk;
mod format;
mod import;
mod load;
mod log;
mod names;
mod reading;
mod repair;
mod scan;
mod snapshot;
mod survey;
mod temporary;
#[cfg(test)]
mod tests;

pub use directory::Directory;
pub use load::Loaded;
pub use log::Log;
pub use reading::{Refused, Sink};
pub use repair::{check_file, repair_file};
pub use snapshot::{SnapshotFile, Target};
