//! The cross-shard suite, whose commands need a real server: one in this process answers for each
//! stand-in.

use std::fs;

use pinion_server::{Invocation, Server, from_args};
use serde_json::Value;
use tempfile::TempDir;

use crate::compare::{answer_for, await_start, compare};
use crate::mock::Mock;
use crate::{assert_fails, stderr};

/// Returns the report, and the arguments of the programs, which start in the order given.
pub fn report_of_real_servers(arguments: &str, programs: &[&str]) -> (Value, Vec<String>) {
    let (directory, run) = compare(&format!("{arguments} --repeats 1 --duration 0.02 --json out"));
    let (_servers, arguments): (Vec<_>, _) =
        programs.iter().map(|name| serve_for(&directory, name)).unzip();
    let output = run.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    (serde_json::from_slice(&fs::read(directory.path().join("out")).unwrap()).unwrap(), arguments)
}

pub fn serve_for(directory: &TempDir, name: &str) -> ((Server, TempDir), String) {
    let (_, port, arguments) = await_start(directory, name);
    let data = tempfile::tempdir().unwrap();
    let (port, path) = (port.to_string(), data.path().to_str().unwrap());
    let words = ["pinion", "--shards", "3", "--save", "", "--port", &port, "--dir", path];
    let Ok(Invocation::Serve(config)) = from_args(words.map(Into::into)) else { unreachable!() };
    ((Server::start(config, false).unwrap(), data), arguments)
}

#[test]
fn every_unit_is_answered_rightly_and_a_pinion_peer_gets_the_same_shards() {
    let options = "--only cross-shard --placement two-cores --peer before=./pinion";
    let (report, arguments) = report_of_real_servers(options, &["own", "pinion"]);
    assert!(arguments.iter().all(|each| each.contains("--shards|2|")), "{arguments:?}");
    let [placement] = &report["cross_shard"]["placements"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    assert_eq!(placement["server_cpus"], placement["load_cpus"]);
    assert_eq!(placement["cases"].as_array().unwrap().len(), 10);
    assert_eq!(placement["cases"][3]["title"], "SET RENAME, depth 10");
    assert_eq!(report["cross_shard"]["listener"], Value::Null);
}

#[test]
fn a_listener_is_set_beside_none() {
    let (report, arguments) = report_of_real_servers("--only cross-listener-10", &["own", "own"]);
    assert!(arguments.iter().all(|each| each.contains("--shards|8|")), "{arguments:?}");
    let listener = &report["cross_shard"]["listener"];
    assert_eq!(listener["server_cpus"].as_array().unwrap().len(), 1);
    assert_eq!(listener["cases"][0]["servers"][1]["name"], "a listener");
}

#[test]
fn a_server_that_lacks_a_command_ends_the_suite() {
    let (directory, run) = compare("--only cross-script-1");
    let (_, arguments) = answer_for(&directory, "own", &Mock::default());
    assert!(arguments.contains("--shards|16|"), "{arguments}");
    assert_fails(&run.wait_with_output().unwrap(), 1, "error reply: ERR unknown command");
}
