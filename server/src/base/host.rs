//! All that a shard's logic takes from the machine. The simulator supplies its own.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::mpsc::Sender;

use pinion_store::Garbage;
use rustix::event::{EventfdFlags, eventfd};
use rustix::time::{ClockId, clock_getres, clock_gettime};

use super::events::Event;

/// Nanoseconds on a clock that all cores share and that never goes back.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1000;
pub(crate) const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub(crate) const SECOND: Nanos = 1000 * MILLISECOND;

pub(crate) trait Host {
    fn now(&self) -> Nanos;

    /// The same for a caller that real time prompts. A virtual clock must not move for it, or a run
    /// could not be repeated.
    fn glance(&self) -> Nanos {
        self.now()
    }

    /// Unix time minus [`Host::now`]. It changes only when the system's clock is set, so a round
    /// with a later stamp has no earlier wall-clock time.
    fn wall_offset(&self) -> i64;

    /// A clock that is cheaper to read, and moves once a [`Host::coarse_tick`].
    fn coarse_now(&self) -> Nanos {
        0
    }

    fn coarse_tick(&self) -> Nanos {
        0
    }

    /// The CPU time that the calling thread has used.
    fn cpu_time(&self) -> Nanos {
        0
    }

    fn wake(&self, shard: usize);

    /// Whether the peer of any shard's socket has stopped writing.
    fn has_hung_up(&self, socket: i32) -> bool;

    /// Frees something elsewhere than on a shard's core.
    fn dispose(&self, garbage: Garbage);

    /// The size of the process's resident memory, if it can be read.
    fn resident_bytes(&self) -> Option<usize> {
        None
    }

    /// Asks the whole server to stop.
    fn stop(&self);

    /// Marks a step between which and the next a thread may stall for any time.
    fn may_stall(&self) {}

    /// A real host ignores these.
    fn note(&self, _: Event) {}
}

pub(crate) fn unix_millis(time: Nanos, wall_offset: i64) -> i64 {
    (time as i64 + wall_offset) / MILLISECOND as i64
}

/// What the control thread does for the shards.
pub(crate) enum Errand {
    Dispose(Garbage),
    /// Stop, once the data is safe.
    Signal(&'static str),
    Stop,
}

pub(crate) struct System {
    /// By shard: an eventfd that its ring watches.
    doorbells: Box<[OwnedFd]>,
    wall_offset: AtomicI64,
    errands: Sender<Errand>,
    /// Kept open, so that reading it needs no descriptor and no allocation.
    statm: Option<File>,
}

impl System {
    pub(crate) fn new(shards: usize, errands: Sender<Errand>) -> std::io::Result<Self> {
        let doorbell = |_| eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let doorbells = (0..shards).map(doorbell).collect::<Result<_, _>>()?;
        let statm = File::open("/proc/self/statm").ok();
        let system = Self { doorbells, statm, wall_offset: AtomicI64::new(0), errands };
        while !system.follow_wall_clock() {}
        Ok(system)
    }

    pub(crate) fn doorbell(&self, shard: usize) -> &OwnedFd {
        &self.doorbells[shard]
    }

    pub(crate) fn wake_all(&self) {
        (0..self.doorbells.len()).for_each(|shard| self.wake(shard));
    }

    /// Notices a step of the system's clock. Returns false if a stall spoilt the reading.
    pub(crate) fn follow_wall_clock(&self) -> bool {
        let (before, wall, after) = (self.now(), read(ClockId::Realtime), self.now());
        let (offset, sound) = (wall as i64 - before as i64, after - before < 100 * MICROSECOND);
        if sound && offset.abs_diff(self.wall_offset()) > MILLISECOND / 2 {
            self.wall_offset.store(offset, Relaxed);
        }
        sound
    }
}

fn read(clock: ClockId) -> Nanos {
    let time = clock_gettime(clock);
    time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos
}

impl Host for System {
    fn now(&self) -> Nanos {
        read(ClockId::Monotonic)
    }

    fn wall_offset(&self) -> i64 {
        self.wall_offset.load(Relaxed)
    }

    fn coarse_now(&self) -> Nanos {
        read(ClockId::MonotonicCoarse)
    }

    fn coarse_tick(&self) -> Nanos {
        clock_getres(ClockId::MonotonicCoarse).tv_nsec as Nanos
    }

    fn cpu_time(&self) -> Nanos {
        read(ClockId::ThreadCPUTime)
    }

    fn wake(&self, shard: usize) {
        // Nobody reads the counter, and 2^64 writes cannot fill it.
        let _ = rustix::io::write(&self.doorbells[shard], &1u64.to_ne_bytes());
    }

    #[allow(unsafe_code)]
    fn has_hung_up(&self, socket: i32) -> bool {
        let mut probe = libc::pollfd { fd: socket, events: libc::POLLRDHUP, revents: 0 };
        // SAFETY: one valid entry. Polling a descriptor that has just been closed harms nothing.
        unsafe { libc::poll(&mut probe, 1, 0) > 0 }
    }

    fn dispose(&self, garbage: Garbage) {
        // With the control thread gone, the server is stopping and the garbage is dropped here.
        let _ = self.errands.send(Errand::Dispose(garbage));
    }

    fn resident_bytes(&self) -> Option<usize> {
        let mut text = [0; 64];
        let len = self.statm.as_ref()?.read_at(&mut text, 0).ok()?;
        let pages: usize = str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size())
    }

    fn stop(&self) {
        let _ = self.errands.send(Errand::Stop);
    }
}
