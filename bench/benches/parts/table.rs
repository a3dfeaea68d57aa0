//! The table beside `hashbrown` and `std`'s map, with one hash function and 32-byte entries.
//!
//! Each starts empty and grows. Only the table shrinks again, which is part of its deletes. Lookups
//! come one at a time, without the prefetching that a pipeline gets in the server.

use std::cell::OnceCell;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{BatchSize, BenchmarkGroup, BenchmarkId, Criterion, SamplingMode, Throughput};
use pinion_store::bench_api::Table;
use pinion_store::{Key, KeyHash};

const ENTRIES: usize = 1_000_000;

/// As large as a value in the store.
type Value = [u64; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
struct Name([u8; 15]);

impl Name {
    fn new(number: usize) -> Self {
        Self(format!("key:{number:011}").as_bytes().try_into().expect("the number has 11 digits"))
    }
}

impl Hash for Name {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        KeyHash::of(&self.0).hash(state);
    }
}

/// Passes a [`KeyHash`] on as it is.
#[derive(Default)]
struct Unchanged(u64);

impl Hasher for Unchanged {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a key's hash is one word");
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

type Hashbrown = hashbrown::HashMap<Name, Value, BuildHasherDefault<Unchanged>>;
type Std = std::collections::HashMap<Name, Value, BuildHasherDefault<Unchanged>>;

trait Map: Default {
    fn put(&mut self, name: &Name);
    fn has(&self, name: &Name) -> bool;
    fn delete(&mut self, name: &Name) -> bool;

    fn of(names: &[Name]) -> Self {
        let mut map = Self::default();
        names.iter().for_each(|name| map.put(name));
        map
    }
}

macro_rules! impl_map {
    ($map:ty, |$name:ident| $owned:expr, $borrowed:expr) => {
        impl Map for $map {
            #[inline]
            fn put(&mut self, $name: &Name) {
                self.insert($owned, Value::default());
            }

            #[inline]
            fn has(&self, $name: &Name) -> bool {
                self.get($borrowed).is_some()
            }

            #[inline]
            fn delete(&mut self, $name: &Name) -> bool {
                self.remove($borrowed).is_some()
            }
        }
    };
}

impl_map!(Table<Value>, |name| Key::new(&name.0), Key::new(&name.0));
impl_map!(Hashbrown, |name| *name, name);
impl_map!(Std, |name| *name, name);

struct Names {
    present: Vec<Name>,
    /// The same in another order.
    shuffled: Vec<Name>,
    absent: Vec<Name>,
}

impl Names {
    fn new(count: usize) -> Self {
        let present = Vec::from_iter((0..count).map(Name::new));
        let mut shuffled = present.clone();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        Self { present, shuffled, absent: (count..2 * count).map(Name::new).collect() }
    }
}

pub fn run(criterion: &mut Criterion) {
    let (count, names) = (crate::scaled(ENTRIES), OnceCell::new());
    let lazy_names = || names.get_or_init(|| Names::new(count));
    let mut group = criterion.benchmark_group("table");
    group.throughput(Throughput::Elements(count as u64)).sampling_mode(SamplingMode::Flat);
    group.sample_size(10).measurement_time(Duration::from_secs(2));
    measure::<Table<Value>>(&mut group, "pinion", lazy_names);
    measure::<Hashbrown>(&mut group, "hashbrown", lazy_names);
    measure::<Std>(&mut group, "std", lazy_names);
    group.finish();
    // Unless the filter has left the whole group out.
    if names.get().is_some() {
        print_probe_lengths(count);
    }
}

fn measure<'a, M: Map>(
    group: &mut BenchmarkGroup<WallTime>,
    label: &str,
    names: impl Fn() -> &'a Names,
) {
    let (fill, full) = (|| M::of(&names().present), OnceCell::new());
    group.bench_function(BenchmarkId::new("insert", label), |bencher| {
        bencher.iter_batched(|| &names().present, |names| M::of(names), BatchSize::PerIteration);
    });
    for (case, hits) in [("hit", true), ("miss", false)] {
        group.bench_function(BenchmarkId::new(case, label), |bencher| {
            let map = full.get_or_init(fill);
            let sought = if hits { &names().shuffled } else { &names().absent };
            bencher.iter(|| assert!(sought.iter().all(|name| map.has(name) == hits)));
        });
    }
    group.bench_function(BenchmarkId::new("delete", label), |bencher| {
        let doomed = &names().shuffled;
        let empty = |map: &mut M| assert!(doomed.iter().all(|name| map.delete(name)));
        bencher.iter_batched_ref(fill, empty, BatchSize::PerIteration);
    });
}

/// At the first size from `least` on at which one more entry would make the table grow.
fn print_probe_lengths(least: usize) {
    let mut table = Table::<Value>::default();
    let grows = |&len: &usize| {
        let was_resizing = table.is_resizing();
        table.put(&Name::new(len));
        len >= least && !was_resizing && table.is_resizing()
    };
    let fullest = (0..2 * least).find(grows).expect("a table grows before it doubles");
    let table = Table::<Value>::of(&Vec::from_iter((0..fullest).map(Name::new)));
    let lengths = Vec::from_iter(table.probe_lengths());
    assert_eq!(lengths.len(), fullest);
    println!(
        "table: with {fullest} entries, just before it grows, a hit probes {:.2} slots on average \
         and {} at most\n",
        lengths.iter().sum::<usize>() as f64 / fullest as f64,
        lengths.iter().max().unwrap_or(&0),
    );
}
