//! How many effects the one log thread carries in a second of its own CPU time, the kernel's included.
//!
//! A thread on another CPU plays all the shards, as fast as it can.

use pinion_protocol::encode_respb;
use pinion_server::bench_api::LogThread;

use crate::{pin_to, scaled, two_cpus};

const EFFECTS: usize = 2_000_000;
const VALUE_LEN: usize = 16;
const RUNS: usize = 5;

struct Shape {
    shards: usize,
    /// The writes in a round, each of which goes to a random shard.
    round: usize,
    /// A shard hands a batch over when it has this many segments.
    segments: usize,
}

const SHAPES: [Shape; 6] = [
    Shape { shards: 64, round: 1, segments: 1 },
    Shape { shards: 64, round: 3, segments: 3 },
    Shape { shards: 64, round: 90, segments: 8 },
    Shape { shards: 64, round: 1500, segments: 8 },
    Shape { shards: 1, round: 1, segments: 1 },
    Shape { shards: 1, round: 128, segments: 8 },
];

impl Shape {
    /// Million effects for each second of the log thread's CPU time.
    fn rate(&self, cpu: Option<usize>) -> f64 {
        let mut frames = Vec::new();
        encode_respb(&["SELECT", "0"], 0, &mut frames);
        let select_len = frames.len();
        for _ in 0..self.round {
            encode_respb(&["SET", "key:00000001234", &"v".repeat(VALUE_LEN)], 0, &mut frames);
        }
        let effect_len = (frames.len() - select_len) / self.round;

        let mut log = LogThread::start(self.shards, move || cpu.into_iter().for_each(pin_to));
        let (mut random, rounds) = (fastrand::Rng::with_seed(1), scaled(EFFECTS) / self.round);
        let (mut effects, mut segments) = (vec![0; self.shards], vec![0; self.shards]);
        let (mut parts, mut bytes) = (Vec::new(), 0);
        for time in 1..=rounds as u64 {
            for op in 0..self.round as u32 {
                let shard = random.usize(..self.shards);
                parts.extend((effects[shard] == 0).then_some((shard, op)));
                effects[shard] += 1;
            }
            let origin = random.usize(..self.shards);
            for (shard, first_op) in parts.drain(..) {
                let len = select_len + effect_len * std::mem::take(&mut effects[shard]);
                log.collect(shard, (time, origin, time, first_op), &frames[..len]);
                bytes += len as u64;
                segments[shard] += 1;
                if segments[shard] % self.segments == 0 {
                    log.hand_over(shard, time + 1);
                }
            }
        }
        let (len, cpu_time) = log.finish();
        assert!(len > bytes, "the log holds every effect");
        (rounds * self.round) as f64 / cpu_time.as_secs_f64() / 1e6
    }
}

pub fn run() {
    let cpus = two_cpus();
    cpus.into_iter().for_each(|[own, _]| pin_to(own));
    println!(
        "Million effects for each second of the log thread's CPU time: SETs of 15-byte keys and \
         {VALUE_LEN}-byte values, appendfsync everysec, medians of {RUNS} runs\n"
    );
    println!("| Shards | Writes in a round | Segments in a batch |  Rate |          Range |");
    println!("|-------:|------------------:|--------------------:|------:|---------------:|");
    for shape in SHAPES {
        let mut rates = [(); RUNS].map(|()| shape.rate(cpus.map(|[_, other]| other)));
        rates.sort_by(f64::total_cmp);
        let Shape { shards, round, segments } = shape;
        let (median, least, most) = (rates[RUNS / 2], rates[0], rates[RUNS - 1]);
        println!(
            "| {shards:6} | {round:17} | {segments:19} | {median:5.1} | {least:5.1} to {most:5.1} |"
        );
    }
}
