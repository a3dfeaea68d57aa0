//! Real engines on the real clock, without sockets.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use pinion_store::Garbage;

use super::QUEUE_CAPACITY;
use crate::base::host::{Host, Nanos, System};
use crate::client::Endpoints;
use crate::config::Config;
use crate::engine::{Engine, Message};
use crate::machine::placement::{Placement, plan};
use crate::mesh::{Mesh, Port};
use crate::partition::Mail;
use crate::shared::Shared;

/// The system's clocks, and doorbells that only count.
struct CountingHost {
    clocks: System,
    /// By the shard to be woken.
    wake_ups: Box<[CachePadded<AtomicU64>]>,
}

impl Host for CountingHost {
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

    fn wake(&self, shard: usize) {
        self.wake_ups[shard].fetch_add(1, Relaxed);
    }

    fn has_hung_up(&self, _: i32) -> bool {
        false
    }

    fn dispose(&self, _: Garbage) {}

    fn stop(&self) {}
}

/// What the shards of one server share. Its settings are the defaults.
pub struct Cluster {
    host: Arc<CountingHost>,
    shared: Arc<Shared>,
    mesh: Arc<Mesh<Mail<Message>>>,
    placement: Option<Placement>,
}

impl Cluster {
    pub fn new(shards: usize) -> Self {
        let clocks = System::new(0, std::sync::mpsc::channel().0).expect("it opens no doorbell");
        let shared = Shared::new(Config::default(), &vec![0; shards], clocks.now());
        let wake_ups = (0..shards).map(|_| CachePadded::default()).collect();
        let host = Arc::new(CountingHost { clocks, wake_ups });
        Self { host, shared, mesh: Mesh::new(shards, QUEUE_CAPACITY), placement: None }
    }

    /// For threads that the caller pins to these CPUs.
    pub fn on(cpus: &[usize]) -> Self {
        let placement = plan(&Config { cpus: cpus.to_vec(), ..Config::default() });
        Self { placement: Some(placement.expect("the CPUs are allowed")), ..Self::new(cpus.len()) }
    }

    /// Call once for each index, on the thread that will turn the shard.
    pub fn shard(&self, index: usize) -> Shard {
        let port = Port::new(self.mesh.clone(), index);
        let mut engine = Engine::new(index, self.host.clone(), self.shared.clone(), port);
        engine.set_distant(
            self.placement.as_ref().map(|it| it.distant_from(index)).unwrap_or_default(),
        );
        let host = self.host.clone();
        Shard { index, engine, host, asleep_since: None, collections: 0, sleeps: 0 }
    }
}

/// Counts since the shard was made.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub messages: u64,
    pub rounds: u64,
    /// Turns that began with mail.
    pub collections: u64,
    /// Attempts to fall asleep.
    pub sleeps: u64,
    /// Those that other shards asked of the host for this one.
    pub wake_ups: u64,
}

pub struct Shard {
    index: usize,
    engine: Engine,
    host: Arc<CountingHost>,
    /// While it sleeps: the count of wake-ups before it did.
    asleep_since: Option<u64>,
    collections: u64,
    sleeps: u64,
}

impl Shard {
    /// Connections are numbered from 0.
    pub fn connect(&mut self) -> usize {
        self.engine.connect(Endpoints::internal("benchmark"))
    }

    /// Has `write` fill one of the engine's receive buffers, as the kernel would. It wakes the shard.
    #[inline]
    pub fn receive(&mut self, connection: usize, write: impl FnOnce(&mut Vec<u8>)) {
        self.wake_up();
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

    /// [`Shard::turn`] for a shard that never polls: it sleeps as soon as it has nothing to do, and
    /// does nothing until a client or another shard wakes it.
    pub fn turn_or_sleep(&mut self, mut deliver: impl FnMut(usize, &[u8])) {
        let wake_ups = self.wake_ups();
        // A shard with a full queue sleeps only for a moment, and nobody wakes it.
        if self.asleep_since == Some(wake_ups) && !self.engine.port().is_backed_up() {
            return;
        }
        self.wake_up();
        self.collections += u64::from(self.engine.port().inbox().has_mail());
        self.turn(&mut deliver);
        if !self.engine.has_work() {
            self.sleeps += 1;
            self.asleep_since = self.engine.fall_asleep().map(|_| wake_ups);
        }
    }

    fn wake_up(&mut self) {
        if self.asleep_since.take().is_some() {
            self.engine.wake_up();
        }
    }

    fn wake_ups(&self) -> u64 {
        self.host.wake_ups[self.index].load(Relaxed)
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            messages: self.engine.port().sent,
            rounds: self.engine.rounds_begun(),
            collections: self.collections,
            sleeps: self.sleeps,
            wake_ups: self.wake_ups(),
        }
    }
}
