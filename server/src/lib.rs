//! The Pinion server.

pub mod config;
pub mod log;
pub mod placement;
