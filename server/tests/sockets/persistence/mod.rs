//! Snapshots and the log: what a restarted server holds.

mod crashes;
mod effects;
mod faults;
mod huge_values;
mod loading;
mod log;
mod migration;
mod snapshots;
mod stalls;
mod writer;

use rustix::process::Signal;

use crate::support::Server;

/// With these flags, whatever has been acknowledged survives a kill.
const ALWAYS: &str = "--appendonly yes --appendfsync always";

/// Shards before and after a restart.
const RESHARDINGS: [(usize, usize); 2] = [(1, 5), (7, 2)];

#[track_caller]
fn stop_cleanly(mut server: Server) {
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}
