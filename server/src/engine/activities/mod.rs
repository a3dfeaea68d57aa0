//! What a client can be in the middle of: a transaction, a wait, subscriptions, `MONITOR` or a script.

mod blocking;
mod claiming;
mod keyspace_events;
mod monitors;
mod script_commands;
mod scripts;
mod subscriptions;
mod transactions;

pub(super) use blocking::Timeouts;
pub(super) use claiming::{Claiming, topics_of};
pub(super) use monitors::Monitors;
pub(super) use scripts::Scripting;
pub(super) use transactions::Exec;
