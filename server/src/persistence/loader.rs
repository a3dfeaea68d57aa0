//! Loading the data at start, and starting the threads that keep it on disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::files::{Directory, Loaded};
use super::log_writer::LogWriter;
use super::saver::Saver;
use crate::base::Gate;
use crate::base::host::{Host, System};
use crate::shared::Shared;

const PROGRESS_PAUSE: Duration = Duration::from_secs(2);

/// Returns when the data is loaded. `meanwhile` is called often until then.
pub(crate) fn start(
    directory: Directory,
    shared: &Arc<Shared>,
    system: &Arc<System>,
    meanwhile: impl Fn(),
) -> Result<(), String> {
    let (disk, config, directory) = (&shared.disk, shared.config(), Arc::new(directory));
    let (replayed, mut reported) = (disk.replayed.open(), Instant::now());
    let mut emit = |frames: &[u8]| {
        if !frames.is_empty() && shared.gate.get().contains(Gate::STARTING) {
            shared.gate.set(Gate::STARTING, false);
            system.wake_all();
        }
        let mut waiting = frames.to_vec();
        while let Err(refused) = disk.replay.push(waiting) {
            waiting = refused;
            thread::sleep(Duration::from_micros(500));
        }
        system.wake(0);
        meanwhile();
        if reported.elapsed() > PROGRESS_PAUSE {
            reported = Instant::now();
            let [done, total] =
                [&disk.progress.done, &disk.progress.total].map(|n| n.load(Relaxed));
            tracing::info!("loading: {} of {} MB", done >> 20, total >> 20);
        }
        match frames.is_empty().then(|| replayed.recv()) {
            Some(Ok(Err(error))) => {
                Err(format!("cannot load the data, because replaying it gave: {error}"))
            }
            _ => Ok(()),
        }
    };
    let Loaded { log, source } = directory.load(
        &config,
        &mut |frames| emit(frames).unwrap_or_else(|error| abort(&error)),
        &disk.progress,
    )?;
    emit(&[])?;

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
    if config.appendonly && !has_log {
        saver.rewrite().map_err(|error| format!("cannot start the log: {error}"))?;
    }
    saver.is_logging = config.appendonly;
    shared.gate.set(Gate::LOADING, false);
    shared.gate.set(Gate::STARTING, false);
    system.wake_all();
    spawn("saver").spawn(move || saver.run()).map(drop).map_err(|error| error.to_string())
}

/// The reader of the files cannot be told to stop, and its next step may be to cut a torn tail.
fn abort(error: &str) -> ! {
    eprintln!("pinion: {error}");
    std::process::exit(1)
}
