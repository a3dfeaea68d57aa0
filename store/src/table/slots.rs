//! One fixed-size Robin Hood array.
//!
//! Entries lie in the order of their home slots. Probes never wrap: a short tail follows the last
//! home, and a group of always empty metadata follows the tail.
//!
//! Invariant: slot `i` holds an initialised `T` exactly when its metadata is not zero.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;

use super::group::{self, LANES, Label, MAX_PROBE, Meta, meta, probe_length};
use crate::memory::{Pages, Runway, prefetch};

const RELEASE_STEP: usize = 1 << 15;

pub(super) struct Slots<T> {
    metadata: Pages,
    entries: Pages,
    homes: usize,
    slots: usize,
    len: usize,
    released: usize,
    owns: PhantomData<T>,
}

/// Has the pages of a new array faulted in ahead of the resize that fills it.
pub(super) struct Runways {
    metadata: Runway,
    entries: Runway,
}

impl<T> Slots<T> {
    pub(super) fn new(homes: usize) -> Self {
        assert!(homes <= u32::MAX as usize, "a table holds fewer than 2^32 slots");
        // The tail can take a whole region of a walk: deleting in walk order leaves just the last.
        let slots = homes + (homes / 4 + 40).min(homes).min(MAX_PROBE);
        let padded = if homes == 0 { 0 } else { slots + LANES };
        Self {
            metadata: Pages::zeroed(padded * size_of::<Meta>()),
            entries: Pages::uninitialised(slots * size_of::<T>()),
            homes,
            slots,
            len: 0,
            released: 0,
            owns: PhantomData,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn homes(&self) -> usize {
        self.homes
    }

    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    #[inline(always)]
    pub(super) fn home(&self, position: u32) -> usize {
        (position as usize * self.homes) >> 32
    }

    #[inline(always)]
    fn metadata(&self) -> &[Meta] {
        // SAFETY: `new` zeroed at least that many.
        unsafe { std::slice::from_raw_parts(self.metadata.start(), self.slots) }
    }

    #[inline(always)]
    fn metadata_mut(&mut self) -> &mut [Meta] {
        // SAFETY: as above, and `&mut self` is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.metadata.start(), self.slots) }
    }

    /// 0 for an empty slot or one past the end, 1 for an entry at home.
    #[inline(always)]
    pub(super) fn probe_length(&self, slot: usize) -> usize {
        self.metadata().get(slot).map_or(0, |&meta| probe_length(meta))
    }

    #[inline(always)]
    pub(super) fn heat(&self, slot: usize) -> u8 {
        group::heat(self.metadata()[slot])
    }

    #[inline(always)]
    pub(super) fn set_heat(&mut self, slot: usize, heat: u8) {
        let meta = &mut self.metadata_mut()[slot];
        assert!(*meta != 0);
        *meta = group::with_heat(*meta, heat);
    }

    #[inline(always)]
    pub(super) fn get(&self, slot: usize) -> &T {
        assert!(self.metadata()[slot] != 0);
        // SAFETY: the slot is occupied.
        unsafe { &*self.entries.start::<T>().add(slot) }
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, slot: usize) -> &mut T {
        assert!(self.metadata()[slot] != 0);
        // SAFETY: the slot is occupied, and `&mut self` is exclusive.
        unsafe { &mut *self.entries.start::<T>().add(slot) }
    }

    #[inline(always)]
    pub(super) fn address(&self, slot: usize) -> usize {
        self.entries.start::<T>().wrapping_add(slot).addr()
    }

    /// Returns the address.
    #[inline(always)]
    pub(super) fn prefetch_metadata(&self, position: u32) -> usize {
        let first = self.metadata.start::<Meta>().wrapping_add(self.home(position));
        prefetch(first);
        prefetch(first.wrapping_add(LANES - 1));
        first.addr()
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, position: u32) {
        self.prefetch_metadata(position);
        let home = self.address(self.home(position));
        prefetch(home as *const T);
        prefetch((home + 64) as *const T);
    }

    /// The first slot with this home and tag whose entry `accept` takes.
    #[inline(always)]
    pub(super) fn find(
        &self,
        position: u32,
        tag: u8,
        accept: impl Fn(&T) -> bool,
    ) -> Option<usize> {
        if self.len == 0 {
            return None;
        }
        let (mut base, mut first) = (self.home(position), meta(tag, 1));
        loop {
            // SAFETY: `base` is a home or follows an occupied slot, and the padding is one group.
            let group = unsafe { &*self.metadata.start::<Meta>().add(base).cast() };
            let group::Comparison { mut matches, ends } = group::compare(group, first);
            while matches != 0 {
                let lane = matches.trailing_zeros();
                let slot = base + lane as usize / 2;
                // SAFETY: a match has a probe length above zero, so the slot is occupied.
                if accept(unsafe { &*self.entries.start::<T>().add(slot) }) {
                    return Some(slot);
                }
                matches &= !(3 << lane);
            }
            if ends != 0 {
                return None;
            }
            base += LANES;
            first += LANES as u16;
        }
    }

    /// Returns the entry's slot, or the entry itself if some probe would grow too long.
    #[inline]
    pub(super) fn insert(&mut self, position: u32, label: Label, entry: T) -> Result<usize, T> {
        let home = self.home(position);
        let mut slot = home;
        while self.probe_length(slot) > slot - home {
            slot += 1;
        }
        let mut empty = slot;
        while (1..MAX_PROBE).contains(&self.probe_length(empty)) {
            empty += 1;
        }
        if slot - home >= MAX_PROBE || self.metadata().get(empty) != Some(&0) {
            return Err(entry);
        }
        let metadata = &mut self.metadata_mut()[slot..=empty];
        for i in (1..metadata.len()).rev() {
            metadata[i] = metadata[i - 1] + 1;
        }
        metadata[0] = label | (slot - home + 1) as Meta;
        // SAFETY: `slot..=empty` is in bounds, and the entries move as their metadata just did.
        unsafe {
            let place = self.entries.start::<T>().add(slot);
            if empty > slot {
                place.add(1).copy_from(place, empty - slot);
            }
            place.write(entry);
        }
        self.len += 1;
        Ok(slot)
    }

    /// Takes an entry and shifts the displaced ones behind it back.
    pub(super) fn remove(&mut self, slot: usize) -> T {
        let (_, entry) = self.take(slot);
        let mut last = slot;
        while self.probe_length(last + 1) > 1 {
            let metadata = self.metadata_mut();
            metadata[last] = std::mem::take(&mut metadata[last + 1]) - 1;
            last += 1;
        }
        // SAFETY: `slot..=last` is in bounds, and the entries move as their metadata just did.
        unsafe {
            let place = self.entries.start::<T>().add(slot);
            place.copy_from(place.add(1), last - slot);
        }
        entry
    }

    /// Takes an entry with its label and leaves a hole, which hides the displaced entries behind it.
    #[inline]
    pub(super) fn take(&mut self, slot: usize) -> (Label, T) {
        let meta = std::mem::take(&mut self.metadata_mut()[slot]);
        assert!(meta != 0);
        self.len -= 1;
        // SAFETY: the slot was occupied and is now marked empty.
        (meta & !(MAX_PROBE as Meta), unsafe { self.entries.start::<T>().add(slot).read() })
    }

    /// The first slot from `from` on whose entry has its home in `homes`, and that home.
    #[inline]
    pub(super) fn next_of(&self, homes: &Range<usize>, from: usize) -> Option<(usize, usize)> {
        for slot in from..self.slots {
            let probe = self.probe_length(slot);
            let home = slot + 1 - probe.max(1);
            if home >= homes.end {
                break;
            }
            if probe > 0 && home >= homes.start {
                return Some((slot, home));
            }
        }
        None
    }

    pub(super) fn runways(&self) -> Runways {
        Runways { metadata: self.metadata.runway(), entries: self.entries.runway() }
    }

    /// Whether the first `slots` slots can be written without waiting for their pages.
    pub(super) fn is_ready(&self, runways: &mut Runways, slots: usize) -> bool {
        runways.metadata.reach(slots * size_of::<Meta>())
            & runways.entries.reach(slots * size_of::<T>())
    }

    /// Notes that a resize is going to empty it.
    pub(super) fn retire(&mut self) {
        self.metadata.retire();
        self.entries.retire();
    }

    /// Gives the memory of the first `slots` slots, which are empty for good, back to the system.
    pub(super) fn release_prefix(&mut self, slots: usize) {
        if slots >= self.released + RELEASE_STEP {
            assert!(self.metadata()[self.released..slots].iter().fold(0, |all, m| all | m) == 0);
            self.released = slots;
            self.metadata.release_prefix(slots * size_of::<Meta>());
            self.entries.release_prefix(slots * size_of::<T>());
        }
    }
}

impl<T> Drop for Slots<T> {
    fn drop(&mut self) {
        let mut slot = self.slots;
        while self.len > 0 {
            slot -= 1;
            if self.probe_length(slot) > 0 {
                self.take(slot);
            }
        }
    }
}
