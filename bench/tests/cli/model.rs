//! The model of many cores. Its figures are counts times costs, so tests can insist on them.

use std::collections::HashSet;
use std::fs;
use std::process::Output;

use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::Value;

use crate::compare::with_stand_ins;
use crate::real::{Real, serve_for};
use crate::{assert_fails, bench, stderr};

const SMALL: &str = "--duration 0.001 --connections-per-shard 3";

fn parse(output: Output) -> Value {
    assert!(output.status.success(), "{}", stderr(&output));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn rows(arguments: &str) -> Vec<Value> {
    let report = parse(bench(&format!("model --costs fixed --json {arguments}")).output().unwrap());
    assert_eq!(report["kind"], "projection");
    report["rows"].as_array().unwrap().clone()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

fn rate(row: &Value) -> f64 {
    number(&row["classes"][0]["requests_per_second"])
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 0.02, "{found} is not near {expected}");
}

/// The hardware threads of one core count as one.
fn has_one_core() -> bool {
    let allowed = sched_getaffinity(None).unwrap();
    let core = |cpu| {
        let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        fs::read_to_string(path).unwrap_or(format!("{cpu}"))
    };
    let cores = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).map(core);
    HashSet::<String>::from_iter(cores).len() == 1
}

#[test]
fn a_busy_shard_serves_what_its_costs_allow() {
    let rows = rows("--shards 1 --depth 1,30");
    let (each_batch, each_get) = (1500.0 + 3500.0, 50.0 + 150.0 + 100.0);
    assert_near(rate(&rows[0]), 1e9 / (each_batch + each_get));
    assert_near(rate(&rows[1]), 1e9 / (each_batch / 30.0 + each_get));
    assert!(number(&rows[0]["idle"][0]) < 0.01);
    assert_eq!(rows[0]["per_request"]["messages"], 0.0);
}

#[test]
fn a_lone_client_waits_for_its_round_trip_and_its_shard() {
    let row = &rows("--shards 1 --connections-per-shard 1 --cost round_trip=1000000")[0];
    assert_near(rate(row), 1e9 / 1_010_800.0);
    assert_near(number(&row["classes"][0]["latency_us"]["p99"]), 1010.8);
    assert!(number(&row["idle"][0]) > 0.99);
}

#[test]
fn every_workload_is_answered_rightly_and_gives_the_same_figures_again() {
    let arguments = format!(
        "{SMALL} --shards 5 --depth 4 --cost line_move=60 --cost bulk_line_move=10 \
         --cost round_trip=300000 --workload get,set,rename,scripts,get-with-scripts,get-with-info,hot-key"
    );
    let first = rows(&arguments);
    assert_eq!(first.len(), 7);
    for row in &first {
        let classes = row["classes"].as_array().unwrap();
        assert_eq!(classes.len() == 2, row["over_none"].is_f64(), "{row}");
        assert!(classes.iter().all(|class| number(&class["requests"]) > 0.0), "{row}");
        assert_eq!(row["idle"].as_array().unwrap().len(), 5);
    }
    assert_eq!(first[5]["classes"][1]["requests"], 1, "one INFO in a tenth of a second");
    first.iter().zip(rows(&arguments)).for_each(|(first, again)| assert_eq!(*first, again));
}

#[test]
fn cache_lines_cost_64_shards_and_not_one() {
    let [free, dear] =
        [0, 500].map(|nanos| rows(&format!("{SMALL} --shards 1,64 --cost line_move={nanos}")));
    assert_near(rate(&dear[0]), rate(&free[0]));
    assert!(rate(&dear[1]) < 0.9 * rate(&free[1]));
    assert!(number(&free[1]["over_one_shard"]) > 20.0);
    assert!(number(&free[1]["per_request"]["line_moves"]) > 1.0);
}

#[test]
fn the_table_is_labelled_as_a_projection() {
    let arguments =
        format!("model --costs fixed --table --shards 2 {SMALL} --cost round_trip=500000");
    let output = bench(&arguments).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(text.starts_with("PROJECTION"), "{text}{}", stderr(&output));
    for word in ["hot-key", "EVALSHA", "INFO", "p99 over none", "wake-ups"] {
        assert!(text.contains(word), "{word} is not in {text}");
    }
}

#[test]
fn costs_that_were_measured_can_be_saved_and_used_again() {
    let directory = tempfile::tempdir().unwrap();
    let run = |source| {
        let arguments = format!("model --json --shards 2 {SMALL} {source}");
        bench(&arguments).current_dir(&directory).output().unwrap()
    };
    let output = run("--save-costs saved");
    if has_one_core() {
        return assert_fails(&output, 1, "takes two cores");
    }
    let (measured, loaded) = (parse(output), parse(run("--costs saved")));
    for cost in ["turn", "receive", "send", "decode", "wake", "round_trip", "line_move"] {
        assert!(number(&measured["costs"][cost]) > 0.0, "{cost} in {}", measured["costs"]);
    }
    assert_eq!((&measured["costs"], &measured["rows"]), (&loaded["costs"], &loaded["rows"]));
}

#[test]
fn validation_sets_real_servers_of_one_and_two_shards_beside_the_model() {
    let options = "--costs fixed --workload scripts --validate --pinion ./own --json";
    let (directory, run) = with_stand_ins(&format!("model {options} {SMALL}"));
    if has_one_core() {
        return assert_fails(&run.wait_with_output().unwrap(), 1, "takes two cores");
    }
    let servers = [(); 2].map(|()| serve_for(&directory, "own"));
    let report = parse(run.wait_with_output().unwrap());
    for (index, Real { arguments, .. }) in servers.iter().enumerate() {
        assert!(arguments.contains(&format!("--shards|{}|", index + 1)), "{arguments}");
        let trial = &report["validation"][index];
        for side in ["measured", "projected"] {
            assert!(number(&trial[side]["requests_per_second"]) > 0.0, "{trial}");
        }
    }
}

#[test]
fn bad_options_and_files_are_refused() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("short"), r#"{"turn": 5}"#).unwrap();
    fs::write(directory.path().join("odd"), r#"{"tea": 5}"#).unwrap();
    for (arguments, status, message) in [
        ("--shards 65", 2, "65 is not in 1..=64"),
        ("--cost tea=5", 2, "unknown cost \"tea\""),
        ("--costs fixed --cost turn=0", 1, "turn must be at least 1 ns"),
        ("--costs fixed --cost send=2000000", 1, "send must be at most"),
        ("--costs short", 1, "cannot read short: it lacks receive"),
        ("--costs odd", 1, "cannot read odd: unknown variant `tea`"),
        ("--costs absent", 1, "cannot read absent"),
        ("--costs fixed --validate --workload hot-key", 1, "not hot-key"),
    ] {
        let output = bench(&format!("model {arguments}")).current_dir(&directory).output().unwrap();
        assert_fails(&output, status, message);
    }
}
