//! The Pinion server. `docs/architecture.md` explains how its parts fit together.
//!
//! This library serves the `pinion` binary, its tests and the benchmarks, and promises no stable API.

mod acl;
mod base;
#[doc(hidden)]
pub mod bench_api;
mod claims;
mod client;
mod commands;
mod config;
mod engine;
mod gauge;
mod io;
mod logging;
mod lua;
mod machine;
mod mesh;
mod meter;
mod metrics;
mod migration;
mod outbound;
mod partition;
mod persistence;
mod round;
mod runtime;
mod scripts;
mod shared;
#[cfg(test)]
mod simulator;

pub use config::{Config, ConfigError, Invocation, from_args};
pub use logging::init as init_log;
pub use machine::host_check::check_host;
pub use persistence::files::{check_file, repair_file};
pub use runtime::{Server, StartError, abort_on_panic, check_config, serve};
