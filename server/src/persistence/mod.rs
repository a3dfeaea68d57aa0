//! Keeping data on disk: snapshots, and the log of writes.
//!
//! Shards touch no data file. They hand records to the `saver` thread, which writes snapshots, and
//! effects to the `log_writer` thread. At start, the `loader` has the files replayed as commands,
//! which the `dealer` spreads over the shards.
//! What these threads and the shards share is in `shared::disk`.

mod dealer;
mod download;
pub(crate) mod files;
mod loader;
mod log_writer;
mod merge;
mod reload;
mod saver;

pub(crate) use dealer::{deal, frame_end};
pub(crate) use loader::start;
pub(crate) use log_writer::LogWriter;
