//! The commands on data, a file for each family.

mod bitfields;
mod bitmaps;
mod blooms;
mod collection_scan;
mod counters;
mod databases;
pub mod debug;
mod dumps;
mod expiry;
mod geo;
#[cfg(test)]
pub(crate) mod harness;
mod hash_expiry;
mod hashes;
mod hyperloglogs;
mod json;
mod keys;
mod lcs;
mod lists;
mod object;
mod picks;
mod pubsub;
mod scan;
mod search;
mod set_algebra;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod substrings;

use pinion_protocol::Arg;

use crate::changes::event::Event;
use crate::spec::{Action, Command, Flags, Group, Merge, Piece, Result};
use crate::types::value::Value;

use crate::spec::DataCommand;

const FAMILIES: &[&[DataCommand]] = &[
    strings::COMMANDS,
    substrings::COMMANDS,
    counters::COMMANDS,
    lcs::COMMANDS,
    bitmaps::COMMANDS,
    bitfields::COMMANDS,
    hyperloglogs::COMMANDS,
    geo::members::COMMANDS,
    geo::search::COMMANDS,
    lists::ends::COMMANDS,
    lists::positions::COMMANDS,
    hashes::COMMANDS,
    hash_expiry::COMMANDS,
    sets::COMMANDS,
    set_algebra::COMMANDS,
    sorted_sets::members::COMMANDS,
    sorted_sets::ranges::COMMANDS,
    sorted_sets::pops::COMMANDS,
    sorted_sets::algebra::COMMANDS,
    sorted_sets::sampling::COMMANDS,
    keys::COMMANDS,
    dumps::COMMANDS,
    object::COMMANDS,
    sort::COMMANDS,
    expiry::COMMANDS,
    scan::COMMANDS,
    databases::COMMANDS,
    pubsub::COMMANDS,
    search::COMMANDS,
];

/// Every command on data.
pub fn all() -> impl Iterator<Item = &'static DataCommand> {
    [FAMILIES, streams::FAMILIES, json::FAMILIES, blooms::FAMILIES]
        .into_iter()
        .flatten()
        .copied()
        .flatten()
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

/// An edit that tries `change` with each name, and counts those with which it did something.
#[inline(always)]
fn change_each(
    names: &[Arg],
    change: impl Fn(&mut Value, &[u8]) -> bool,
    event: Event,
) -> impl FnOnce(&mut Value) -> Result<(i64, Option<Event>)> {
    move |value| {
        let changed = names.iter().filter(|name| change(value, name.bytes())).count();
        Ok((changed as i64, (changed > 0).then_some(event)))
    }
}
