//! `pinion-bench load`: one run against a server that is already up.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use pinion_protocol::Protocol;
use rustix::thread::CpuSet;
use serde::Serialize;

use crate::Result;
use crate::generator::{Endpoint, Generator, Job, KeyOrder, Limit, Setup};
use crate::options::{seconds, within};
use crate::report::{self, Latency, SATURATED, grouped, percent};
use crate::workload::{Dataset, Mix};

const MOST_CLIENTS: usize = 1_000_000;
const LARGEST_VALUE: u64 = 512 << 20;
const LARGEST_BATCH: u64 = 1 << 30;

/// Send a checked load to a running server and report its rate and latency
///
/// Each connection, or each of its --channels, sends a batch of --depth requests, and the next
/// batch when all are answered.
/// Keys are drawn uniformly from database 0 and look like key:00000001234. A value starts with its
/// key's digits, so a GET must return null (a miss) or exactly the value that SET writes for that
/// key at this --value-size (a hit). Any other reply, an error reply, a closed connection or a
/// timeout ends the run with exit status 1.
///
/// Latency runs from sending a batch to reading each of its replies. "Generator busy" is the share
/// of time that the busiest load thread did not spend waiting for the server: near 100%, the
/// generator may have been the limit.
#[derive(clap::Args)]
pub struct Args {
    /// Server's host name or address
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// Server's TCP port
    #[arg(short, long, default_value_t = 6379)]
    port: u16,
    /// Server's Unix socket, in place of host and port
    #[arg(short, long, value_name = "PATH", conflicts_with_all = ["host", "port"])]
    socket: Option<PathBuf>,
    /// Wire protocol
    #[arg(long, default_value = "resp2", value_parser = protocol())]
    protocol: Protocol,
    /// Connections, over all threads
    #[arg(short, long, value_name = "N", default_value_t = 50)]
    #[arg(value_parser = within(1..=MOST_CLIENTS as u64))]
    connections: usize,
    /// RESPB channels on each connection, each with batches of its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within(1..=1 << 16))]
    channels: usize,
    /// Load threads; no more are started than there are connections
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = within(1..=1024))]
    threads: usize,
    /// Requests in a batch; 1 means no pipelining
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = within(1..=1_000_000))]
    depth: usize,
    /// Commands (get, set) and their weights, such as get=9,set=1; a bare name weighs 1
    #[arg(short, long, default_value = "get=9,set=1")]
    mix: Mix,
    /// Number of distinct keys
    #[arg(short, long, value_name = "N", default_value_t = 100_000)]
    keys: u64,
    /// Length of a key
    #[arg(long, value_name = "BYTES", default_value_t = Dataset::DEFAULT_KEY_SIZE)]
    #[arg(value_parser = within(1..=1 << 20))]
    key_size: usize,
    /// Length of a value
    #[arg(long, value_name = "BYTES", default_value_t = 256)]
    #[arg(value_parser = within(0..=LARGEST_VALUE))]
    value_size: usize,
    /// Set every key before measuring, replacing values that a run of another size left
    #[arg(long)]
    prefill: bool,
    /// Fail on the first miss
    #[arg(long)]
    require_hits: bool,
    /// How long to send for
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    duration: Duration,
    /// Send exactly this many requests, in place of --duration
    #[arg(short = 'n', long, value_name = "N", conflicts_with = "duration")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Fail when connecting, or a channel's next reply, takes longer than this
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    timeout: Duration,
    /// CPUs to pin the load threads to, in turn, such as 2,3 [default: not pinned]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(value_parser = within(0..=CpuSet::MAX_CPU as u64 - 1))]
    cpus: Vec<usize>,
    /// Sleep while waiting for replies
    ///
    /// By default the threads poll, because a server pays in CPU time for waking a client on the
    /// same machine. Use this when the load has no cores of its own.
    #[arg(long)]
    no_spin: bool,
    /// Seed for the choice of keys and commands
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn protocol() -> impl TypedValueParser<Value = Protocol> {
    PossibleValuesParser::new(["resp2", "resp3", "respb"]).map(|name| match name.as_str() {
        "resp2" => Protocol::Resp2,
        "resp3" => Protocol::Resp3,
        _ => Protocol::Respb,
    })
}

pub fn run(args: Args) -> Result<()> {
    let Args { protocol, connections, channels, depth, .. } = args;
    if channels > 1 && protocol != Protocol::Respb {
        return Err("--channels needs --protocol respb".to_owned());
    }
    if connections * channels > MOST_CLIENTS {
        return Err("over a million channels in all: lower --channels or --connections".to_owned());
    }
    let dataset = Dataset::new(args.keys, args.key_size, args.value_size)?;
    if depth as u64 * (dataset.key_size + dataset.value_size) as u64
        > LARGEST_BATCH / channels as u64
    {
        return Err(
            "a batch would exceed 1 GiB: lower --depth, --channels or --value-size".to_owned()
        );
    }
    let endpoint = match args.socket {
        Some(path) => Endpoint::Unix(path),
        None => Endpoint::Tcp { host: args.host, port: args.port },
    };
    let server = endpoint.to_string();
    let threads = args.threads.min(connections);
    let mut generator = Generator::connect(Setup {
        endpoint,
        protocol,
        connections,
        channels,
        tracks: false,
        threads,
        cpus: args.cpus,
        spin: !args.no_spin,
        timeout: args.timeout,
        dataset,
        seed: args.seed,
    })?;
    if args.prefill {
        let elapsed = generator.prefill()?.elapsed;
        eprintln!("prefilled {} keys in {elapsed:.1?}", grouped(dataset.keys as f64));
    }
    let job = Job {
        mix: args.mix,
        depth,
        order: KeyOrder::Random,
        limit: args.requests.map_or(Limit::Time(args.duration), Limit::Requests),
        require_hits: args.require_hits,
    };
    let outcome = generator.run(&job)?;

    let summary = Summary {
        server,
        protocol: format!("{protocol:?}").to_lowercase(),
        connections,
        channels,
        threads,
        depth,
        mix: job.mix.to_string(),
        dataset,
        requests: outcome.requests(),
        seconds: outcome.elapsed.as_secs_f64(),
        requests_per_second: outcome.requests_per_second(),
        hits: outcome.hits,
        misses: outcome.misses,
        bytes_sent: outcome.bytes_sent,
        bytes_received: outcome.bytes_received,
        latency_us: Latency::of(&outcome.latency),
        generator_busy: outcome.busy,
    };
    report::print(&if args.json { report::json(&summary)? } else { summary.to_string() })
}

#[derive(Serialize)]
struct Summary {
    server: String,
    protocol: String,
    connections: usize,
    channels: usize,
    threads: usize,
    depth: usize,
    mix: String,
    #[serde(flatten)]
    dataset: Dataset,
    requests: u64,
    seconds: f64,
    requests_per_second: f64,
    hits: u64,
    misses: u64,
    bytes_sent: u64,
    bytes_received: u64,
    latency_us: Latency,
    generator_busy: f64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { server, protocol, connections, threads, depth, mix, seconds, .. } = self;
        let Dataset { keys, key_size, value_size } = self.dataset;
        let Latency { mean, p50, p90, p99, p999, max } = self.latency_us;
        let [keys, requests, hits, misses] =
            [keys, self.requests, self.hits, self.misses].map(|count| grouped(count as f64));
        let [sent, received] =
            [self.bytes_sent, self.bytes_received].map(|bytes| bytes as f64 / self.requests as f64);
        let rate = grouped(self.requests_per_second);
        let busy = percent(self.generator_busy);
        let caution = if self.generator_busy > SATURATED { ": it may be the limit" } else { "" };
        let each = match self.channels {
            1 => String::new(),
            channels => format!(" of {channels} channels"),
        };
        writeln!(f, "server          {server}, {protocol}")?;
        writeln!(
            f,
            "load            {mix}, depth {depth}, connections {connections}{each}, threads {threads}"
        )?;
        writeln!(
            f,
            "data            {keys} keys of {key_size} bytes, values of {value_size} bytes"
        )?;
        writeln!(f, "requests        {requests} in {seconds:.2} s, {rate} a second")?;
        writeln!(f, "lookups         {hits} hits, {misses} misses")?;
        writeln!(f, "bytes/request   {sent:.1} sent, {received:.1} received")?;
        write!(f, "latency, us     mean {mean:.1}, p50 {p50:.1}, p90 {p90:.1}, ")?;
        writeln!(f, "p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}")?;
        writeln!(f, "generator busy  {busy}{caution}")
    }
}
