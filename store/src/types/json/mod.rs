//! JSON documents, and the paths that select parts of them.

mod edit;
mod members;
mod node;
mod path;
mod print;
mod saving;
mod search;

pub(crate) use edit::{Editor, Undo};
use members::Members;
pub(crate) use node::Node;
pub(crate) use path::{Path, Step};
pub(crate) use print::{Layout, Printer};
pub(crate) use search::{Match, Matches, Search, Trail, offset};

use crate::base::error::{Error, Result};
use crate::types::Large;
use crate::types::saving::Saving;

/// The most arrays and objects that may enclose each other, which is what the parser takes.
/// Every edit keeps to it, so recursion over a document is safe, and its text can be read again.
const MAX_DEPTH: usize = 127;

#[derive(Clone)]
pub(crate) struct Document {
    root: Node,
    /// Always `root.weight()`.
    weight: usize,
    saving: Saving<saving::Owed>,
}

impl Document {
    pub(crate) fn new(root: Node) -> Self {
        Self { weight: root.weight(), root, saving: Saving::NONE }
    }

    pub(crate) fn root(&self) -> &Node {
        &self.root
    }

    /// The bytes that a reply about this document may take: enough for all of it, with every byte
    /// escaped.
    pub(crate) fn reply_allowance(&self, max_string_len: usize) -> Allowance {
        let left = max_string_len.max(self.weight.saturating_mul(r"\u0000".len()));
        Allowance { left, error: "ERR the reply would be longer than proto-max-bulk-len" }
    }
}

impl Large for Document {
    /// An upper bound on the number of values in the document.
    fn len(&self) -> usize {
        self.weight / size_of::<Node>()
    }

    fn memory(&self, _samples: usize) -> usize {
        self.weight - size_of::<Node>()
    }
}

/// The bytes that one command may still produce.
pub(crate) struct Allowance {
    left: usize,
    error: &'static str,
}

impl Allowance {
    pub(crate) const UNLIMITED: Self = Self::growth(usize::MAX);

    pub(crate) const fn growth(left: usize) -> Self {
        Self { left, error: "ERR the document would grow by more than proto-max-bulk-len" }
    }

    pub(crate) fn spend(&mut self, bytes: usize) -> Result {
        self.left = self.left.checked_sub(bytes).ok_or(Error::new(self.error))?;
        Ok(())
    }
}

/// Fails if a document would have `depth` levels of arrays and objects.
pub(crate) fn check_depth(depth: usize) -> Result {
    const TOO_DEEP: Error = Error::new("ERR the document would nest more than 127 levels deep");
    if depth <= MAX_DEPTH { Ok(()) } else { Err(TOO_DEEP) }
}
