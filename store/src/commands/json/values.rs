//! The forms that a value can take in a reply.

use pinion_protocol::{Arg, Protocol, Reply};
use serde_json::Number;

use crate::spec::{Error, Result};
use crate::types::json::{Node, Printer};

pub(super) const NO_FORMAT_IN_RESP2: Error =
    Error::new("ERR FORMAT argument is not supported on RESP2");

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    /// JSON text.
    Text,
    /// RESP3's own nulls, booleans and numbers, and JSON text for the rest.
    Scalars,
    /// RESP3's own types throughout.
    Expanded,
    /// That of `JSON.RESP`: a container is an array that starts with its opening bracket.
    Bracketed,
}

impl Format {
    /// Reads what follows `FORMAT`. Commands have different words for text.
    pub(super) fn parse(arg: Arg, text: &str) -> Result<Self> {
        [(text, Self::Text), ("expand1", Self::Scalars), ("expand", Self::Expanded)]
            .into_iter()
            .find_map(|(word, format)| arg.is(word).then_some(format))
            .ok_or(Error::new("ERR wrong reply format"))
    }

    pub(super) fn write(self, node: &Node, printer: &mut Printer, reply: &mut Reply) -> Result {
        let is_text = self == Self::Text
            || self == Self::Scalars && (node.is_container() || node.as_str().is_some());
        if is_text {
            reply.bulk(printer.text_of(node)?);
            return Ok(());
        }
        printer.allowance.spend(size_of::<Node>() + node.as_str().map_or(0, str::len))?;
        let bracketed = self == Self::Bracketed;
        match node {
            Node::Null => reply.null(),
            Node::Boolean(value) if bracketed => reply.status(boolean_text(*value)),
            Node::Boolean(value) => reply.boolean(*value),
            Node::Number(number) => write_number(number, reply),
            Node::String(text) => reply.bulk(text.as_bytes()),
            Node::Array(elements) => {
                reply.array(elements.len() + usize::from(bracketed));
                if bracketed {
                    reply.status("[");
                }
                elements.iter().try_for_each(|element| self.write(element, printer, reply))?;
            }
            Node::Object(members) => {
                if bracketed {
                    reply.array(1 + 2 * members.len());
                    reply.status("{");
                } else {
                    reply.map(members.len());
                }
                for (name, value) in members.iter() {
                    printer.allowance.spend(name.len())?;
                    reply.bulk(name.as_bytes());
                    self.write(value, printer, reply)?;
                }
            }
        }
        Ok(())
    }

    /// An array with an element for each node.
    pub(super) fn write_all(
        self,
        nodes: &[&Node],
        printer: &mut Printer,
        reply: &mut Reply,
    ) -> Result {
        reply.array(nodes.len());
        nodes.iter().try_for_each(|node| self.write(node, printer, reply))
    }
}

pub(super) fn is_resp2(reply: &Reply) -> bool {
    reply.protocol() == Protocol::Resp2
}

pub(super) fn boolean_text(value: bool) -> &'static str {
    if value { "true" } else { "false" }
}

pub(super) fn to_double(number: &Number) -> f64 {
    number.as_f64().expect("every number has a nearest double")
}

fn write_number(number: &Number, reply: &mut Reply) {
    match number.as_i64() {
        Some(integer) => reply.integer(integer),
        None => reply.double(to_double(number)),
    }
}
