//! One shard's data, and what each command does to it.
//!
//! A [`Store`] belongs to one thread at a time, does no I/O and reads no clock. This crate serves
//! the Pinion server and its benchmarks, and promises no stable API.
//!
//! A folder imports only from the rows below its own, which `server/tests/layers` checks.
//!
//! | Folder | Job |
//! |---|---|
//! | `bench_api` | Private parts, opened to the benchmarks |
//! | `commands` | Handlers with their declarations |
//! | `spec`, `keyspace`, `changes` | How a command is declared; a shard's keys; who hears of a change |
//! | `rdb` | Redis's file format |
//! | `types` | What a key holds |
//! | `table` | The hash table, and its 16-byte keys and values |
//! | `memory` | Allocators and caches |
//! | `base` | Helpers |
//!
//! The three folders that share a row import one another: a store holds blocked commands, and a
//! command's handler takes the stores.

mod base;
#[doc(hidden)]
pub mod bench_api;
mod changes;
pub mod commands;
mod keyspace;
pub mod memory;
pub mod rdb;
pub mod spec;
mod table;
mod types;

pub use base::glob;
pub use base::hash::{Key, KeyHash};
pub use changes::journal::{Counters, Garbage};
pub use changes::observers::{ObservedKeys, Served, Waiter, WaiterAddress, Watch};
pub use changes::{pubsub, tracking};
pub use keyspace::{
    DatabaseSize, Defrag, Keyspace, Parcel, SnapshotState, Store, eviction, lookahead,
};
pub use types::shared_string::{SharedBuffer, SharedString};
pub use types::stream::streams_have_existed;
pub use types::tuning;
pub use types::value::Kind;
