//! Where an idle shard sleeps before Linux 6.15, when a ring's wait counts as iowait.
//!
//! The ring cannot end such a sleep. Deferred work does not make its descriptor readable, and it
//! signals a registered eventfd only after an RCU grace period, which takes many milliseconds. So an
//! epoll instance watches all that the ring does, only to wake the shard.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

const BATCH: usize = 256;

pub(super) struct IdleWatch(OwnedFd);

impl IdleWatch {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?))
    }

    /// Watches `source` until it is closed. Returns whether it could.
    pub(super) fn add(&self, source: BorrowedFd) -> bool {
        let changes = EventFlags::IN | EventFlags::OUT | EventFlags::ET;
        let added = epoll::add(&self.0, source, EventData::new_u64(0), changes);
        matches!(added, Ok(()) | Err(Errno::EXIST))
    }

    /// Sleeps until a source has changed since the last call. Returns false if none did in time.
    pub(super) fn wait(&self, timeout: Duration) -> bool {
        let mut events = [MaybeUninit::uninit(); BATCH];
        let mut take = |timeout: Duration| {
            let taken = epoll::wait(&self.0, &mut events, timeout.try_into().ok().as_ref());
            taken.map_or(0, |(events, _)| events.len())
        };
        let first = take(timeout);
        let mut last = first;
        while last == BATCH {
            last = take(Duration::ZERO);
        }
        first > 0
    }
}
