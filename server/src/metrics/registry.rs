//! The figures that `/metrics` shows. All come from counters, so a scrape asks nothing of a shard.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::base::host::SECOND;
use crate::shared::{ErrorCounts, Summary};
use crate::shared::{ShardInfo, Shared};

/// A name, its help text and how to read it. The name of a counter ends in `_total`.
type Metric<Source> = (&'static str, &'static str, fn(&Source) -> f64);

const OF_SERVER: &[Metric<Shared>] = &[
    ("memory_used_bytes", "Memory allocated.", |_| pinion_store::memory::allocated_bytes() as f64),
    ("slowlog_entries", "Entries in the slow log.", |shared| shared.slow_log.len() as f64),
];

const OF_SHARD: &[Metric<ShardInfo>] = &[
    ("connections", "Open connections.", |s| s.connections.load(Relaxed) as f64),
    ("blocked_clients", "Clients in a blocking command.", |s| s.stats.blocked_clients.get() as f64),
    ("keys", "Keys in all databases.", |s| s.stats.keys.get() as f64),
    ("cpu_seconds_total", "CPU time of the shard.", |s| seconds(s.stats.cpu_nanos.get())),
    ("keyspace_hits_total", "Reads that found their key.", |s| s.stats.hits.get() as f64),
    ("keyspace_misses_total", "Reads that found no key.", |s| s.stats.misses.get() as f64),
    ("expired_keys_total", "Keys that have expired.", |s| s.stats.expired.get() as f64),
    ("requests_total", "Requests answered.", |s| s.stats.commands.since_reset() as f64),
    ("connections_received_total", "Connections accepted.", |s| {
        s.stats.connections_received.since_reset() as f64
    }),
    ("connections_rejected_total", "Connections refused.", |s| {
        s.stats.connections_rejected.since_reset() as f64
    }),
    ("input_bytes_total", "Bytes received.", |s| s.stats.input_bytes.since_reset() as f64),
    ("output_bytes_total", "Bytes sent.", |s| s.stats.output_bytes.since_reset() as f64),
    ("remote_ratio", "Share of work sent to other shards.", |s| s.stats.remote_share()),
];

const OF_COMMAND: &[Metric<Summary>] = &[
    ("command_calls_total", "Calls that ran.", |summary| summary.calls as f64),
    ("command_rejected_total", "Calls refused before running.", |summary| summary.rejected as f64),
    ("command_failed_total", "Calls that ran and failed.", |summary| summary.failed as f64),
    ("command_seconds_total", "Running time, from samples.", |summary| seconds(summary.nanos)),
];

const OF_ERROR: &[Metric<u64>] = &[("errors_total", "Error replies.", |&count| count as f64)];

fn seconds(nanos: u64) -> f64 {
    nanos as f64 / SECOND as f64
}

pub(super) fn registry(shared: Arc<Shared>) -> Registry {
    let mut registry = Registry::with_prefix("pinion");
    registry.register_collector(Box::new(Figures(shared)));
    registry
}

struct Figures(Arc<Shared>);

impl fmt::Debug for Figures {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Figures")
    }
}

impl Collector for Figures {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let shared = &*self.0;
        for (name, help, read) in OF_SERVER {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&read(shared))?;
        }
        let shards = shared.shards.iter().enumerate();
        encode(&mut out, OF_SHARD, "shard", shards.map(|(index, shard)| (index, &**shard)))?;
        let commands = Vec::from_iter(Summary::all(shared));
        let commands = commands.iter().map(|summary| (summary.command.spec.name, summary));
        encode(&mut out, OF_COMMAND, "command", commands)?;
        encode(&mut out, OF_ERROR, "code", ErrorCounts::sum(shared).iter())
    }
}

fn encode<'a, Source: 'a>(
    out: &mut DescriptorEncoder,
    metrics: &[Metric<Source>],
    label: &str,
    sources: impl Iterator<Item = (impl ToString, &'a Source)> + Clone,
) -> fmt::Result {
    for (name, help, read) in metrics {
        let kind = if name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge };
        let mut family = out.encode_descriptor(name, help, None, kind)?;
        for (value, source) in sources.clone() {
            // `encode_counter` adds OpenMetrics' suffix, and the classic format wants one name.
            family.encode_family(&[(label, value.to_string())])?.encode_gauge(&read(source))?;
        }
    }
    Ok(())
}
