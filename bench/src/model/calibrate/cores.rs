//! What it costs two cores to pass cache lines between them, and to wake each other.

use std::hint::black_box;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::time::{ClockId, clock_gettime};

use super::{Pair, medians, nanos_since, spin_until, whole};
use crate::Result;
use crate::model::costs::{Cost, Costs};

const REPEATS: u64 = 200;
/// About as many as the replies of a round at a great depth.
const BULK_LINES: usize = 512;
/// Long enough for a thread to be well asleep, and about as long as a shard sleeps under load.
const NAP: Duration = Duration::from_micros(50);

/// Alone in its pair of lines, which processors fetch together.
#[derive(Default)]
#[repr(align(128))]
struct Word(AtomicU64);

#[derive(Default)]
#[repr(align(64))]
struct Line(AtomicU64);

pub fn measure(pair: Pair, costs: &mut Costs) -> Result<()> {
    costs[Cost::Swap] = whole(swap()?);
    costs[Cost::LineMove] = whole(line_move(pair)?);
    costs[Cost::BulkLineMove] = whole(bulk_line_move(pair)?);
    [costs[Cost::Wake], costs[Cost::WakeDelay], costs[Cost::Sleep]] = wake_up(pair)?.map(whole);
    Ok(())
}

fn swap() -> Result<f64> {
    let word = AtomicU64::new(0);
    let [nanos] = medians(|| {
        let began = Instant::now();
        (0..10 * REPEATS).for_each(|value| _ = black_box(&word).swap(value, SeqCst));
        Ok([nanos_since(began) / (10 * REPEATS) as f64])
    })?;
    Ok(nanos)
}

/// A word that is odd while the follower has the turn.
#[derive(Default)]
struct Baton(Word);

impl Baton {
    fn pass_and_await(&self) -> Result<()> {
        let passed = self.0.0.fetch_add(1, Release) + 1;
        spin_until(|| Ok(self.0.0.load(Acquire) != passed))
    }

    fn follow(&self, is_over: &AtomicBool, mut work: impl FnMut()) -> Result<()> {
        while !is_over.load(Relaxed) {
            let seen = self.0.0.load(Acquire);
            if seen % 2 == 1 {
                work();
                self.0.0.store(seen + 1, Release);
            }
        }
        Ok(())
    }
}

/// Follows a chain of lines that the other core has written, each of which names the next.
fn line_move(pair: Pair) -> Result<f64> {
    let mut order = Vec::from_iter(0..REPEATS as usize);
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    // One to a page, where no prefetcher follows, and each at another place in the cache.
    const STRIDE: usize = 4096 / size_of::<Word>() + 1;
    let words = Vec::from_iter((0..order.len() * STRIDE).map(|_| Word::default()));
    let link = || {
        order.windows(2).for_each(|it| words[it[0] * STRIDE].0.store(it[1] as u64, Relaxed));
    };
    let baton = Baton::default();
    let chase = || {
        baton.pass_and_await()?;
        let began = Instant::now();
        let next = |at: usize, _| words[at * STRIDE].0.swap(0, Relaxed) as usize;
        black_box((1..order.len()).fold(order[0], next));
        Ok([nanos_since(began) / (order.len() - 1) as f64])
    };
    Ok(pair.run(|| medians(chase), |is_over| baton.follow(is_over, link))?[0])
}

/// One core writes a buffer and the other reads it, by turns. Each line moves twice in a turn.
fn bulk_line_move(pair: Pair) -> Result<f64> {
    let (lines, baton) =
        (Vec::from_iter((0..BULK_LINES).map(|_| Line::default())), Baton::default());
    let read = || _ = black_box(lines.iter().fold(0, |sum, line| sum ^ line.0.load(Relaxed)));
    let write = || {
        let began = Instant::now();
        lines.iter().for_each(|line| line.0.store(1, Relaxed));
        baton.pass_and_await()?;
        Ok([nanos_since(began) / (2 * BULK_LINES) as f64])
    };
    Ok(pair.run(|| medians(write), |is_over| baton.follow(is_over, read))?[0])
}

/// The time that ringing a doorbell takes, that until its sleeper runs, and the sleeper's CPU time.
fn wake_up(pair: Pair) -> Result<[f64; 3]> {
    let failure = |error| format!("cannot use an eventfd: {error}");
    let doorbell = eventfd(0, EventfdFlags::CLOEXEC).map_err(failure)?;
    let (epoch, woken_at, cpu_spent) = (Instant::now(), Word::default(), Word::default());
    let ring = || {
        let napping = Instant::now();
        spin_until(|| Ok(napping.elapsed() > NAP))?;
        let began = nanos_since(epoch);
        rustix::io::write(&doorbell, &1u64.to_ne_bytes()).map_err(failure)?;
        let rung = nanos_since(epoch);
        spin_until(|| Ok(woken_at.0.load(Acquire) != 0))?;
        let woken = woken_at.0.swap(0, Relaxed) as f64;
        Ok([rung - began, woken - began, cpu_spent.0.load(Relaxed) as f64])
    };
    let sleep = |is_over: &AtomicBool| {
        let patience = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
        while !is_over.load(Relaxed) {
            let before = clock_gettime(ClockId::ThreadCPUTime);
            if poll(&mut [PollFd::new(&doorbell, PollFlags::IN)], Some(&patience)) == Ok(1) {
                let now = epoch.elapsed().as_nanos() as u64;
                let spent = clock_gettime(ClockId::ThreadCPUTime) - before;
                rustix::io::read(&doorbell, &mut [0; 8]).map_err(failure)?;
                cpu_spent.0.store(spent.tv_nsec as u64, Relaxed);
                woken_at.0.store(now, Release);
            }
        }
        Ok(())
    };
    pair.run(|| medians(ring), sleep)
}
