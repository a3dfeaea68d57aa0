//! Having another thread fault pages in before this one touches them.
//!
//! The kernel clears a huge page at its first touch, and a hypervisor may have to find memory for
//! it first, which takes milliseconds. A request is only a hint: a page that is touched too early
//! is faulted in as usual.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ops::Range;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};

use super::pages::HUGE_PAGE;

thread_local! {
    static PAGER: RefCell<Option<SyncSender<Prefault>>> = const { RefCell::new(None) };
}

/// Sends the calling thread's requests to a *pager*: a thread that runs each [`Prefault`]. A thread
/// without one faults its own pages in.
pub fn use_pager(pager: SyncSender<Prefault>) {
    PAGER.set(Some(pager));
}

pub(super) fn own_pager() -> Option<SyncSender<Prefault>> {
    PAGER.with_borrow(Clone::clone)
}

#[inline]
pub(super) fn swap_pager(other: &mut Option<SyncSender<Prefault>>) {
    PAGER.with_borrow_mut(|own| std::mem::swap(own, other));
}

/// A request to put memory behind at most one huge page of addresses.
pub struct Prefault {
    addresses: Range<usize>,
    /// Dropping this tells the [`Pending`] that the request is over.
    is_wanted: Weak<()>,
}

impl Prefault {
    pub fn run(self) {
        if self.is_wanted.strong_count() > 0 {
            let start = std::ptr::without_provenance_mut(self.addresses.start);
            // SAFETY: populating changes no byte, and fails where nothing is mapped any more.
            unsafe { libc::madvise(start, self.addresses.len(), libc::MADV_POPULATE_WRITE) };
        }
    }
}

/// The asking side of a [`Prefault`]. Dropping it withdraws the request.
pub(super) struct Pending(Arc<()>);

impl Pending {
    /// None if there is no pager, or it has too much to do.
    pub(super) fn ask(addresses: Range<usize>) -> Option<Self> {
        let ask = |pager: &RefCell<Option<SyncSender<Prefault>>>| {
            let (pager, pending) = (pager.borrow(), Arc::new(()));
            let request = Prefault { addresses, is_wanted: Arc::downgrade(&pending) };
            pager.as_ref()?.try_send(request).ok().map(|()| Self(pending))
        };
        PAGER.try_with(ask).ok()?
    }

    fn is_over(&self) -> bool {
        Arc::weak_count(&self.0) == 0
    }
}

/// Keeps the pager a little ahead of a writer that goes through a new mapping from its start.
#[derive(Default)]
pub(crate) struct Runway {
    addresses: Range<usize>,
    /// The bytes from the start that have been asked for.
    asked: usize,
    /// The requests that may still be running, oldest first, each with its offset.
    pending: Vec<(usize, Pending)>,
}

impl Runway {
    pub(super) fn new(addresses: Range<usize>) -> Self {
        Self { addresses, ..Self::default() }
    }

    /// Asks for the first `len` bytes and some more. Returns false while the pager is still at
    /// work on those `len`.
    pub(crate) fn reach(&mut self, len: usize) -> bool {
        let size = self.addresses.len();
        // What is faulted in early is resident early, so the lead is small beside the mapping.
        let lead = (size / 32).clamp(HUGE_PAGE, 4 * HUGE_PAGE);
        while self.asked < size.min(len + lead) {
            let (offset, start) = (self.asked, self.addresses.start);
            self.asked = size.min(offset + HUGE_PAGE);
            let pending = Pending::ask(start + offset..start + self.asked);
            self.pending.extend(pending.map(|pending| (offset, pending)));
        }
        self.pending.retain(|(_, pending)| !pending.is_over());
        self.pending.first().is_none_or(|&(offset, _)| offset >= len)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::sync_channel;

    use super::*;
    use crate::memory::Pages;

    fn resident_bytes(pages: &Pages, size: usize) -> usize {
        // SAFETY: asking for the page size has no precondition.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let mut flags = vec![0u8; size / page];
        // SAFETY: the range is mapped, and there is a flag for each of its pages.
        assert_eq!(unsafe { libc::mincore(pages.start(), size, flags.as_mut_ptr()) }, 0);
        flags.iter().filter(|&flag| flag & 1 == 1).count() * page
    }

    #[test]
    fn the_pager_keeps_one_page_ahead_and_skips_what_is_withdrawn() {
        let (pager, requests) = sync_channel(8);
        use_pager(pager);
        let size = 8 * HUGE_PAGE;
        let pages = Pages::zeroed(size);
        let mut runway = pages.runway();
        assert!(!runway.reach(100));
        requests.try_iter().for_each(Prefault::run);
        assert_eq!(resident_bytes(&pages, size), 2 * HUGE_PAGE);
        assert!(runway.reach(2 * HUGE_PAGE));
        assert!(!runway.reach(2 * HUGE_PAGE + 1));
        drop(runway);
        requests.try_iter().for_each(Prefault::run);
        assert_eq!(resident_bytes(&pages, size), 2 * HUGE_PAGE);
    }

    #[test]
    fn nothing_is_awaited_without_a_pager() {
        assert!(Pages::zeroed(2 * HUGE_PAGE).runway().reach(HUGE_PAGE));
    }
}
