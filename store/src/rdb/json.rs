//! The record of the module type ReJSON-RL: a document's text.

use super::error::{Fault, Result, require};
use super::module::{ModuleReader, ModuleWriter};
use super::source::Source;
use crate::types::json::{Document, Node, Printer};

pub(super) const NAME: &str = "ReJSON-RL";
pub(super) const VERSION: u16 = 3;
/// The text is followed by a flag and, if that is set, by two strings that name a search index.
const INDEXED_VERSION: u16 = 2;

pub(super) fn write(document: &Document, writer: &mut ModuleWriter) {
    writer.string(Printer::unlimited().text_of(document.root()).expect("there is no limit"));
}

pub(super) fn read(reader: &mut ModuleReader<impl Source>, version: u16) -> Result<Document> {
    let is_known = matches!(version, INDEXED_VERSION | VERSION);
    require(is_known, "a JSON document is in an encoding other than RedisJSON's 2 and 3")?;
    let root = Node::parse(reader.string()?)
        .map_err(|_| Fault::Invalid("a JSON document is malformed or too deeply nested"))?;
    if version == INDEXED_VERSION && reader.unsigned()? != 0 {
        reader.string()?;
        reader.string()?;
    }
    Ok(Document::new(root))
}
