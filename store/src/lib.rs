//! One shard's data, and what each command does to it.
//!
//! A [`Store`] belongs to one thread at a time, does no I/O and reads no clock. This crate serves
//! the Pinion server and its benchmarks, and promises no stable API.

mod bits;
mod bloom;
mod collections;
pub mod command;
pub mod commands;
mod compact;
mod compaction;
mod database;
mod effects;
mod event;
pub mod eviction;
mod geo;
pub mod glob;
mod hash;
mod hyperloglog;
mod journal;
mod json;
mod keyspace;
mod long_double;
pub mod lookahead;
pub mod memory;
mod murmur;
mod observers;
#[doc(hidden)]
pub mod probe;
pub mod pubsub;
pub mod rdb;
mod set_frame;
mod shared_string;
mod slot;
mod snapshot;
mod store;
mod table;
mod value;

pub use collections::stream::streams_have_existed;
pub use compaction::Compaction;
pub use hash::{Key, KeyHash};
pub use journal::{Counters, Garbage};
pub use keyspace::Keyspace;
pub use observers::{Served, Waiter, WaiterAddress, Watch};
pub use shared_string::{SharedBuffer, SharedString};
pub use snapshot::SnapshotState;
pub use store::{DatabaseSize, Store};
pub use value::Kind;
