//! The receive buffers on offer to the kernel.
//!
//! A filled one is handed out for good and replaced, so a slow round never starves other sockets.
#![allow(unsafe_code)]

use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicU16, Ordering::Release};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::buffers::{Buffers, Chunk};

pub(super) const GROUP: u16 = 0;
const ENTRIES: usize = 512;
/// The kernel goes round all of them, so few stay in cache. There are more after a shortage.
const FIRST_OFFER: usize = 16;

/// Aligned for any base page size.
#[repr(C, align(65536))]
struct Entries([BufRingEntry; ENTRIES]);

/// Never dropped: the kernel may write to the buffers for a while after the ring is closed.
pub(super) struct BufferRing {
    entries: *mut BufRingEntry,
    tail: u16,
    /// By buffer ID.
    offered: std::mem::ManuallyDrop<Vec<Chunk>>,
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
        let mut offer = Self { entries, tail: 0, offered: Default::default() };
        offer.grow(buffers);
        Ok(offer)
    }

    /// Offers twice as many buffers, up to a limit.
    pub(super) fn grow(&mut self, buffers: &mut Buffers) {
        for id in self.offered.len()..(2 * self.offered.len()).clamp(FIRST_OFFER, ENTRIES) {
            self.offered.push(buffers.chunk());
            self.offer(id as u16);
        }
    }

    #[inline]
    fn offer(&mut self, id: u16) {
        let bytes =
            Rc::get_mut(&mut self.offered[usize::from(id)]).expect("a new chunk is unshared");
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
    pub(super) unsafe fn take(&mut self, id: u16, len: usize, buffers: &mut Buffers) -> Chunk {
        let mut chunk = std::mem::replace(&mut self.offered[usize::from(id)], buffers.chunk());
        self.offer(id);
        // SAFETY: the caller's contract.
        unsafe { Rc::get_mut(&mut chunk).expect("an offered chunk is unshared").set_len(len) };
        chunk
    }
}
