//! `pinion-bench compare`: Pinion beside other servers, by the CPU time that a request costs them.

mod cases;
mod placement;
mod process;
mod server;
mod summary;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use pinion_protocol::Protocol;

use self::cases::{CASES, CONNECTIONS, Case, KEYS, VALUE_SIZE};
use self::placement::Placement;
use self::server::Server;
use self::summary::{CaseSummary, Sample, ServerSummary, Summary};
use crate::Result;
use crate::generator::{Generator, Job, KeyOrder, Limit, Setup};
use crate::options::{seconds, within};
use crate::report::{self, Latency, grouped};
use crate::workload::{Dataset, Mix};

const PINION: &str = "pinion";
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
/// The warm-up before a sample is this many times shorter than the sample.
const WARM_UP_DIVISOR: u32 = 8;

/// Start Pinion and its peers, and compare the CPU time that a request costs them
///
/// Each server runs on a free loopback port in a temporary directory, held to one CPU a shard,
/// with the load on other CPUs. It is filled with 15-byte keys and 256-byte values (under 1 GB of
/// memory a server), then driven over 50 RESP2 connections, and every reply is checked. Within a
/// case the servers take turns, so that a drift in the machine's speed reaches them all.
///
/// The report gives medians of requests a second, of the server's CPU time per request (all its
/// threads, user and system), and of how busy server and generator were. With peers it gives
/// Pinion's requests per CPU second as a multiple of the best peer's. The targets are for one shard
/// and the default --keys, against Valkey 9.1 and Redis 8.2; missing one does not change the exit
/// status. Progress goes to standard error.
#[derive(clap::Args)]
pub struct Args {
    /// Take fewer and shorter samples: about a minute with two peers
    #[arg(long)]
    quick: bool,
    /// Pinion's binary [default: pinion, beside this program]
    #[arg(long, value_name = "PATH")]
    pinion: Option<PathBuf>,
    /// A server to compare with, such as Valkey, Redis or another Pinion build; may be repeated
    ///
    /// It is run as: PATH --port PORT --bind 127.0.0.1 --save "" --appendonly no
    #[arg(long = "peer", value_name = "NAME=PATH", value_parser = peer)]
    peers: Vec<(String, PathBuf)>,
    /// Pinion's shards; every server gets this many CPUs, as far as one is left for the load
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within(1..=1024))]
    shards: usize,
    /// Run only this case; may be repeated
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Case>,
    /// Number of keys
    #[arg(long, value_name = "N", default_value_t = KEYS)]
    keys: u64,
    /// Samples of each server in each case [default: 5, or 3 with --quick]
    #[arg(long, value_name = "N", value_parser = within(1..=1000))]
    repeats: Option<usize>,
    /// Length of a sample [default: 4, or 1 with --quick]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    /// Also write the report, with every sample and its latencies, to this file as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

fn peer(text: &str) -> Result<(String, PathBuf)> {
    match text.split_once('=') {
        Some((name, path)) if !name.is_empty() && !path.is_empty() => {
            Ok((name.to_owned(), path.into()))
        }
        _ => Err("expected NAME=PATH, such as valkey=/usr/bin/valkey-server".to_owned()),
    }
}

pub fn run(args: Args) -> Result<()> {
    let (repeats, duration) = if args.quick { (3, 1) } else { (5, 4) };
    let repeats = args.repeats.unwrap_or(repeats);
    let duration = args.duration.unwrap_or(Duration::from_secs(duration));
    let dataset = Dataset::new(args.keys, Dataset::DEFAULT_KEY_SIZE, VALUE_SIZE)?;
    let placement = Placement::choose(args.shards)?;
    if let Some(path) = &args.json {
        // Find a bad path now, not after minutes of measuring, and keep what the file holds.
        let file = fs::File::options().append(true).create(true).open(path);
        file.map_err(|error| unwritable(path, &error))?;
    }
    warn_of_distortions(&placement, args.shards);

    let mut contenders = Vec::new();
    for server in start_servers(&args, &placement)? {
        contenders.push(Contender::fill(server, dataset, &placement)?);
    }
    let standard = args.shards == 1 && args.keys == KEYS;
    let chosen =
        |case: &&Case| args.only.is_empty() || args.only.iter().any(|only| only.name == case.name);
    let mut cases = Vec::new();
    for case in CASES.iter().filter(chosen) {
        let servers = take_turns(&mut contenders, case, repeats, duration)?;
        cases.push(CaseSummary::new(case, standard, servers));
    }
    drop(contenders);

    let summary = Summary {
        shards: args.shards,
        placement,
        dataset,
        connections: CONNECTIONS,
        repeats,
        seconds_per_sample: duration.as_secs_f64(),
        cases,
    };
    let printed = report::print(&summary.to_string());
    if let Some(path) = &args.json {
        fs::write(path, report::json(&summary)?).map_err(|error| unwritable(path, &error))?;
    }
    printed
}

fn unwritable(path: &Path, error: &std::io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}

fn warn_of_distortions(placement: &Placement, shards: usize) {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
    if placement.is_shared() {
        eprintln!("warning: server and load share the only CPU");
    }
    if placement.server_cpus.len() < shards {
        eprintln!("warning: {shards} shards share the CPUs {:?}", placement.server_cpus);
    }
}

/// Starts Pinion, then the peers.
fn start_servers(args: &Args, placement: &Placement) -> Result<Vec<Server>> {
    let mut names = vec![PINION];
    for (name, _) in &args.peers {
        if names.contains(&name.as_str()) {
            return Err(format!("two servers are named {name}"));
        }
        names.push(name);
    }
    let pinion = match &args.pinion {
        Some(path) => path.clone(),
        None => env::current_exe()
            .map(|own| own.with_file_name(PINION))
            .ok()
            .filter(|path| path.is_file())
            .ok_or("there is no pinion beside this program: build it, or give --pinion PATH")?,
    };
    let cpus = &placement.server_cpus;
    let shards = ["--shards".to_owned(), args.shards.to_string()];
    let mut servers = vec![Server::start(PINION, &pinion, &shards, cpus)?];
    for (name, path) in &args.peers {
        servers.push(Server::start(name, path, &[], cpus)?);
    }
    Ok(servers)
}

fn take_turns(
    contenders: &mut [Contender],
    case: &Case,
    repeats: usize,
    duration: Duration,
) -> Result<Vec<ServerSummary>> {
    let mut samples: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for repeat in 1..=repeats {
        // Each repeat begins with another server, so that none is always first.
        for turn in 0..contenders.len() {
            let index = (repeat - 1 + turn) % contenders.len();
            let contender = &mut contenders[index];
            let sample = contender.sample(case, duration);
            let sample = sample.map_err(|problem| contender.server.blame(&problem))?;
            eprintln!(
                "{} {repeat}/{repeats} {}: {} requests/s, {} ns of CPU each",
                case.name,
                contender.server.name,
                grouped(sample.requests_per_second),
                grouped(sample.cpu_ns_per_request),
            );
            samples[index].push(sample);
        }
    }
    let names = contenders.iter().map(|contender| &contender.server.name);
    Ok(names.zip(samples).map(|(name, samples)| ServerSummary::new(name, samples)).collect())
}

/// A filled server and the connections to it.
struct Contender {
    generator: Generator,
    server: Server,
    cpu_count: usize,
}

impl Contender {
    fn fill(mut server: Server, dataset: Dataset, placement: &Placement) -> Result<Self> {
        eprintln!("filling {} with {} keys", server.name, grouped(dataset.keys as f64));
        let setup = Setup {
            endpoint: server.endpoint(),
            protocol: Protocol::Resp2,
            connections: CONNECTIONS,
            threads: placement.load_cpus.len(),
            cpus: placement.load_cpus.clone(),
            spin: !placement.is_shared(),
            timeout: REPLY_TIMEOUT,
            dataset,
            seed: 0,
        };
        let generator = Generator::connect(setup)
            .and_then(|mut generator| generator.prefill().map(|_| generator))
            .map_err(|problem| server.blame(&problem))?;
        Ok(Self { generator, server, cpu_count: placement.server_cpus.len() })
    }

    fn sample(&mut self, case: &Case, duration: Duration) -> Result<Sample> {
        let job = |duration| Job {
            mix: Mix::only(case.command),
            depth: case.depth,
            order: KeyOrder::Random,
            limit: Limit::Time(duration),
            require_hits: true,
        };
        self.generator.run(&job(duration / WARM_UP_DIVISOR))?;
        let before = self.server.cpu_time()?;
        let outcome = self.generator.run(&job(duration))?;
        let cpu_time = self.server.cpu_time()?.saturating_sub(before);
        Ok(Sample {
            requests_per_second: outcome.requests_per_second(),
            cpu_ns_per_request: cpu_time.as_nanos() as f64 / outcome.requests() as f64,
            server_busy: cpu_time.div_duration_f64(outcome.elapsed) / self.cpu_count as f64,
            generator_busy: outcome.busy,
            latency_us: Latency::of(&outcome.latency),
        })
    }
}
