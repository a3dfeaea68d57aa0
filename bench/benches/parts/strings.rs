//! The compact string beside `Vec<u8>`. As in the server, a key has been hashed before it is stored.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use pinion_store::Key;
use pinion_store::bench_api::CompactString;

pub fn run(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("string");
    for len in [8, 15, 256] {
        let bytes = vec![b'x'; len];
        let key = Key::new(&bytes);
        group.bench_function(BenchmarkId::new("create and drop/compact", len), |bencher| {
            bencher.iter(|| CompactString::new(black_box(key)));
        });
        group.bench_function(BenchmarkId::new("create and drop/Vec", len), |bencher| {
            bencher.iter(|| black_box(key).bytes().to_vec());
        });
        let (compact, vector) = (CompactString::new(key), bytes.clone());
        group.bench_function(BenchmarkId::new("compare/compact", len), |bencher| {
            bencher.iter(|| black_box(&compact).matches(black_box(&bytes[..])));
        });
        group.bench_function(BenchmarkId::new("compare/Vec", len), |bencher| {
            bencher.iter(|| black_box(&vector) == black_box(&bytes[..]));
        });
    }
    group.finish();
}
