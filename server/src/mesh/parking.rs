//! A place where something is parked, for any thread to take.
//!
//! Guarantee: one thread has it at a time, nobody waits for it, and no work that was queued for it is
//! forgotten. A thread that finds it taken *knocks* and goes on. The holder learns of that when it
//! parks, and must then come back. Its owner does more than knock: it *reserves* the next turn, so
//! that a stream of visitors cannot keep it away.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crossbeam_utils::atomic::AtomicCell;

const TAKEN: u8 = 1;
const KNOCKED: u8 = 2;
const RESERVED: u8 = 4;

pub(crate) struct Spot<T> {
    state: AtomicU8,
    /// The highest of the wishes that no holder has taken yet.
    wish: AtomicU64,
    /// Only the thread that has set `TAKEN` touches it.
    value: AtomicCell<Option<Box<T>>>,
}

/// Who has asked for it while it was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AskedBy {
    Nobody,
    /// The holder must visit it again.
    Visitor,
    /// The holder must call the owner, who alone can take it now.
    Owner,
}

impl<T> Spot<T> {
    /// It counts as taken until something is parked there.
    pub(crate) fn vacant() -> Self {
        Self { state: AtomicU8::new(TAKEN), wish: AtomicU64::new(0), value: AtomicCell::new(None) }
    }

    /// Leaves no trace if it fails, so the caller still has to see to any work that it has queued.
    #[inline]
    pub(crate) fn try_take(&self) -> Option<Box<T>> {
        self.state.compare_exchange(0, TAKEN, Acquire, Relaxed).ok()?;
        self.value.take()
    }

    /// If it fails, some other thread will see to all that the caller has queued.
    #[inline]
    pub(crate) fn take_or_knock(&self) -> Option<Box<T>> {
        let before = self.change(|state| if state == 0 { TAKEN } else { state | KNOCKED });
        if before == 0 { self.value.take() } else { None }
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.state.load(Relaxed) & TAKEN != 0
    }

    /// Before knocking: says how far the work should be taken.
    #[inline]
    pub(crate) fn wish(&self, until: u64) {
        self.wish.fetch_max(until, AcqRel);
    }

    /// For a holder, before it looks for work: the highest wish since the last call, or 0.
    #[inline]
    pub(crate) fn take_wish(&self) -> u64 {
        if self.wish.load(Relaxed) == 0 { 0 } else { self.wish.swap(0, AcqRel) }
    }

    /// For the owner. If it fails, the owner will be called, and must then come again.
    #[inline]
    pub(crate) fn take_or_reserve(&self) -> Option<Box<T>> {
        let before = self.change(|state| if state & TAKEN == 0 { TAKEN } else { state | RESERVED });
        if before & TAKEN == 0 { self.value.take() } else { None }
    }

    #[inline]
    #[must_use]
    pub(crate) fn park(&self, value: Box<T>) -> AskedBy {
        assert!(self.value.swap(Some(value)).is_none(), "only the holder parks");
        match self.state.fetch_and(!(TAKEN | KNOCKED), AcqRel) {
            before if before & RESERVED != 0 => AskedBy::Owner,
            before if before & KNOCKED != 0 => AskedBy::Visitor,
            _ => AskedBy::Nobody,
        }
    }

    /// Returns the old state. It writes even an unchanged one, to publish the caller's queued work.
    #[inline]
    fn change(&self, change: impl Fn(u8) -> u8) -> u8 {
        // Guessing saves a load, which would fetch the cache line a second time.
        let mut seen = 0;
        while let Err(now) = self.state.compare_exchange(seen, change(seen), AcqRel, Relaxed) {
            seen = now;
        }
        seen
    }
}
