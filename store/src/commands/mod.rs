//! The commands on data, a file for each family.

mod scan;
mod strings;

use crate::command::{Action, Command};

pub type DataCommand = Command<Action>;

/// Every command on data.
pub fn all() -> impl Iterator<Item = &'static DataCommand> {
    [strings::COMMANDS, scan::COMMANDS].into_iter().flatten()
}
