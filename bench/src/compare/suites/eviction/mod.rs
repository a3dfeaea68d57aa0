//! The eviction suite: hit ratios at equal resident memory, and resident memory against the limit.

mod cache;

use std::time::Duration;
use std::{fmt, thread};

use cache::Cache;
use serde::Serialize;

use crate::Result;
use crate::compare::server::Server;
use crate::report::grouped;
use crate::workload::Dataset;

const MIB: f64 = (1 << 20) as f64;
const SKEW: f64 = 0.99;
const BATCH: usize = 250;
/// The reads of a workload, for each of its keys. The first half of them warms the cache.
const READS_PER_KEY: usize = 2;
/// The scans in a workload. Each reads keys that are never read again, a fifth as many as it has.
const SCANS: usize = 4;
/// Below this, a server's own needs leave no room for keys.
const MIN_LIMIT: u64 = 8 << 20;
const TIMES_THE_LIMIT: usize = 10;
/// When sizes shift, one key in this many of the first size stays in use, and so pins its page.
const PINNED_ONE_IN: usize = 16;
const SETTLING: Duration = Duration::from_secs(3);

type Start<'a> = &'a dyn Fn(usize) -> Result<Server>;

#[derive(Serialize)]
pub struct EvictionSummary {
    keys: u64,
    hit_ratios: Vec<HitRatio>,
    peaks: Vec<Peak>,
}

#[derive(Serialize)]
struct HitRatio {
    policy: &'static str,
    scans: bool,
    server: String,
    limit: u64,
    resident_growth: u64,
    hit_ratio: f64,
}

#[derive(Serialize)]
struct Peak {
    value_sizes: &'static [usize],
    limit: u64,
    peak_growth: u64,
    growth_after_flush: u64,
}

/// `start` starts Pinion as server 0, and then the peers.
pub fn run(dataset: Dataset, servers: usize, start: Start) -> Result<EvictionSummary> {
    let data_bytes = dataset.keys * dataset.value_size as u64;
    let (mut hit_ratios, reads) = (Vec::new(), zipf_reads(dataset.keys));
    let limit = (data_bytes / 3).max(MIN_LIMIT);
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        for scans in [false, true] {
            let measure = |server, limit| {
                let mut cache = Cache::new(start(server)?, policy, limit)?;
                let server = cache.server.name.clone();
                eprintln!("eviction: {server}, {policy}, scans: {scans}");
                let hit_ratio = replay(&mut cache, dataset, &reads, scans)?;
                let resident_growth = cache.growth()?;
                Result::Ok(HitRatio { policy, scans, server, limit, resident_growth, hit_ratio })
            };
            let peers: Vec<_> = Result::from_iter((1..servers).map(|peer| measure(peer, limit)))?;
            // Servers count differently, so Pinion's limit is lowered until it has grown no more.
            let allowed = peers.iter().map(|peer| peer.resident_growth).min().unwrap_or(u64::MAX);
            let mut own = measure(0, limit)?;
            for _ in 0..3 {
                if own.resident_growth > allowed && own.limit > MIN_LIMIT {
                    let surplus = (own.resident_growth - allowed).max(limit / 64);
                    own = measure(0, own.limit.saturating_sub(surplus).max(MIN_LIMIT))?;
                }
            }
            hit_ratios.extend([own].into_iter().chain(peers));
        }
    }
    let peak = |sizes| overfill(start(0)?, data_bytes.max(MIN_LIMIT), sizes);
    let peaks = vec![peak(&[500])?, peak(&[250, 1000, 4000, 16000, 500])?];
    Ok(EvictionSummary { keys: dataset.keys, hit_ratios, peaks })
}

fn zipf_reads(keys: u64) -> Vec<u64> {
    let (mut random, mut total) = (fastrand::Rng::with_seed(0), 0.0);
    let cumulative = Vec::from_iter((1..=keys).map(|rank| {
        total += (rank as f64).powf(-SKEW);
        total
    }));
    let draw = |_| {
        let point = random.f64() * total;
        cumulative.partition_point(|&sum| sum < point) as u64
    };
    (0..keys as usize * READS_PER_KEY).map(draw).collect()
}

/// Reads the keys, and writes each that is missing. Returns the hit ratio of the second half.
fn replay(cache: &mut Cache, dataset: Dataset, reads: &[u64], scans: bool) -> Result<f64> {
    let (mut unused_keys, mut counted, mut misses) = (dataset.keys.., 0, 0);
    for (period, reads) in reads.chunks(reads.len().div_ceil(SCANS)).enumerate() {
        if scans {
            let scan = Vec::from_iter(unused_keys.by_ref().take(dataset.keys as usize / 5));
            scan.chunks(BATCH).try_for_each(|keys| cache.write(keys, dataset.value_size))?;
        }
        for batch in reads.chunks(BATCH) {
            let missing = cache.read(batch)?;
            cache.write(&missing, dataset.value_size)?;
            if period >= SCANS / 2 {
                (counted, misses) = (counted + batch.len(), misses + missing.len());
            }
        }
    }
    Ok(1.0 - misses as f64 / counted as f64)
}

/// Writes many times the limit in new keys, an equal share in each size.
fn overfill(server: Server, limit: u64, value_sizes: &'static [usize]) -> Result<Peak> {
    eprintln!("eviction: overfilling with values of {value_sizes:?} bytes");
    let mut cache = Cache::new(server, "allkeys-lru", limit)?;
    let (mut unused_keys, mut pinned) = (0.., Vec::new());
    let bytes_per_size = limit as usize * TIMES_THE_LIMIT / value_sizes.len();
    for (phase, &size) in value_sizes.iter().enumerate() {
        let batches = bytes_per_size.div_ceil(size * BATCH);
        for batch in 0..batches {
            let keys = Vec::from_iter(unused_keys.by_ref().take(BATCH));
            cache.write(&keys, size)?;
            if phase > 0 && batch % batches.div_ceil(8) == 0 {
                pinned.chunks(BATCH).try_for_each(|keys| cache.read(keys).map(drop))?;
            } else if phase == 0 {
                pinned.extend(keys.into_iter().step_by(PINNED_ONE_IN));
            }
        }
    }
    let peak_growth = cache.peak_growth()?;
    cache.call(&["FLUSHALL"])?;
    thread::sleep(SETTLING);
    Ok(Peak { value_sizes, limit, peak_growth, growth_after_flush: cache.growth()? })
}

impl fmt::Display for EvictionSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mib = |bytes: &u64| format!("{:.1} MiB", *bytes as f64 / MIB);
        writeln!(f, "Hit ratio on Zipf {SKEW} over {} keys", grouped(self.keys as f64))?;
        for HitRatio { policy, scans, server, limit, resident_growth, hit_ratio } in
            &self.hit_ratios
        {
            let (scans, percent) = (if *scans { "scans" } else { "no scans" }, hit_ratio * 100.0);
            let (limit, growth) = (mib(limit), mib(resident_growth));
            write!(f, "  {policy}  {scans:8}  {server:14}  {percent:6.2}%")?;
            writeln!(f, "  limit {limit}, resident growth {growth}")?;
        }
        writeln!(f, "\nPinion's resident growth when writing {TIMES_THE_LIMIT} times its limit")?;
        for Peak { value_sizes, limit, peak_growth, growth_after_flush } in &self.peaks {
            let multiple = *peak_growth as f64 / *limit as f64;
            write!(
                f,
                "  values of {value_sizes:?} bytes: at most {multiple:.2} times {}",
                mib(limit)
            )?;
            writeln!(f, ", and {} after a flush", mib(growth_after_flush))?;
        }
        Ok(())
    }
}
