//! A shard's thread: a pinned Glommio executor whose main task drives the ring and the engine.

use std::cell::RefCell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Acquire};
use std::sync::mpsc::{Sender, SyncSender};
use std::time::Duration;

use glommio::{GlommioError, LocalExecutor, LocalExecutorBuilder, Placement};
use pinion_store::memory::{Prefault, use_pager};

use super::polling::Polling;
use crate::base::ShardSet;
use crate::base::host::{Host, MICROSECOND, System};
use crate::engine::{Commons, Engine};
use crate::io::{Acceptor, Listener, Ring, Sockets, unpin_unused_buffers};
use crate::shared::Shared;

/// Glommio can park with runnable tasks if its preempt timer fires, so it must never fire.
const NEVER: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Shard {
    pub(super) index: usize,
    pub(super) node: Option<usize>,
    pub(super) pager: SyncSender<Prefault>,
    pub(super) distant: ShardSet,
    /// Whether it may poll, having a core to itself.
    pub(super) may_poll: bool,
    pub(super) system: Arc<System>,
    pub(super) shared: Arc<Shared>,
    pub(super) commons: Arc<Commons>,
    pub(super) listeners: Vec<Listener>,
    pub(super) stopping: Arc<AtomicBool>,
}

impl Shard {
    /// Reports to `ready` whether it could start, and serves until the server stops.
    pub(super) fn run(self, ready: &Sender<io::Result<()>>) {
        if let Some(Err(error)) = self.node.map(crate::machine::placement::prefer_node) {
            tracing::warn!("shard {} cannot prefer its node's memory: {error}", self.index);
        }
        use_pager(self.pager.clone());
        let executor = match executor(self.shared.shards[self.index].cpu) {
            Ok(executor) => executor,
            Err(error) => return drop(ready.send(Err(error))),
        };
        unpin_unused_buffers();
        let Self { index, distant, may_poll, system, shared, commons, listeners, stopping, .. } =
            self;
        let mut engine = Engine::new(index, system.clone(), shared.clone(), commons);
        engine.set_distant(distant);
        if !may_poll {
            engine.share_core();
        }
        let sockets = match Ring::new(system.doorbell(index).as_fd(), engine.buffers()) {
            Ok(ring) => Rc::new(RefCell::new(Sockets::new(ring, Acceptor::new(listeners, shared)))),
            Err(error) => return drop(ready.send(Err(error))),
        };
        engine.attach(sockets.clone());
        let _ = ready.send(Ok(()));
        executor.run(async {
            let mut polling = Polling::default();
            while !stopping.load(Acquire) {
                #[cfg(test)]
                super::tests::panic_if_doomed(index);
                sockets.borrow_mut().collect(&mut engine);
                let served = engine.turn();
                let mut sockets = sockets.borrow_mut();
                sockets.obey(&mut engine);
                let longest = engine.config().shard_poll_usec * MICROSECOND;
                let polls = may_poll && polling.goes_on(served, longest, || system.now());
                if polls || engine.has_work() {
                    sockets.poll();
                } else if let Some(timeout) = engine.fall_asleep() {
                    sockets.sleep(Duration::from_nanos(timeout));
                    engine.wake_up();
                }
            }
            sockets.borrow_mut().poll();
        });
        engine.detach_sockets();
        // Freeing the data key by key would only delay the exit.
        std::mem::forget(engine);
    }
}

/// Its reactor is never used: on a shard's core, its sockets and timers cost more than our own ring.
fn executor(cpu: usize) -> io::Result<LocalExecutor> {
    let builder = LocalExecutorBuilder::new(Placement::Fixed(cpu));
    match builder.preempt_timer(NEVER).ring_depth(8).io_memory(64 << 10).make() {
        Ok(executor) => Ok(executor),
        Err(GlommioError::IoError(error) | GlommioError::EnhancedIoError { source: error, .. }) => {
            Err(error)
        }
        Err(error) => Err(io::Error::other(error.to_string())),
    }
}
