//! The receive buffers on offer to the kernel.
//!
//! A filled one is handed out for good and replaced, so a slow round never starves other sockets.
#![allow(unsafe_code)]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Release};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::base::buffers::{Buffers, Chunk};

pub(super) const GROUP: u16 = 0;
const ENTRIES: usize = 512;
/// The kernel goes round all that are on offer, so only a small offer stays in cache.
const LEAST_OFFER: usize = 16;
/// After this many refills, the offer shrinks to what the busiest of them needed.
const REVIEW: usize = 256;

/// Aligned for any base page size.
#[repr(C, align(65536))]
struct Entries([BufRingEntry; ENTRIES]);

/// Never dropped: the kernel may write to the buffers for a while after the ring is closed.
pub(super) struct BufferRing {
    entries: *mut BufRingEntry,
    tail: u16,
    /// By buffer ID.
    offered: std::mem::ManuallyDrop<Vec<Option<Chunk>>>,
    free_ids: Vec<u16>,
    /// How many are on offer after a refill.
    size: usize,
    ran_out: bool,
    refills: usize,
    largest_refill: usize,
}

impl BufferRing {
    pub(super) fn new(ring: &IoUring, buffers: &mut Buffers) -> io::Result<Self> {
        // SAFETY: the layout is not empty, zeros are a valid ring, and the memory is never freed.
        let entries = unsafe {
            let entries = std::alloc::alloc_zeroed(std::alloc::Layout::new::<Entries>());
            if entries.is_null() {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            ring.submitter().register_buf_ring_with_flags(
                entries as u64,
                ENTRIES as u16,
                GROUP,
                0,
            )?;
            entries.cast()
        };
        let mut offer = Self {
            entries,
            tail: 0,
            offered: Default::default(),
            free_ids: Vec::new(),
            size: LEAST_OFFER,
            ran_out: false,
            refills: 0,
            largest_refill: 0,
        };
        offer.refill(buffers);
        Ok(offer)
    }

    /// The next refill doubles the offer, up to a limit.
    pub(super) fn note_shortage(&mut self) {
        self.ran_out = true;
    }

    /// Replaces the buffers that were taken. After a turn, those are spare again and still in cache.
    #[inline]
    pub(super) fn refill(&mut self, buffers: &mut Buffers) {
        if std::mem::take(&mut self.ran_out) {
            self.size = (2 * self.size).min(ENTRIES);
        }
        let lacking = self.size.saturating_sub(self.offered.len() - self.free_ids.len());
        (0..lacking).for_each(|_| self.offer(buffers.chunk()));
        self.largest_refill = self.largest_refill.max(lacking);
        self.refills += usize::from(lacking > 0);
        if self.refills == REVIEW {
            let needed = std::mem::take(&mut self.largest_refill);
            (self.size, self.refills) = ((needed + needed / 8).min(self.size).max(LEAST_OFFER), 0);
        }
    }

    #[inline]
    fn offer(&mut self, chunk: Chunk) {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.offered.push(None);
            self.offered.len() as u16 - 1
        });
        let bytes = Arc::get_mut(self.offered[usize::from(id)].insert(chunk))
            .expect("a new chunk is unshared");
        // SAFETY: at most `ENTRIES` buffers are on offer, so the kernel is done with this entry. The
        // setters leave the tail, which shares entry 0, alone; the kernel reads it atomically.
        unsafe {
            let entry = &mut *self.entries.add(usize::from(self.tail) % ENTRIES);
            entry.set_addr(bytes.as_mut_ptr() as u64);
            entry.set_len(bytes.capacity() as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut())
                .store(self.tail, Release);
        }
    }

    /// # Safety
    /// A completion says that the kernel wrote `len` bytes to buffer `id`.
    #[inline]
    pub(super) unsafe fn take(&mut self, id: u16, len: usize) -> Chunk {
        let mut chunk = self.offered[usize::from(id)].take().expect("the buffer was on offer");
        self.free_ids.push(id);
        // SAFETY: the caller's contract.
        unsafe { Arc::get_mut(&mut chunk).expect("an offered chunk is unshared").set_len(len) };
        chunk
    }
}
