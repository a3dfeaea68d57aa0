//! Saving a document's text in steps. A change to the document first finishes the save.

use super::{Document, Node, Printer};
use crate::base::error::Result;
use crate::types::saving::{Record, STEP_COST, Saving, Stepwise};

/// Printing a byte costs several times as much as copying one.
const PRINTED_PER_STEP: usize = STEP_COST / 4;

/// The text from the innermost of these open containers on. The root comes first.
#[derive(Default)]
pub(super) struct Owed(Vec<Open>);

#[derive(Default)]
struct Open {
    /// The position of the child that is being printed, or is next.
    position: usize,
    needs_comma: bool,
}

impl Owed {
    /// Prints more of `node`, which `depth` containers enclose. Returns whether it reached the end.
    fn print(&mut self, node: &Node, depth: usize, printer: &mut Printer) -> Result<bool> {
        let (brackets, end) = match node {
            Node::Array(elements) => (b"[]", elements.len()),
            Node::Object(members) => (b"{}", members.end()),
            _ => return printer.node(node).map(|()| true),
        };
        if self.0.len() == depth {
            printer.push(&brackets[..1])?;
            self.0.push(Open::default());
        }
        for position in self.0[depth].position..end {
            self.0[depth].position = position;
            let (name, child) = match node {
                Node::Array(elements) => (None, Some(&elements[position])),
                _ => node.as_object().and_then(|members| members.named_at(position)).unzip(),
            };
            let Some(child) = child else { continue };
            let is_child_open = self.0.len() > depth + 1;
            if !is_child_open {
                if printer.printed_len() >= PRINTED_PER_STEP {
                    return Ok(false);
                }
                if std::mem::replace(&mut self.0[depth].needs_comma, true) {
                    printer.push(b",")?;
                }
                name.map_or(Ok(()), |name| printer.name(name))?;
            }
            if !self.print(child, depth + 1, printer)? {
                return Ok(false);
            }
        }
        self.0.pop();
        printer.push(&brackets[1..]).map(|()| true)
    }
}

impl Stepwise for Document {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        self.saving = Saving::new(record, Owed::default());
    }

    fn is_being_saved(&self) -> bool {
        self.saving.is_running()
    }

    fn save_step(&mut self) {
        self.saving.step(|owed, record| {
            let print = |printer: &mut Printer| owed.print(&self.root, 0, printer).map(drop);
            record.bytes(Printer::unlimited().text(print).expect("there is no limit"));
            !owed.0.is_empty()
        });
    }
}

impl Drop for Document {
    fn drop(&mut self) {
        self.finish_save();
    }
}
