//! Finding a command by its name and by its opcode, beside a `HashMap` of lower-case names.
//!
//! The server's table also checks the number of arguments, which the map is spared.

use std::collections::HashMap;
use std::hint::black_box;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput};
use pinion_protocol::{Arg, Opcode};
use pinion_server::bench_api::Commands;

const LINES: [&str; 8] = [
    "GET k",
    "SET k v",
    "incr k",
    "HSET k f v",
    "LPUSH k v",
    "expire k 1",
    "SISMEMBER k m",
    "ZRANGEBYSCORE k 0 1",
];
const REQUESTS: usize = 1024;

struct Request {
    opcode: Opcode,
    args: Vec<Arg<'static>>,
}

impl Request {
    fn new(line: &'static str) -> Self {
        let args = Vec::from_iter(line.split(' ').map(|word| Arg::Bytes(word.as_bytes())));
        let is_named =
            |opcode: &Opcode| opcode.name().as_bytes().eq_ignore_ascii_case(args[0].bytes());
        Self { opcode: Opcode::all().find(is_named).expect("the command has an opcode"), args }
    }
}

pub fn run(criterion: &mut Criterion) {
    let (commands, mut random) = (Commands::default(), fastrand::Rng::with_seed(1));
    let requests = [(); REQUESTS].map(|()| Request::new(LINES[random.usize(..LINES.len())]));
    let map: HashMap<_, _> = commands.all().map(|(name, index)| (name.as_bytes(), index)).collect();
    let mut group = criterion.benchmark_group("dispatch");
    group.throughput(Throughput::Elements(REQUESTS as u64));
    measure(&mut group, "name", &requests, |request| commands.resolve(None, &request.args));
    measure(&mut group, "opcode", &requests, |request| {
        commands.resolve(Some(request.opcode), &request.args)
    });
    measure(&mut group, "HashMap", &requests, |request| {
        let (name, mut buffer) = (request.args[0].bytes(), [0; 32]);
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        map.get(&*lower).copied()
    });
    group.finish();
}

fn measure(
    group: &mut BenchmarkGroup<WallTime>,
    label: &str,
    requests: &[Request],
    find: impl Fn(&Request) -> Option<u16>,
) {
    group.bench_function(label, |bencher| {
        bencher.iter(|| {
            for request in black_box(requests) {
                black_box(find(request).expect("the command exists"));
            }
        });
    });
}
