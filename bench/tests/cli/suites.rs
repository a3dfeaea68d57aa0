//! The suites of `compare` that run only when named.

use std::fs;

use pinion_protocol::Protocol;
use pinion_protocol::client::Options;
use serde_json::Value;

use crate::compare::{answer_for, compare};
use crate::mock::Mock;
use crate::{assert_fails, real, stderr};

/// Has each mock answer for the next program that starts, and returns the JSON report.
fn report(arguments: &str, servers: &[(&str, &Mock)]) -> Value {
    let (directory, run) = compare(&format!("{arguments} --repeats 1 --duration 0.02 --json out"));
    for (name, mock) in servers {
        answer_for(&directory, name, mock);
    }
    let output = run.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    serde_json::from_slice(&fs::read(directory.path().join("out")).unwrap()).unwrap()
}

#[test]
fn shapes_share_three_servers() {
    let [expiring, plain, sharded] = [(); 3].map(|()| Mock::default());
    let only = "--only get-ttl,set-ex,get-two-shards,set-two-shards,mget";
    let report = report(only, &[("own", &expiring), ("own", &plain), ("own", &sharded)]);
    let cases = report["shapes"]["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 5);
    assert_eq!(cases[0]["servers"][1], cases[1]["servers"][1], "the plain GET is measured once");
    let [expiring, plain, sharded] =
        [&expiring, &plain, &sharded].map(|mock| mock.0.lock().unwrap());
    assert_eq!((expiring.data.len(), expiring.sets_with_ttl), (100, expiring.sets));
    assert_eq!((plain.sets_with_ttl, plain.mgets), (0, 0));
    assert!(sharded.mgets > 0);
}

#[test]
fn large_values_share_a_fill() {
    let mock = Mock::default();
    let report = report("--only get-16k,set-16k", &[("own", &mock)]);
    assert_eq!(report["cases"][1]["suite"], "shapes");
    assert_eq!(mock.0.lock().unwrap().data.values().next().unwrap().len(), 16_384);
}

#[test]
fn growth_reports_the_longest_turn() {
    let (large, small) = (Mock::default(), Mock::default());
    large.0.lock().unwrap().longest_turn = Some(321);
    let report = report("--only growth", &[("own", &large), ("own", &small)]);
    assert_eq!(report["growth"]["longest_turn_cpu_us"], 321);
    assert_eq!([large, small].map(|mock| mock.0.lock().unwrap().data.len()), [1000, 100]);
}

#[test]
fn huge_reports_the_longest_turn_of_each_phase() {
    let mock = Mock::default();
    mock.0.lock().unwrap().longest_turn = Some(321);
    let report = report("--only huge-list", &[("own", &mock)]);
    for phase in ["growing_us", "saving_us", "saving_under_writes_us", "trimming_us"] {
        assert_eq!(report["huge"]["cases"][0][phase], 321);
    }
    let mut phases = mock.0.lock().unwrap().others.clone();
    phases.retain(|name| name != b"LPUSH" && name != b"RPOP");
    assert_eq!(phases, ["RPUSH", "SAVE", "SAVE", "LTRIM"].map(str::as_bytes));
}

#[test]
fn growth_refuses_a_server_that_does_not_time_its_turns() {
    let (directory, run) = compare("--only growth");
    answer_for(&directory, "own", &Mock::default());
    assert_fails(&run.wait_with_output().unwrap(), 1, "latency-turn-tracking yes: ERR unknown");
}

#[test]
fn latency_is_measured_at_half_the_peers_rate() {
    let own = Mock::default();
    let servers = [("own", &own), ("other", &Mock::default())];
    let latency = &report("--only latency --peer peer=./other", &servers)["latency"];
    let rate = latency["scheduled_requests_per_second"].as_f64().unwrap();
    assert!((latency["top_requests_per_second"].as_f64().unwrap() / rate - 2.0).abs() < 1e-9);
    let scheduled = (rate * 0.0025).ceil() + (rate * 0.02).ceil();
    assert_eq!(own.0.lock().unwrap().gets, scheduled as u64, "the warm-up and the sample");
}

#[test]
fn latency_needs_a_peer() {
    assert_fails(&compare("--only latency").1.wait_with_output().unwrap(), 1, "give --peer");
}

#[test]
fn a_footprint_sweep_stores_each_key_once() {
    let peer = Mock::default();
    let servers = [("own", &Mock::default()), ("other", &peer)];
    let sweep = &report("--only footprint-8-ttl --peer peer=./other", &servers)["footprint"][0];
    let steps = sweep["counts"].as_array().unwrap().len();
    assert_eq!((&sweep["counts"][0], &sweep["counts"][steps - 1]), (&50.into(), &500.into()));
    assert_eq!(sweep["servers"][1]["bytes_per_key"].as_array().unwrap().len(), steps);
    let peer = peer.0.lock().unwrap();
    assert_eq!((peer.data.len(), peer.sets_with_ttl), (500, 500));
}

#[test]
fn tenfold_gives_a_fresh_server_ten_times_the_calls() {
    let (few, many) = (Mock::default(), Mock::default());
    let case = &report("--only tenfold-strings", &[("own", &few), ("own", &many)])["tenfold"][0];
    assert_eq!(case["servers"][0]["steps"][1]["command"], "GET key#");
    assert_eq!([few, many].map(|mock| mock.0.lock().unwrap().data.len()), [1, 10]);
}

#[test]
fn tenfold_does_not_time_errors() {
    let (directory, run) = compare("--only tenfold-watches");
    answer_for(&directory, "own", &Mock::default());
    assert_fails(&run.wait_with_output().unwrap(), 1, "WATCH key#: ERR unknown");
}

fn setting(server: &real::Real, name: &str) -> String {
    let link = Options::new().protocol(Protocol::Resp2).connect_tcp(("127.0.0.1", server.port));
    let reply = link.unwrap().channel().unwrap().call(&["CONFIG", "GET", name]);
    match reply.unwrap() {
        pinion_protocol::Value::Array(pair) => match &pair[1] {
            pinion_protocol::Value::Bulk(text) => String::from_utf8_lossy(text).into_owned(),
            other => panic!("{other:?}"),
        },
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_pinion_polls_only_for_latency_or_when_asked() {
    for (options, polls) in [("get-1", false), ("get-1 --polling", true), ("latency", true)] {
        let options = format!("--quick --peer before=./pinion --only {options}");
        let (_, servers) = real::report(&options, &["own", "pinion"]);
        assert_eq!(setting(&servers[1], "shard-poll-usec") != "0", polls, "{options}");
    }
}

#[test]
fn accepting_is_measured_with_one_shard_and_with_many() {
    let (report, servers) = real::report("--only accept", &["own", "own"]);
    assert!(servers[1].arguments.contains("--shards|64|"), "{}", servers[1].arguments);
    let rows = report["accept"]["servers"].as_array().unwrap();
    assert_eq!(rows.len(), 2);
    assert!(rows[1]["requests_per_second"]["median"].as_f64().unwrap() > 0.0);
}

#[test]
fn accepting_needs_an_answer_on_each_connection() {
    let (directory, run) = compare("--only accept");
    (0..2).for_each(|_| _ = answer_for(&directory, "own", &Mock::default()));
    assert_fails(&run.wait_with_output().unwrap(), 1, "PING was answered with \"-ERR un");
}
