//! A stream's nodes before its tail, in bounded sections. Each section counts what it holds, so
//! trimming can take it whole without a look at its nodes.

use std::collections::VecDeque;

use super::Id;
use super::node::Node;

const SECTION: usize = if cfg!(test) { 4 } else { 256 };

#[derive(Clone)]
pub(super) struct Section {
    /// One or more nodes, each with its base, so that seeking reads no node on the way.
    nodes: VecDeque<(Id, Node)>,
    entries: usize,
    bytes: usize,
    /// No entry here is above this, not even a deleted one.
    newest: Id,
}

impl Section {
    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether [`Node::ends_before`] is sure to hold for all its nodes.
    pub(super) fn ends_before(&self, id: Id) -> bool {
        self.newest < id
    }

    pub(super) fn into_nodes(self) -> VecDeque<(Id, Node)> {
        self.nodes
    }
}

/// Where a node lies, until the next removal.
#[derive(Clone, Copy)]
pub(super) struct Place {
    section: usize,
    node: usize,
}

impl Place {
    pub(super) const FIRST: Self = Self { section: 0, node: 0 };
}

/// Nodes in the order of their bases. Each has a live entry.
#[derive(Clone)]
pub(super) struct Sealed {
    sections: VecDeque<Section>,
    nodes: usize,
    entries: usize,
    bytes: usize,
}

impl Sealed {
    pub(super) const EMPTY: Self =
        Self { sections: VecDeque::new(), nodes: 0, entries: 0, bytes: 0 };

    pub(super) fn node_count(&self) -> usize {
        self.nodes
    }

    #[inline]
    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes
            + self.nodes * size_of::<(Id, Node)>()
            + self.sections.capacity() * size_of::<Section>()
    }

    /// Adds a node whose base is above all others.
    pub(super) fn push(&mut self, node: Node) {
        if self.sections.back().is_none_or(|last| last.nodes.len() == SECTION) {
            let nodes = VecDeque::new();
            self.sections.push_back(Section { nodes, entries: 0, bytes: 0, newest: Id::ZERO });
        }
        let last = self.sections.back_mut().expect("there is a section with room");
        (self.entries, last.entries) = (self.entries + node.len(), last.entries + node.len());
        (self.bytes, last.bytes) = (self.bytes + node.memory(), last.bytes + node.memory());
        (self.nodes, last.newest) = (self.nodes + 1, last.newest.max(node.newest_id()));
        last.nodes.push_back((node.base(), node));
    }

    #[inline]
    pub(super) fn first(&self) -> Option<&Node> {
        Some(&self.sections.front()?.nodes[0].1)
    }

    pub(super) fn last_place(&self) -> Option<Place> {
        let node = self.sections.back()?.nodes.len() - 1;
        Some(Place { section: self.sections.len() - 1, node })
    }

    /// The place of the last node whose base is not above `id`.
    pub(super) fn find(&self, id: Id) -> Option<Place> {
        let section = self.sections.partition_point(|it| it.nodes[0].0 <= id).checked_sub(1)?;
        let node = self.sections[section].nodes.partition_point(|(base, _)| *base <= id) - 1;
        Some(Place { section, node })
    }

    pub(super) fn get(&self, place: Place) -> &Node {
        &self.sections[place.section].nodes[place.node].1
    }

    /// The nodes from the one that would hold `id` up.
    pub(super) fn starting_at(&self, id: Id) -> impl Iterator<Item = &Node> {
        let Place { section, mut node } = self.find(id).unwrap_or(Place::FIRST);
        let sections = self.sections.range(section..);
        sections.flat_map(move |it| it.nodes.range(std::mem::take(&mut node)..)).map(|(_, it)| it)
    }

    /// The nodes from the one that would hold `id` down.
    pub(super) fn back_from(&self, id: Id) -> impl Iterator<Item = &Node> {
        let nodes = self.find(id).into_iter().flat_map(|Place { section, node }| {
            let earlier = self.sections.range(..section).flat_map(|it| &it.nodes);
            earlier.chain(self.sections[section].nodes.range(..=node)).rev()
        });
        nodes.map(|(_, node)| node)
    }

    /// Has `shrink` remove and count entries of a node. The caller removes one that is left empty.
    pub(super) fn shrink(
        &mut self,
        place: Place,
        shrink: impl FnOnce(&mut Node) -> usize,
    ) -> usize {
        let section = &mut self.sections[place.section];
        let removed = shrink(&mut section.nodes[place.node].1);
        (self.entries, section.entries) = (self.entries - removed, section.entries - removed);
        removed
    }

    pub(super) fn remove(&mut self, place: Place) -> Node {
        let section = &mut self.sections[place.section];
        let (_, node) = section.nodes.remove(place.node).expect("the place holds a node");
        // A copy of a node may take less memory than was counted for the original.
        let bytes = node.memory().min(section.bytes);
        (self.entries, section.entries) = (self.entries - node.len(), section.entries - node.len());
        (self.bytes, section.bytes) = (self.bytes - bytes, section.bytes - bytes);
        self.nodes -= 1;
        if section.nodes.is_empty() {
            self.bytes -= section.bytes;
            self.sections.remove(place.section);
        } else if section.nodes.len() < section.nodes.capacity() / 4 {
            section.nodes.shrink_to(section.nodes.len() * 2);
        }
        node
    }

    #[inline]
    pub(super) fn take_first_section_if(
        &mut self,
        goes: impl FnOnce(&Section) -> bool,
    ) -> Option<Section> {
        let section = self.sections.pop_front_if(|section| goes(section))?;
        self.nodes -= section.nodes.len();
        (self.entries, self.bytes) = (self.entries - section.entries, self.bytes - section.bytes);
        Some(section)
    }
}
