//! Removing and emptying values.

use pinion_protocol::Reply;

use super::update::{outermost, write_len};
use super::{OPTIONAL_PATH, declare, document_of, edit, optional_path};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::{Args, DataCommand, Flags, Result};
use crate::types::json::{Node, Search};

const DEL: Event = Event::module("json.del");

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.del", -2, Flags::WRITE, del)
        .doc(OPTIONAL_PATH, "Removes values from a document, or the whole key."),
    declare("json.forget", -2, Flags::WRITE, del).doc(OPTIONAL_PATH, "Another name for JSON.DEL."),
    declare("json.clear", -2, Flags::WRITE, clear)
        .doc(OPTIONAL_PATH, "Empties arrays and objects, and makes numbers 0."),
];

fn del(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let path = optional_path(args)?;
    let mut slot = keys.slot(args.key(1));
    if document_of(slot.value())?.is_none() || path.is_root() {
        return write_len(reply, slot.delete(DEL).into());
    }
    let removed = edit(&mut slot, |document| {
        let mut trails = outermost(Search::new(document).locate(&path.steps()?)?);
        // A filter can select a root that is a scalar.
        if trails.first().is_some_and(|trail| trail.is_empty()) {
            return Ok((None, None));
        }
        document.remove(&mut trails);
        Ok((Some(trails.len()), (!trails.is_empty()).then_some(DEL)))
    })?;
    write_len(reply, removed.unwrap_or_else(|| slot.delete(DEL).into()))
}

/// What it becomes, if clearing changes it.
fn cleared(node: &Node) -> Option<Node> {
    match node {
        Node::Number(number) if number.as_f64() != Some(0.0) => Some(Node::Number(0.into())),
        Node::Array(elements) if !elements.is_empty() => Some(Node::Array(Vec::new())),
        Node::Object(members) if !members.is_empty() => Some(Node::Object(Box::default())),
        _ => None,
    }
}

fn clear(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let path = optional_path(args)?;
    let count = edit(&mut keys.slot(args.key(1)), |document| {
        let (trails, mut count) = (outermost(Search::new(document).locate(&path.steps()?)?), 0);
        for trail in trails {
            let mut value = document.edit(&trail);
            if let Some(empty) = cleared(value.node()) {
                value.replace(empty);
                count += 1;
            }
        }
        Ok((count, (count > 0).then_some(Event::module("json.clear"))))
    })?;
    write_len(reply, count)
}
