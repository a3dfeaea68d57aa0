//! Shards and their clients, run until all is quiet.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use pinion_store::pubsub::NotifyFlags;

use super::workload::Workload;
use super::world::{Simulated, World, change};
use crate::base::host::MILLISECOND;
use crate::client::{Address, ConnectionId, Endpoints};
use crate::config::Config;
use crate::engine::{Commons, Engine};
use crate::shared::Shared;
use crate::shared::disk::Place;

const COMMANDS: usize = 1500;

/// Printed when a run fails, and enough to repeat it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) shards: usize,
    pub(super) seed: u64,
    pub(super) stamps: bool,
    /// Whether every other client turns tracking on.
    pub(super) tracks: bool,
}

/// What an engine notes of each run in a round that it has answered.
#[derive(Clone, Copy)]
pub(crate) struct Traced {
    pub(crate) place: Place,
    pub(crate) origin: usize,
    pub(crate) sequence: u64,
    pub(crate) connection: ConnectionId,
    pub(crate) commands: usize,
}

#[derive(Default)]
pub(super) struct Client {
    pub(super) shard: usize,
    pub(super) connection: ConnectionId,
    pub(super) commands: Vec<Vec<u8>>,
    unsent: VecDeque<u8>,
    /// Sent, but not yet seen by the shard.
    arriving: Vec<u8>,
    pub(super) received: Vec<u8>,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) clients: Vec<Client>,
    pub(super) trace: Vec<Traced>,
    pub(super) stalls: usize,
    pub(super) full_queues: usize,
    pub(super) collisions: usize,
    /// Turns in which a shard's blocked clients became more.
    pub(super) waits: usize,
}

pub(super) fn engines(world: &Rc<World>, shards: usize, capacity: usize) -> Vec<Engine> {
    let (commons, cpus) = (Commons::new(shards, capacity), Vec::from_iter(0..shards));
    let notify_keyspace_events = NotifyFlags::parse("KEAnm").unwrap();
    let config = Config { notify_keyspace_events, ..Config::default() };
    let shared = Shared::new(config, &cpus, world.time.get());
    #[expect(clippy::arc_with_non_send_sync, reason = "real hosts are shared between threads")]
    let host = Arc::new(Simulated(world.clone()));
    let engine = |shard| Engine::new(shard, host.clone(), shared.clone(), commons.clone());
    (0..shards).map(engine).collect()
}

pub(super) fn connect(engine: &mut Engine) -> ConnectionId {
    let address = Address::Tcp(([127, 0, 0, 1], 1).into());
    engine.connect(Endpoints::new(address.clone(), address, 0))
}

/// Passes what the engine has to send to `deliver`.
pub(super) fn flush(engine: &mut Engine, mut deliver: impl FnMut(ConnectionId, &[u8])) {
    while let Some(orders) = engine.next_orders() {
        assert!(!orders.close, "a client was disconnected");
        if let Some(bytes) = orders.send {
            deliver(orders.connection, &bytes);
            engine.sent(orders.connection, bytes);
        }
    }
}

pub(super) fn run(setup: Setup) -> History {
    let mut random = fastrand::Rng::with_seed(setup.seed);
    let world = World::new(setup.seed, *random.choice(&[2, 5, 30]).unwrap());
    let mut engines = engines(&world, setup.shards, *random.choice(&[1, 1, 2, 32]).unwrap());
    let mut workload = Workload::new(setup, random.fork());
    let mut history = History::default();
    let clients = random.usize(6..24);
    for index in 0..clients {
        let shard = random.usize(..setup.shards);
        let commands = workload.script(COMMANDS / clients, setup.tracks && index % 2 == 0);
        let (connection, unsent) = (connect(&mut engines[shard]), commands.concat().into());
        history.clients.push(Client { shard, connection, commands, unsent, ..Client::default() });
    }
    let (history, stopping) = (Rc::new(RefCell::new(history)), Rc::new(Cell::new(false)));
    let mut tasks = Vec::new();
    for (shard, mut engine) in engines.into_iter().map(Box::new).enumerate() {
        engine.ignore_stamps(!setup.stamps);
        let (seen, history, stopping) = (world.clone(), history.clone(), stopping.clone());
        tasks.push(world.spawn(move || {
            while !stopping.get() {
                serve(shard, &mut engine, &seen, &history);
            }
            history.borrow_mut().trace.extend(engine.take_trace());
        }));
    }

    // A slow shard is seldom chosen, which fills the queues to it.
    let mut slow = 0;
    for step in 0.. {
        assert!(step < 20_000_000, "{setup:?} does not come to rest");
        let (asleep, rung) = (world.asleep.get(), world.rung.get());
        let runnable = |shard: &usize| !asleep.contains(*shard) || rung.contains(*shard);
        let runnable: Vec<usize> = (0..setup.shards).filter(runnable).collect();
        if runnable.is_empty() || random.usize(..3 + setup.shards / 2) == 0 {
            let clients = &mut history.borrow_mut().clients;
            let mut writing: Vec<_> = clients.iter_mut().filter(|c| !c.unsent.is_empty()).collect();
            match random.choice(&mut writing) {
                Some(client) => {
                    let len = random.usize(1..300).min(client.unsent.len());
                    client.arriving.extend(client.unsent.drain(..len));
                    change(&world.rung, |rung| rung.insert(client.shard));
                }
                None if runnable.is_empty() => break,
                None => {}
            }
        }
        if random.usize(..200) == 0 {
            slow = random.usize(..setup.shards);
        }
        if let Some(shard) = random.choice(runnable).filter(|&s| s != slow || random.u8(..20) == 0)
        {
            tasks[shard].resume(());
        }
    }
    stopping.set(true);
    tasks.iter_mut().for_each(|task| while task.resume(()).as_yield().is_some() {});
    History { stalls: world.stalls.get(), collisions: world.collisions.get(), ..history.take() }
}

/// One pass of a shard's loop. Long sleeps never time out, so a lost wake-up leaves replies missing.
fn serve(shard: usize, engine: &mut Engine, world: &World, history: &RefCell<History>) {
    change(&world.rung, |rung| rung.remove(shard));
    for client in history.borrow_mut().clients.iter_mut().filter(|client| client.shard == shard) {
        if !client.arriving.is_empty() {
            engine.received(client.connection, Arc::new(std::mem::take(&mut client.arriving)));
        }
    }
    let blocked = engine.stats().blocked_clients.get();
    engine.turn();
    history.borrow_mut().waits += usize::from(engine.stats().blocked_clients.get() > blocked);
    flush(engine, |connection, bytes| {
        let clients = &mut history.borrow_mut().clients;
        let client = clients.iter_mut().find(|c| (c.shard, c.connection) == (shard, connection));
        client.unwrap().received.extend(bytes);
    });
    history.borrow_mut().full_queues += usize::from(engine.is_backed_up());
    if engine.fall_asleep().is_some_and(|timeout| timeout > 10 * MILLISECOND) {
        change(&world.asleep, |asleep| asleep.insert(shard));
    }
    world.give_way();
    change(&world.asleep, |asleep| asleep.remove(shard));
    engine.wake_up();
}
