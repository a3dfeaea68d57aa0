//! What a service manager sees of the server: a pid file and systemd's notification.

use std::path::PathBuf;
use std::{fs, process};

use sd_notify::NotifyState;

use super::{Server, StartError};
use crate::config::Config;

/// Runs a server as the process's one job, until a signal or a client stops it.
pub fn serve(config: Config) -> Result<(), StartError> {
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let pidfile = config.pidfile.clone();
    let server = Server::start(config, true)?;
    // Only now, so that a second server which finds the port taken leaves the first one's file.
    let _pidfile = pidfile.and_then(PidFile::write);
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
    server.wait();
    Ok(())
}

struct PidFile(PathBuf);

impl PidFile {
    fn write(path: PathBuf) -> Option<Self> {
        fs::write(&path, format!("{}\n", process::id()))
            .inspect_err(|error| tracing::warn!("cannot write pidfile {path:?}: {error}"))
            .ok()
            .map(|()| Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // The path may be a device, such as /dev/null.
        if self.0.is_file() {
            let _ = fs::remove_file(&self.0);
        }
    }
}
