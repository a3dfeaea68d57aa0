//! `pinion-bench`: a load generator that checks every reply, a comparison of servers built on it,
//! a model of many cores, and a benchmark of the request decoders.

mod applications;
mod collections;
mod compare;
mod generator;
mod interrupt;
mod load;
mod model;
mod null_server;
mod options;
mod protocol;
mod report;
mod units;
mod workload;

use std::env;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

/// Every failure ends the program, so an error is just the sentence that the user reads.
type Result<T> = std::result::Result<T, String>;

/// Load generator and benchmarks for Pinion and other Redis-compatible servers.
#[derive(Parser)]
#[command(name = "pinion-bench", version)]
enum Cli {
    Load(load::Args),
    Compare(compare::Args),
    Model(model::Args),
    Protocol(protocol::Args),
    NullServer(null_server::Args),
}

/// `compare` starts every server with `--port` first, so the null server's name may come later.
fn arguments() -> Vec<OsString> {
    let mut arguments = Vec::from_iter(env::args_os());
    if arguments.get(1).is_some_and(|first| first == "--port")
        && let Some(at) = arguments.iter().rposition(|word| word == null_server::SUBCOMMAND)
        && at > 1
    {
        arguments[1..=at].rotate_right(1);
    }
    arguments
}

fn main() -> ExitCode {
    let cli = Cli::parse_from(arguments());
    let result = interrupt::install().and_then(|()| match cli {
        Cli::Load(args) => load::run(args),
        Cli::Compare(args) => compare::run(args),
        Cli::Model(args) => model::run(args),
        Cli::Protocol(args) => protocol::run(args),
        Cli::NullServer(args) => null_server::run(args),
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("pinion-bench: {message}");
            interrupt::signal().map_or(ExitCode::FAILURE, |signal| ExitCode::from(128 + signal))
        }
    }
}
