//! A command that is answered later, for another reason than a key's change.

use std::sync::{Arc, Mutex, OnceLock};

use pinion_store::Keyspace;
use pinion_store::spec::{Error, Result};

use crate::base::host::Nanos;

pub(crate) const LOG_IS_OFF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// Work that another thread has for the data. It runs in a round, with every store at hand.
pub(crate) type StoreJob = Box<dyn FnOnce(&mut Keyspace) + Send>;

#[derive(Clone, Copy)]
pub(crate) enum Goal {
    /// `WAIT` for replicas, of which there are none.
    Replicas,
    /// `WAITAOF`: for the log to be on disk up to this time, for replicas, or for both.
    Log { until: Nanos, needs_log: bool, needs_replicas: bool },
    /// `MIGRATE`, whose thread sets the outcome.
    Migration,
}

pub(crate) struct Wait {
    pub(crate) goal: Goal,
    pub(crate) deadline: Nanos,
    /// Ends the wait early: with an error, or with the reply that its goal has by then.
    pub(crate) outcome: OnceLock<Result>,
    /// For the client's shard to take.
    pub(crate) job: Mutex<Option<StoreJob>>,
}

impl Wait {
    pub(crate) fn new(goal: Goal, deadline: Nanos) -> Arc<Self> {
        Arc::new(Self { goal, deadline, outcome: OnceLock::new(), job: Mutex::default() })
    }

    /// Whether its client counts as blocked, and gives up by going away.
    pub(crate) fn blocks(&self) -> bool {
        !matches!(self.goal, Goal::Migration)
    }
}
