//! Sorted sets whose scores are places.

pub(super) mod members;
mod numbers;
mod query;
pub(super) mod search;

use crate::spec::{Action, Command, DataCommand, Flags, Group, Handler};

const fn geo(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> DataCommand {
    Command::new(Group::Geo, name, arity, flags, Action::Whole(handler))
}
