//! Changes to a document, each of which keeps its weight up to date.
//!
//! None can fail. The caller has found the trail, and checked the value's type, the depth and the growth.

use std::ops::Range;

use super::{Document, Node, Trail};
use crate::types::saving::Stepwise;

const CHECKED: &str = "the caller has checked the value's type";

/// Takes back one part of an assignment.
pub(crate) enum Undo {
    Restore(Trail, Node),
    RemoveLastMember(Trail),
}

impl Document {
    pub(crate) fn edit(&mut self, trail: &[usize]) -> Editor<'_> {
        self.finish_save();
        let node = trail.iter().fold(&mut self.root, |node, &position| match node {
            Node::Array(elements) => &mut elements[position],
            Node::Object(members) => members.at_mut(position),
            _ => unreachable!("a trail leads through containers"),
        });
        Editor { node, weight: &mut self.weight }
    }

    pub(crate) fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Restore(trail, old) => drop(self.edit(&trail).replace(old)),
            Undo::RemoveLastMember(trail) => {
                let mut object = self.edit(&trail);
                let last = object.node().as_object().expect(CHECKED).end() - 1;
                object.remove_children(&[last]);
            }
        }
    }

    /// Removes values other than the root, of which none holds another.
    pub(crate) fn remove(&mut self, trails: &mut [Trail]) {
        fn parent(trail: &[usize]) -> &[usize] {
            &trail[..trail.len() - 1]
        }
        // With the deepest first, no removal moves a value that is still to go.
        trails.sort_unstable_by(|a, b| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));
        for siblings in trails.chunk_by(|a, b| parent(a) == parent(b)) {
            let positions = Trail::from_iter(siblings.iter().map(|trail| trail[trail.len() - 1]));
            self.edit(parent(&siblings[0])).remove_children(&positions);
        }
    }
}

/// One value of a document.
pub(crate) struct Editor<'a> {
    node: &'a mut Node,
    weight: &'a mut usize,
}

impl Editor<'_> {
    pub(crate) fn node(&self) -> &Node {
        self.node
    }

    /// Replaces the value, and returns the old one.
    pub(crate) fn replace(&mut self, new: Node) -> Node {
        *self.weight = *self.weight + new.weight() - self.node.weight();
        std::mem::replace(self.node, new)
    }

    /// Appends to a string, and returns its new length.
    pub(crate) fn append_text(&mut self, more: &str) -> usize {
        let Node::String(text) = self.node else { unreachable!("{CHECKED}") };
        *self.weight += more.len();
        text.push_str(more);
        text.len()
    }

    /// Adds a member to an object, which must have none of this name.
    pub(crate) fn add_member(&mut self, name: &str, value: Node) {
        let Node::Object(members) = self.node else { unreachable!("{CHECKED}") };
        *self.weight += value.weight_as_member(name);
        members.insert(name.into(), value);
    }

    /// Applies a merge patch, as in RFC 7396: an object changes the members that it names, where
    /// null removes one, and anything else replaces the value.
    pub(crate) fn merge(&mut self, patch: &Node) {
        let Node::Object(changes) = patch else { return drop(self.replace(patch.clone())) };
        if self.node.as_object().is_none() {
            self.replace(Node::Object(Box::default()));
        }
        for (name, change) in changes.iter() {
            let members = self.node.as_object().expect(CHECKED);
            let (found, end) = (members.find(name).map(|(position, _)| position), members.end());
            match (found, change) {
                (None, Node::Null) => {}
                (Some(position), Node::Null) => self.remove_children(&[position]),
                (Some(position), _) => self.member(position).merge(change),
                (None, _) => {
                    self.add_member(name, Node::Null);
                    self.member(end).merge(change);
                }
            }
        }
    }

    fn member(&mut self, position: usize) -> Editor<'_> {
        let Node::Object(members) = self.node else { unreachable!("{CHECKED}") };
        Editor { node: members.at_mut(position), weight: self.weight }
    }

    pub(crate) fn insert_elements(&mut self, at: usize, new: &[Node]) {
        *self.weight += new.iter().map(Node::weight).sum::<usize>();
        self.elements().splice(at..at, new.iter().cloned());
    }

    pub(crate) fn take_element(&mut self, at: usize) -> Node {
        let element = self.elements().remove(at);
        *self.weight -= element.weight();
        self.release_spare();
        element
    }

    pub(crate) fn keep_elements(&mut self, kept: Range<usize>) {
        for range in [kept.end..self.elements().len(), 0..kept.start] {
            *self.weight -= self.elements().drain(range).map(|node| node.weight()).sum::<usize>();
        }
        self.release_spare();
    }

    /// Removes the children at these ascending positions. The others keep their order.
    fn remove_children(&mut self, positions: &[usize]) {
        match (&mut *self.node, positions) {
            (Node::Array(_), &[only]) => drop(self.take_element(only)),
            (Node::Array(elements), _) => {
                let (mut doomed, mut all) = (positions.iter().copied().peekable(), 0..);
                elements.retain(|element| {
                    let position = all.next();
                    let goes = doomed.next_if(|&next| Some(next) == position).is_some();
                    *self.weight -= if goes { element.weight() } else { 0 };
                    !goes
                });
            }
            (Node::Object(members), _) => {
                for &position in positions {
                    let (name, value) = members.take(position);
                    *self.weight -= value.weight_as_member(&name);
                }
            }
            _ => unreachable!("{CHECKED}"),
        }
        self.release_spare();
    }

    fn elements(&mut self) -> &mut Vec<Node> {
        let Node::Array(elements) = self.node else { unreachable!("{CHECKED}") };
        elements
    }

    fn release_spare(&mut self) {
        match self.node {
            Node::Array(it) if it.len() < it.capacity() / 4 => it.shrink_to(it.len() * 2),
            Node::Object(members) => members.tidy(),
            _ => {}
        }
    }
}
