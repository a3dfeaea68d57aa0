//! Values as JSON text.

use std::cell::Cell;

use super::{Allowance, Node};
use crate::base::error::Result;

const KEPT_CAPACITY: usize = 64 << 10;
const INFALLIBLE: &str = "writing to a vector succeeds";

thread_local! {
    /// The last printer's buffer, kept to save each reply an allocation.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// The options of `JSON.GET`. The default is compact.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layout<'a> {
    pub(crate) indent: &'a [u8],
    pub(crate) newline: &'a [u8],
    pub(crate) space: &'a [u8],
}

pub(crate) struct Printer<'a> {
    out: Vec<u8>,
    layout: Layout<'a>,
    level: usize,
    /// The bytes left for all the texts that this printer prints.
    pub(crate) allowance: Allowance,
}

impl<'a> Printer<'a> {
    pub(crate) fn new(layout: Layout<'a>, allowance: Allowance) -> Self {
        Self { out: SPARE.take(), layout, level: 0, allowance }
    }

    /// A printer of compact text that has no limit, and so never fails.
    pub(crate) fn unlimited() -> Self {
        Self::new(Layout::default(), Allowance::UNLIMITED)
    }

    /// The text that `print` writes.
    pub(crate) fn text(&mut self, print: impl FnOnce(&mut Self) -> Result) -> Result<&[u8]> {
        self.out.clear();
        print(self)?;
        Ok(&self.out)
    }

    pub(crate) fn text_of(&mut self, node: &Node) -> Result<&[u8]> {
        self.text(|printer| printer.node(node))
    }

    pub(crate) fn node(&mut self, node: &Node) -> Result {
        match node {
            Node::Null => self.push(b"null"),
            Node::Boolean(true) => self.push(b"true"),
            Node::Boolean(false) => self.push(b"false"),
            Node::Number(number) => {
                let start = self.out.len();
                serde_json::to_writer(&mut self.out, number).expect(INFALLIBLE);
                // RedisJSON writes 1e16, not 1e+16.
                if let Some(plus) = self.out[start..].iter().position(|&byte| byte == b'+') {
                    self.out.remove(start + plus);
                }
                self.allowance.spend(self.out.len() - start)
            }
            Node::String(text) => self.string(text),
            Node::Array(elements) => self.array(elements),
            Node::Object(members) => self.object(members.iter(), Self::node),
        }
    }

    pub(crate) fn array<'n>(&mut self, elements: impl IntoIterator<Item = &'n Node>) -> Result {
        self.container(b"[]", elements, Self::node)
    }

    pub(crate) fn object<'n, T>(
        &mut self,
        members: impl Iterator<Item = (&'n str, T)>,
        print: fn(&mut Self, T) -> Result,
    ) -> Result {
        self.container(b"{}", members, |printer, (name, value)| {
            printer.name(name)?;
            print(printer, value)
        })
    }

    /// Prints what comes before a member's value.
    pub(super) fn name(&mut self, name: &str) -> Result {
        self.string(name)?;
        self.push(b":")?;
        self.push(self.layout.space)
    }

    /// The length of the current text so far.
    pub(super) fn printed_len(&self) -> usize {
        self.out.len()
    }

    fn container<T>(
        &mut self,
        brackets: &[u8; 2],
        items: impl IntoIterator<Item = T>,
        print: impl Fn(&mut Self, T) -> Result,
    ) -> Result {
        self.push(&brackets[..1])?;
        self.level += 1;
        let mut is_empty = true;
        for item in items {
            if !std::mem::take(&mut is_empty) {
                self.push(b",")?;
            }
            self.break_line()?;
            print(self, item)?;
        }
        self.level -= 1;
        if !is_empty {
            self.break_line()?;
        }
        self.push(&brackets[1..])
    }

    fn break_line(&mut self) -> Result {
        self.push(self.layout.newline)?;
        if self.layout.indent.is_empty() {
            return Ok(());
        }
        (0..self.level).try_for_each(|_| self.push(self.layout.indent))
    }

    fn string(&mut self, text: &str) -> Result {
        let start = self.out.len();
        serde_json::to_writer(&mut self.out, text).expect(INFALLIBLE);
        self.allowance.spend(self.out.len() - start)
    }

    #[inline]
    pub(super) fn push(&mut self, bytes: &[u8]) -> Result {
        self.allowance.spend(bytes.len())?;
        self.out.extend_from_slice(bytes);
        Ok(())
    }
}

impl Drop for Printer<'_> {
    fn drop(&mut self) {
        if self.out.capacity() <= KEPT_CAPACITY {
            SPARE.set(std::mem::take(&mut self.out));
        }
    }
}
