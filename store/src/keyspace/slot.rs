//! A key that has been looked up. Handlers change keys through this alone, and each change names its
//! event, so none escapes the journal.

use crate::base::error::Result;
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::changes::journal::Journal;
use crate::keyspace::Store;
use crate::keyspace::database::{Database, has_expired};
use crate::keyspace::field_expiry::{DueHash, Sweep};
use crate::table::{Entry, Place};
use crate::types::hash;
use crate::types::litter::Litter;
use crate::types::shared_string::{SharedBuffer, SharedString};
use crate::types::value::{Kind, Object, Value};

pub(crate) struct Slot<'a> {
    database: &'a mut Database,
    journal: &'a mut Journal,
    index: usize,
    key: Key<'a>,
    place: Option<Place>,
    now: i64,
    /// The heat that the key starts with, if it is created.
    new_heat: u8,
    long_frames: &'a [SharedBuffer],
}

/// What looking a key up may do to it.
#[derive(Clone, Copy)]
pub(crate) struct Lookup {
    /// Whether it counts as a use, for eviction.
    pub(crate) warms: bool,
    /// Whether an expired key only looks missing. Nothing may then be stored through the slot.
    pub(crate) keeps_expired: bool,
}

impl Lookup {
    pub(crate) const USE: Self = Self { warms: true, keeps_expired: false };
}

impl<'a> Slot<'a> {
    #[inline(always)]
    pub(crate) fn open(store: &'a mut Store, index: usize, key: Key<'a>, now: i64) -> Self {
        Self::open_as(Lookup::USE, store, index, key, now)
    }

    #[inline(always)]
    pub(crate) fn open_as(
        lookup: Lookup,
        store: &'a mut Store,
        index: usize,
        key: Key<'a>,
        now: i64,
    ) -> Self {
        let (database, journal) = (&mut store.databases[index], &mut store.journal);
        let mut place = database.table.find(key);
        if let Some(found) = place
            && has_expired(&database.table.entry(found).value, now)
        {
            if !lookup.keeps_expired {
                expire(database, journal, index, key, found);
            }
            place = None;
        }
        if lookup.warms
            && store.warming.used != 0
            && let Some(place) = place
            && database.table.warm(place, store.warming.used)
            && let Some(hot_keys) = &mut store.hot_keys
        {
            hot_keys.note_use(index, key, now);
        }
        Self {
            database,
            journal,
            index,
            key,
            place,
            now,
            new_heat: store.warming.new,
            long_frames: &[],
        }
    }

    /// Lets a new value keep one of these buffers. See [`crate::Keyspace::long_frames`].
    #[inline(always)]
    pub(crate) fn sharing(self, long_frames: &'a [SharedBuffer]) -> Self {
        Self { long_frames, ..self }
    }

    /// Removes expired fields if the key is a hash, and the key with its last field.
    #[inline(always)]
    pub(crate) fn swept(mut self, sweep: Sweep) -> Self {
        if self.database.timed_hashes.count() > 0
            && let Some(place) = self.place
            && hash::is_due(&self.database.table.entry(place).value, self.now)
        {
            let Self { index, key, now, .. } = self;
            let (database, journal) = (&mut *self.database, &mut *self.journal);
            let is_left = DueHash { database, journal, index, key, place, now }.sweep(sweep);
            self.place = is_left.then_some(place);
        }
        self
    }

    /// Counts the lookup as a hit or a miss.
    #[inline(always)]
    pub(crate) fn counted(self) -> Self {
        match self.place {
            Some(_) => self.journal.counters.hits += 1,
            None => {
                self.journal.counters.misses += 1;
                self.journal.mention(self.index, self.key, Event::MISS);
            }
        }
        self
    }

    #[inline(always)]
    pub(crate) fn value(&self) -> Option<&Value> {
        self.place.map(|place| &self.database.table.entry(place).value)
    }

    #[inline(always)]
    pub(crate) fn into_value(self) -> Option<&'a Value> {
        self.place.map(|place| &self.database.table.entry(place).value)
    }

    /// The bytes that the key takes: its table slot, its name and its value. See [`Value::memory`].
    pub(crate) fn memory(&self, samples: usize) -> Option<usize> {
        let entry = self.database.table.entry(self.place?);
        Some(Entry::<Value>::SLOT_SIZE + entry.key.heap_size() + entry.value.memory(samples))
    }

    /// When the key expires, in Unix milliseconds.
    #[inline]
    pub(crate) fn deadline(&self) -> Option<i64> {
        self.database.deadline(self.database.table.entry(self.place?))
    }

    #[inline(always)]
    fn rebook(&mut self, deadline: Option<i64>) -> u64 {
        self.database.preserve(self.key.hash);
        let old = self.value().map_or(0, |value| value.0.deadline());
        if old == 0 && deadline.is_none() {
            return 0;
        }
        self.database.rebook(self.key, old, deadline, self.now)
    }

    /// Reports a change to the journal. The methods that change the key call this themselves, so a
    /// handler needs it only for a second event.
    #[inline(always)]
    pub(crate) fn announce(&mut self, event: Event) {
        self.journal.changed(self.index, self.key, event);
    }

    /// Records a change that breaks no watch and wakes nobody, as Redis has it for a stream's groups.
    pub(crate) fn announce_unwatched(&mut self, event: Option<Event>) {
        self.journal.counters.changes += 1;
        self.journal.effects.changed |= self.journal.effects.recording;
        event.into_iter().for_each(|event| self.mention(event));
    }

    /// Tells the clients that cache the key, and nobody else, of a change that has no event.
    pub(crate) fn invalidate(&mut self) {
        self.journal.tracking.changed(self.key, true, self.journal.order);
    }

    /// Makes the change that was just announced part of the one before, for the save points.
    #[inline]
    pub(crate) fn count_with_previous(&mut self) {
        self.journal.counters.changes -= 1;
    }

    /// Notifies subscribers of an event that has changed nothing, and so breaks no watch.
    pub(crate) fn mention(&mut self, event: Event) {
        self.journal.mention(self.index, self.key, event);
    }

    /// Stores a string in place of whatever was there, reusing its memory if possible.
    #[inline(always)]
    pub(crate) fn set_string(&mut self, bytes: &[u8], deadline: Option<i64>, event: Event) {
        match self.place {
            _ if !self.long_frames.is_empty()
                && let Some(string) = SharedString::within(self.long_frames, bytes) =>
            {
                self.set(Value::object(Object::String(string)), deadline, event)
            }
            Some(place) if self.database.table.entry(place).value.is_cheap_to_overwrite() => {
                let stored = self.rebook(deadline);
                self.database.table.value_mut(place).overwrite(bytes, stored);
                self.announce(event);
            }
            _ => self.set(Value::string(bytes), deadline, event),
        }
    }

    /// Stores a value in place of whatever was there.
    pub(crate) fn set(&mut self, mut value: Value, deadline: Option<i64>, event: Event) {
        value.0.set_deadline(self.rebook(deadline));
        if value.is_being_saved() {
            self.database.adopt_save(self.key);
            self.journal.has_unfinished_saves = true;
        }
        let earliest_field = hash::earliest_deadline(&value);
        match self.place {
            Some(place) => {
                let old = std::mem::replace(self.database.table.value_mut(place), value);
                self.database.timed_hashes.forget(&old);
                self.journal.discard(old);
            }
            None => self.insert(value),
        }
        self.database.rebook_fields(self.key.hash, None, earliest_field);
        self.announce(event);
    }

    #[inline(always)]
    fn insert(&mut self, value: Value) {
        self.database.preserve(self.key.hash);
        let place = self.database.table.insert(self.key, value);
        if self.new_heat != 0 {
            self.database.table.warm(place, self.new_heat);
        }
        self.place = Some(place);
        self.journal.mention(self.index, self.key, Event::NEW);
    }

    /// Changes the value in place, or a new one from `create`, and keeps the deadline.
    /// A `change` that fails must have changed nothing, and then no key is created.
    #[inline]
    pub(crate) fn update<T>(
        &mut self,
        event: Event,
        create: impl FnOnce() -> Value,
        change: impl FnOnce(&mut Value) -> Result<T>,
    ) -> Result<T> {
        let Some(place) = self.place else {
            let mut value = create();
            let result = change(&mut value)?;
            self.set(value, None, event);
            return Ok(result);
        };
        self.database.preserve(self.key.hash);
        let result = change(self.database.table.value_mut(place))?;
        self.announce(event);
        Ok(result)
    }

    /// Changes a collection of this kind, if the key exists. `change` returns its result, and the
    /// event if it really changed anything; if it fails it must have changed nothing. A collection
    /// that it empties is deleted.
    #[inline]
    pub(crate) fn edit<T>(
        &mut self,
        kind: Kind,
        change: impl FnOnce(&mut Value) -> Result<(T, Option<Event>)>,
    ) -> Result<Option<T>> {
        let Some(place) = self.place else { return Ok(None) };
        self.database.preserve(self.key.hash);
        let value = self.database.table.value_mut(place);
        value.of_kind(kind)?;
        let earliest_field =
            |value: &Value| (kind == Kind::Hash).then(|| hash::earliest_deadline(value)).flatten();
        let old = earliest_field(value);
        let (result, event) = change(value)?;
        let (new, emptied) = (earliest_field(value), value.is_empty_collection());
        self.database.rebook_fields(self.key.hash, old, new);
        if let Some(event) = event {
            self.announce(event);
        }
        if emptied {
            self.delete(Event::DEL);
            self.count_with_previous();
        }
        Ok(Some(result))
    }

    /// Like [`Slot::edit`], but a missing key starts as an empty collection, kept if it gains anything.
    #[inline]
    pub(crate) fn edit_or_create<T>(
        &mut self,
        kind: Kind,
        change: impl FnOnce(&mut Value) -> Result<(T, Option<Event>)>,
    ) -> Result<T> {
        if self.place.is_some() {
            return self.edit(kind, change).map(|result| result.expect("the key exists"));
        }
        let mut value = Value::empty(kind);
        let (result, event) = change(&mut value)?;
        if let Some(event) = event.filter(|_| !value.is_empty_collection()) {
            self.set(value, None, event);
        }
        Ok(result)
    }

    /// Like [`Slot::edit`] for a string. A missing key starts as an empty string, and is kept even
    /// without an event. The second argument of `change` says whether the key is new.
    #[inline]
    pub(crate) fn edit_string<T>(
        &mut self,
        change: impl FnOnce(&mut Value, bool) -> Result<(T, Option<Event>)>,
    ) -> Result<T> {
        if self.place.is_some() {
            let result = self.edit(Kind::String, |value| change(value, false));
            return result.map(|result| result.expect("the key exists"));
        }
        let mut value = Value::empty_string();
        let (result, event) = change(&mut value, true)?;
        match event {
            Some(event) => self.set(value, None, event),
            None => self.insert(value),
        }
        Ok(result)
    }

    /// Stores a computed collection without a deadline, or deletes the key if it is empty.
    pub(crate) fn store_collection(&mut self, value: Value, event: Event) {
        if value.is_empty_collection() {
            self.delete(Event::DEL);
        } else {
            self.set(value, None, event);
        }
    }

    /// Sets or clears the key's deadline. Does nothing to a missing key.
    pub(crate) fn set_deadline(&mut self, deadline: Option<i64>, event: Event) {
        if let Some(place) = self.place {
            let stored = self.rebook(deadline);
            self.database.table.value_mut(place).0.set_deadline(stored);
            self.announce(event);
        }
    }

    /// Takes the deadline away, and returns whether there was one.
    pub(crate) fn persist(&mut self) -> bool {
        let timed = self.deadline().is_some();
        if timed {
            self.set_deadline(None, Event::generic("persist"));
        }
        timed
    }

    /// Removes the key and hands over its value, to be stored elsewhere.
    pub(crate) fn take(&mut self, event: Event) -> Option<Value> {
        let value = self.database.remove(self.place.take()?);
        self.announce(event);
        Some(value)
    }

    /// Has another thread free what a change has cut out of the value.
    #[inline]
    pub(crate) fn dispose(&mut self, litter: Litter) {
        if !litter.is_empty() {
            self.journal.free_elsewhere(litter);
        }
    }

    /// Deletes the key, and returns whether it was there.
    pub(crate) fn delete(&mut self, event: Event) -> bool {
        self.take(event).map(|value| self.journal.discard(value)).is_some()
    }
}

#[cold]
pub(super) fn expire(
    database: &mut Database,
    journal: &mut Journal,
    index: usize,
    key: Key,
    place: Place,
) {
    journal.discard(database.remove(place));
    journal.changed(index, key, Event::EXPIRED);
}
