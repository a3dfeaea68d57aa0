//! The heat of entries, and a pass over one region that may change or remove them.

use super::group::MAX_HEAT;
use super::{Entry, MIN_HOMES, Place, Region, Table, position};

impl<V> Table<V> {
    /// Writes the metadata only if the heat changes. Returns whether it was full already.
    #[inline(always)]
    pub(crate) fn warm(&mut self, place: Place, gain: u8) -> bool {
        let slots = self.side_mut(place.old);
        let heat = slots.heat(place.slot);
        if heat < MAX_HEAT {
            slots.set_heat(place.slot, (heat + gain).min(MAX_HEAT));
        }
        heat == MAX_HEAT
    }

    pub(crate) fn heat(&self, place: Place) -> u8 {
        self.side(place.old).map_or(0, |slots| slots.heat(place.slot))
    }

    pub(crate) fn set_heat(&mut self, place: Place, heat: u8) {
        self.side_mut(place.old).set_heat(place.slot, heat.min(MAX_HEAT));
    }

    /// Gives each entry of `region` the heat that `judge` returns, or removes it and hands it over.
    /// The judge may replace a key by an equal one.
    pub(crate) fn sift(
        &mut self,
        region: Region,
        mut judge: impl FnMut(&mut Entry<V>, u8) -> Option<u8>,
        mut removed: impl FnMut(Entry<V>),
    ) {
        let (positions, salt) = (region.positions(), self.salt);
        for old in [false, true].into_iter().take(1 + usize::from(self.draining.is_some())) {
            let slots = self.side_mut(old);
            let homes = slots.home(*positions.start())..slots.home(*positions.end()) + 1;
            let mut from = homes.start;
            while let Some((slot, home)) = slots.next_of(&homes, from) {
                from = slot + 1;
                let shared = home == homes.start || home + 1 == homes.end;
                if shared && !positions.contains(&position(slots.get(slot).key.slot_bits(), salt)) {
                    continue;
                }
                let heat = slots.heat(slot);
                match judge(slots.get_mut(slot), heat) {
                    Some(new) if new == heat => {}
                    Some(new) => slots.set_heat(slot, new),
                    None => {
                        removed(slots.remove(slot));
                        from = slot;
                    }
                }
            }
        }
    }

    /// The bytes of its slots, if a few more entries will make it grow.
    pub(crate) fn crowded_size(&self) -> Option<usize> {
        let homes = self.slots.homes();
        let crowded = homes > super::SMALL_TABLE && self.slots.len() * 100 >= homes * 77;
        (crowded && self.draining.is_none()).then_some(homes * Entry::<V>::SLOT_SIZE)
    }

    /// Grows a crowded table by about this much, instead of the usual quarter.
    pub(crate) fn grow_by(&mut self, bytes: usize) {
        assert!(self.draining.is_none());
        self.begin_resize(self.slots.homes() + bytes / Entry::<V>::SLOT_SIZE);
    }

    /// Shrinks sooner than usual. Removing a small entry frees nothing until then.
    pub(crate) fn tighten(&mut self) {
        let (homes, len) = (self.slots.homes(), self.slots.len());
        if self.draining.is_none() && homes > super::SMALL_TABLE && len * 100 < homes * 58 {
            self.begin_resize((len * 10 / 7).max(homes / 2).max(MIN_HOMES));
        }
    }
}
