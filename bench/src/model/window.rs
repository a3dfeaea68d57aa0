//! The stretch of a run that is measured, and what it shows.
//!
//! A batch takes from microseconds to seconds, so a run is counted in laps: in one, the main class
//! finishes as many batches as it has connections. Clients often move in step, and a window of whole
//! laps does not cut such a wave in two.

use hdrhistogram::Histogram;
use serde::Serialize;

use super::clients::Class;
use super::costs::{ByCost, Cost, Costs};
use super::machine::{Machine, Reading};
use super::scenario::Scenario;
use super::time::{MILLISECOND, Nanos, SECOND};
use crate::report::Latency;

/// The first batches of a connection are cut short, until its budget of commands has grown.
const WARM_UP_LAPS: u64 = 3;
const WARM_UP: Nanos = 2 * MILLISECOND;
const LAPS: u64 = 20;
/// Enough for a slower class beside the main one, and for any class once the window is long.
const FEW_LAPS: u64 = 3;
const LONG_WINDOW: Nanos = 50 * MILLISECOND;
/// A slower class that has not finished its few laps by now is not waited for.
const MOST_LAPS: u64 = 60;

#[derive(Clone, Serialize)]
pub struct Projection {
    pub virtual_seconds: f64,
    /// The main class comes first.
    pub classes: Vec<ClassFigures>,
    pub per_request: PerRequest,
    /// By shard: the share of its time asleep, or in turns that found nothing to do.
    pub idle: Vec<f64>,
}

#[derive(Clone, Serialize)]
pub struct ClassFigures {
    pub class: Class,
    pub connections: u64,
    pub requests: u64,
    pub requests_per_second: f64,
    pub latency_us: Latency,
}

/// Over the requests of all classes.
#[derive(Clone, Serialize)]
pub struct PerRequest {
    pub messages: f64,
    pub swaps: f64,
    pub wake_ups: f64,
    pub line_moves: f64,
    pub bulk_line_moves: f64,
    /// All the time that shards were not asleep.
    pub cpu_ns: f64,
    /// That time, but for polling and for queueing at contended lines.
    pub ns_by_cost: ByCost<f64>,
}

struct Tally {
    class: Class,
    connections: u64,
    batches: u64,
    latency: Histogram<u64>,
}

enum Phase {
    WarmingUp { since: Nanos },
    Open(Box<Reading>),
    Closed(Box<Projection>),
}

pub struct Window {
    phase: Phase,
    duration: Nanos,
    /// The main class comes first.
    tallies: Vec<Tally>,
}

impl Window {
    pub fn new(scenario: &Scenario, now: Nanos) -> Self {
        let ((main, other), clients) = (scenario.workload.classes(), scenario.clients());
        let tally = |class| Tally {
            class,
            connections: clients.iter().filter(|client| client.1 == class).count() as u64,
            batches: 0,
            latency: Histogram::new_with_max(3600 * SECOND, 3).expect("the bounds are valid"),
        };
        let tallies = [main].into_iter().chain(other).map(tally).collect();
        Self { phase: Phase::WarmingUp { since: now }, duration: scenario.duration, tallies }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed(_))
    }

    pub fn projection(&self) -> Option<Projection> {
        if let Phase::Closed(projection) = &self.phase { Some(*projection.clone()) } else { None }
    }

    pub fn record(&mut self, class: Class, requests: u64, latency: Nanos) {
        self.tally(class).latency.saturating_record_n(latency, requests);
    }

    fn tally(&mut self, class: Class) -> &mut Tally {
        let index = usize::from(self.tallies[0].class != class);
        &mut self.tallies[index]
    }

    pub fn end_batch(&mut self, class: Class, machine: &Machine) {
        self.tally(class).batches += 1;
        let (main, now) = (&self.tallies[0], machine.time.now());
        if class != main.class || !main.batches.is_multiple_of(main.connections) {
            return;
        }
        let laps = main.batches / main.connections;
        match &self.phase {
            Phase::WarmingUp { since } if laps >= WARM_UP_LAPS && now >= since + WARM_UP => {
                for tally in &mut self.tallies {
                    tally.batches = 0;
                    tally.latency.reset();
                }
                self.phase = Phase::Open(Box::new(machine.read()));
            }
            Phase::Open(start) if self.has_enough(laps, now - start.time) => {
                let projection = self.project(start, &machine.read(), &machine.costs);
                self.phase = Phase::Closed(Box::new(projection));
            }
            _ => {}
        }
    }

    fn has_enough(&self, laps: u64, elapsed: Nanos) -> bool {
        let has_few = |tally: &Tally| {
            tally.class == Class::Info || tally.batches >= FEW_LAPS * tally.connections
        };
        let is_long = laps >= LAPS || elapsed >= LONG_WINDOW;
        elapsed >= self.duration
            && (laps >= MOST_LAPS || is_long && self.tallies.iter().all(has_few))
    }

    fn project(&self, start: &Reading, end: &Reading, costs: &Costs) -> Projection {
        let elapsed = (end.time - start.time) as f64;
        let virtual_seconds = elapsed / SECOND as f64;
        let figures = |tally: &Tally| ClassFigures {
            class: tally.class,
            connections: tally.connections,
            requests: tally.latency.len(),
            requests_per_second: tally.latency.len() as f64 / virtual_seconds,
            latency_us: Latency::of(&tally.latency),
        };
        let classes = Vec::from_iter(self.tallies.iter().map(figures));
        let requests = classes.iter().map(|class| class.requests).sum::<u64>() as f64;
        let count = |cost| end.counts[cost] - start.counts[cost];
        let each = |total: u64| total as f64 / requests;
        let per_request = PerRequest {
            messages: each(end.messages - start.messages),
            swaps: each(count(Cost::Swap)),
            wake_ups: each(count(Cost::Wake)),
            line_moves: each(count(Cost::LineMove)),
            bulk_line_moves: each(count(Cost::BulkLineMove)),
            cpu_ns: elapsed * end.idle.len() as f64 / requests - each(end.asleep - start.asleep),
            ns_by_cost: ByCost::from_fn(|cost| each(costs.price(cost, count(cost)))),
        };
        let share = |(end, start): (&Nanos, &Nanos)| ((end - start) as f64 / elapsed).min(1.0);
        let idle = end.idle.iter().zip(&start.idle).map(share).collect();
        Projection { virtual_seconds, classes, per_request, idle }
    }
}
