//! mimalloc beside the thread-local slab. An element is one allocation and one free.

use std::hint::black_box;
use std::ops::RangeInclusive;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, Criterion, Throughput};
use pinion_store::bench_api::Block;

const BURST: usize = 10_000;
/// Churn replaces random ones of this many blocks, which take more room than a core's own caches.
const LIVE: usize = 100_000;
const CHURN_SIZES: RangeInclusive<usize> = 16..=512;

pub fn run(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("allocator");
    measure::<true>(&mut group, "slab");
    measure::<false>(&mut group, "mimalloc");
    group.finish();
}

fn measure<const SLAB: bool>(group: &mut BenchmarkGroup<WallTime>, label: &str) {
    group.throughput(Throughput::Elements(BURST as u64));
    for len in [32, 256] {
        group.bench_function(BenchmarkId::new(format!("burst/{label}"), len), |bencher| {
            let mut blocks = Vec::with_capacity(BURST);
            bencher.iter(|| {
                blocks.extend((0..BURST).map(|_| Block::<SLAB>::new(black_box(len))));
                black_box(&mut blocks).clear();
            });
        });
    }

    // The blocks outlast a sample, so that the free lists stay as scattered as they have become.
    let (mut random, mut blocks) = (fastrand::Rng::with_seed(1), Vec::new());
    group.throughput(Throughput::Elements(1));
    group.bench_function(BenchmarkId::new("churn", label), |bencher| {
        blocks.resize_with(LIVE, || Block::<SLAB>::new(random.usize(CHURN_SIZES)));
        bencher.iter(|| blocks[random.usize(..LIVE)] = Block::new(random.usize(CHURN_SIZES)));
    });
}
