//! What a database knows about its hashes in which some field has a deadline.

use super::Database;
use crate::base::hash::KeyHash;
use crate::table::{Agenda, Region};
use crate::types::hash;
use crate::types::value::Value;

#[derive(Default)]
pub(crate) struct TimedHashes {
    count: usize,
    /// Made for the first such hash, and dropped at a tick that finds none.
    agenda: Option<Agenda>,
}

impl TimedHashes {
    #[inline(always)]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Call for each value that leaves the table.
    #[inline(always)]
    pub(crate) fn forget(&mut self, value: &Value) {
        if self.count > 0 && hash::earliest_deadline(value).is_some() {
            self.count -= 1;
        }
    }

    /// The earliest time at which a field may have expired.
    pub(super) fn next_due(&self) -> Option<i64> {
        self.agenda.as_ref().filter(|_| self.count > 0)?.earliest().checked_add(1)
    }
}

impl Database {
    /// Records a change of [`hash::earliest_deadline`] under a key. A new value had none before.
    #[inline(always)]
    pub(crate) fn rebook_fields(&mut self, key: KeyHash, old: Option<i64>, new: Option<i64>) {
        if old != new {
            self.rebook_changed_fields(key, old, new);
        }
    }

    #[inline(never)]
    fn rebook_changed_fields(&mut self, key: KeyHash, old: Option<i64>, new: Option<i64>) {
        let TimedHashes { count, agenda } = &mut self.timed_hashes;
        *count = *count + usize::from(new.is_some()) - usize::from(old.is_some());
        if let Some(new) = new.filter(|&new| old.is_none_or(|old| new < old)) {
            let agenda = agenda.get_or_insert_with(|| Agenda::new(&self.table));
            agenda.note(&self.table, key.slot_bits(), new);
        }
    }

    pub(super) fn fit_timed_hashes(&mut self) {
        let TimedHashes { count, agenda } = &mut self.timed_hashes;
        agenda.take_if(|_| *count == 0);
        agenda.iter_mut().for_each(|agenda| agenda.follow(&self.table));
    }

    /// The region whose fields are longest overdue. It stays so until [`Database::review_fields`].
    pub(crate) fn region_with_due_fields(&mut self, now: i64) -> Option<Region> {
        self.timed_hashes.agenda.as_mut()?.due_region(&self.table, now)
    }

    pub(crate) fn review_fields(&mut self, region: Region) {
        if let Some(agenda) = &mut self.timed_hashes.agenda {
            agenda.review(&self.table, region, |entry| hash::earliest_deadline(&entry.value));
        }
    }
}
