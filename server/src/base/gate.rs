//! The reasons why a command might not simply run, as one word.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

bitflags::bitflags! {
    /// While no bit is set, a plain client's command on one key goes straight to that key's shard. A
    /// feature that needs a say in commands sets a bit, and so costs nothing until it does.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub(crate) struct Gate: u32 {
        /// The data files are being loaded.
        const LOADING = 1;
        /// No data has been found yet, so what loading would refuse waits instead.
        const STARTING = 1 << 1;
        /// The log cannot be written, so writes fail.
        const LOG_FAILED = 1 << 2;
        /// The last snapshot could not be saved, so writes fail.
        const SAVE_FAILED = 1 << 3;
        /// The server is saving its data to stop, so writes wait.
        const STOPPING = 1 << 4;
        /// A script has run past `busy-reply-threshold`.
        const BUSY = 1 << 5;
        /// The data is being replaced by what the files hold, so all commands wait.
        const RELOADING = 1 << 6;
        /// A key has changed under `MIGRATE`, so writes wait until it has been sent again.
        const MIGRATING = 1 << 7;
        /// The bits that hold for the whole server. Each shard sets the others for itself.
        const SERVER_WIDE = (1 << 8) - 1;

        /// Too much is queued for the disk, so writes wait.
        const DISK_BEHIND = 1 << 8;
        /// Memory is over the limit but falling, so commands that can take more wait.
        const MEMORY_FALLING = 1 << 9;
        /// Memory is over the limit for good, so those commands fail.
        const MEMORY_FULL = 1 << 10;
        const PAUSED = 1 << 11;
        /// A command is about to change the rules, so all others wait.
        const FROZEN = 1 << 12;
        /// Some client is in `MONITOR`, and needs a line for each command.
        const MONITORED = 1 << 13;
        /// Some blocked command has keys on several shards, which a push may have to bring along.
        const LINKED = 1 << 14;
        /// `min-replicas-to-write` asks for replicas, so writes fail.
        const NO_REPLICAS = 1 << 15;
    }
}

/// The bits of [`Gate::SERVER_WIDE`], which every shard reads when a turn begins.
#[derive(Default)]
pub(crate) struct SharedGate(AtomicU32);

impl SharedGate {
    #[inline]
    pub(crate) fn get(&self) -> Gate {
        Gate::from_bits_retain(self.0.load(Acquire))
    }

    /// Only one thread at a time may set a given bit.
    pub(crate) fn set(&self, bit: Gate, is_set: bool) {
        if is_set != self.get().contains(bit) {
            self.0.fetch_xor(bit.bits(), SeqCst);
        }
    }
}
