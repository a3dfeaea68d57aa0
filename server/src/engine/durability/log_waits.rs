//! Keeping replies back until the log has come far enough.
//!
//! With `appendfsync always`, no reply acknowledges or shows a write that is not on disk.
//!
//! With the other settings a write is acknowledged at once, if the log will take it soon. The log
//! cannot pass a command that is still running, so a write's reply waits for any earlier
//! script that may loop. Other slow commands cannot be foreseen, and are noticed after 10 ms.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::base::host::{Host, MILLISECOND, Nanos};
use crate::base::{Gate, Splices};
use crate::client::{Connection, ConnectionId, LogWait, Parked};
use crate::config::{Config, Fsync};
use crate::engine::clients::Clients;
use crate::shared::Shared;
use crate::shared::disk::ToLogWriter;

/// A shard that is this far behind holds up the log.
const STALL: Nanos = 10 * MILLISECOND;
/// Looking for such a shard reads a cache line of each, so it is done this rarely.
const CHECK_PAUSE: Nanos = 2 * MILLISECOND;

pub(in crate::engine) struct LogWaits {
    shard: usize,
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    /// None while no reply needs the log: it is off, or the data is being loaded.
    policy: Option<Fsync>,
    has_failed: bool,
    /// Connections with parked output.
    parked: Vec<ConnectionId>,
    /// The latest time that output has begun to wait for, until the log writer is told; otherwise 0.
    awaited: Nanos,
    /// When each of this shard's rounds with a script that may loop was begun, oldest first.
    loops: Vec<Nanos>,
    /// Whether some shard was in a slow command at the last look, and when to look again.
    is_stalled: bool,
    next_check: Nanos,
}

impl LogWaits {
    pub(in crate::engine) fn new(shard: usize, shared: Arc<Shared>, host: Arc<dyn Host>) -> Self {
        let (policy, has_failed, parked, awaited, loops, is_stalled, next_check) =
            Default::default();
        Self {
            shard,
            shared,
            host,
            policy,
            has_failed,
            parked,
            awaited,
            loops,
            is_stalled,
            next_check,
        }
    }

    #[inline]
    pub(in crate::engine) fn follow(&mut self, config: &Config, gate: Gate) {
        self.policy =
            (config.appendonly && !gate.contains(Gate::LOADING)).then_some(config.appendfsync);
        self.has_failed = gate.contains(Gate::LOG_FAILED);
    }

    /// Whether new replies from the data have to go through [`LogWaits::add`] just now.
    #[inline]
    pub(in crate::engine) fn apply(&mut self, now: Nanos) -> bool {
        match self.policy {
            None => false,
            Some(Fsync::Always) => true,
            Some(_) => self.check_for_stall(now) || !self.shared.disk.looping.get().is_empty(),
        }
    }

    fn check_for_stall(&mut self, now: Nanos) -> bool {
        let shards = &self.shared.disk.shards;
        if now >= self.next_check && shards.len() > 1 {
            let long_ago = 1..now.saturating_sub(STALL);
            self.is_stalled =
                shards.iter().any(|it| long_ago.contains(&it.working_since.load(Relaxed)));
            self.next_check = now + if self.is_stalled { 1 } else { CHECK_PAUSE };
        }
        self.is_stalled
    }

    /// Call before a round with a script that may loop is stamped.
    pub(in crate::engine) fn announce_loop(&mut self, began: Nanos) {
        self.loops.push(began);
        if self.loops.len() == 1 {
            self.shared.disk.shards[self.shard].looping_since.store(began, SeqCst);
            self.shared.disk.looping.insert(self.shard);
        }
    }

    /// That round has run.
    pub(in crate::engine) fn retract_loop(&mut self, began: Nanos) {
        let (loops, disk) = (&mut self.loops, &self.shared.disk);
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
    pub(in crate::engine) fn add(&mut self, connection: &mut Connection, write: Option<Nanos>) {
        let (mut new, syncs_always) = (LogWait::default(), self.policy == Some(Fsync::Always));
        match write {
            Some(stamp) if syncs_always || self.is_stalled => new.written = stamp,
            Some(stamp) => new.loops = stamp,
            None if syncs_always => new.read = self.shared.disk.last_write.load(SeqCst),
            None => return,
        }
        self.extend(connection, new);
    }

    /// A published message may tell of a write in its round that another shard has yet to run.
    #[inline]
    pub(in crate::engine) fn add_for_message(&mut self, connection: &mut Connection) {
        if self.policy == Some(Fsync::Always) {
            self.extend(connection, LogWait { read: self.host.now(), ..LogWait::default() });
        }
    }

    fn extend(&mut self, connection: &mut Connection, new: LogWait) {
        if !self.is_over(new) {
            let wait = connection.log_wait.get_or_insert_default();
            (wait.written, wait.read) = (wait.written.max(new.written), wait.read.max(new.read));
            wait.loops = wait.loops.max(new.loops);
            self.awaited = self.awaited.max(new.written).max(new.read);
        }
    }

    /// Whether the log writer has yet to hear of a wait.
    pub(in crate::engine) fn has_news(&self) -> bool {
        self.awaited > 0
    }

    /// The time to tell the log writer of, or 0.
    #[inline]
    pub(in crate::engine) fn take_awaited(&mut self) -> Nanos {
        std::mem::take(&mut self.awaited)
    }

    /// Has the log writer gather all effects up to this time.
    #[inline]
    pub(in crate::engine) fn ask_for(&mut self, time: Nanos) {
        self.awaited = self.awaited.max(time);
    }

    /// Sends what no batch of the shard's own has taken along.
    #[inline]
    pub(in crate::engine) fn tell_log_writer(&mut self) {
        if self.has_news() {
            let awaited = self.take_awaited();
            self.shared.disk.log_writer.send(ToLogWriter::Awaited(self.shard, awaited));
        }
    }

    fn is_over(&self, wait: LogWait) -> bool {
        let logged = &self.shared.disk.logged;
        let [for_writes, for_reads] = match self.policy {
            None => return true,
            Some(Fsync::Always) => {
                [&logged.durable, &logged.readable].map(|time| time.load(SeqCst))
            }
            Some(_) if self.has_failed => return true,
            Some(_) => [logged.written.load(SeqCst), Nanos::MAX],
        };
        wait.written < for_writes.max(1)
            && wait.read < for_reads.max(1)
            && !self.is_behind_loop(wait.loops)
    }

    /// Takes the connection's next output, unless that has to wait for its socket or for the log.
    #[inline]
    pub(in crate::engine) fn take_sendable(
        &mut self,
        id: ConnectionId,
        clients: &mut Clients,
    ) -> Option<(Vec<u8>, Splices)> {
        let connection = &mut clients.connections[id];
        if connection.sending > 0 {
            let parked = connection.parked.take_if(|parked| self.is_over(parked.wait))?;
            return Some((parked.output, parked.splices));
        }
        let (output, splices) = (connection.take_output(), std::mem::take(&mut connection.splices));
        if output.is_empty() {
            clients.buffers.release_output(output);
            return None;
        }
        connection.sending = output.len() + splices.len();
        // Not when the send is reported done, since the client may have asked for the total by then.
        connection.endpoints.bytes_out.add(connection.sending);
        connection.log_wait.take_if(|wait| self.is_over(*wait));
        let Some(wait) = connection.log_wait else { return Some((output, splices)) };
        connection.parked = Some(Parked { wait, output, splices });
        self.parked.push(id);
        None
    }

    /// Ends a turn: has the output sent that the log has caught up with.
    #[inline]
    pub(in crate::engine) fn release_parked(&mut self, clients: &mut Clients) {
        let mut index = 0;
        while let Some(&id) = self.parked.get(index) {
            match clients.connections.get(id).and_then(|connection| connection.parked.as_ref()) {
                Some(parked) if !self.is_over(parked.wait) => {
                    index += 1;
                    continue;
                }
                Some(_) => clients.flag(id),
                None => {}
            }
            self.parked.swap_remove(index);
        }
    }
}
