//! Recent refusals, for `ACL LOG`.

use std::collections::{BTreeMap, VecDeque};

/// A refusal like one of the latest few, within this time, is counted there.
const GROUPING_MILLIS: i64 = 60_000;
const GROUPING_DEPTH: usize = 10;
const LONGEST_TEXT: usize = 256;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) id: u64,
    pub(crate) count: u64,
    pub(crate) reason: &'static str,
    pub(crate) context: &'static str,
    pub(crate) object: Vec<u8>,
    pub(crate) user: Vec<u8>,
    pub(crate) client: String,
    /// In Unix milliseconds.
    pub(crate) created: i64,
    pub(crate) updated: i64,
}

impl Entry {
    pub(crate) fn new(
        (reason, object): (&'static str, &[u8]),
        context: &'static str,
        user: &[u8],
        client: String,
        now: i64,
    ) -> Self {
        let [object, user] =
            [object, user].map(|text| text[..text.len().min(LONGEST_TEXT)].to_vec());
        Self { id: 0, count: 1, reason, context, object, user, client, created: now, updated: now }
    }
}

#[derive(Default)]
pub(crate) struct Log {
    /// Newest first.
    pub(crate) entries: VecDeque<Entry>,
    next_id: u64,
    /// All refusals since `CONFIG RESETSTAT`, by reason.
    pub(crate) totals: BTreeMap<&'static str, u64>,
}

impl Log {
    pub(crate) fn add(&mut self, mut new: Entry, max_len: usize) {
        *self.totals.entry(new.reason).or_default() += 1;
        let is_like = |old: &Entry| {
            (old.reason, old.context, &old.object, &old.user)
                == (new.reason, new.context, &new.object, &new.user)
                && new.updated - old.updated <= GROUPING_MILLIS
        };
        let like = self.entries.iter().take(GROUPING_DEPTH).position(is_like);
        if let Some(old) = like.and_then(|index| self.entries.remove(index)) {
            (new.id, new.count, new.created) = (old.id, old.count + 1, old.created);
        } else {
            (new.id, self.next_id) = (self.next_id, self.next_id + 1);
        }
        self.entries.push_front(new);
        self.entries.truncate(max_len);
    }
}
