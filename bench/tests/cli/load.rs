use std::net::TcpListener;
use std::process::Output;

use serde_json::Value;

use crate::mock::{Fault, Mock};
use crate::{assert_fails, bench, stderr};

const PROTOCOLS: [&str; 3] = ["resp2", "resp3", "respb"];

fn load(mock: &Mock, arguments: &str) -> Output {
    bench(&format!("load --port {} {arguments}", mock.listen(0))).output().unwrap()
}

#[track_caller]
fn report(output: Output) -> Value {
    assert!(output.status.success(), "{}", stderr(&output));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_counts_are_the_servers_in_every_protocol() {
    for protocol in PROTOCOLS {
        let mock = Mock::default();
        let arguments = format!(
            "--protocol {protocol} -c 5 -t 2 -d 7 -k 301 --prefill -n 1003 --no-spin --json"
        );
        let report = report(load(&mock, &arguments));
        let state = mock.0.lock().unwrap();
        assert_eq!(report["requests"], 1003);
        assert_eq!(state.gets + state.sets, 301 + 1003);
        assert_eq!((&report["hits"], &report["misses"]), (&state.gets.into(), &0.into()));
        assert_eq!(state.data.len(), 301);
        let last = &state.data[&b"key:00000000300"[..]];
        assert!(last.starts_with(b"00000000300x") && last.len() == 256);
    }
}

#[test]
fn channels_share_the_requests_and_need_respb() {
    // The second load's batches are too large for a socket to take whole.
    for shape in ["-c 2 --channels 300 -d 2", "-c 1 --channels 20 -d 10 --value-size 50000"] {
        let mock = Mock::default();
        let arguments =
            format!("--protocol respb {shape} -m get,set -k 99 -n 1501 --no-spin --json");
        assert_eq!(report(load(&mock, &arguments))["requests"], 1501);
        let state = mock.0.lock().unwrap();
        assert_eq!(state.gets + state.sets, 1501);
    }
    assert_fails(&load(&Mock::default(), "--channels 2"), 1, "needs --protocol respb");
}

#[test]
fn misses_are_counted_or_refused() {
    for protocol in PROTOCOLS {
        let arguments = format!("--protocol {protocol} -c 2 -d 9 -m get -n 100 --no-spin --json");
        let report = report(load(&Mock::default(), &arguments));
        assert_eq!((&report["hits"], &report["misses"]), (&0.into(), &100.into()));
        let refused = load(&Mock::default(), &format!("{arguments} --require-hits"));
        assert_fails(&refused, 1, "the key is missing");
    }
}

#[test]
fn a_timed_run_ends_and_prints_a_table() {
    let output = load(&Mock::default(), "-c 2 --duration 0.1");
    assert!(output.status.success(), "{}", stderr(&output));
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(table.contains("p99.9") && table.contains("generator busy"), "{table}");
}

#[test]
fn batches_larger_than_the_socket_buffers_get_through() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let mock = Mock::default();
    mock.listen_unix(&path);
    let arguments = "load -c 2 -d 16 -k 4 -m get,set --value-size 1000000 --prefill -n 64 --json";
    let report = report(bench(arguments).arg("--no-spin").arg("-s").arg(&path).output().unwrap());
    assert_eq!(report["requests"], 64);
    assert_eq!(report["hits"], mock.0.lock().unwrap().gets);
}

fn faulty_run(fault: Fault, protocol: &str) -> Output {
    let mock = Mock::default();
    mock.0.lock().unwrap().fault = Some((fault, 50));
    let timeout = if matches!(fault, Fault::Silence) { 1 } else { 60 };
    // The thread that the fault spares must stop too, long before its time is up.
    let shape = "-c 2 -t 2 -k 10 -m get --prefill --duration 600 --no-spin";
    load(&mock, &format!("--protocol {protocol} --timeout {timeout} {shape}"))
}

#[test]
fn one_bad_reply_fails_the_run() {
    for protocol in PROTOCOLS {
        assert_fails(&faulty_run(Fault::AnotherKeysValue, protocol), 1, "wrong reply");
        assert_fails(&faulty_run(Fault::DamagedEnd, protocol), 1, "xxx!");
        assert_fails(&faulty_run(Fault::Error, protocol), 1, "error reply: OOM no room");
        assert_fails(&faulty_run(Fault::HangUp, protocol), 1, "closed a connection");
    }
    assert_fails(&faulty_run(Fault::EndlessReply, "resp2"), 1, "wrong reply");
}

#[test]
fn one_missing_reply_fails_the_run() {
    assert_fails(&faulty_run(Fault::Silence, "resp2"), 1, "no reply within 1s");
}

#[test]
fn a_silent_server_times_out_in_every_protocol() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    for protocol in PROTOCOLS {
        let arguments = format!("load -p {port} -c 1 --protocol {protocol} --timeout 0.1");
        assert_fails(&bench(&arguments).output().unwrap(), 1, "within 100ms");
    }
}

#[test]
fn senseless_options_are_refused() {
    for (arguments, status, message) in [
        ("--depth 0", 2, "--depth"),
        ("--duration nan", 2, "number of seconds"),
        ("--duration 1 --requests 1", 2, "cannot be used with"),
        ("--mix get=1,del=1", 2, "choose from GET, SET"),
        ("--keys 0", 1, "--keys must be"),
        ("--keys 1001 --key-size 3", 1, "from 1 to 1000"),
        ("--depth 1000 --value-size 2000000", 1, "exceed 1 GiB"),
    ] {
        assert_fails(&load(&Mock::default(), arguments), status, message);
    }
}
