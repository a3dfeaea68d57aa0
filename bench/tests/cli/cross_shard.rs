//! The cross-shard suite.

use serde_json::Value;

use crate::compare::{answer_for, compare};
use crate::mock::Mock;
use crate::{assert_fails, real};

#[test]
fn every_unit_is_answered_rightly_and_a_pinion_peer_gets_the_same_shards() {
    let options = "--only cross-shard --placement two-cores --peer before=./pinion";
    let (report, servers) = real::report(options, &["own", "pinion"]);
    assert!(servers.iter().all(|each| each.arguments.contains("--shards|2|")));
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
    let (report, servers) = real::report("--only cross-listener-10", &["own", "own"]);
    assert!(servers.iter().all(|each| each.arguments.contains("--shards|8|")));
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
