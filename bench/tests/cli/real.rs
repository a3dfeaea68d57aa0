//! For what the mock cannot do: a real server in this process answers for each stand-in.

use std::fs;

use pinion_server::{Invocation, Server, from_args};
use serde_json::Value;
use tempfile::TempDir;

use crate::compare::{await_start, compare};
use crate::stderr;

/// A server that outlives its stand-in.
pub struct Real {
    pub port: u16,
    /// Those of the stand-in.
    pub arguments: String,
    _server: Server,
    _data: TempDir,
}

/// Returns the report, and the servers for the programs, which start in the order given.
pub fn report(arguments: &str, programs: &[&str]) -> (Value, Vec<Real>) {
    let (directory, run) = compare(&format!("{arguments} --repeats 1 --duration 0.02 --json out"));
    let servers = programs.iter().map(|name| serve_for(&directory, name)).collect();
    let output = run.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    (serde_json::from_slice(&fs::read(directory.path().join("out")).unwrap()).unwrap(), servers)
}

pub fn serve_for(directory: &TempDir, name: &str) -> Real {
    let (_, port, arguments) = await_start(directory, name);
    let data = tempfile::tempdir().unwrap();
    let (number, path) = (port.to_string(), data.path().to_str().unwrap());
    let words = ["pinion", "--shards", "3", "--save", "", "--port", &number, "--dir", path];
    let Ok(Invocation::Serve(config)) = from_args(words.map(Into::into)) else { unreachable!() };
    Real { port, arguments, _server: Server::start(config, false).unwrap(), _data: data }
}
