//! One server with the connections to it: fills it, and measures what that and a load cost it.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::cases::{Case, Data, Link, MemoryCase};
use super::placement::Placement;
use super::server::Server;
use super::summary::Sample;
use crate::Result;
use crate::applications::{CALLS, DECRBY, ENTRIES, EVALSHA, LOAD_LIMITER, XADD, XTRIM};
use crate::collections::ELEMENTS;
use crate::generator::{Generator, Job, KeyOrder, Limit, Outcome, Setup};
use crate::report::{Latency, grouped};
use crate::workload::{Answer, Command, Dataset, GET, MGET_KEYS, Mix};

pub const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
/// The warm-up before a sample is this many times shorter than the sample.
pub const WARM_UP_DIVISOR: u32 = 8;
/// How many elements a changing collection gains before it loses them again.
const SWING: usize = 3;
/// The depth of the requests that are not timed.
const FILL_DEPTH: usize = 30;
/// The depth of a fill over a single connection.
const STORE_DEPTH: usize = 500;
/// Time for a server to finish a resize and to give back what it has freed.
pub const SETTLING: Duration = Duration::from_secs(2);

pub struct Contender {
    generator: Generator,
    pub server: Server,
    cpu_count: usize,
    keys: u64,
}

/// The sum of the jobs that were timed.
#[derive(Default)]
struct Tally {
    outcome: Outcome,
    cpu_time: Duration,
}

impl Contender {
    pub fn connect(
        server: Server,
        link: Link,
        dataset: Dataset,
        placement: &Placement,
    ) -> Result<Self> {
        Self::connect_on(server, link, dataset, Some(placement))
    }

    /// For work that is not timed: one load thread, which runs on any CPU and sleeps when it waits.
    pub fn connect_unpinned(server: Server, link: Link, dataset: Dataset) -> Result<Self> {
        Self::connect_on(server, link, dataset, None)
    }

    fn connect_on(
        mut server: Server,
        link: Link,
        dataset: Dataset,
        placement: Option<&Placement>,
    ) -> Result<Self> {
        let cpus = placement.map_or(Vec::new(), |placement| placement.load_cpus.clone());
        let cpu_count = placement.map_or(1, |placement| placement.server_cpus.len());
        let setup = Setup {
            endpoint: server.endpoint(),
            protocol: link.protocol,
            connections: link.connections,
            channels: link.channels,
            tracks: link.tracks,
            threads: cpus.len().clamp(1, link.connections),
            cpus,
            spin: placement.is_some_and(|placement| !placement.is_shared()),
            timeout: REPLY_TIMEOUT,
            dataset,
            seed: 0,
        };
        let generator = Generator::connect(setup).map_err(|problem| server.blame(&problem))?;
        Ok(Self { generator, server, cpu_count, keys: dataset.keys })
    }

    /// Runs `work`, and blames the server if that fails.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        work(self).map_err(|problem| self.server.blame(&problem))
    }

    pub fn fill(&mut self, data: Data) -> Result<()> {
        eprintln!("filling {} with {} keys", self.server.name, grouped(self.keys as f64));
        let add = match data {
            Data::Strings | Data::Sized(_) => return self.generator.prefill().map(drop),
            Data::Fixed { add } | Data::Changing { add, .. } => add,
            Data::Streams => &XADD,
            Data::Counters => {
                self.untimed(&Job { limit: Limit::Requests(1), ..self.pass(&LOAD_LIMITER, 0, 1) })?;
                &EVALSHA
            }
        };
        (0..ELEMENTS).try_for_each(|element| self.untimed(&self.pass(add, element, FILL_DEPTH)))
    }

    /// Sends `command` for every key, in an order that leaves neighbours far apart in memory.
    pub fn scatter(&mut self, command: &'static Command) -> Result<()> {
        eprintln!("filling {} with {} keys", self.server.name, grouped(self.keys as f64));
        self.untimed(&self.pass(command, 0, FILL_DEPTH))
    }

    /// Sends `command` for each of these keys.
    pub fn store(&mut self, command: &'static Command, keys: Range<u64>) -> Result<()> {
        let (order, limit) =
            (KeyOrder::AscendingFrom(keys.start), Limit::Requests(keys.end - keys.start));
        self.untimed(&Job { order, limit, ..self.pass(command, 0, STORE_DEPTH) })
    }

    /// By how many bytes the case's data makes the resident memory grow.
    pub fn growth(&mut self, case: &MemoryCase) -> Result<u64> {
        let before = self.server.resident_bytes()?;
        self.untimed(&self.pass(case.command, 0, FILL_DEPTH))?;
        thread::sleep(SETTLING);
        Ok(self.server.resident_bytes()?.saturating_sub(before))
    }

    pub fn sample(&mut self, case: &Case, duration: Duration) -> Result<Sample> {
        self.drive(case, duration / WARM_UP_DIVISOR)?;
        let tally = self.drive(case, duration)?;
        Ok(self.sample_of(tally))
    }

    /// Sends `depth` units at a time, and counts each unit as one request.
    pub fn sample_units(
        &mut self,
        unit: &'static [Command],
        depth: usize,
        duration: Duration,
    ) -> Result<Sample> {
        let mut tally = Tally::default();
        for duration in [duration / WARM_UP_DIVISOR, duration] {
            let (mix, order, limit) = (Mix::unit(unit), KeyOrder::RandomOwn, Limit::Time(duration));
            tally = Tally::default();
            self.timed(&Job { mix, depth, order, limit, require_hits: true }, &mut tally)?;
        }
        let mut sample = self.sample_of(tally);
        sample.requests_per_second /= unit.len() as f64;
        sample.cpu_ns_per_request *= unit.len() as f64;
        Ok(sample)
    }

    /// Sends single `GET`s on a fixed schedule of `rate` a second.
    pub fn sample_scheduled(&mut self, rate: f64, duration: Duration) -> Result<Sample> {
        let mut tally = Tally::default();
        for duration in [duration / WARM_UP_DIVISOR, duration] {
            // With a count for its limit, a server that falls behind is spared no request.
            let limit = Limit::Requests((rate * duration.as_secs_f64()).ceil() as u64);
            let job = Job { order: KeyOrder::Random, limit, ..self.pass(&GET, 0, 1) };
            tally = Tally::default();
            self.timed_at(&job, Some(rate), &mut tally)?;
        }
        Ok(self.sample_of(tally))
    }

    fn sample_of(&self, Tally { outcome, cpu_time }: Tally) -> Sample {
        Sample {
            requests_per_second: outcome.requests_per_second(),
            cpu_ns_per_request: cpu_time.as_nanos() as f64 / outcome.requests() as f64,
            server_busy: cpu_time.div_duration_f64(outcome.elapsed) / self.cpu_count as f64,
            generator_busy: outcome.busy,
            latency_us: Latency::of(&outcome.latency),
        }
    }

    /// Sends the case's command for `duration`, with no warm-up.
    pub fn load(&mut self, case: &Case, duration: Duration) -> Result<Outcome> {
        Ok(self.drive(case, duration)?.outcome)
    }

    /// Times the case's command for at least `duration`, and leaves the data as it was.
    fn drive(&mut self, case: &Case, duration: Duration) -> Result<Tally> {
        let decades = self.keys / MGET_KEYS as u64;
        let random = |element, duration| Job {
            mix: Mix::only(case.command).for_element(element),
            depth: case.depth,
            order: match case.command.answer {
                Answer::Decade => KeyOrder::RandomBelow(decades),
                _ => KeyOrder::Random,
            },
            limit: Limit::Time(duration),
            require_hits: true,
        };
        let mut tally = Tally::default();
        match case.data {
            Data::Strings | Data::Sized(_) => self.timed(&random(0, duration), &mut tally)?,
            Data::Fixed { .. } => (0..ELEMENTS).try_for_each(|element| {
                self.timed(&random(element, duration / ELEMENTS as u32), &mut tally)
            })?,
            Data::Changing { add, remove } => {
                while tally.outcome.elapsed < duration {
                    let extra = ELEMENTS..ELEMENTS + SWING;
                    let removals = extra.clone().rev().map(|element| (remove, element));
                    for (command, element) in extra.map(|element| (add, element)).chain(removals) {
                        let pass = self.pass(command, element, case.depth);
                        if command.name == case.command.name {
                            self.timed(&pass, &mut tally)?;
                        } else {
                            self.untimed(&pass)?;
                        }
                    }
                }
            }
            Data::Streams => {
                while tally.outcome.elapsed < duration {
                    let limit = Limit::Requests(self.keys * ENTRIES as u64);
                    self.timed(
                        &Job { limit, ..self.pass(case.command, 0, case.depth) },
                        &mut tally,
                    )?;
                    self.untimed(&self.pass(&XTRIM, 0, FILL_DEPTH))?;
                }
            }
            Data::Counters => {
                while tally.outcome.elapsed < duration {
                    for call in ELEMENTS..ELEMENTS + CALLS {
                        self.timed(&self.pass(case.command, call, case.depth), &mut tally)?;
                    }
                    self.untimed(&self.pass(&DECRBY, 0, FILL_DEPTH))?;
                }
            }
        }
        Ok(tally)
    }

    /// One request for each key.
    fn pass(&self, command: &'static Command, element: usize, depth: usize) -> Job {
        let mix = Mix::only(command).for_element(element);
        let limit = Limit::Requests(self.keys);
        Job { mix, depth, order: KeyOrder::Shuffled, limit, require_hits: true }
    }

    fn untimed(&mut self, job: &Job) -> Result<()> {
        self.generator.run(job).map(drop)
    }

    fn timed(&mut self, job: &Job, tally: &mut Tally) -> Result<()> {
        self.timed_at(job, None, tally)
    }

    fn timed_at(&mut self, job: &Job, rate: Option<f64>, tally: &mut Tally) -> Result<()> {
        let before = self.server.cpu_time()?;
        let outcome = self.generator.run_at(job, rate)?;
        tally.cpu_time += self.server.cpu_time()?.saturating_sub(before);
        tally.outcome = std::mem::take(&mut tally.outcome).followed_by(outcome);
        Ok(())
    }
}
