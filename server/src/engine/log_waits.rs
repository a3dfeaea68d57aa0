//! Keeping replies back until the log has come far enough.
//!
//! With `appendfsync always`, no reply acknowledges or shows a write that is not on disk.
//!
//! With the other settings a write is acknowledged at once, if the log will take it soon. The log
//! cannot pass a command that is still running, so a write's reply waits for any earlier confined
//! script that may loop. Other slow commands cannot be foreseen, and are noticed after 10 ms.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::Engine;
use crate::base::host::{MILLISECOND, Nanos};
use crate::base::{Gate, Splices};
use crate::client::{ConnectionId, LogWait, Parked};
use crate::config::Fsync;

/// A shard that is this far behind holds up the log.
const STALL: Nanos = 10 * MILLISECOND;
/// Looking for such a shard reads a cache line of each, so it is done this rarely.
const CHECK_PAUSE: Nanos = 2 * MILLISECOND;

#[derive(Default)]
pub(super) struct LogWaits {
    /// Connections with parked output.
    parked: Vec<ConnectionId>,
    /// When each of this shard's rounds with a script that may loop was begun, oldest first.
    loops: Vec<Nanos>,
    is_stalled: bool,
    next_check: Nanos,
}

impl Engine {
    #[inline]
    pub(super) fn syncs_always(&self) -> bool {
        self.config.appendonly && self.config.appendfsync == Fsync::Always
    }

    /// Whether replies have to go through [`Engine::await_log`] just now.
    #[inline]
    pub(super) fn replies_await_log(&mut self) -> bool {
        self.config.appendonly
            && !self.is_loading()
            && (self.config.appendfsync == Fsync::Always
                || self.is_log_stalled()
                || !self.shared.disk.looping.get().is_empty())
    }

    fn is_log_stalled(&mut self) -> bool {
        let waits = &mut self.log_waits;
        if self.now >= waits.next_check && self.stores.len() > 1 {
            let long_ago = 1..self.now.saturating_sub(STALL);
            let mut shards = self.shared.disk.shards.iter();
            waits.is_stalled = shards.any(|it| long_ago.contains(&it.working_since.load(Relaxed)));
            waits.next_check = self.now + if waits.is_stalled { 1 } else { CHECK_PAUSE };
        }
        waits.is_stalled
    }

    /// Before a turn runs its parts: says that all before `watermark` has run and been handed over.
    #[inline]
    pub(super) fn publish_watermark(&self, watermark: Nanos) {
        if self.config.appendonly {
            let own = &self.shared.disk.shards[self.shard];
            own.working_since.store(watermark, Relaxed);
            // As with a poll, a flush must cover the rounds that are still open.
            if !self.port.is_backed_up() {
                own.watermark.store(watermark, Release);
            }
        }
    }

    /// Call before a round with a script that may loop is stamped.
    pub(super) fn announce_loop(&mut self, began: Nanos) {
        self.log_waits.loops.push(began);
        if self.log_waits.loops.len() == 1 {
            self.shared.disk.shards[self.shard].looping_since.store(began, SeqCst);
            self.shared.disk.looping.insert(self.shard);
        }
    }

    /// That round has run.
    pub(super) fn retract_loop(&mut self, began: Nanos) {
        let (loops, disk) = (&mut self.log_waits.loops, &self.shared.disk);
        loops.remove(loops.iter().position(|&it| it == began).expect("it was announced"));
        match loops.first() {
            Some(&oldest) => disk.shards[self.shard].looping_since.store(oldest, SeqCst),
            None => disk.looping.remove(self.shard),
        }
        disk.behind_loops.take().without(self.shard).iter().for_each(|shard| self.host.wake(shard));
    }

    /// Whether a script that may loop, and was begun by `time`, has yet to run. If so, its origin will
    /// wake this shard.
    fn is_behind_loop(&self, time: Nanos) -> bool {
        let disk = &self.shared.disk;
        let since = |shard: usize| disk.shards[shard].looping_since.load(SeqCst);
        let is_behind = || disk.looping.get().iter().any(|shard| since(shard) <= time);
        if !is_behind() {
            return false;
        }
        disk.behind_loops.insert(self.shard);
        // It may have ended before that.
        is_behind()
    }

    /// The connection has new output from the data: the reply to a write with this stamp, or else
    /// something read.
    pub(super) fn await_log(&mut self, id: ConnectionId, write: Option<Nanos>) {
        let mut new = LogWait::default();
        match write {
            Some(stamp) if self.syncs_always() || self.log_waits.is_stalled => new.written = stamp,
            Some(stamp) => new.loops = stamp,
            None if self.syncs_always() => new.read = self.shared.disk.last_write.load(SeqCst),
            None => return,
        }
        self.add_log_wait(id, new);
    }

    /// With `always`: a message may tell of a write in its round that another shard has yet to run.
    pub(super) fn await_log_for_message(&mut self, id: ConnectionId) {
        self.add_log_wait(id, LogWait { read: self.host.now(), ..LogWait::default() });
    }

    fn add_log_wait(&mut self, id: ConnectionId, new: LogWait) {
        if !self.has_log_reached(new) {
            let wait = self.connections[id].log_wait.get_or_insert_default();
            (wait.written, wait.read) = (wait.written.max(new.written), wait.read.max(new.read));
            wait.loops = wait.loops.max(new.loops);
            self.disk.batch.awaited = self.disk.batch.awaited.max(new.written).max(new.read);
        }
    }

    fn has_log_reached(&self, wait: LogWait) -> bool {
        let logged = &self.shared.disk.logged;
        let [for_writes, for_reads] = match self.config.appendfsync {
            _ if !self.config.appendonly => return true,
            Fsync::Always => [&logged.durable, &logged.readable].map(|time| time.load(SeqCst)),
            _ if self.disk.gate & Gate::LOG_FAILED != Gate::empty() => return true,
            _ => [logged.written.load(SeqCst), Nanos::MAX],
        };
        wait.written < for_writes.max(1)
            && wait.read < for_reads.max(1)
            && !self.is_behind_loop(wait.loops)
    }

    /// Takes the connection's next output, unless that has to wait for its socket or for the log.
    #[inline]
    pub(super) fn take_sendable(&mut self, id: ConnectionId) -> Option<(Vec<u8>, Splices)> {
        let connection = &mut self.connections[id];
        if connection.sending > 0 {
            let wait = connection.parked.as_ref()?.wait;
            let is_free = self.has_log_reached(wait);
            return self.connections[id]
                .parked
                .take_if(|_| is_free)
                .map(|it| (it.output, it.splices));
        }
        let (output, splices) = (connection.take_output(), std::mem::take(&mut connection.splices));
        if output.is_empty() {
            self.buffers.release_output(output);
            return None;
        }
        connection.sending = output.len() + splices.len();
        let Some(wait) = connection.log_wait else { return Some((output, splices)) };
        if self.has_log_reached(wait) {
            self.connections[id].log_wait = None;
            return Some((output, splices));
        }
        self.connections[id].parked = Some(Parked { wait, output, splices });
        self.log_waits.parked.push(id);
        None
    }

    /// Ends a turn: has the output sent that the log has caught up with.
    #[inline]
    pub(super) fn release_parked_output(&mut self) {
        let mut index = 0;
        while let Some(&id) = self.log_waits.parked.get(index) {
            match self.connections.get(id).and_then(|connection| connection.parked.as_ref()) {
                Some(parked) if !self.has_log_reached(parked.wait) => {
                    index += 1;
                    continue;
                }
                Some(_) => self.flag(id),
                None => {}
            }
            self.log_waits.parked.swap_remove(index);
        }
    }
}
