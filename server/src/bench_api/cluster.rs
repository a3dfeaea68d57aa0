//! Real engines on the real clock, without sockets.

use std::sync::Arc;

use pinion_store::Garbage;

use super::QUEUE_CAPACITY;
use crate::base::host::{Host, Nanos, System};
use crate::client::Endpoints;
use crate::config::Config;
use crate::engine::{Commons, Engine};
use crate::machine::placement::{Placement, plan};
use crate::shared::Shared;

/// The system's clocks, for shards that never sleep.
struct PollingHost {
    clocks: System,
}

impl Host for PollingHost {
    fn now(&self) -> Nanos {
        self.clocks.now()
    }

    fn wall_offset(&self) -> i64 {
        self.clocks.wall_offset()
    }

    fn coarse_now(&self) -> Nanos {
        self.clocks.coarse_now()
    }

    fn coarse_tick(&self) -> Nanos {
        self.clocks.coarse_tick()
    }

    fn wake(&self, _: usize) {}

    fn has_hung_up(&self, _: i32) -> bool {
        false
    }

    fn dispose(&self, _: Garbage) {}

    fn stop(&self) {}
}

/// What the shards of one server share. Its settings are the defaults.
pub struct Cluster {
    host: Arc<PollingHost>,
    shared: Arc<Shared>,
    commons: Arc<Commons>,
    placement: Placement,
}

impl Cluster {
    /// For threads that the caller pins to these CPUs.
    pub fn on(cpus: &[usize]) -> Self {
        let clocks = System::new(0, std::sync::mpsc::channel().0).expect("it opens no doorbell");
        let placement = plan(&Config { cpus: cpus.to_vec(), ..Config::default() });
        Self {
            shared: Shared::new(Config::default(), cpus, clocks.now()),
            host: Arc::new(PollingHost { clocks }),
            commons: Commons::new(cpus.len(), QUEUE_CAPACITY),
            placement: placement.expect("the CPUs are allowed"),
        }
    }

    /// Call once for each index, on the thread that will turn the shard.
    pub fn shard(&self, index: usize) -> Shard {
        let mut engine =
            Engine::new(index, self.host.clone(), self.shared.clone(), self.commons.clone());
        engine.set_distant(self.placement.distant_from(index));
        Shard { engine }
    }
}

pub struct Shard {
    engine: Engine,
}

impl Shard {
    /// Connections are numbered from 0.
    pub fn connect(&mut self) -> usize {
        self.engine.connect(Endpoints::internal("benchmark"))
    }

    /// Has `write` fill one of the engine's receive buffers, as the kernel would.
    #[inline]
    pub fn receive(&mut self, connection: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let mut chunk = self.engine.buffers().chunk();
        write(Arc::get_mut(&mut chunk).expect("a spare chunk has one owner"));
        self.engine.received(connection, chunk);
    }

    /// Turns the engine, and passes what it has to send to `deliver`.
    pub fn turn(&mut self, mut deliver: impl FnMut(usize, &[u8])) {
        self.engine.turn();
        while let Some(orders) = self.engine.next_orders() {
            assert!(!orders.close, "a client was disconnected");
            if let Some(bytes) = orders.send {
                deliver(orders.connection, &bytes);
                self.engine.sent(orders.connection, bytes);
            }
        }
    }
}
