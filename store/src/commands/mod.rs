//! The commands on data, a file for each family.

mod bitfields;
mod bitmaps;
mod counters;
mod databases;
mod expiry;
#[cfg(test)]
pub(crate) mod harness;
mod hyperloglogs;
mod keys;
mod lcs;
mod lists;
mod scan;
mod strings;
mod substrings;

use crate::command::{Action, Command, Flags, Group, Merge, Piece};

pub type DataCommand = Command<Action>;

const FAMILIES: &[&[DataCommand]] = &[
    strings::COMMANDS,
    substrings::COMMANDS,
    counters::COMMANDS,
    lcs::COMMANDS,
    bitmaps::COMMANDS,
    bitfields::COMMANDS,
    hyperloglogs::COMMANDS,
    lists::ends::COMMANDS,
    lists::positions::COMMANDS,
    keys::COMMANDS,
    expiry::COMMANDS,
    scan::COMMANDS,
    databases::COMMANDS,
];

/// Every command on data.
pub fn all() -> impl Iterator<Item = &'static DataCommand> {
    FAMILIES.iter().copied().flatten()
}

const fn string(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::String, name, arity, flags, action)
}

const fn generic(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::Generic, name, arity, flags, action)
}

const fn per_key(width: usize, piece: Piece, merge: Merge) -> Action {
    Action::PerKey { width, piece, merge }
}

const fn per_shard(piece: Piece, merge: Merge) -> Action {
    Action::PerShard { piece, merge }
}
