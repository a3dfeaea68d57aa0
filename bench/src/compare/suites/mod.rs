//! The suites that measure or report in a way of their own. The others are rows in [`super::cases`].

pub mod accept;
pub mod cross_shard;
pub mod eviction;
pub mod footprint;
pub mod growth;
pub mod huge;
pub mod idle;
pub mod latency;
pub mod loading;
pub mod memory;
pub mod persistence;
pub mod shapes;
pub mod tenfold;
