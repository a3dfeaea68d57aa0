//! Removing entries with regard to the consumer groups that still refer to them.

use std::collections::BTreeMap;

use super::{Group, Id, Keep, Stream, Trim};
use crate::types::Large;

/// What the groups' references to an entry mean for its removal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum References {
    /// The entry goes, and stays pending where it was.
    Keep,
    /// The entry goes, also from the pending entries of every group.
    Delete,
    /// The entry stays while a group has yet to read or to acknowledge it.
    Await,
}

type Groups = BTreeMap<Box<[u8]>, Group>;

impl References {
    /// Readies the groups for an entry's removal. Returns `None` if the entry must stay, and
    /// otherwise whether a group has changed.
    fn release(self, groups: &mut Groups, id: Id) -> Option<bool> {
        let needs = |group: &Group| group.last_id < id || group.pending().contains_key(&id);
        match self {
            Self::Keep => Some(false),
            Self::Delete => {
                Some(groups.values_mut().fold(false, |any, group| group.acknowledge(id) | any))
            }
            Self::Await => (!groups.values().any(needs)).then_some(false),
        }
    }
}

impl Stream {
    /// See [`References::release`]. The entry need not exist.
    pub(crate) fn release(&mut self, id: Id, references: References) -> Option<bool> {
        self.extras
            .as_mut()
            .map_or(Some(false), |extras| references.release(&mut extras.groups, id))
    }

    /// Trims entry by entry, passing over those that must stay. A rough trim differs only by its
    /// limit. Returns how many have gone, and the last of them.
    pub(crate) fn trim_with(&mut self, trim: Trim, references: References) -> (usize, Id) {
        // The groups stand aside, so that they can change while a node does.
        let groups = self.extras.as_mut().map(|extras| std::mem::take(&mut extras.groups));
        let mut groups = groups.unwrap_or_default();
        let outcome = self.trim_nodes(trim, references, &mut groups);
        if let Some(extras) = &mut self.extras {
            extras.groups = groups;
        }
        outcome
    }

    fn trim_nodes(
        &mut self,
        trim: Trim,
        references: References,
        groups: &mut Groups,
    ) -> (usize, Id) {
        let read_by_all = groups.values().map(|group| group.last_id).min();
        let highest = read_by_all.filter(|_| references == References::Await).unwrap_or(Id::MAX);
        let is_due = |id: Id, len: usize| match trim.keep {
            _ if id > highest => false,
            Keep::Newest(count) => len > count,
            Keep::From(first) => id < first,
        };
        let (mut removed, mut last_removed) = (0, Id::ZERO);
        let mut next = self.entries().first().map(|entry| entry.id);
        while let Some(first) = next.filter(|&id| is_due(id, self.len())) {
            let place = self.extras().sealed.find(first).filter(|_| first < self.tail.base());
            let node = place.map_or(&self.tail, |place| self.extras().sealed.get(place));
            if trim.rough_limit.is_some_and(|limit| removed + node.len() > limit) {
                break;
            }
            let (mut len, mut last_seen) = (self.len(), first);
            // As in Redis, a trim ends in the first node that could bring the length below its aim.
            let is_last = matches!(trim.keep, Keep::Newest(count) if len - node.len() < count);
            removed += self.shrink_node(place, |node| {
                node.remove_if(|id| {
                    let goes = is_due(id, len) && references.release(groups, id).is_some();
                    last_seen = id;
                    if goes {
                        (len, last_removed) = (len - 1, id);
                    }
                    goes
                })
            });
            if is_last {
                break;
            }
            next = self.entries().after(last_seen).next().map(|entry| entry.id);
        }
        (removed, last_removed)
    }
}
