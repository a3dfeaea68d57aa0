//! The `pinion` server.

use std::error::Error;
use std::process::ExitCode;

use pinion_server::{
    Invocation, abort_on_panic, check_config, check_host, from_args, init_log, serve,
};

#[global_allocator]
static ALLOCATOR: pinion_store::memory::Allocator = pinion_store::memory::Allocator;

fn main() -> ExitCode {
    match run(from_args(std::env::args_os()).unwrap_or_else(|error| error.exit())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("pinion: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(invocation: Invocation) -> Result<(), Box<dyn Error>> {
    match invocation {
        Invocation::Check(config) => {
            check_config(&config)?.iter().for_each(|warning| eprintln!("pinion: {warning}"));
            println!("The configuration is valid.");
        }
        Invocation::CheckHost(config) => print!("{}", check_host(&config)?),
        Invocation::CheckFile(path) => println!("{}", pinion_server::check_file(&path)?),
        Invocation::RepairFile(path) => println!("{}", pinion_server::repair_file(&path)?),
        Invocation::Serve(config) => {
            init_log(&config)?;
            abort_on_panic();
            serve(config)?;
        }
    }
    Ok(())
}
