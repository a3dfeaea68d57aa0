//! One value of a document.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Number;

use super::Members;

/// What an object weighs besides its members. Limits depend on it, so it does not follow the layout.
const OBJECT_WEIGHT: usize = 72;

/// A JSON value. It is less than half the size of `serde_json::Value`, and an object's member can
/// be reached by its position.
#[derive(Clone)]
pub(crate) enum Node {
    Null,
    Boolean(bool),
    Number(Number),
    String(String),
    Array(Vec<Node>),
    Object(Box<Members>),
}

impl Node {
    pub(crate) fn parse(text: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(text)
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "boolean",
            Self::Number(number) if number.is_f64() => "number",
            Self::Number(_) => "integer",
            Self::String(_) => "string",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    pub(crate) fn as_array(&self) -> Option<&[Self]> {
        if let Self::Array(elements) = self { Some(elements) } else { None }
    }

    pub(crate) fn as_object(&self) -> Option<&Members> {
        if let Self::Object(members) = self { Some(members) } else { None }
    }

    pub(crate) fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub(crate) fn is_container(&self) -> bool {
        matches!(self, Self::Array(_) | Self::Object(_))
    }

    pub(crate) fn child_count(&self) -> usize {
        match self {
            Self::Array(elements) => elements.len(),
            Self::Object(members) => members.len(),
            _ => 0,
        }
    }

    /// An array's elements, or the values of an object's members, each with its position.
    pub(crate) fn children(&self) -> impl Iterator<Item = (usize, &Self)> {
        let end = self.as_object().map_or(self.child_count(), Members::end);
        (0..end).filter_map(move |position| match self {
            Self::Array(elements) => Some((position, &elements[position])),
            Self::Object(members) => Some((position, members.at(position)?)),
            _ => unreachable!("only containers have children"),
        })
    }

    /// The levels of arrays and objects in it.
    pub(crate) fn depth(&self) -> usize {
        let below = self.children().map(|(_, child)| child.depth()).max();
        usize::from(self.is_container()) + below.unwrap_or(0)
    }

    /// About the bytes that it takes. Limits depend on it, and a replay must meet the same limits,
    /// so spare capacity does not count.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::String(text) => text.len(),
                Self::Array(elements) => elements.iter().map(Self::weight).sum(),
                Self::Object(members) => {
                    let each = members.iter().map(|(name, value)| value.weight_as_member(name));
                    OBJECT_WEIGHT + each.sum::<usize>()
                }
                _ => 0,
            }
    }

    pub(crate) fn weight_as_member(&self, name: &str) -> usize {
        /// The pointer to the name, its hash, and a share of the index.
        const ENTRY: usize = 40;
        ENTRY + name.len() + self.weight()
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Builder)
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Boolean(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Number(value.into()))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Node, E> {
        Number::from_f64(value).map(Node::Number).ok_or_else(|| E::custom("number out of range"))
    }

    fn visit_str<E>(self, text: &str) -> Result<Node, E> {
        Ok(Node::String(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let mut elements = Vec::new();
        while let Some(element) = source.next_element()? {
            elements.push(element);
        }
        elements.shrink_to_fit();
        Ok(Node::Array(elements))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let mut members = Members::default();
        while let Some((name, value)) = source.next_entry()? {
            members.insert(name, value);
        }
        members.shrink_to_fit();
        Ok(Node::Object(Box::new(members)))
    }
}
