//! Measures the costs on this host.

mod cores;
mod engines;
mod sockets;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

pub use self::engines::KEYS;
use super::costs::{Cost, Costs};
use super::time::Nanos;
use crate::compare::placement;
use crate::generator::pin;
use crate::{Result, interrupt, report};

/// How long each thing is sampled for.
const SAMPLING: Duration = Duration::from_millis(150);
const LEAST_SAMPLES: usize = 3;

pub fn measure() -> Result<Costs> {
    report::warn_of_debug_build();
    // The first and the last are the likeliest to share no cache, as most pairs of many cores do not.
    let [first, .., last] = &placement::cores()?[..] else {
        return Err("measuring the costs takes two cores; give --costs fixed or a file".to_owned());
    };
    let (pair, mut costs) = (Pair([first[0], last[0]]), Costs::default());
    cores::measure(pair, &mut costs)?;
    sockets::measure(pair, &mut costs)?;
    pair.run(|| engines::measure(&mut costs), |_| Ok(()))?;
    costs[Cost::Turn] = costs[Cost::Turn].max(1);
    Ok(costs)
}

/// Two CPUs on different cores.
#[derive(Clone, Copy)]
struct Pair([usize; 2]);

impl Pair {
    /// Runs `lead` on one and `follow` on the other. The follower's flag is set when `lead` ends.
    fn run<T: Send>(
        self,
        lead: impl FnOnce() -> Result<T> + Send,
        follow: impl FnOnce(&AtomicBool) -> Result<()> + Send,
    ) -> Result<T> {
        let (cpus, is_over) = (&self.0, &AtomicBool::new(false));
        thread::scope(|scope| {
            let follower = scope.spawn(move || pin(cpus, 1).and_then(|()| follow(is_over)));
            let outcome = scope.spawn(move || pin(cpus, 0).and_then(|()| lead())).join();
            is_over.store(true, Relaxed);
            follower.join().map_err(|_| "a measuring thread panicked")??;
            outcome.map_err(|_| "a measuring thread panicked")?
        })
    }
}

fn medians<const N: usize>(sample: impl FnMut() -> Result<[f64; N]>) -> Result<[f64; N]> {
    let mut samples = Samples(Vec::new());
    samples.take(SAMPLING, sample).map(|()| samples.medians())
}

/// Each has N figures.
struct Samples<const N: usize>(Vec<[f64; N]>);

impl<const N: usize> Samples<N> {
    fn take(&mut self, time: Duration, mut sample: impl FnMut() -> Result<[f64; N]>) -> Result<()> {
        let (began, least) = (Instant::now(), self.0.len() + LEAST_SAMPLES);
        while self.0.len() < least || began.elapsed() < time {
            interrupt::check()?;
            self.0.push(sample()?);
        }
        Ok(())
    }

    /// These leave out the samples in which the host was disturbed.
    fn medians(&mut self) -> [f64; N] {
        std::array::from_fn(|figure| {
            self.0.sort_by(|one, other| one[figure].total_cmp(&other[figure]));
            self.0[self.0.len() / 2][figure]
        })
    }
}

fn nanos_since(began: Instant) -> f64 {
    began.elapsed().as_nanos() as f64
}

/// A difference of two measurements can come out below zero, which counts as zero.
fn whole(nanos: f64) -> Nanos {
    nanos.round() as Nanos
}

/// Polls until the other thread has done its part. It has failed if that takes seconds.
fn spin_until(mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(10);
    let mut deadline = None;
    loop {
        // Reading the clock in each pass would slow the answer that is being timed.
        for _ in 0..10_000 {
            if is_done()? {
                return Ok(());
            }
        }
        if *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) < Instant::now() {
            return Err("a measuring thread does not answer".to_owned());
        }
    }
}
