//! The signals that the server handles. They are those that Redis survives or stops cleanly on.

use std::io;
use std::sync::mpsc::Sender;

use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGTERM, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::base::host::Errand;

/// Starts the thread that handles signals, and sends requests to stop to `errands`.
pub(super) fn handle(errands: Sender<Errand>) -> io::Result<()> {
    // Rust's runtime already ignores SIGPIPE.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR2, SIGALRM, SIGXFSZ])?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            match signal {
                SIGTERM => _ = errands.send(Errand::Signal("received SIGTERM")),
                SIGINT => _ = errands.send(Errand::Signal("received SIGINT")),
                SIGHUP => reopen_log(),
                SIGUSR2 => tracing::info!("ignoring SIGUSR2"),
                SIGALRM => tracing::info!("ignoring SIGALRM"),
                // SIGXFSZ: the write that passed the limit on file sizes reports its own error.
                _ => {}
            }
        }
    })?;
    Ok(())
}

fn reopen_log() {
    match crate::logging::reopen() {
        Ok(true) => tracing::info!("received SIGHUP: reopened the log file"),
        Ok(false) => tracing::info!("ignoring SIGHUP: there is no log file to reopen"),
        Err(error) => tracing::warn!("received SIGHUP: {error}; keeping the open one"),
    }
}
