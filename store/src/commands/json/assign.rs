//! Storing values.

use std::collections::HashMap;

use pinion_protocol::Reply;

use super::update::outermost;
use super::{declare, document_of, edit, growth_allowance, parse_value};
use crate::changes::event::Event;
use crate::keyspace::{Keyspace, Slot};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, KeySpec, Result};
use crate::types::json::{Allowance, Document, Node, Path, Search, Step, Undo, check_depth};
use crate::types::value::{Object, Value};

const SET: Event = Event::module("json.set");
const MSET: Event = Event::module("json.mset");
const MERGE: Event = Event::module("json.merge");
const NOT_AT_ROOT: Error = Error::new("ERR new objects must be created at the root");

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.set", -4, Flags::GROW, set).doc(
        "key path json [NX|XX] [FORMAT format]",
        "Stores a document, or replaces or adds values in one.",
    ),
    Command::new(Group::Json, "json.mset", -4, Flags::GROW, Whole(mset))
        .keys(KeySpec::range(1, -1, 3, Access::READ_UPDATE))
        .doc("key path json [key path json ...]", "Stores several JSON values, or none of them."),
    declare("json.merge", -4, Flags::GROW, merge)
        .doc("key path json [FORMAT format]", "Applies a merge patch to values, or adds a value."),
];

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Always,
    Missing,
    Present,
}

/// `command` is `json.set` or, which takes no condition, `json.merge`.
fn read_options(command: &str, args: Args) -> Result<Condition> {
    let (mut condition, mut options) = (Condition::Always, args.rest(4).iter());
    while let Some(option) = options.next() {
        let takes_condition = command == "json.set" && condition == Condition::Always;
        if option.is("nx") && takes_condition {
            condition = Condition::Missing;
        } else if option.is("xx") && takes_condition {
            condition = Condition::Present;
        } else if option.is("format") {
            match options.next().ok_or_else(|| Error::wrong_arity(command))?.bytes() {
                b"JSON" | b"STRING" => {}
                b"BSON" => return Err(Error::new("ERR Pinion does not support FORMAT BSON")),
                _ => return Err(Error::new("ERR wrong format")),
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(condition)
}

fn store(slot: &mut Slot, document: Document, event: Event) {
    slot.set(Value::object(Object::Json(document)), slot.deadline(), event);
}

fn set(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (key, path, condition) =
        (args.key(1), Path(args.bytes(2)), read_options("json.set", args)?);
    let mut growth = growth_allowance(keys, key);
    let mut slot = keys.slot(key);
    let exists = document_of(slot.value())?.is_some();
    let value = parse_value(args.bytes(3))?;
    let stored = match (exists, condition) {
        (false, Condition::Present) => false,
        (true, Condition::Missing) if path.is_root() => false,
        _ if path.is_root() => {
            store(&mut slot, Document::new(value), SET);
            true
        }
        (false, _) => return Err(NOT_AT_ROOT),
        (true, _) => edit(&mut slot, |document| {
            let stored = assign(document, path, value, condition, &mut growth, drop)?;
            Ok((stored, stored.then_some(SET)))
        })?,
    };
    reply_stored(stored, reply)
}

fn reply_stored(stored: bool, reply: &mut Reply) -> Result {
    if stored {
        reply.ok();
    } else {
        reply.null();
    }
    Ok(())
}

/// Where there is no value to merge into, the patch is stored as it is, nulls and all.
fn merge(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    read_options("json.merge", args)?;
    let (key, path) = (args.key(1), Path(args.bytes(2)));
    let mut growth = growth_allowance(keys, key);
    let mut slot = keys.slot(key);
    let exists = document_of(slot.value())?.is_some();
    let patch = parse_value(args.bytes(3))?;
    let stored = match exists {
        true => edit(&mut slot, |document| {
            let stored = merge_into(document, path, patch, &mut growth)?;
            Ok((stored, stored.then_some(MERGE)))
        })?,
        false if path.is_root() => {
            store(&mut slot, Document::new(patch), MERGE);
            true
        }
        false => return Err(NOT_AT_ROOT),
    };
    reply_stored(stored, reply)
}

fn merge_into(
    document: &mut Document,
    path: Path,
    patch: Node,
    growth: &mut Allowance,
) -> Result<bool> {
    let matches = Search::new(document).locate(&path.steps()?)?;
    let mut trails = Vec::from_iter(matches.into_iter().map(|found| found.trail));
    let Some(deepest) = trails.iter().map(|trail| trail.len()).max() else {
        return assign(document, path, patch, Condition::Always, growth, drop);
    };
    check_depth(deepest + patch.depth())?;
    growth.spend(patch.weight().saturating_mul(trails.len()))?;
    // A value goes before its containers, whose changes could move it.
    trails.sort_unstable_by(|a, b| b.cmp(a));
    trails.dedup();
    trails.iter().for_each(|trail| document.edit(trail).merge(&patch));
    Ok(true)
}

/// Replaces the matches of a path below the root or, without any, adds the member that it names.
/// Returns whether it did either.
fn assign(
    document: &mut Document,
    path: Path,
    value: Node,
    condition: Condition,
    growth: &mut Allowance,
    mut record: impl FnMut(Undo),
) -> Result<bool> {
    let steps = path.steps()?;
    let trails = outermost(Search::new(document).locate(&steps)?);
    if let Some(deepest) = trails.iter().map(|trail| trail.len()).max()
        && condition != Condition::Missing
    {
        check_depth(deepest + value.depth())?;
        growth.spend(value.weight().saturating_mul(trails.len()))?;
        for (copy, trail) in std::iter::repeat_n(value, trails.len()).zip(trails) {
            let old = document.edit(&trail).replace(copy);
            record(Undo::Restore(trail, old));
        }
        return Ok(true);
    } else if condition == Condition::Present {
        return Ok(false);
    } else if !steps.iter().all(|step| matches!(step, Step::Name(_) | Step::Index(_))) {
        return Err(Error::new("Err wrong static path"));
    } else if !trails.is_empty() {
        return Ok(false);
    }
    let [parent @ .., Step::Name(name)] = &steps[..] else {
        return Err(Error::new("ERR array index out of range"));
    };
    let parent = Search::new(document).locate(parent)?.pop();
    let Some(trail) = parent.filter(|it| it.node.as_object().is_some()).map(|it| it.trail) else {
        return Ok(false);
    };
    check_depth(trail.len() + 1 + value.depth())?;
    growth.spend(value.weight_as_member(name))?;
    document.edit(&trail).add_member(name, value);
    record(Undo::RemoveLastMember(trail));
    Ok(true)
}

/// What `JSON.MSET` has done so far, none of it announced.
struct Draft<'a> {
    /// Whole documents, which wait here by key.
    fresh: HashMap<&'a [u8], Document>,
    /// For the changes to stored documents, each with the index of its key.
    undos: Vec<(usize, Undo)>,
    growth: Allowance,
}

impl<'a> Draft<'a> {
    fn assign(&mut self, keys: &mut Keyspace, args: Args<'a>, at: usize) -> Result {
        let (key, path) = (args.key(at), Path(args.bytes(at + 1)));
        let mut slot = keys.slot(key);
        let exists = document_of(slot.value())?.is_some();
        if !exists && !path.is_root() && !self.fresh.contains_key(key.bytes) {
            return Err(NOT_AT_ROOT);
        }
        let (value, growth) = (parse_value(args.bytes(at + 2))?, &mut self.growth);
        if path.is_root() {
            self.fresh.insert(key.bytes, Document::new(value));
        } else if let Some(document) = self.fresh.get_mut(key.bytes) {
            assign(document, path, value, Condition::Always, growth, drop)?;
        } else {
            let record = |undo| self.undos.push((at, undo));
            edit(&mut slot, |document| {
                Ok((assign(document, path, value, Condition::Always, growth, record)?, None))
            })?;
        }
        Ok(())
    }
}

fn mset(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() % 3 != 1 {
        return Err(Error::wrong_arity("json.mset"));
    }
    let positions = (1..args.len()).step_by(3);
    let growth = growth_allowance(keys, args.key(1));
    let mut draft = Draft { fresh: HashMap::new(), undos: Vec::new(), growth };
    if let Err(error) = positions.clone().try_for_each(|at| draft.assign(keys, args, at)) {
        for (at, undo) in draft.undos.into_iter().rev() {
            edit(&mut keys.slot(args.key(at)), |document| Ok((document.undo(undo), None)))?;
        }
        return Err(error);
    }
    for key in positions.map(|at| args.key(at)) {
        match draft.fresh.remove(key.bytes) {
            Some(document) => store(&mut keys.slot(key), document, MSET),
            None => keys.slot(key).announce(MSET),
        }
    }
    reply.ok();
    Ok(())
}
