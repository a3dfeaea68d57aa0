//! Removing the expired fields of hashes, before a command meets them and in the background.
//!
//! Only commands on hashes look for them, so that other lookups pay nothing. To `EXISTS` or `SCAN`, a
//! hash whose last field has expired is there until the background work reaches it.

use pinion_protocol::Arg;

use super::database::{Database, has_expired};
use crate::base::hash::Key;
use crate::changes::journal::Journal;
use crate::table::Place;
use crate::types::hash::{self, EXPIRY_STEP, Hash, REGION_COST};

/// Which expired fields a command needs gone from a large hash. A small one always loses them all.
#[derive(Clone, Copy)]
pub(crate) enum Sweep<'a> {
    /// Those named by every so many of these arguments, from the first.
    Named(&'a [Arg<'a>], usize),
    /// As many as a short step finds.
    Step,
    All,
}

/// A hash that may hold expired fields.
pub(super) struct DueHash<'a> {
    pub(super) database: &'a mut Database,
    pub(super) journal: &'a mut Journal,
    /// The database's number.
    pub(super) index: usize,
    pub(super) key: Key<'a>,
    pub(super) place: Place,
    pub(super) now: i64,
}

impl DueHash<'_> {
    /// Returns whether the key is left.
    #[cold]
    pub(super) fn sweep(self, sweep: Sweep) -> bool {
        match sweep {
            Sweep::Named(args, stride) => {
                self.remove(args.iter().step_by(stride).map(|arg| arg.bytes()), &mut 0)
            }
            Sweep::Step => self.remove([], &mut { EXPIRY_STEP }),
            Sweep::All => self.remove([], &mut { usize::MAX }),
        }
    }

    fn remove<'n>(self, named: impl IntoIterator<Item = &'n [u8]>, budget: &mut usize) -> bool {
        let Self { database, journal, index, key, place, now } = self;
        database.preserve(key.hash);
        let value = database.table.value_mut(place);
        let (old, mut count, mut names) = (hash::earliest_deadline(value), 0, Vec::new());
        let mut removed = |name: &[u8]| {
            count += 1;
            names.extend(journal.effects.recording.then(|| name.into()));
        };
        hash::remove_expired(value, now, budget, &mut removed);
        for name in named {
            if Hash::of(value).field(name).is_some_and(|field| field.has_expired(now)) {
                hash::remove(value, name);
                removed(name);
            }
        }
        let (new, is_empty) = (hash::earliest_deadline(value), value.is_empty_collection());
        database.rebook_fields(key.hash, old, new);
        if is_empty {
            journal.discard(database.remove(place));
        }
        if count > 0 {
            journal.fields_expired(index, key, count, names, is_empty);
        }
        !is_empty
    }
}

/// Does a short step of background expiry in one database. Returns whether more remains.
pub(super) fn step(database: &mut Database, journal: &mut Journal, index: usize, now: i64) -> bool {
    let mut budget = EXPIRY_STEP;
    while let Some(region) = database.region_with_due_fields(now) {
        if budget == 0 {
            return true;
        }
        let mut due: Vec<(i64, Box<[u8]>)> = Vec::new();
        for entry in database.table.region(region) {
            let earliest = hash::earliest_deadline(&entry.value).filter(|&time| time < now);
            due.extend(earliest.map(|earliest| (earliest, entry.key.bytes().into())));
        }
        // Longest overdue first, so that a huge hash starves none of its neighbours.
        due.sort_unstable();
        for (_, name) in &due {
            let key = Key::new(name);
            let Some(place) = database.table.find(key).filter(|_| budget > 0) else { break };
            if has_expired(&database.table.entry(place).value, now) {
                super::slot::expire(database, journal, index, key, place);
            } else {
                DueHash { database, journal, index, key, place, now }.remove([], &mut budget);
            }
            budget = budget.saturating_sub(1);
        }
        database.review_fields(region);
        // Each hash of the region is a cache miss.
        budget = budget.saturating_sub(4 * REGION_COST);
    }
    false
}
