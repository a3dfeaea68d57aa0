//! One shard's share of a snapshot.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::keyspace::Store;
use crate::keyspace::database::Database;
use crate::rdb::{Dialect, Outlet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SnapshotState {
    Running,
    Complete,
    /// A table was rebuilt under a new salt during the snapshot, so keys may be missing.
    Spoilt,
}

impl Store {
    /// Fixes the snapshot's instant, its *cut*: [`Store::continue_snapshot`] gives the keys as they
    /// are now, whatever changes later. The records of large values go to `outlet` instead. The last
    /// snapshot's outlet must have been dropped by all that held it.
    pub fn begin_snapshot(&mut self, compresses: bool, dialect: Dialect, outlet: &Arc<dyn Outlet>) {
        self.flushed = Some(Vec::new());
        for (number, database) in self.databases.iter_mut().enumerate() {
            database.begin_dump(number, compresses, dialect, outlet);
        }
    }

    /// Whether [`Store::continue_snapshot`] or [`Store::continue_saves`] may have work.
    #[inline(always)]
    pub fn is_in_snapshot(&self) -> bool {
        self.is_walking() | self.journal.has_unfinished_saves
    }

    /// Whether [`Store::continue_snapshot`] has yet to end.
    #[inline(always)]
    pub fn is_walking(&self) -> bool {
        self.flushed.is_some()
    }

    /// Whether a large value here may be in the middle of its save. A renamed one can bring that
    /// about after the walk has ended.
    pub fn has_unfinished_saves(&self) -> bool {
        self.flushed.iter().flatten().chain(&self.databases).any(Database::has_unfinished_saves)
    }

    /// Gives such values up to `steps` steps of about 100 µs each. Returns how many are left over.
    pub fn continue_saves(&mut self, mut steps: usize) -> usize {
        for database in self.flushed.iter_mut().flatten().chain(&mut self.databases) {
            while steps > 0 && database.continue_save() {
                steps -= 1;
            }
        }
        self.journal.has_unfinished_saves = self.has_unfinished_saves();
        steps
    }

    fn dumping(&mut self) -> impl Iterator<Item = &mut Database> {
        let all = self.flushed.iter_mut().flatten().chain(&mut self.databases);
        all.filter(|database| database.dump.is_some())
    }

    /// Saves more keys for `steps` steps of some tens of microseconds each. Appends their RDB
    /// records to `out`, with those of the keys that were saved early because a write reached them.
    /// The walk has ended unless the state is [`SnapshotState::Running`].
    pub fn continue_snapshot(&mut self, steps: usize, out: &mut Vec<u8>) -> SnapshotState {
        if let Some(database) = self.dumping().next() {
            (0..steps).for_each(|_| database.walk_dump());
        }
        let state = if !self.dumping().all(|database| database.drain_dump(out)) {
            SnapshotState::Spoilt
        } else if self.dumping().next().is_none() {
            SnapshotState::Complete
        } else {
            return SnapshotState::Running;
        };
        self.end_snapshot();
        state
    }

    /// Ends the walk. The saves that it has begun go on.
    pub fn end_snapshot(&mut self) {
        self.dumping().for_each(|database| database.dump = None);
        // Flushed databases count too, so that a further turn comes and passes them on.
        self.journal.has_unfinished_saves = self.has_unfinished_saves();
        for database in self.flushed.take().into_iter().flatten() {
            self.journal.free_elsewhere(database);
        }
    }
}
