//! Replacing the data of a running server by what its files hold: `DEBUG RELOAD` and `DEBUG LOADAOF`.
//!
//! Clients' commands wait meanwhile, so the load is the same as at start.

use super::loader::ToShards;
use super::saver::Saver;
use crate::base::{Gate, lock};
use crate::shared::disk::{Cut, Reload, ToLogWriter};

impl Saver {
    pub(super) fn reload(&mut self, reload: Reload) -> Result<(), String> {
        let result = self.raise_gate(Gate::RELOADING).and_then(|()| self.replace_data(reload));
        self.shared.gate.set(Gate::RELOADING, false);
        self.system.wake_all();
        result.inspect_err(|error| tracing::warn!("cannot reload the data: {error}"))
    }

    /// Returns when every shard has seen the bit, and all that they began before has run and is
    /// in the log.
    fn raise_gate(&self, bit: Gate) -> Result<(), String> {
        self.shared.gate.set(bit, true);
        let result = self.stop_writes();
        self.shared.gate.set(Gate::STOPPING, false);
        result
    }

    fn replace_data(&mut self, reload: Reload) -> Result<(), String> {
        let (config, shared) = (self.shared.config(), self.shared.clone());
        match reload {
            Reload::Snapshot { saves: true } => self.save()?,
            Reload::Log if config.appendonly && lock(&shared.disk.status).needs_base => {
                self.rewrite()?
            }
            _ => {}
        }
        // This ends expiry and eviction, so the log is at rest before it is opened.
        let opened = self.raise_gate(Gate::LOADING).and_then(|()| match reload {
            Reload::Snapshot { .. } => self.directory.open_snapshot(&config),
            Reload::Log => self.directory.open_newest_log(),
        });
        let choice = opened.inspect_err(|_| shared.gate.set(Gate::LOADING, false))?;
        // A log does not lead to a snapshot's data, and so has to start afresh.
        let restarts_log = config.appendonly && reload != Reload::Log;
        if restarts_log {
            shared.disk.log_writer.send(ToLogWriter::Close);
        }
        self.make_cut(Cut::Emptied);
        let mut sink = ToShards::new(&shared, &self.system, &|| ());
        if let Err(error) = self.directory.replay(choice, &config, &mut sink, &shared.disk.progress)
        {
            // Going on would serve half of the data, and let a snapshot replace the files with that.
            tracing::warn!("stopping without saving: {error}");
            std::process::exit(1);
        }
        self.finish_loading();
        shared.gate.set(Gate::LOADING, false);
        self.system.wake_all();
        if restarts_log { self.rewrite() } else { Ok(()) }
    }
}
