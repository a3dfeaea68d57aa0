//! Starting the shards, and the control thread that looks after them.

mod check;
mod error;
mod polling;
mod service;
mod shard;
mod signals;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Release};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread::JoinHandle;
use std::time::Duration;

pub use check::check_config;
pub use error::StartError;
pub use polling::Polling;
pub use service::serve;
use shard::Shard;

use crate::base::Gate;
use crate::base::host::{Errand, Host, System};
use crate::client::Address;
use crate::config::{Config, load_tls};
use crate::engine::Commons;
use crate::io::{ListenError, Ring, listen};
use crate::metrics::Endpoint;
use crate::persistence;
use crate::persistence::files::Directory;
use crate::shared::Shared;
use crate::shared::disk::Job;

/// Messages are batches, and few are ever on their way between two shards.
pub(crate) const QUEUE_CAPACITY: usize = 32;
/// Enough for the deepest recursion that a script is allowed.
const STACK: usize = 8 << 20;
const CLOCK_CHECK: Duration = Duration::from_secs(1);

/// A running server. Dropping it stops it.
pub struct Server {
    system: Arc<System>,
    shared: Arc<Shared>,
    stopping: Arc<AtomicBool>,
    shards: Vec<JoinHandle<()>>,
    addresses: Vec<Address>,
    errands: Receiver<Errand>,
    metrics: Option<Endpoint>,
}

impl Server {
    /// Returns once every shard is serving. With `signals`, SIGTERM and SIGINT end [`Server::wait`].
    pub fn start(mut config: Config, signals: bool) -> Result<Self, StartError> {
        let (sender, errands) = channel();
        if signals {
            signals::handle(sender.clone())?;
        }
        let placement = crate::machine::placement::plan(&config)?;
        let count = placement.cpus.len();
        let tls = load_tls(&config)?;
        StartError::fit_limits(&mut config, count)?;
        Ring::probe().map_err(|error| StartError::from_ring(error, count))?;
        let system = Arc::new(System::new(count, sender)?);
        let mut listeners = listen(&config)?;
        let addresses = listeners.iter().map(|listener| listener.address.clone()).collect();
        let directory = Directory::open(&config).map_err(StartError::Data)?;
        let shared = Shared::new(config, &placement.cpus, system.now());
        shared.set_tls(tls);
        let commons = Commons::new(count, QUEUE_CAPACITY);
        shared.gate.set(Gate::LOADING, true);
        shared.gate.set(Gate::STARTING, true);
        let mut server = Self {
            shared: shared.clone(),
            system,
            stopping: Arc::default(),
            shards: Vec::new(),
            addresses,
            errands,
            metrics: None,
        };
        server.metrics = serve_metrics(&shared, &server.system)?;
        let pagers = crate::machine::pagers::start(&placement.nodes)?;
        // One at a time, since each briefly needs more locked memory; the one that accepts is last.
        for index in (0..count).rev() {
            let shard = Shard {
                index,
                node: placement.nodes[index],
                pager: pagers[index].clone(),
                distant: placement.distant_from(index),
                may_poll: placement.dedicated,
                system: server.system.clone(),
                shared: shared.clone(),
                commons: commons.clone(),
                listeners: if index == 0 { std::mem::take(&mut listeners) } else { Vec::new() },
                stopping: server.stopping.clone(),
            };
            let (ready, readiness) = channel();
            let thread =
                std::thread::Builder::new().name(format!("shard-{index}")).stack_size(STACK);
            server.shards.push(thread.spawn(move || shard.run(&ready))?);
            let started = readiness.recv().map_err(std::io::Error::other)?;
            started.map_err(|error| StartError::from_ring(error, count))?;
        }
        shared.budget.resident.baseline.store(server.system.resident_bytes().unwrap_or(0), Release);
        shared.budget.empty.store(pinion_store::memory::allocated_bytes(), Release);
        persistence::start(directory, &shared, &server.system, || server.attend_while_loading())
            .map_err(StartError::Data)?;
        let addresses = server.addresses.iter().map(Address::name).collect::<Vec<_>>().join(", ");
        tracing::info!(
            "Pinion {} is ready to accept connections on {addresses}; shards: {count}, on CPUs {}",
            env!("CARGO_PKG_VERSION"),
            crate::config::format_cpus(&Vec::from_iter(BTreeSet::from_iter(placement.cpus))),
        );
        Ok(server)
    }

    fn attend_while_loading(&self) {
        if self.errands.try_iter().any(|errand| !matches!(errand, Errand::Dispose(_))) {
            tracing::info!("stopping while loading");
            std::process::exit(0);
        }
    }

    /// Does the control work on the calling thread until something stops the server.
    pub fn wait(self) {
        loop {
            match self.errands.recv_timeout(CLOCK_CHECK) {
                Ok(Errand::Dispose(garbage)) => drop(garbage),
                Ok(Errand::Signal(reason)) => {
                    tracing::info!("stopping: {reason}");
                    self.shared.disk.jobs.send((Job::Shutdown { save: None, force: false }, None));
                }
                Ok(Errand::Stop) => return tracing::info!("stopped"),
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {}
            }
            self.system.follow_wall_clock();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.metrics = None;
        self.shared.disk.exit();
        self.stopping.store(true, Release);
        self.system.wake_all();
        for shard in self.shards.drain(..) {
            let _ = shard.join();
        }
        for address in &self.addresses {
            if let Address::Unix(path) = address {
                let _ = std::fs::remove_file(path);
            }
        }
    }
}

fn serve_metrics(
    shared: &Arc<Shared>,
    system: &Arc<System>,
) -> Result<Option<Endpoint>, StartError> {
    let Some(address) = metrics_address(&shared.config()) else { return Ok(None) };
    let endpoint = Endpoint::start(address, shared.clone(), system.clone());
    endpoint.map(Some).map_err(|error| ListenError::Address(address.to_string(), error).into())
}

fn metrics_address(config: &Config) -> Option<SocketAddr> {
    let ip = config.metrics_bind.filter(|_| config.metrics_port != 0)?;
    Some((ip, config.metrics_port).into())
}

/// Makes a panic on any thread end the process. The other shards would wait for a dead one for ever.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::warn!("aborting: {} {panic}", std::thread::current().name().unwrap_or("a thread"));
        report(panic);
        std::process::abort();
    }));
}
