//! Seeing inside a running server: statistics by command, the slow log and the metrics endpoint.

mod command_stats;
mod endpoint;
mod meter;
mod metrics;
mod secrets;
mod slow_log;

pub(crate) use command_stats::{CommandStats, CommandTable, ErrorCounts, Summary};
pub(crate) use endpoint::Endpoint;
pub(crate) use meter::Meter;
pub(crate) use secrets::shown_arguments;
pub(crate) use slow_log::SlowLog;
