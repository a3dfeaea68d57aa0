//! What the engine's own work costs, from real engines without sockets on one core.
//!
//! Few of these costs can be timed alone. So each has a trial in which it weighs much, and gets the
//! value that makes the trial's counts add up to its time, given all the other costs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use pinion_server::bench_api::{Event, ObservedShard, Observer};

use super::{SAMPLING, Samples, medians, nanos_since, whole};
use crate::Result;
use crate::model::clients::{Class, Client};
use crate::model::costs::{ByCost, Cost, Costs, Counts, itemize};
use crate::model::keys::Keys;
use crate::model::time::{Nanos, SECOND};

/// Too many for the second-level cache, as on a real server.
pub const KEYS: usize = 200_000;
/// Costs are differences between trials, which take turns so that a drift in speed reaches them all.
const TURNS_OF_A_TRIAL: u32 = 6;
const SOLVING_PASSES: usize = 200;
const MOST_TURNS_A_LAP: usize = 1_000_000;

struct Trial {
    /// The costs that it decides. Several get one value.
    decides: &'static [Cost],
    class: Class,
    shards: usize,
    connections_per_shard: usize,
    depth: usize,
}

const fn trial(decides: &'static [Cost], class: Class, size: [usize; 3]) -> Trial {
    Trial { decides, class, shards: size[0], connections_per_shard: size[1], depth: size[2] }
}

/// The sizes are shards, connections a shard, and depth.
const TRIALS: [Trial; 12] = [
    trial(&[Cost::Read], Class::Get, [1, 50, 30]),
    trial(&[Cost::HotRead], Class::HotGet, [1, 50, 30]),
    trial(&[Cost::Write], Class::Set, [1, 50, 30]),
    trial(&[Cost::Rename], Class::Rename, [1, 50, 30]),
    trial(&[Cost::Batch], Class::Get, [1, 50, 1]),
    trial(&[Cost::Round], Class::Get, [1, 1, 1]),
    trial(&[Cost::Relay], Class::Get, [2, 25, 30]),
    trial(&[Cost::Message, Cost::Part], Class::Get, [8, 6, 1]),
    trial(&[Cost::Script], Class::Script, [1, 10, 30]),
    trial(&[Cost::Borrow], Class::Script, [8, 2, 30]),
    trial(&[Cost::Info], Class::Info, [1, 1, 1]),
    trial(&[Cost::InfoShard], Class::Info, [16, 1, 1]),
];

/// The usual time and counts of a lap, in which each client has one batch answered.
struct Lap {
    nanos: f64,
    decoding: f64,
    counts: ByCost<f64>,
}

pub fn measure(costs: &mut Costs) -> Result<()> {
    let mut rigs = TRIALS.iter().map(Rig::new).collect::<Result<Vec<_>>>()?;
    let mut samples = TRIALS.map(|_| Samples(Vec::new()));
    for _ in 0..TURNS_OF_A_TRIAL {
        for (rig, samples) in rigs.iter_mut().zip(&mut samples) {
            samples.take(SAMPLING / TURNS_OF_A_TRIAL, || rig.lap())?;
        }
    }
    let laps = Vec::from_iter(rigs.iter().zip(&mut samples).map(|(rig, it)| rig.usual_lap(it)));
    let mut exact = ByCost::from_fn(|cost| costs[cost] as f64);
    exact[Cost::Turn] = empty_turn()?;
    exact[Cost::Decode] = laps[0].decoding / laps[0].counts[Cost::Decode];
    for _ in 0..SOLVING_PASSES {
        TRIALS.iter().zip(&laps).for_each(|(trial, lap)| solve(trial.decides, lap, &mut exact));
    }
    *costs = Costs::from_fn(|cost| whole(exact[cost]));
    Ok(())
}

fn solve(unknown: &[Cost], lap: &Lap, costs: &mut ByCost<f64>) {
    let known = Cost::all().filter(|cost| !unknown.contains(cost));
    let explained: f64 = known.map(|cost| costs[cost] * lap.counts[cost]).sum();
    let count: f64 = unknown.iter().map(|&cost| lap.counts[cost]).sum();
    let each = if count > 0.0 { (lap.nanos - explained).max(0.0) / count } else { 0.0 };
    unknown.iter().for_each(|&cost| costs[cost] = each);
}

fn empty_turn() -> Result<f64> {
    const TURNS: usize = 1000;
    let mut shards = ObservedShard::all(2, Counter::new(Cost::Read, 2));
    let [nanos] = medians(|| {
        let began = Instant::now();
        for _ in 0..TURNS {
            std::hint::black_box((shards[0].turn(), shards[0].next_output(), shards[0].has_work()));
        }
        Ok([nanos_since(began) / TURNS as f64])
    })?;
    Ok(nanos)
}

/// Counts what the engines do, on the real clock.
struct Counter {
    epoch: Instant,
    op: Cost,
    shards: usize,
    counts: RefCell<Counts>,
    /// A lone shard decodes from the start of a turn or the end of a part, until it reports a round.
    decoding_since: Cell<Option<Instant>>,
    decoding: Cell<f64>,
}

impl Counter {
    fn new(op: Cost, shards: usize) -> Rc<Self> {
        let (counts, decoding_since, decoding) = Default::default();
        Rc::new(Self { epoch: Instant::now(), op, shards, counts, decoding_since, decoding })
    }

    fn count(&self, cost: Cost, count: usize) {
        self.counts.borrow_mut()[cost] += count as u64;
    }
}

impl Observer for Counter {
    fn now(&self) -> Nanos {
        SECOND + self.epoch.elapsed().as_nanos() as Nanos
    }

    fn note(&self, event: Event) {
        itemize(event, self.op, self.shards, |cost, count| self.count(cost, count));
        match (event, self.decoding_since.get()) {
            (Event::Decoded { .. }, Some(since)) => {
                self.decoding.update(|nanos| nanos + nanos_since(since));
            }
            (Event::Ran { .. }, Some(_)) => self.decoding_since.set(Some(Instant::now())),
            _ => {}
        }
    }

    fn wake(&self, _: usize) {}
}

struct Connection {
    shard: usize,
    id: usize,
    client: Client,
    batch: Vec<u8>,
}

/// A trial's server and clients.
struct Rig {
    trial: &'static Trial,
    keys: Keys,
    counter: Rc<Counter>,
    shards: Vec<ObservedShard>,
    connections: Vec<Connection>,
}

impl Rig {
    fn new(trial: &'static Trial) -> Result<Self> {
        let clients = trial.shards * trial.connections_per_shard;
        let draws_keys = matches!(trial.class, Class::Get | Class::Set | Class::Rename);
        let keys =
            Keys::new(trial.shards, if draws_keys { KEYS / trial.shards } else { 1 }, clients);
        let counter = Counter::new(trial.class.op_cost(), trial.shards);
        let mut shards = ObservedShard::all(trial.shards, counter.clone());
        keys.fill(&mut shards)?;
        let connections = Vec::from_iter((0..clients).map(|number| {
            let (shard, client) = (number % trial.shards, Client::new(trial.class, number, &keys));
            Connection { shard, id: shards[shard].connect(), client, batch: Vec::new() }
        }));
        counter.counts.take();
        Ok(Self { trial, keys, counter, shards, connections })
    }

    /// Returns the time spent in the engines, and how much of it went on decoding.
    fn lap(&mut self) -> Result<[f64; 2]> {
        for Connection { client, batch, .. } in &mut self.connections {
            batch.clear();
            client.write_batch(self.trial.depth, &self.keys, batch);
        }
        self.counter.count(Cost::Batch, self.connections.len());
        if self.trial.class == Class::Info {
            self.counter.count(Cost::Info, self.connections.len());
            self.counter.count(Cost::InfoShard, self.connections.len() * self.shards.len());
        }
        Ok([self.serve()?, self.counter.decoding.take()])
    }

    fn usual_lap(&self, samples: &mut Samples<2>) -> Lap {
        let ([nanos, decoding], counts) = (samples.medians(), self.counter.counts.borrow());
        let laps = samples.0.len() as f64;
        Lap { nanos, decoding, counts: ByCost::from_fn(|cost| counts[cost] as f64 / laps) }
    }

    /// Has each connection's batch answered. Returns the time spent in the engines.
    fn serve(&mut self) -> Result<f64> {
        let Self { trial, counter, shards, connections, .. } = self;
        let (mut outputs, mut nanos) = (Vec::with_capacity(connections.len()), 0.0);
        let mut began = Instant::now();
        for Connection { shard, id, batch, .. } in connections.iter() {
            shards[*shard].receive(*id, |out| out.extend_from_slice(batch));
        }
        for _ in 0..MOST_TURNS_A_LAP {
            counter.count(Cost::Turn, shards.len());
            for (index, shard) in shards.iter_mut().enumerate() {
                counter.decoding_since.set((trial.decides == [Cost::Read]).then(Instant::now));
                shard.turn();
                outputs.extend(std::iter::from_fn(|| shard.next_output()).map(|it| (index, it)));
            }
            nanos += nanos_since(began);
            for (shard, (id, bytes)) in &outputs {
                let asker = connections.iter_mut().find(|it| (it.shard, it.id) == (*shard, *id));
                asker.ok_or("a reply came that nobody asked for")?.client.read(bytes)?;
            }
            let is_done = connections.iter().all(|connection| connection.client.is_answered());
            began = Instant::now();
            outputs.drain(..).for_each(|(shard, (id, bytes))| shards[shard].sent(id, bytes));
            if is_done {
                return Ok(nanos + nanos_since(began));
            }
        }
        Err(format!("{} got no reply", trial.class.label()))
    }
}
