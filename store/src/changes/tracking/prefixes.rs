//! The prefixes of clients in `BCAST` mode.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::Tracker;

type Listeners = BTreeMap<u64, Arc<Tracker>>;

/// By length, so that a key needs one lookup for each length and not one for each prefix.
#[derive(Default)]
pub(super) struct Prefixes {
    by_len: BTreeMap<usize, HashMap<Arc<[u8]>, Listeners>>,
    len: usize,
}

impl Prefixes {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn add(&mut self, prefix: &Arc<[u8]>, tracker: &Arc<Tracker>) {
        let listeners =
            self.by_len.entry(prefix.len()).or_default().entry(prefix.clone()).or_default();
        self.len += usize::from(listeners.is_empty());
        listeners.insert(tracker.home.client, tracker.clone());
    }

    /// Does nothing if the client has since asked for the prefix again, with another tracker.
    pub(super) fn remove(&mut self, prefix: &[u8], tracker: &Arc<Tracker>) {
        let Some(of_len) = self.by_len.get_mut(&prefix.len()) else { return };
        let Some(listeners) = of_len.get_mut(prefix) else { return };
        if listeners.get(&tracker.home.client).is_some_and(|it| Arc::ptr_eq(it, tracker)) {
            listeners.remove(&tracker.home.client);
        }
        if listeners.is_empty() {
            of_len.remove(prefix);
            self.len -= 1;
        }
        if of_len.is_empty() {
            self.by_len.remove(&prefix.len());
        }
    }

    /// Each listener to a prefix of the key, with the length of that prefix.
    pub(super) fn matching(&self, key: &[u8]) -> impl Iterator<Item = (usize, &Arc<Tracker>)> {
        self.by_len.range(..=key.len()).flat_map(|(&len, of_len)| {
            let listeners = of_len.get(&key[..len]).into_iter().flat_map(Listeners::values);
            listeners.map(move |tracker| (len, tracker))
        })
    }
}
