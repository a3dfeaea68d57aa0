//! Which partitions a command is sent to, as claims come and go.

use std::rc::Rc;
use std::sync::Arc;

use pinion_store::KeyHash;

use super::cluster::{connect, engines, flush};
use super::world::World;
use crate::base::host::SECOND;
use crate::client::ConnectionId;
use crate::engine::Engine;

const SHARDS: usize = 5;

/// Shards that never stall, with one client each.
struct Shards {
    world: Rc<World>,
    engines: Vec<Engine>,
    clients: Vec<ConnectionId>,
}

impl Shards {
    fn new() -> Self {
        let world = World::new(0, 0);
        let mut engines = engines(&world, SHARDS, 32);
        Self { world, clients: engines.iter_mut().map(connect).collect(), engines }
    }

    /// Runs the command of a shard's client, and returns the other partitions that were sent work.
    fn reached(&mut self, origin: usize, command: &str) -> Vec<usize> {
        self.engines[origin]
            .received(self.clients[origin], Arc::new(format!("{command}\n").into()));
        while let Some(shard) = self.engines.iter().position(Engine::has_work) {
            self.turn(shard);
            (0..SHARDS).for_each(|shard| self.turn(shard));
        }
        self.world.addressed.take().without(origin).iter().collect()
    }

    fn turn(&mut self, shard: usize) {
        self.world.time.set(self.world.time.get() + 1);
        self.engines[shard].turn();
        flush(&mut self.engines[shard], |_, _| ());
    }

    fn let_claims_lapse(&mut self) {
        for _ in 0..4 {
            self.world.time.set(self.world.time.get() + 2 * SECOND);
            (0..SHARDS).for_each(|shard| self.turn(shard));
        }
    }
}

fn key_on(shard: usize) -> String {
    let mut names = (0..).map(|number| format!("key{number}"));
    names.find(|name| KeyHash::of(name.as_bytes()).shard(SHARDS) == shard).unwrap()
}

#[test]
fn a_publish_reaches_only_shards_with_subscribers_until_their_claims_lapse() {
    let mut shards = Shards::new();
    assert!(shards.reached(0, "PUBLISH news x").is_empty());
    shards.reached(1, "SUBSCRIBE news");
    shards.reached(3, "SUBSCRIBE news sport");
    shards.let_claims_lapse();
    assert_eq!(shards.reached(0, "PUBLISH news x"), [1, 3]);
    assert_eq!(shards.reached(0, "PUBLISH sport x"), [3]);
    assert!(shards.reached(0, "PUBLISH weather x").is_empty());
    shards.reached(4, "PSUBSCRIBE w*");
    assert_eq!(shards.reached(0, "PUBLISH weather x"), [4]);

    shards.reached(4, "RESET");
    shards.reached(3, "UNSUBSCRIBE news");
    assert!(shards.reached(3, "SUBSCRIBE news").is_empty(), "a claim outlasts its last user");
    shards.reached(3, "UNSUBSCRIBE");
    shards.let_claims_lapse();
    assert_eq!(shards.reached(0, "PUBLISH news x"), [1]);
    assert!(shards.reached(0, "PUBLISH sport x").is_empty());
}

#[test]
fn a_push_brings_along_the_shards_of_a_waiter_until_its_claim_lapses() {
    let (mut shards, source) = (Shards::new(), key_on(1));
    let push = format!("RPUSH {source} x");
    shards.reached(0, &format!("BLMOVE {source} {} LEFT LEFT 0", key_on(2)));
    shards.let_claims_lapse();
    assert_eq!(shards.reached(3, &push), [1, 2]);
    shards.let_claims_lapse();
    assert_eq!(shards.reached(3, &push), [1]);
}

#[test]
fn a_stalled_holder_delays_only_the_channels_that_need_it() {
    use pinion_protocol::{Protocol, ReplyDecoder, encode_respb};
    let (mut shards, mut received) = (Shards::new(), Vec::new());
    let mut turns = |shards: &mut Shards, running: usize, count: usize| {
        for shard in (0..count).flat_map(|_| 0..running) {
            shards.world.time.set(shards.world.time.get() + crate::base::host::MILLISECOND);
            shards.engines[shard].turn();
            flush(&mut shards.engines[shard], |_, bytes| received.extend_from_slice(bytes));
        }
        let (mut rest, mut muxes) = (&std::mem::take(&mut received)[..], Vec::new());
        while let Some(frame) = ReplyDecoder::new(Protocol::Respb).decode(rest).unwrap() {
            muxes.push(frame.mux);
            rest = &rest[frame.len..];
        }
        muxes
    };
    let send = |shards: &mut Shards, requests: &[(u16, usize)]| {
        let mut frames = Vec::new();
        for &(mux, shard) in requests {
            encode_respb(&["INCR", &key_on(shard)], mux, &mut frames);
        }
        shards.engines[0].received(shards.clients[0], Arc::new(frames));
    };
    // Shard 2 stalls with its partition, first with room in the queue to that and then without.
    let stalled = shards.engines[2].seize_own_partition();
    for mux in 1..=100 {
        send(&mut shards, &[(mux, 2)]);
        assert!(turns(&mut shards, 2, 5).is_empty());
        send(&mut shards, &[(mux + 100, 2), (0, 1), (mux, 1), (999, 0)]);
        let mut answered = turns(&mut shards, 2, 8);
        answered.sort_unstable();
        assert_eq!(answered, [0, 999], "after {mux} stalled channels");
    }
    shards.engines[2].release(stalled);
    assert_eq!(turns(&mut shards, 3, 300).len(), 300);
}

#[test]
fn protected_mode_turns_away_other_hosts() {
    use crate::client::{Address, Endpoints};
    let engine = &mut Shards::new().engines.remove(0);
    for (peer, denied) in [("192.0.2.1:9", true), ("127.0.0.9:9", false), ("[::1]:9", false)] {
        let address = Address::Tcp(peer.parse().unwrap());
        let id = engine.connect(Endpoints::new(address.clone(), address, 0));
        engine.received(id, Arc::new(b"PING\n".into()));
        engine.turn();
        let sent =
            std::iter::from_fn(|| engine.next_orders()).filter_map(|orders| orders.send).last();
        assert!(sent.unwrap().starts_with(if denied { b"-DENIED" } else { b"+PONG" }), "{peer}");
    }
}
