//! What a client can be in the middle of: a transaction, a wait, subscriptions, tracking, `MONITOR`
//! or a script.

mod blocking;
mod claiming;
mod invalidations;
mod keyspace_events;
mod late_answers;
mod monitors;
mod script_commands;
mod scripts;
mod subscriptions;
mod tracking;
mod transactions;

pub(super) use blocking::Timeouts;
pub(super) use claiming::{Claiming, topics_of};
pub(super) use invalidations::Invalidations;
pub(super) use late_answers::LateAnswers;
pub(super) use monitors::Monitors;
pub(super) use scripts::Scripting;
pub(super) use transactions::Exec;
