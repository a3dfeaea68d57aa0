//! Real engines on one thread, whose clock and doorbells belong to the caller.

use std::rc::Rc;
use std::sync::Arc;

use pinion_store::{Garbage, KeyHash};

use super::QUEUE_CAPACITY;
use crate::base::events::Event;
use crate::base::host::{Host, Nanos, SECOND};
use crate::client::Endpoints;
use crate::config::Config;
use crate::engine::{Commons, Engine};
use crate::shared::Shared;

/// Hears what the engines do. In `note` and `wake` it may switch to another shard's coroutine, so
/// an engine must call neither while it holds a lock or is inside Lua.
pub trait Observer {
    /// Nanoseconds on a clock that never goes back.
    fn now(&self) -> u64;

    /// The same for a script, which looks at moments that real time chooses. It must change nothing.
    fn glance(&self) -> u64 {
        self.now()
    }

    fn note(&self, event: Event);

    fn wake(&self, shard: usize);
}

struct ObservedHost(Rc<dyn Observer>);

impl Host for ObservedHost {
    fn now(&self) -> Nanos {
        self.0.now()
    }

    fn glance(&self) -> Nanos {
        self.0.glance()
    }

    fn wall_offset(&self) -> i64 {
        1_700_000_000 * SECOND as i64
    }

    fn wake(&self, shard: usize) {
        self.0.wake(shard);
    }

    fn has_hung_up(&self, _: i32) -> bool {
        false
    }

    fn dispose(&self, _: Garbage) {}

    fn stop(&self) {}

    fn note(&self, event: Event) {
        self.0.note(event);
    }
}

/// The shard that owns a key, for as long as this process runs.
pub fn owner_of(key: &[u8], shards: usize) -> usize {
    KeyHash::of(key).shard(shards)
}

/// An engine with the default settings. `engine/mod.rs` gives the order of calls.
pub struct ObservedShard(Box<Engine>);

impl ObservedShard {
    /// All the shards of one server.
    pub fn all(shards: usize, observer: Rc<dyn Observer>) -> Vec<Self> {
        let shared = Shared::new(Config::default(), &Vec::from_iter(0..shards), observer.now());
        let commons = Commons::new(shards, QUEUE_CAPACITY);
        #[expect(clippy::arc_with_non_send_sync, reason = "real hosts are shared between threads")]
        let host = Arc::new(ObservedHost(observer));
        let engine = |index| Engine::new(index, host.clone(), shared.clone(), commons.clone());
        (0..shards).map(|index| Self(Box::new(engine(index)))).collect()
    }

    /// Connections are numbered from 0.
    pub fn connect(&mut self) -> usize {
        self.0.connect(Endpoints::internal("model"))
    }

    /// Has `write` fill one of the engine's receive buffers, as the kernel would.
    pub fn receive(&mut self, connection: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let mut chunk = self.0.buffers().chunk();
        write(Arc::get_mut(&mut chunk).expect("a spare chunk has one owner"));
        self.0.received(connection, chunk);
    }

    /// Returns whether it served any command.
    pub fn turn(&mut self) -> bool {
        self.0.turn()
    }

    /// A connection and its replies, whose buffer goes back through [`ObservedShard::sent`].
    pub fn next_output(&mut self) -> Option<(usize, Vec<u8>)> {
        std::iter::from_fn(|| self.0.next_orders()).find_map(|orders| {
            assert!(!orders.close, "a client was disconnected");
            Some((orders.connection, orders.send?))
        })
    }

    pub fn sent(&mut self, connection: usize, buffer: Vec<u8>) {
        self.0.sent(connection, buffer);
    }

    pub fn has_work(&self) -> bool {
        self.0.has_work()
    }

    /// For how many nanoseconds it may sleep, if at all.
    pub fn fall_asleep(&mut self) -> Option<u64> {
        self.0.fall_asleep()
    }

    pub fn wake_up(&mut self) {
        self.0.wake_up();
    }
}
