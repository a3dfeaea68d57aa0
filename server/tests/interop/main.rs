//! Pinion with outside programs. `.ci/run` installs them; a missing one fails its test.

#[path = "../sockets/support/mod.rs"]
pub mod support;

mod applications;
mod bloom;
mod completeness;
mod debian;
mod debug;
mod differential;
mod dumps;
mod fallback;
mod field_expiry;
mod files;
mod foreign_rules;
mod hot_keys;
mod json;
mod libraries;
mod newer_dumps;
mod peers;
mod prometheus;
mod scripts;
mod streams;
mod tls;
mod tools;
mod tracking;

use std::path::{Path, PathBuf};
use std::process::Command;

use support::*;

/// Runs a client program against `server`, whose port replaces `PORT` in `args`.
#[track_caller]
fn run(program: impl AsRef<Path>, args: &str, server: &Server) -> String {
    let mut command = Command::new(program.as_ref());
    command.args(args.replace("PORT", &server.port.to_string()).split(' '));
    output_of(command)
}

/// What a program has written, once it has succeeded.
#[track_caller]
fn output_of(command: Command) -> String {
    let line = format!("{command:?}");
    let mut process = Process::spawn(command);
    assert!(process.wait().success(), "{line}");
    process.output()
}

/// Something that `installer` puts under `target/`.
#[track_caller]
fn installed(path: &str, installer: &str) -> PathBuf {
    existing(Path::new(env!("CARGO_MANIFEST_DIR")).join("../target").join(path), installer)
}

#[track_caller]
fn existing(path: PathBuf, remedy: &str) -> PathBuf {
    assert!(path.exists(), "{} is missing: run `{remedy}`", path.display());
    path
}
