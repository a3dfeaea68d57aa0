//! One run: each shard's loop, as in the server's `runtime/shard.rs`, with clients in place of sockets.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;

use pinion_server::bench_api::{ObservedShard, Polling, default_poll};

use super::clients::{Class, Client};
use super::costs::{Cost, Costs};
use super::keys::Keys;
use super::machine::Machine;
use super::scenario::{INFO_INTERVAL, Load, Scenario};
use super::time::{Nanos, SECOND};
use super::window::{Projection, Window};
use crate::{Result, interrupt};

/// The number of keys changes no count, so there are few.
const KEYS_PER_SHARD: usize = 64;
const LONGEST_SILENCE: Nanos = 10 * SECOND;

/// What the shards of a run share.
struct Run {
    scenario: Scenario,
    machine: Rc<Machine>,
    keys: Keys,
    window: RefCell<Window>,
    /// The clients that have a batch on its way. Once the window has closed, they send no more.
    active: Cell<usize>,
    last_reply: Cell<Nanos>,
    /// With [`Load::OnOwnCore`], when that core has done all that it was given.
    load_busy_until: Cell<Nanos>,
    failure: RefCell<Option<String>>,
}

pub fn project(scenario: Scenario, costs: Costs) -> Result<Projection> {
    let machine = Machine::new(scenario.shards, costs, scenario.workload.classes().0);
    let (clients, time) = (scenario.clients(), machine.time.clone());
    let keys = Keys::new(scenario.shards, KEYS_PER_SHARD, clients.len());
    let mut engines = ObservedShard::all(scenario.shards, machine.clone());
    keys.fill(&mut engines)?;
    let run = Rc::new(Run {
        scenario,
        machine,
        keys,
        window: RefCell::new(Window::new(&scenario, time.now())),
        active: Cell::new(clients.len()),
        last_reply: Cell::new(time.now()),
        load_busy_until: Cell::new(0),
        failure: RefCell::default(),
    });
    let shard = |(index, engine)| Shard::new(index, engine, run.clone());
    let mut shards = Vec::from_iter(engines.into_iter().enumerate().map(shard));
    let mut random = fastrand::Rng::with_seed(0);
    for (number, (shard, class)) in clients.into_iter().enumerate() {
        let delay = match class {
            Class::Info => INFO_INTERVAL / 2,
            _ => random.u64(..=costs[Cost::RoundTrip]),
        };
        shards[shard].connect(Client::new(class, number, &run.keys), time.now() + delay);
    }
    // No engine may be dropped while another is in the middle of a turn.
    let shards = Vec::from_iter(shards.into_iter().map(RefCell::new).map(Rc::new));
    time.run(shards.iter().cloned().map(|shard| {
        move || {
            let mut shard = shard.borrow_mut();
            if let Err(failure) = shard.serve() {
                shard.run.failure.borrow_mut().get_or_insert(failure);
            }
        }
    }));
    run.failure.take().map_or(Ok(()), Err)?;
    Ok(run.window.borrow().projection().expect("clients stop only when the window has closed"))
}

impl Run {
    fn goes_on(&self) -> Result<bool> {
        interrupt::check()?;
        let goes_on = self.active.get() > 0 && self.failure.borrow().is_none();
        if goes_on && self.machine.time.now() > self.last_reply.get() + LONGEST_SILENCE {
            return Err(format!("no reply came for {} virtual seconds", LONGEST_SILENCE / SECOND));
        }
        Ok(goes_on)
    }

    /// When a client has read the replies that are sent now, and its next batch could arrive.
    fn turn_around(&self, ends_batch: bool) -> Nanos {
        let time = &self.machine.time;
        match self.scenario.load {
            Load::Remote => time.now() + self.machine.costs[Cost::RoundTrip],
            _ if !ends_batch => time.now(),
            Load::OnOwnCore(nanos) => {
                self.load_busy_until.update(|busy_until| busy_until.max(time.now()) + nanos);
                self.load_busy_until.get()
            }
            Load::OnShardCores(nanos) => {
                time.spend(nanos);
                time.now()
            }
        }
    }
}

struct Connection {
    client: Client,
    /// When its latest batch reached the shard's socket.
    arrived: Nanos,
}

struct Shard {
    index: usize,
    engine: ObservedShard,
    run: Rc<Run>,
    /// By the engine's number.
    connections: Vec<Option<Connection>>,
    arrivals: BinaryHeap<Reverse<(Nanos, usize)>>,
    unsent: Vec<(usize, Vec<u8>)>,
    sent: Vec<(usize, Vec<u8>)>,
}

impl Shard {
    fn new(index: usize, engine: ObservedShard, run: Rc<Run>) -> Self {
        let (connections, arrivals, unsent, sent) = Default::default();
        Self { index, engine, run, connections, arrivals, unsent, sent }
    }

    fn connect(&mut self, client: Client, first_arrival: Nanos) {
        let id = self.engine.connect();
        self.connections.resize_with(self.connections.len().max(id + 1), || None);
        self.connections[id] = Some(Connection { client, arrived: first_arrival });
        self.arrivals.push(Reverse((first_arrival, id)));
    }

    fn next_arrival(&self) -> Nanos {
        self.arrivals.peek().map_or(Nanos::MAX, |&Reverse((time, _))| time)
    }

    fn serve(&mut self) -> Result<()> {
        let (run, mut polling, longest_poll) =
            (self.run.clone(), Polling::default(), default_poll());
        let (machine, time) = (&run.machine, &run.machine.time);
        while run.goes_on()? {
            let began = time.now();
            let has_received = self.receive();
            let served = self.engine.turn();
            self.unsent.extend(std::iter::from_fn(|| self.engine.next_output()));
            let polls = polling.goes_on(served, longest_poll, || time.now());
            let is_idle = !has_received && !served && self.unsent.is_empty();
            if is_idle {
                machine.count_as_idle(self.index, time.now() - began);
            }
            let has_acted = machine.take_has_acted(self.index);
            if self.engine.has_work() {
                self.send()?;
            } else if polls {
                self.send()?;
                if let Some(end) = polling.end().filter(|_| is_idle && !has_acted) {
                    machine.poll(self.index, end.min(self.next_arrival()));
                }
            } else if let Some(timeout) = self.engine.fall_asleep() {
                self.send()?;
                machine.sleep(self.index, timeout, self.next_arrival());
                self.engine.wake_up();
            }
        }
        Ok(())
    }

    /// Begins a turn by telling the engine what the sockets have done. Returns whether requests came.
    fn receive(&mut self) -> bool {
        let Run { machine, keys, scenario, .. } = &*self.run;
        self.sent.drain(..).for_each(|(id, buffer)| self.engine.sent(id, buffer));
        let (mut batches, mut bytes) = (0, 0);
        while self.next_arrival() <= machine.time.now()
            && let Some(Reverse((_, id))) = self.arrivals.pop()
            && let Some(Connection { client, .. }) = &mut self.connections[id]
        {
            let is_info = client.class == Class::Info;
            if is_info {
                machine.expect_info();
            }
            self.engine.receive(id, |out| {
                client.write_batch(if is_info { 1 } else { scenario.depth }, keys, out);
                bytes += out.len();
            });
            batches += 1;
        }
        let kernel =
            machine.incur(Cost::Receive, batches) + machine.incur(Cost::ReceiveKilobyte, bytes);
        let engine = machine.incur(Cost::Batch, batches) + machine.incur(Cost::Turn, 1);
        machine.time.spend(kernel + engine);
        batches > 0
    }

    fn send(&mut self) -> Result<()> {
        let (run, machine) = (&*self.run, &self.run.machine);
        for (id, bytes) in self.unsent.drain(..) {
            let Connection { client, arrived } =
                self.connections[id].as_mut().ok_or("a reply came that nobody asked for")?;
            let is_info = client.class == Class::Info;
            let kernel =
                machine.incur(Cost::Send, 1) + machine.incur(Cost::SendKilobyte, bytes.len());
            machine.time.spend(kernel + if is_info { machine.incur_owed_info() } else { 0 });
            let requests = client.read(&bytes)?;
            self.sent.push((id, bytes));
            let read_at = run.turn_around(client.is_answered());
            run.last_reply.set(machine.time.now());
            let mut window = run.window.borrow_mut();
            window.record(client.class, requests, read_at - *arrived);
            if !client.is_answered() {
                continue;
            }
            window.end_batch(client.class, machine);
            if window.is_closed() {
                run.active.update(|active| active - 1);
            } else {
                *arrived = read_at.max(*arrived + if is_info { INFO_INTERVAL } else { 0 });
                self.arrivals.push(Reverse((*arrived, id)));
            }
        }
        Ok(())
    }
}
