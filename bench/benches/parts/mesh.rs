//! The mesh, with a queue for each pair of shards, beside one queue for each receiver.
//!
//! Neither case has two senders at the same moment, so the shared queue is at its best: its senders
//! never contend for the tail.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, Criterion, Throughput};
use crossbeam_queue::ArrayQueue;
use pinion_server::bench_api::{Port, QUEUE_CAPACITY};

const PORTS: usize = 64;

/// As large as a message between shards.
type Message = [u64; 2];

trait End: Sized + Send {
    fn all(count: usize) -> Vec<Self>;
    fn post(&mut self, to: usize);
    /// Takes all that has arrived, and returns how many messages that was.
    fn collect(&mut self) -> usize;

    fn wait_for(&mut self, mut count: usize) {
        while count > 0 {
            count -= self.collect();
        }
    }
}

impl End for Port<Message> {
    fn all(count: usize) -> Vec<Self> {
        Port::all(count)
    }

    #[inline]
    fn post(&mut self, to: usize) {
        assert!(self.send(to, Message::default()));
    }

    #[inline]
    fn collect(&mut self) -> usize {
        let mut count = 0;
        self.drain(|message| {
            black_box(message);
            count += 1;
        });
        count
    }
}

struct SharedQueues {
    queues: Arc<[ArrayQueue<Message>]>,
    own: usize,
}

impl End for SharedQueues {
    fn all(count: usize) -> Vec<Self> {
        let queues: Arc<[_]> =
            (0..count).map(|_| ArrayQueue::new(count * QUEUE_CAPACITY)).collect();
        (0..count).map(|own| Self { queues: queues.clone(), own }).collect()
    }

    #[inline]
    fn post(&mut self, to: usize) {
        assert!(self.queues[to].push(Message::default()).is_ok());
    }

    #[inline]
    fn collect(&mut self) -> usize {
        std::iter::from_fn(|| black_box(self.queues[self.own].pop())).count()
    }
}

pub fn run(criterion: &mut Criterion) {
    let (mut group, cpus) = (criterion.benchmark_group("mesh"), crate::two_cpus());
    if cpus.is_none() {
        println!("mesh: round trips need two CPUs, and are left out\n");
    }
    measure::<Port<Message>>(&mut group, "spsc", cpus);
    measure::<SharedQueues>(&mut group, "mpsc", cpus);
    group.finish();
}

fn measure<E: End>(group: &mut BenchmarkGroup<WallTime>, label: &str, cpus: Option<[usize; 2]>) {
    for (cpus, burst) in cpus.into_iter().flat_map(|cpus| [(cpus, 1), (cpus, 16)]) {
        group.throughput(Throughput::Elements(burst as u64));
        group.bench_function(BenchmarkId::new(format!("round trip/{label}"), burst), |bencher| {
            bencher.iter_custom(|trips| round_trips::<E>(cpus, trips, burst));
        });
    }
    // One port of many looks for mail, after so many of the others have sent it a message.
    let mut ends = E::all(PORTS);
    let (receiver, others) = ends.split_first_mut().expect("there are ports");
    for senders in [0, 1, PORTS - 1] {
        group.throughput(Throughput::Elements(senders.max(1) as u64));
        let id = BenchmarkId::new(format!("senders among {PORTS} ports/{label}"), senders);
        group.bench_function(id, |bencher| {
            let mut turns = (0..PORTS - 1).cycle();
            bencher.iter(|| {
                turns.by_ref().take(senders).for_each(|sender| others[sender].post(0));
                assert_eq!(receiver.collect(), senders);
            });
        });
    }
}

/// Two pinned threads send each other `burst` messages in turn.
fn round_trips<E: End>(cpus: [usize; 2], trips: u64, burst: usize) -> Duration {
    let play = |side: usize, mut end: E| {
        crate::pin_to(cpus[side]);
        let mut trip = || {
            end.wait_for(side * burst);
            (0..burst).for_each(|_| end.post(1 - side));
            end.wait_for((1 - side) * burst);
        };
        // The first waits for the other thread to start.
        trip();
        let began = Instant::now();
        (0..trips).for_each(|_| trip());
        began.elapsed()
    };
    std::thread::scope(|scope| {
        let ends = E::all(2).into_iter().enumerate();
        let mut threads =
            Vec::from_iter(ends.map(|(side, end)| scope.spawn(move || play(side, end))));
        threads.swap_remove(0).join().expect("the thread does not panic")
    })
}
