//! Commands on lists.

pub(super) mod ends;
pub(super) mod positions;

use crate::spec::{Action, Command, DataCommand, Flags, Group};

const fn list(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::List, name, arity, flags, action)
}
