//! Clients in `WAIT`, `WAITAOF` or `MIGRATE`. They are few, so their shard polls for the answers.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use pinion_protocol::Reply;

use crate::base::host::{MICROSECOND, MILLISECOND, Nanos};
use crate::base::{Gate, ShardSet, lock};
use crate::client::{ChannelId, Goal, LOG_IS_OFF, Phase, StoreJob, Wait};
use crate::engine::Engine;
use crate::round::{Attachment, Op, Round};

/// The pause between looks while the disk or another server is about to answer, and otherwise.
const SHORT_PAUSE: Nanos = 200 * MICROSECOND;
const LONG_PAUSE: Nanos = 10 * MILLISECOND;
/// A sync that has not come is asked for again after this long, as the log may have failed meanwhile.
const SYNC_PATIENCE: Nanos = 100 * MILLISECOND;

/// A job writes, so it waits whenever the data has to stay as it is.
const HOLDS_JOBS: Gate =
    Gate::BUSY.union(Gate::PAUSED).union(Gate::FROZEN).union(Gate::STOPPING).union(Gate::RELOADING);

pub(in crate::engine) struct LateAnswers {
    waiting: Vec<Waiting>,
    /// The end of time while nobody waits.
    pub(in crate::engine) next_look: Nanos,
    jobs: Vec<StoreJob>,
}

struct Waiting {
    wait: Arc<Wait>,
    channel: ChannelId,
    muted: bool,
    next_sync: Nanos,
}

impl LateAnswers {
    pub(in crate::engine) fn new() -> Self {
        Self { waiting: Vec::new(), next_look: Nanos::MAX, jobs: Vec::new() }
    }

    #[inline]
    pub(in crate::engine) fn has_due_jobs(&self, gate: Gate) -> bool {
        !self.jobs.is_empty() && !gate.intersects(HOLDS_JOBS)
    }
}

impl Engine {
    /// Holds the channel until the wait is over.
    pub(in crate::engine) fn begin_late_answer(
        &mut self,
        id: ChannelId,
        wait: Arc<Wait>,
        muted: bool,
    ) {
        self.clients.hold(id);
        if wait.blocks() {
            self.show_wait(id, Some(wait.clone()));
        }
        self.late_answers.waiting.push(Waiting { wait, channel: id, muted, next_sync: 0 });
        self.late_answers.next_look = self.now;
    }

    fn show_wait(&mut self, id: ChannelId, wait: Option<Arc<Wait>>) {
        self.clients.count_as_blocked(id, wait.is_some());
        let channel = &mut self.clients.channels[id];
        channel.awaits_copies = wait.is_some();
        if let Some(info) = &channel.info {
            lock(&info.labels).wait = wait;
        }
    }

    #[cold]
    pub(in crate::engine) fn look_for_late_answers(&mut self) {
        let mut waiting = std::mem::take(&mut self.late_answers.waiting);
        waiting.iter_mut().for_each(|it| self.urge_log(it));
        waiting.retain(|it| !self.answer_if_over(it));
        let next_look = |Waiting { wait, .. }: &Waiting| {
            let is_near = match wait.goal {
                Goal::Replicas => false,
                Goal::Log { until, .. } => !self.is_on_disk(until) && self.disk_is_sound(),
                Goal::Migration => true,
            };
            wait.deadline.min(self.now + if is_near { SHORT_PAUSE } else { LONG_PAUSE })
        };
        self.late_answers.next_look = waiting.iter().map(next_look).min().unwrap_or(Nanos::MAX);
        self.late_answers.waiting = waiting;
    }

    fn urge_log(&self, Waiting { wait, next_sync, .. }: &mut Waiting) {
        let Goal::Log { until, needs_log: true, .. } = wait.goal else { return };
        if !self.settings.config.appendonly {
            let _ = wait.outcome.set(Err(LOG_IS_OFF));
        } else if self.now >= *next_sync && !self.is_on_disk(until) {
            // Its answer would not tell whether the log has a base yet; its progress does.
            drop(self.shared.disk.flush_log(until));
            *next_sync = self.now + SYNC_PATIENCE;
        }
    }

    fn disk_is_sound(&self) -> bool {
        self.settings.config.appendonly && !self.gate.contains(Gate::LOG_FAILED)
    }

    fn is_on_disk(&self, time: Nanos) -> bool {
        // A log that has just been turned off still advances, without the writes.
        self.settings.config.appendonly && time < self.shared.disk.logged.durable.load(SeqCst)
    }

    /// Returns whether the wait has ended.
    fn answer_if_over(&mut self, &Waiting { ref wait, channel: id, muted, .. }: &Waiting) -> bool {
        self.late_answers.jobs.extend(lock(&wait.job).take());
        let channel = &self.clients.channels[id];
        let (connection, framing, is_open) =
            (channel.connection, channel.framing, channel.info.is_some());
        // The replies to its earlier commands go first.
        if channel.open_runs > 1 {
            return false;
        }
        let (is_synced, is_reached) = match wait.goal {
            Goal::Log { until, needs_replicas, .. } if self.is_on_disk(until) => {
                (true, !needs_replicas)
            }
            _ => (false, false),
        };
        let is_over = is_reached || wait.outcome.get().is_some() || self.now >= wait.deadline;
        // As in Redis, a client that stops writing while it is blocked has gone.
        let has_gone = !is_open || self.clients.connections[connection].phase != Phase::Open;
        if !(is_over || has_gone && wait.blocks()) {
            return false;
        }
        if wait.blocks() {
            self.show_wait(id, None);
        }
        if is_open && !is_over {
            self.clients.drop_backlog(id);
            self.end_client(id);
        } else if is_open && !muted {
            if !wait.blocks() && self.durability.log_waits.apply(self.now) {
                let connection = &mut self.clients.connections[connection];
                self.durability.log_waits.add(connection, Some(self.host.now()));
            }
            if let Some(Err(error)) = wait.outcome.get() {
                self.stats().count_error(error.text());
            }
            self.clients.write_to(id, |out| answer(wait, is_synced, &mut Reply::new(out, framing)));
        }
        self.clients.let_go(id);
        true
    }

    /// Starts a round with the jobs that migrations have for the data.
    #[cold]
    pub(in crate::engine) fn push_jobs(&mut self, round: &mut Round) {
        let command = self.table.named(b"migrate").expect("it is declared");
        let (op, all) = (Op { command, ..self.own_op() }, ShardSet::all(self.shard_count()));
        for job in self.late_answers.jobs.drain(..) {
            round.push_borrowing(self.shard, all, op, 0..0, Attachment::Job(job));
        }
    }
}

fn answer(wait: &Wait, is_synced: bool, reply: &mut Reply) {
    match wait.goal {
        _ if let Some(Err(error)) = wait.outcome.get() => reply.error(error.text()),
        Goal::Replicas => reply.integer(0),
        Goal::Log { .. } => {
            reply.array(2);
            reply.integer(is_synced.into());
            reply.integer(0);
        }
        Goal::Migration => reply.ok(),
    }
}
