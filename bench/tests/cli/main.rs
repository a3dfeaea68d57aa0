//! Runs the binary against a mock server.

mod compare;
mod cross_shard;
mod load;
mod mock;
mod model;
mod preset;
mod protocol;
mod real;
mod suites;

use std::process::{Command, Output};

fn bench(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pinion-bench"));
    command.args(arguments.split_whitespace());
    command
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
fn assert_fails(output: &Output, status: i32, message: &str) {
    assert!(stderr(output).contains(message), "{message:?} is not in {:?}", stderr(output));
    assert_eq!(output.status.code(), Some(status), "{}", stderr(output));
    assert!(output.stdout.is_empty());
}
