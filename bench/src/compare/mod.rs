//! `pinion-bench compare`: Pinion beside other servers, by the CPU time that a request costs them.

pub mod cases;
pub mod contender;
mod pair;
pub mod placement;
mod preset;
mod process;
mod product;
pub mod server;
mod suites;
pub mod summary;
mod turns;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use clap::builder::PossibleValuesParser;
use pinion_protocol::Protocol;

use self::cases::{CASES, CONNECTIONS, Data, IDLE_CASES, KEYS, Link, MEMORY_CASES, Rivals, Suite};
use self::contender::Contender;
use self::placement::Placement;
use self::product::Kind;
use self::server::Server;
use self::suites::memory::{Growth, MemorySummary};
use self::suites::{
    accept, cross_shard, eviction, footprint, growth, huge, idle, latency, loading, persistence,
    shapes, tenfold,
};
use self::summary::Summary;
use self::turns::Plan;
use crate::Result;
use crate::options::{seconds, within};
use crate::report;
use crate::workload::Dataset;

const PINION: &str = "pinion";

/// Start Pinion and its peers, and compare the CPU time that a request costs them, and their memory
///
/// Each server runs on a free loopback port in a temporary directory, held to one CPU a shard,
/// with the load on other CPUs. It is filled (under 1 GB of memory a server), then driven over 50
/// RESP2 connections, and every reply is checked. Within a case the servers take turns, so that a
/// drift in the machine's speed reaches them all.
///
/// The strings suite has 15-byte keys and 256-byte values. The collections suite has a twentieth as
/// many keys, of 10 elements each. Its writes add or remove 3 more in every key, and are undone
/// outside the measured time. The memory suite stores half as many items on fresh servers, and
/// reads how much their resident memory has grown. It does the same for up to 10,000 idle clients.
///
/// The applications suite has two cases. XADD takes a hundredth as many streams from 10 entries of
/// two fields to 60, with automatic IDs. EVALSHA runs a rate limiter, which calls INCR and PEXPIRE,
/// on a twentieth as many counters. Trimming streams and setting counters back is not timed.
///
/// The respb suite runs only when --only names it, and uses no peer. It has a quarter of the keys of
/// the strings suite, and sets a Pinion driven in RESPB beside one driven in RESP3.
///
/// The eviction suite also runs only when named. It uses the servers as caches that are too small,
/// and reports hit ratios at equal resident memory, and Pinion's peak memory against its limit.
///
/// So does the persistence suite. With 2.5 times the keys, on one server at a time, it measures SET
/// with the log on, memory and latency during a snapshot, and the time to save and to load. By
/// default it needs 4 GB of memory, and 8 GB of disk in TMPDIR.
///
/// The loading suite, only when named, has half the keys. It times the start from a snapshot and
/// from a log with one shard on one CPU, and with --shards (at least 2) on a CPU each. Its peers
/// must be builds of Pinion.
///
/// Four more suites run only when named. The shapes suite sets TTLs, two shards and MGET beside the
/// plain forms on Pinion, and values of 16 KB and 1 MB beside the peers. The growth suite fills
/// Pinion with ten times the keys, and reports a shard's longest turn and the cost of a GET. The
/// latency suite sends half of the first peer's top rate on a fixed schedule. The footprint suite
/// reads resident bytes a key from half to five times the keys, on all servers at once: by default
/// up to 4.5 GB each.
///
/// The huge suite, also only when named, builds one value of each type with as many elements as
/// there are keys, saves it and trims it, and reports a shard's longest turn in each phase.
///
/// The tenfold suite, also only when named, makes n and then 10n users, subscriptions, functions,
/// members or clients on fresh servers, and reports by what factor the cost of one call grows.
///
/// The cross-shard suite, also only when named, has a tenth of the keys. It sends units of commands
/// that need several shards at once, such as SET and RENAME, in the placements that --placement
/// lists. It also measures what a listener to expiry events costs INCR on 8 shards. With one peer,
/// --repeats 3 --duration 0.25 takes about a minute.
///
/// The accept suite, also only when named, opens connections, sends PING on each and drops it. It
/// reports connections per CPU second of the thread that accepts, with 1 and 64 shards on one core.
///
/// Except with --quick, the strings suite also measures the null-server subcommand, as the limit.
///
/// The report gives medians of requests a second, of the server's CPU time per request (all its
/// threads, user and system), and of how busy server and generator were. With peers it gives
/// Pinion's requests per CPU second as a multiple of the best peer's. Progress goes to standard
/// error.
#[derive(clap::Args)]
pub struct Args {
    /// Take fewer and shorter samples, by default of the strings suite: about a minute with two peers
    #[arg(long)]
    quick: bool,
    /// Pinion's binary [default: pinion, beside this program]
    #[arg(long, value_name = "PATH")]
    pinion: Option<PathBuf>,
    /// A server to compare with, such as Valkey, Redis or another Pinion build; may be repeated
    ///
    /// It is started on loopback with persistence off, as Dragonfly if --version says so. A Pinion
    /// gets as many shards as the one that it is compared with.
    #[arg(long = "peer", value_name = "NAME=PATH", value_parser = peer)]
    peers: Vec<(String, PathBuf)>,
    /// Pinion's shards; every server gets this many CPUs, as far as one is left for the load
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within(1..=1024))]
    shards: usize,
    /// Run only this suite or case; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(cases::choices()))]
    only: Vec<String>,
    /// Run the cross-shard suite only in this placement [default: both]
    #[arg(long, value_enum, value_name = "NAME")]
    placement: Option<cross_shard::Layout>,
    /// Number of keys in the strings suite; the other suites scale with it
    #[arg(long, value_name = "N", default_value_t = KEYS)]
    keys: u64,
    /// Samples of each server in each case [default: 5, or 3 with --quick]
    #[arg(long, value_name = "N", value_parser = within(1..=1000))]
    repeats: Option<usize>,
    /// Length of a sample [default: 4, or 1 with --quick]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    /// Let Pinion poll for work as it does by default, and count that as CPU time
    ///
    /// Without this, it gets shard-poll-usec 0 wherever CPU time is compared. The latency suite and
    /// the presets always leave that setting alone.
    #[arg(long)]
    polling: bool,
    /// Also write the report, with every sample and its latencies, to this file as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    preset: preset::Args,
}

impl Args {
    fn includes(&self, suite: Suite, case: &str) -> bool {
        if self.only.is_empty() {
            return suite == Suite::Strings || (!self.quick && suite.runs_unnamed());
        }
        self.only.iter().any(|name| name == suite.name() || name == case)
    }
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
    if args.preset.is_chosen() {
        return preset::run(&args);
    }
    let (repeats, duration) = if args.quick { (3, 1) } else { (5, 4) };
    let repeats = args.repeats.unwrap_or(repeats);
    let duration = args.duration.unwrap_or(Duration::from_secs(duration));
    let placement = Placement::choose(args.shards)?;
    if let Some(path) = &args.json {
        // Find a bad path now, not after minutes of measuring, and keep what the file holds.
        let file = fs::File::options().append(true).create(true).open(path);
        file.map_err(|error| unwritable(path, &error))?;
    }
    warn_of_distortions(&placement, args.shards);

    let plan = Plan { args: &args, placement: &placement, repeats, duration };
    let wants_latency = args.includes(Suite::Latency, Suite::Latency.name());
    if wants_latency && args.peers.is_empty() {
        return Err("the latency suite takes its rate from a peer: give --peer".to_owned());
    }
    let mut latency = None;
    let chosen = Vec::from_iter(CASES.iter().filter(|case| args.includes(case.suite(), case.name)));
    let mut cases = Vec::new();
    for group in chosen.chunk_by(|case, next| case.shares_servers_with(next)) {
        let dataset = group[0].dataset(args.keys)?;
        let mut contenders = match group[0].rivals {
            Rivals::Peers(link) => start_contenders(&args, link, dataset, &placement)?,
            Rivals::Links(links) => Result::from_iter(links.map(|link| {
                let server = start_pinion(&link.name(), &args, &[], &placement)?;
                Contender::connect(server, link, dataset, &placement)
            }))?,
        };
        for contender in &mut contenders {
            contender.attempt(|contender| contender.fill(group[0].data))?;
        }
        for case in group {
            cases.push(plan.compare(&mut contenders, case, dataset)?);
        }
        if wants_latency && group[0].suite() == Suite::Strings {
            latency = Some(latency::run(&plan, &mut contenders)?);
        }
    }
    if wants_latency && latency.is_none() {
        let mut contenders =
            start_contenders(&args, Link::USUAL, Suite::Latency.dataset(args.keys)?, &placement)?;
        for contender in &mut contenders {
            contender.attempt(|contender| contender.fill(Data::Strings))?;
        }
        latency = Some(latency::run(&plan, &mut contenders)?);
    }
    let shapes = shapes::run(&plan)?;
    let wants_growth = args.includes(Suite::Growth, Suite::Growth.name());
    let growth = wants_growth.then(|| growth::run(&plan)).transpose()?;
    let huge = huge::run(&plan)?;
    let footprint = footprint::run(&plan)?;
    let tenfold = tenfold::run(&plan)?;
    let loading = loading::run(&plan)?;
    let cross_shard = cross_shard::run(&plan)?;
    let wants_accept = args.includes(Suite::Accept, Suite::Accept.name());
    let accept = wants_accept.then(|| accept::run(&plan)).transpose()?;
    let mut memory = Vec::new();
    for case in MEMORY_CASES.iter().filter(|case| args.includes(Suite::Memory, case.name)) {
        let dataset = Suite::Memory.dataset(args.keys)?;
        let mut servers = Vec::new();
        for mut contender in start_contenders(&args, Link::USUAL, dataset, &placement)? {
            let name = contender.server.name.clone();
            eprintln!("{}: filling {name}", case.name);
            let resident_bytes = contender.attempt(|contender| contender.growth(case))?;
            servers.push(Growth { name, resident_bytes });
        }
        memory.push(MemorySummary::new(case.name, case.items, dataset.keys, servers));
    }
    for case in IDLE_CASES.iter().filter(|case| args.includes(Suite::Memory, case.name)) {
        memory.push(measure_idle(case, &args, &placement)?);
    }
    let mut eviction = None;
    if args.includes(Suite::Eviction, Suite::Eviction.name()) {
        let names = server_names(&args)?;
        let start = |index| start_server(index, &args, &[], &placement);
        eviction = Some(eviction::run(Suite::Eviction.dataset(args.keys)?, names.len(), &start)?);
    }
    let mut persistence = None;
    if args.includes(Suite::Persistence, Suite::Persistence.name()) {
        let (dataset, servers) =
            (Suite::Persistence.dataset(args.keys)?, server_names(&args)?.len());
        let start =
            |index, options: &[String], cpus: &Placement| start_server(index, &args, options, cpus);
        let standard = args.shards == 1 && args.keys == KEYS;
        persistence =
            Some(persistence::run(dataset, standard, duration, &placement, servers, &start)?);
    }

    let summary = Summary {
        shards: args.shards,
        placement,
        connections: CONNECTIONS,
        polling: args.polling,
        repeats,
        seconds_per_sample: duration.as_secs_f64(),
        cases,
        memory,
        eviction,
        persistence,
        loading,
        shapes,
        growth,
        huge,
        latency,
        footprint,
        tenfold,
        cross_shard,
        accept,
    };
    let printed = report::print(&summary.to_string());
    if let Some(path) = &args.json {
        fs::write(path, report::json(&summary)?).map_err(|error| unwritable(path, &error))?;
    }
    printed
}

fn measure_idle(
    case: &cases::IdleCase,
    args: &Args,
    placement: &Placement,
) -> Result<MemorySummary> {
    let count = idle::clients(args.keys);
    let room = ["--maxclients".to_owned(), (count + 10).to_string()];
    let measure = |mut server: Server| -> Result<Growth> {
        eprintln!("{}: connecting to {}", case.name, server.name);
        let resident_bytes =
            idle::growth(&server, case, count).map_err(|problem| server.blame(&problem))?;
        Ok(Growth { name: server.name.clone(), resident_bytes })
    };
    let mut servers = vec![measure(start_pinion(PINION, args, &room, placement)?)?];
    for (name, path) in args.peers.iter().filter(|_| case.protocol != Protocol::Respb) {
        servers.push(measure(Server::start(name, path, &room, &placement.server_cpus)?)?);
    }
    Ok(MemorySummary::new(case.name, case.items, count.into(), servers))
}

fn unwritable(path: &Path, error: &std::io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}

fn warn_of_distortions(placement: &Placement, shards: usize) {
    report::warn_of_debug_build();
    if placement.is_shared() {
        eprintln!("warning: server and load share the only CPU");
    }
    if placement.server_cpus.len() < shards {
        eprintln!("warning: {shards} shards share the CPUs {:?}", placement.server_cpus);
    }
}

/// Starts Pinion, then the peers.
fn start_contenders(
    args: &Args,
    link: Link,
    dataset: Dataset,
    placement: &Placement,
) -> Result<Vec<Contender>> {
    let connect = |index| {
        Contender::connect(start_server(index, args, &[], placement)?, link, dataset, placement)
    };
    (0..server_names(args)?.len()).map(connect).collect()
}

fn server_names(args: &Args) -> Result<Vec<&str>> {
    let mut names = vec![PINION];
    for (name, _) in &args.peers {
        if names.contains(&name.as_str()) {
            return Err(format!("two servers are named {name}"));
        }
        names.push(name);
    }
    Ok(names)
}

/// Server 0 is Pinion, and the peers follow.
fn start_server(
    index: usize,
    args: &Args,
    options: &[String],
    placement: &Placement,
) -> Result<Server> {
    match index.checked_sub(1).map(|peer| &args.peers[peer]) {
        Some((name, path)) => {
            // A program that cannot be run is reported by the attempt to start it.
            let kind = product::version(path).map_or(Kind::Unknown, |version| Kind::of(&version));
            let shards = (kind == Kind::Pinion).then(|| kind.thread_options(placement.shards));
            let options = [&shards.unwrap_or_default(), options].concat();
            start_program(name, path, args, &options, placement)
        }
        None => start_sharded(PINION, args, placement.shards, options, placement),
    }
}

fn start_pinion(
    name: &str,
    args: &Args,
    options: &[String],
    placement: &Placement,
) -> Result<Server> {
    start_sharded(name, args, args.shards, options, placement)
}

fn start_sharded(
    name: &str,
    args: &Args,
    shards: usize,
    options: &[String],
    placement: &Placement,
) -> Result<Server> {
    let pinion = match &args.pinion {
        Some(path) => path.clone(),
        None => env::current_exe()
            .map(|own| own.with_file_name(PINION))
            .ok()
            .filter(|path| path.is_file())
            .ok_or("there is no pinion beside this program: build it, or give --pinion PATH")?,
    };
    let shards = ["--shards".to_owned(), shards.to_string()];
    start_program(name, &pinion, args, &[&shards, options].concat(), placement)
}

fn start_program(
    name: &str,
    program: &Path,
    args: &Args,
    options: &[String],
    placement: &Placement,
) -> Result<Server> {
    let mut server = Server::start(name, program, options, &placement.server_cpus)?;
    // A start from files is timed by the clock, and takes no settings until it is over.
    let loads_files = options.iter().any(|option| option == "--dir");
    if !args.polling && !loads_files {
        server.stop_polling().map_err(|problem| server.blame(&problem))?;
    }
    Ok(server)
}
