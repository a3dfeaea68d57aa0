//! `pinion-cli`, the command-line client. `docs/cli.md` is its manual.

mod convert;
mod format;
mod frames;
mod interactive;
mod options;
mod session;

use std::error::Error;
use std::io::{self, BufRead, ErrorKind, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use clap::Parser;
use pinion_protocol::split_line;

use options::Options;
use session::Session;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const UNBALANCED: &str = "Invalid argument(s): a quote is not closed";

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            // A reader such as `head` may leave early, and needs no complaint.
            if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
                eprintln!("pinion-cli: {error}");
            }
            ExitCode::FAILURE
        }
    }
}

/// Returns whether every command succeeded.
fn run(options: Options) -> Outcome<bool> {
    if let [format, input, output] = options.convert.as_slice() {
        return convert::run(format, input.as_ref(), output.as_ref()).map(|()| true);
    }
    let mut command = Vec::from_iter(options.command.iter().map(|word| word.as_bytes().to_vec()));
    if options.last_from_stdin {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last)?;
        command.push(last);
    }
    let mut session = Session::open(options)?;
    if !command.is_empty() {
        session.run(&command)
    } else if io::stdin().is_terminal() {
        interactive::run(&mut session).map(|()| true)
    } else {
        run_lines(&mut session)
    }
}

fn run_lines(session: &mut Session) -> Outcome<bool> {
    let mut all_succeeded = true;
    for line in io::stdin().lock().split(b'\n') {
        match split_line(&line?) {
            Some(command) if command.is_empty() => {}
            Some(command) if ends_input(&command) => break,
            Some(command) => all_succeeded &= session.run(&command)?,
            None => {
                eprintln!("{UNBALANCED}");
                all_succeeded = false;
            }
        }
    }
    Ok(all_succeeded)
}

fn ends_input(command: &[Vec<u8>]) -> bool {
    is_any(command, &["quit", "exit"])
}

/// Whether `command` starts with the words of one of `names`, in any letter case.
fn is_any(command: &[Vec<u8>], names: &[&str]) -> bool {
    names.iter().any(|name| {
        name.split(' ').enumerate().all(|(index, word)| {
            command.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
        })
    })
}
