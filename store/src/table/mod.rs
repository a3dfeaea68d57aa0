//! The hash table: Robin Hood probing, resized a few slots at a time.
//!
//! A key's *position* is a 32-bit number from its hash and the table's own salt. Its home slot is
//! that fraction of the way through the array, so entries lie in position order at any size. A
//! resize is therefore one sweep from left to right, and a key is in exactly one of the two arrays:
//! the new one if the sweep has passed its position. The sweep pauses while another thread faults
//! in the pages ahead of it, for as long as the old array has room.

mod agenda;
pub(crate) mod compact;
mod group;
mod growth;
mod pass;
mod sift;
mod slots;
#[cfg(test)]
mod tests;
mod walk;

use std::ops::Range;

pub(crate) use agenda::Agenda;
use compact::CompactKey;
pub(crate) use group::MAX_HEAT;
use growth::Growth;
pub(crate) use pass::Pass;
use slots::{Runways, Slots};
pub(crate) use walk::{Cursor, Region};

use crate::base::hash::{Key, KeyHash, secret_random};

const MIN_HOMES: usize = 8;
/// Slots swept for each insertion or removal. The unswept side then gains about 3% in load.
const SWEEP_PER_CHANGE: usize = 32;
/// Tables up to this size are resized at once, so that none of them is left holding two arrays.
const SMALL_TABLE: usize = 2048;
/// How far a sweep may write beyond its goal, as it finishes a cluster.
const OVERSHOOT: usize = 2048;

pub(crate) struct Entry<V> {
    pub(crate) key: CompactKey,
    pub(crate) value: V,
}

impl<V> Entry<V> {
    /// With its metadata.
    pub(crate) const SLOT_SIZE: usize = size_of::<Self>() + size_of::<group::Meta>();
}

/// Where an entry lies, until the next insertion, removal or sweep.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    slot: usize,
    old: bool,
}

pub(crate) struct Table<V> {
    slots: Slots<Entry<V>>,
    draining: Option<Box<Draining<V>>>,
    /// An odd multiplier, so that the order of one table says nothing about another's.
    salt: u64,
    shuffles: u8,
}

struct Draining<V> {
    slots: Slots<Entry<V>>,
    /// The slots before this one are empty, and no later entry has its home among them.
    swept: usize,
    /// How far the sweep has been asked to go. It goes on to the end of a cluster.
    goal: usize,
    runways: Runways,
    growth: Growth,
}

impl<V> Draining<V> {
    /// Whether a sweep up to `goal` had better wait for the pages of `new`.
    fn should_pause(&mut self, goal: usize, new: &Slots<Entry<V>>) -> bool {
        let homes = self.slots.homes();
        // What the table may hold by the end of a sweep that goes on from now.
        let len = self.slots.len() + new.len() + homes / SWEEP_PER_CHANGE;
        let (old_limit, new_limit) = self.growth.pause_limits();
        let has_room = len * 100 < homes * old_limit && len * 100 < new.homes() * new_limit;
        let reached = goal * new.homes() / homes.max(1) + OVERSHOOT;
        !new.is_ready(&mut self.runways, reached) && has_room
    }
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { slots: Slots::new(0), draining: None, salt: secret_random() | 1, shuffles: 0 }
    }
}

impl<V: Clone> Clone for Table<V> {
    fn clone(&self) -> Self {
        let mut copy = Self::with_capacity(self.len());
        for entry in self.iter() {
            copy.insert(Key::new(entry.key.bytes()), entry.value.clone());
        }
        copy
    }
}

impl<V> Table<V> {
    /// A table that takes this many entries without growing.
    pub(crate) fn with_capacity(entries: usize) -> Self {
        Self { slots: Slots::new((entries + entries / 4 + 1).max(MIN_HOMES)), ..Self::default() }
    }

    /// The bytes that it has allocated. What its entries point to is estimated from up to `samples`
    /// of them; from all if 0.
    pub(crate) fn memory(&self, samples: usize, of_value: impl Fn(&V) -> usize) -> usize {
        let samples = if samples == 0 { self.len() } else { samples.min(self.len()) };
        let of_entry = |entry: &Entry<V>| entry.key.heap_size() + of_value(&entry.value);
        let sampled: usize = self.iter().take(samples).map(of_entry).sum();
        let estimate = sampled as u128 * self.len() as u128 / samples.max(1) as u128;
        self.size_of_slots() + estimate as usize
    }

    pub(crate) fn size_of_slots(&self) -> usize {
        (self.slots.slots() + self.side(true).map_or(0, Slots::slots)) * Entry::<V>::SLOT_SIZE
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.slots.len() + self.draining.as_ref().map_or(0, |old| old.slots.len())
    }

    #[cfg(test)]
    pub(crate) fn homes(&self) -> usize {
        self.slots.homes()
    }

    /// Of each entry in the current array: 1 at home.
    pub(crate) fn probe_lengths(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.slots()).map(|slot| self.slots.probe_length(slot)).filter(|&len| len > 0)
    }

    pub(crate) fn salt(&self) -> u64 {
        self.salt
    }

    /// How often the positions of all keys have changed.
    pub(crate) fn shuffles(&self) -> u8 {
        self.shuffles
    }

    #[inline(always)]
    pub(crate) fn position(&self, slot_bits: u64) -> u32 {
        position(slot_bits, self.salt)
    }

    #[inline(always)]
    fn locate(&self, position: u32) -> (&Slots<Entry<V>>, bool) {
        match &self.draining {
            Some(old) if old.slots.home(position) >= old.swept => (&old.slots, true),
            _ => (&self.slots, false),
        }
    }

    #[inline(always)]
    fn side(&self, old: bool) -> Option<&Slots<Entry<V>>> {
        if old { self.draining.as_ref().map(|old| &old.slots) } else { Some(&self.slots) }
    }

    #[inline(always)]
    fn side_mut(&mut self, old: bool) -> &mut Slots<Entry<V>> {
        match &mut self.draining {
            Some(draining) if old => &mut draining.slots,
            _ => &mut self.slots,
        }
    }

    /// The slots of one side that can be occupied.
    fn filled_range(&self, old: bool) -> Range<usize> {
        match &self.draining {
            None => 0..self.slots.slots(),
            Some(draining) if old => draining.swept..draining.slots.slots(),
            Some(draining) => {
                let reached = draining.swept * self.slots.homes() / draining.slots.homes();
                0..self.slots.slots().min(reached + 1 + group::MAX_PROBE)
            }
        }
    }

    /// Starts loading the key's metadata, and returns its address.
    #[inline(always)]
    pub(crate) fn prefetch_metadata(&self, hash: KeyHash) -> usize {
        let position = self.position(hash.slot_bits());
        self.locate(position).0.prefetch_metadata(position)
    }

    /// By the metadata alone: the address of the key's slot, and the entry that is probably its own.
    #[inline(always)]
    pub(crate) fn guess(&self, hash: KeyHash) -> (usize, Option<&Entry<V>>) {
        let position = self.position(hash.slot_bits());
        let (slots, _) = self.locate(position);
        let slot = slots.find(position, hash.tag(), |_| true);
        (slots.address(slot.unwrap_or(slots.home(position))), slot.map(|slot| slots.get(slot)))
    }

    #[inline(always)]
    pub(crate) fn find(&self, key: Key) -> Option<Place> {
        let position = self.position(key.hash.slot_bits());
        let (slots, old) = self.locate(position);
        let slot = slots.find(position, key.hash.tag(), |entry| entry.key.matches(key.bytes))?;
        Some(Place { slot, old })
    }

    /// [`Table::find`] without an earlier prefetch: waits for the metadata and the entry together.
    #[inline(always)]
    pub(crate) fn find_cold(&self, key: Key) -> Option<Place> {
        let position = self.position(key.hash.slot_bits());
        self.locate(position).0.prefetch(position);
        self.find(key)
    }

    #[inline(always)]
    pub(crate) fn entry(&self, place: Place) -> &Entry<V> {
        self.side(place.old).unwrap_or(&self.slots).get(place.slot)
    }

    #[inline(always)]
    pub(crate) fn value_mut(&mut self, place: Place) -> &mut V {
        &mut self.side_mut(place.old).get_mut(place.slot).value
    }

    /// Adds a key that is not in the table.
    #[inline]
    pub(crate) fn insert(&mut self, key: Key, value: V) -> Place {
        self.insert_entry(key.hash, Entry { key: CompactKey::new(key), value })
    }

    /// [`Table::insert`] for a key that is already compact.
    pub(crate) fn insert_entry(&mut self, hash: KeyHash, entry: Entry<V>) -> Place {
        self.insert_growing(Growth::Quick, hash, entry)
    }

    /// [`Table::insert`] with [`Growth::Frugal`].
    pub(crate) fn insert_frugally(&mut self, key: Key, value: V) -> Place {
        self.insert_growing(Growth::Frugal, key.hash, Entry { key: CompactKey::new(key), value })
    }

    #[inline(always)]
    fn insert_growing(&mut self, growth: Growth, hash: KeyHash, mut entry: Entry<V>) -> Place {
        debug_assert!(self.find(Key { bytes: entry.key.bytes(), hash }).is_none());
        let homes = self.slots.homes();
        if self.draining.is_none() && self.slots.len() * 100 >= homes * growth.full() {
            self.begin_resize_with(growth, homes + growth.step(homes).max(MIN_HOMES));
        }
        self.sweep(growth.sweep());
        loop {
            let position = self.position(hash.slot_bits());
            let (_, old) = self.locate(position);
            match self.side_mut(old).insert(position, group::meta(hash.tag(), 0), entry) {
                Ok(slot) => return Place { slot, old },
                Err(refused) => entry = refused,
            }
            self.shuffle(None);
        }
    }

    pub(crate) fn remove(&mut self, place: Place) -> Entry<V> {
        let entry = self.side_mut(place.old).remove(place.slot);
        self.tidy(SWEEP_PER_CHANGE);
        entry
    }

    /// Shrinks a sparse table, and sweeps up to about `budget` slots. Returns whether more remain.
    pub(crate) fn tidy(&mut self, budget: usize) -> bool {
        let homes = self.slots.homes();
        if self.draining.is_none() && self.is_sparse() {
            // The floor leaves room for all that can be inserted before the sweep ends.
            self.begin_resize((self.slots.len() * 2).max(homes / 8).max(MIN_HOMES));
        }
        self.sweep(budget);
        self.is_untidy()
    }

    /// A table may still be sparse when a resize ends: one resize shrinks it to an eighth at most.
    pub(crate) fn is_untidy(&self) -> bool {
        self.draining.is_some() || self.is_sparse()
    }

    fn is_sparse(&self) -> bool {
        self.slots.homes() > MIN_HOMES && self.slots.len() * 5 < self.slots.homes()
    }

    fn begin_resize(&mut self, homes: usize) {
        self.begin_resize_with(Growth::Quick, homes);
    }

    #[cold]
    fn begin_resize_with(&mut self, growth: Growth, homes: usize) {
        let at_once = self.slots.homes() <= SMALL_TABLE;
        if !at_once {
            self.slots.retire();
        }
        let slots = std::mem::replace(&mut self.slots, Slots::new(homes));
        self.draining = Some(Box::new(Draining {
            slots,
            swept: 0,
            goal: 0,
            runways: self.slots.runways(),
            growth,
        }));
        if at_once {
            self.sweep(usize::MAX);
        }
    }

    #[inline]
    fn sweep(&mut self, budget: usize) {
        let Some(old) = &mut self.draining else { return };
        let goal = old.goal.saturating_add(budget).min(old.slots.slots());
        if old.should_pause(goal, &self.slots) {
            return;
        }
        old.goal = goal;
        // Stopping inside a cluster would hide its displaced entries.
        while old.swept < goal || old.slots.probe_length(old.swept) > 1 {
            if old.slots.probe_length(old.swept) > 0 {
                let (label, entry) = old.slots.take(old.swept);
                let position = position(entry.key.slot_bits(), self.salt);
                if let Err(entry) = self.slots.insert(position, label, entry) {
                    return self.shuffle(Some((label, entry)));
                }
            }
            old.swept += 1;
        }
        if old.swept == old.slots.slots() {
            self.draining = None;
        } else {
            old.slots.release_prefix(old.swept);
        }
    }

    /// Rebuilds the table at once under a new salt.
    ///
    /// Chance does not make a probe this long. It takes a client that has picked out neighbouring
    /// keys by probing with made-up cursors, and the new salt voids what it has learnt.
    #[cold]
    fn shuffle(&mut self, stray: Option<(group::Label, Entry<V>)>) {
        let mut loose = Vec::from_iter(stray);
        loop {
            let current = std::mem::replace(&mut self.slots, Slots::new(0));
            for mut slots in self.draining.take().map(|old| old.slots).into_iter().chain([current])
            {
                for slot in 0..slots.slots() {
                    if slots.probe_length(slot) > 0 {
                        loose.push(slots.take(slot));
                    }
                }
            }
            self.slots = Slots::new(loose.len() * 3 / 2 + MIN_HOMES);
            self.salt = secret_random() | 1;
            loose = std::mem::take(&mut loose)
                .into_iter()
                .filter_map(|(label, entry)| {
                    let position = self.position(entry.key.slot_bits());
                    self.slots.insert(position, label, entry).err().map(|entry| (label, entry))
                })
                .collect();
            if loose.is_empty() {
                self.shuffles = self.shuffles.wrapping_add(1);
                return;
            }
        }
    }
}

#[inline(always)]
pub(crate) fn position(slot_bits: u64, salt: u64) -> u32 {
    (slot_bits.wrapping_mul(salt) >> 32) as u32
}
