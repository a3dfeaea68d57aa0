//! A heap's memory, in segments of one huge page, and its empty pages.

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::with_exposed_provenance_mut;

use super::page::{HEADERS, PAGE, PAGES_PER_SEGMENT, Page, SEGMENT};
use crate::memory::pages::map_aligned;
use crate::memory::prefault::Pending;

/// Mappings double up to this many segments. The first is on small pages, for a shard with little.
const MAX_MAPPING: usize = 128;
/// The pager keeps ahead of a growing heap by a 64th of its pages, within these bounds.
const MIN_LEAD: usize = PAGES_PER_SEGMENT / 2;
const MAX_LEAD: usize = 4 * PAGES_PER_SEGMENT;
/// With this many fresh pages at hand, a heap that has stopped growing needs no prepared segment.
const SPARE_PAGES: u32 = 4;

#[derive(Default)]
pub(super) struct Segments {
    segments: Vec<Segment>,
    /// No segment before these has a page of that kind.
    first_resident: usize,
    first_released: usize,
    resident_pages: usize,
    /// The least of `resident_pages` since the last ageing.
    unneeded: usize,
    due: usize,
    /// The segments from here on have been released since the last ageing.
    releasing: usize,
    /// The unused segments that the pager has been asked to fault in.
    prepared: Vec<(usize, Pending)>,
    /// Whether a page without memory has been taken since the last ageing.
    has_grown: bool,
}

struct Segment {
    start: usize,
    /// A bit for each empty page that has memory behind it, and for each that has none.
    resident: u32,
    released: u32,
}

impl Segments {
    /// The lowest empty page, if possible one that is resident.
    pub(super) fn take_page(&mut self) -> &'static Page {
        let is_resident = self.resident_pages > 0;
        let (number, bits) = if is_resident {
            self.resident_pages -= 1;
            self.unneeded = self.unneeded.min(self.resident_pages);
            while self.segments[self.first_resident].resident == 0 {
                self.first_resident += 1;
            }
            (self.first_resident, &mut self.segments[self.first_resident].resident)
        } else {
            while self.segments.get(self.first_released).is_some_and(|it| it.released == 0) {
                self.first_released += 1;
            }
            if self.first_released == self.segments.len() {
                self.map();
            }
            (self.first_released, &mut self.segments[self.first_released].released)
        };
        let index = bits.trailing_zeros() as usize;
        *bits &= *bits - 1;
        let address = with_exposed_provenance_mut(self.segments[number].start + index * PAGE);
        // SAFETY: the address is in a segment.
        let page = unsafe { Page::of(address) };
        page.segment.set(number as u32);
        if !is_resident {
            self.has_grown = true;
            self.prepare_after(number);
        }
        page
    }

    /// Has the pager fault in the unused segments that the heap is about to grow into.
    fn prepare_after(&mut self, current: usize) {
        self.prepared.retain(|&(number, _)| number != current);
        let lead = (current * PAGES_PER_SEGMENT / 64).clamp(MIN_LEAD, MAX_LEAD);
        let at_hand = self.segments[current].released.count_ones() as usize;
        let wanted = lead.saturating_sub(at_hand).div_ceil(PAGES_PER_SEGMENT);
        for number in current + 1..=current + wanted {
            if number == self.segments.len() {
                self.map();
            }
            let Segment { start, released, .. } = self.segments[number];
            if released == u32::MAX && self.prepared.iter().all(|&(other, _)| other != number) {
                let pending = Pending::ask(start..start + SEGMENT);
                self.prepared.extend(pending.map(|pending| (number, pending)));
            }
        }
    }

    /// Gives back the prepared segments of a heap that is not about to use them.
    fn release_prepared(&mut self) {
        let current = self.segments.get(self.first_released);
        let fresh_pages = current.map_or(0, |segment| segment.released.count_ones());
        let needs_next = self.resident_pages == 0 && fresh_pages < SPARE_PAGES;
        let next = needs_next.then_some(self.first_released + 1);
        for (number, pending) in self.prepared.extract_if(.., |(number, _)| Some(*number) != next) {
            drop(pending);
            self.segments[number].release();
        }
    }

    pub(super) fn put_page(&mut self, page: &Page) {
        let number = page.segment.get() as usize;
        self.segments[number].resident |= 1 << page.index();
        self.first_resident = self.first_resident.min(number);
        self.resident_pages += 1;
    }

    #[cold]
    fn map(&mut self) {
        let count = self.segments.len().clamp(1, MAX_MAPPING);
        let start = map_aligned(count * SEGMENT, !self.segments.is_empty());
        if start.is_null() {
            handle_alloc_error(Layout::new::<[u8; SEGMENT]>());
        }
        let starts = (start.expose_provenance()..).step_by(SEGMENT).take(count);
        self.segments.extend(starts.map(|start| Segment {
            start,
            resident: 0,
            released: u32::MAX,
        }));
    }

    pub(super) fn age(&mut self) {
        if !std::mem::take(&mut self.has_grown) {
            self.release_prepared();
        }
        self.due = std::mem::replace(&mut self.unneeded, self.resident_pages);
        self.releasing = self.segments.len();
    }

    /// Releases the empty pages of the last segment that has any. Returns whether more are due.
    pub(super) fn release_step(&mut self) -> bool {
        let candidates = &self.segments[..if self.due > 0 { self.releasing } else { 0 }];
        let Some(number) = candidates.iter().rposition(|segment| segment.resident != 0) else {
            self.due = 0;
            return false;
        };
        let pages = self.segments[number].release();
        self.resident_pages -= pages;
        self.unneeded = self.unneeded.saturating_sub(pages);
        self.first_released = self.first_released.min(number);
        (self.due, self.releasing) = (self.due.saturating_sub(pages), number);
        self.due > 0
    }
}

impl Segment {
    /// Returns the number of pages.
    fn release(&mut self) -> usize {
        let pages = self.resident.count_ones() as usize;
        let mut runs = std::mem::take(&mut self.resident);
        self.released |= runs;
        // An empty segment gives up its headers too, and can then come back as a huge page.
        let is_empty = self.released == u32::MAX;
        runs = if is_empty { u32::MAX } else { runs };
        while runs != 0 {
            let first = runs.trailing_zeros() as usize;
            let end = first + (runs >> first).trailing_ones() as usize;
            runs = if end == PAGES_PER_SEGMENT { 0 } else { runs >> end << end };
            let from = if is_empty { 0 } else { (first * PAGE).max(HEADERS) };
            let start = with_exposed_provenance_mut(self.start + from);
            // SAFETY: nothing refers to these pages, and zeros are valid headers for empty pages.
            unsafe { libc::madvise(start, end * PAGE - from, libc::MADV_DONTNEED) };
        }
        pages
    }
}

#[test]
fn a_growing_heap_has_its_next_segment_prepared_until_it_rests() {
    let (pager, requests) = std::sync::mpsc::sync_channel(8);
    crate::memory::use_pager(pager);
    let mut segments = Segments::default();
    let grow = |segments: &mut Segments, pages: usize| {
        (0..pages).for_each(|_| _ = segments.take_page());
        Vec::from_iter(segments.prepared.iter().map(|&(number, _)| number))
    };
    let rest = |segments: &mut Segments| (0..2).for_each(|_| segments.age());
    assert_eq!(grow(&mut segments, MIN_LEAD), [0usize; 0]);
    assert_eq!(grow(&mut segments, 1), [1]);
    rest(&mut segments);
    assert_eq!(grow(&mut segments, 0), [0usize; 0]);
    assert_eq!(grow(&mut segments, MIN_LEAD - 1), [1]);
    rest(&mut segments);
    assert_eq!(grow(&mut segments, 0), [1]);
    assert_eq!(grow(&mut segments, 1), [0usize; 0]);
    assert_eq!(requests.try_iter().count(), 2);
}
