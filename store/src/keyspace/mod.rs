//! One shard's keys, and the work on them that no command asks for.
//!
//! A [`Store`] holds a shard's numbered databases. A handler sees the stores through a [`Keyspace`],
//! and changes a key through the [`Slot`] that a lookup gives it. Expiry, eviction, defragmentation
//! and snapshots go in short steps, which the server calls between commands.

pub(crate) mod database;
mod defrag;
mod digest;
pub mod eviction;
mod field_expiry;
mod hot_keys;
pub mod lookahead;
mod parcel;
mod slot;
mod snapshot;
mod store;
mod view;

pub use defrag::Defrag;
pub(crate) use field_expiry::Sweep;
pub use parcel::Parcel;
pub(crate) use slot::Slot;
pub use snapshot::SnapshotState;
pub use store::{DatabaseSize, Store};
pub use view::Keyspace;
