//! Loading the data at start, and starting the threads that keep it on disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use pinion_store::rdb::{ReadError, Run};

use super::files::{Directory, Loaded, Refused, Sink};
use super::log_writer::LogWriter;
use super::saver::Saver;
use crate::base::Gate;
use crate::base::host::{Host, System};
use crate::shared::Shared;
use crate::shared::replay_queue::ReplayQueue;

const PROGRESS_PAUSE: Duration = Duration::from_secs(2);
/// How long a wait for the shards keeps a signal from being noticed.
const PATIENCE: Duration = Duration::from_millis(20);

/// Hands the files' runs to the shards.
pub(super) struct ToShards<'a> {
    shared: &'a Shared,
    system: &'a System,
    meanwhile: &'a dyn Fn(),
    reported: Instant,
    /// The length of each run since the last [`Sink::finish`].
    run_lens: Vec<usize>,
}

impl<'a> ToShards<'a> {
    pub(super) fn new(shared: &'a Shared, system: &'a System, meanwhile: &'a dyn Fn()) -> Self {
        Self { shared, system, meanwhile, reported: Instant::now(), run_lens: Vec::new() }
    }

    fn wait(&mut self, is_over: fn(&ReplayQueue, Duration) -> bool) {
        let disk = &self.shared.disk;
        loop {
            (self.meanwhile)();
            if self.reported.elapsed() > PROGRESS_PAUSE {
                self.reported = Instant::now();
                let [done, total] =
                    [&disk.progress.done, &disk.progress.total].map(|n| n.load(Relaxed));
                tracing::info!("loading: {} of {} MB", done >> 20, total >> 20);
            }
            if is_over(&disk.replay, PATIENCE) {
                return;
            }
        }
    }
}

impl Sink for ToShards<'_> {
    /// Long enough for each shard's share to be worth a turn, and short enough to stay in a cache.
    fn run_len(&self) -> usize {
        (self.shared.shards.len() * (32 << 10)).clamp(256 << 10, 1 << 20)
    }

    fn push(&mut self, run: Run) {
        if self.shared.gate.get().contains(Gate::STARTING) {
            self.shared.gate.set(Gate::STARTING, false);
            self.system.wake_all();
        }
        self.wait(ReplayQueue::await_room);
        self.run_lens.push(run.weight());
        self.shared.disk.replay.push(run).iter().for_each(|shard| self.system.wake(shard));
    }

    fn check_records(&mut self) -> Result<(), ReadError> {
        self.wait(ReplayQueue::await_end);
        self.shared.disk.replay.take_damage().map_or(Ok(()), Err)
    }

    fn finish(&mut self) -> Result<(), Refused> {
        self.wait(ReplayQueue::await_end);
        let run_lens = std::mem::take(&mut self.run_lens);
        let Some((later_runs, (position, error))) = self.shared.disk.replay.take_refusal() else {
            return Ok(());
        };
        let before: usize = run_lens.iter().rev().skip(later_runs + 1).sum();
        Err(Refused { frame_end: before as u64 + u64::from(position), error })
    }
}

/// Returns when the data is loaded. `meanwhile` is called often until then.
pub(crate) fn start(
    directory: Directory,
    shared: &Arc<Shared>,
    system: &Arc<System>,
    meanwhile: impl Fn(),
) -> Result<(), String> {
    let (config, directory) = (shared.config(), Arc::new(directory));
    let mut sink = ToShards::new(shared, system, &meanwhile);
    let Loaded { log, source } = directory.load(&config, &mut sink, &shared.disk.progress)?;

    let has_log = log.is_some();
    let log_writer = LogWriter::new(shared.clone(), system.clone(), directory.clone(), log);
    let mut saver = Saver::new(shared.clone(), system.clone(), directory);
    let spawn = |name: &str| thread::Builder::new().name(name.into());
    spawn("log-writer").spawn(move || log_writer.run()).map_err(|error| error.to_string())?;
    let keys = saver.finish_loading();
    match source {
        Some(path) => {
            let rest = if has_log { " and its log" } else { "" };
            tracing::info!("loaded {keys} keys from {}{rest}", path.display());
        }
        None => {
            let dir = std::path::absolute(&config.dir).unwrap_or_else(|_| config.dir.clone());
            tracing::info!("loaded 0 keys: there is nothing to load in {}", dir.display());
        }
    }
    // This thread also frees garbage, which a snapshot may wait for. While loading, none is made.
    if config.appendonly && !has_log {
        saver.rewrite().map_err(|error| format!("cannot start the log: {error}"))?;
    }
    saver.is_logging = config.appendonly;
    shared.gate.set(Gate::LOADING, false);
    shared.gate.set(Gate::STARTING, false);
    system.wake_all();
    spawn("saver").spawn(move || saver.run()).map(drop).map_err(|error| error.to_string())
}
