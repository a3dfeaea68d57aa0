//! The Pinion server. `docs/architecture.md` explains how its parts fit together.
//!
//! This library serves the `pinion` binary, its tests and the benchmarks, and promises no stable API.

mod acl;
mod budget;
mod buffers;
mod client;
mod commands;
mod config;
mod engine;
mod file_system;
mod host;
mod host_check;
mod io;
mod log;
mod lua;
mod mesh;
mod monitoring;
mod persistence;
mod placement;
#[doc(hidden)]
pub mod probe;
mod round;
mod routes;
mod runtime;
mod scripts;
mod shared;
#[cfg(test)]
mod simulator;
mod stats;

pub use config::{Config, ConfigError, Invocation, from_args};
pub use host_check::check_host;
pub use log::init as init_log;
pub use persistence::files::{check_file, repair_file};
pub use runtime::{Server, StartError, abort_on_panic, check_config, serve};
