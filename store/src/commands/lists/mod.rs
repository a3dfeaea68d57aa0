//! Commands on lists.

pub(super) mod ends;
pub(super) mod positions;

use super::DataCommand;
use crate::command::{Action, Command, Flags, Group};

const fn list(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::List, name, arity, flags, action)
}
