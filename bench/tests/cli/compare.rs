//! A script stands in for each server's process, and the mock answers on the port that it is given.

use std::os::unix::fs::symlink;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use rustix::thread::sched_getaffinity;
use serde_json::Value;
use tempfile::TempDir;

use crate::mock::{Fault, Mock};
use crate::{assert_fails, bench, stderr};

const STAND_IN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/stand-in.sh");

/// Starts a comparison in a new directory, with the programs `own`, `other`, `pinion` and `broken`.
pub fn compare(arguments: &str) -> (TempDir, Child) {
    with_stand_ins(&format!("compare --keys 100 --pinion ./own {arguments}"))
}

/// The same for any subcommand.
pub fn with_stand_ins(arguments: &str) -> (TempDir, Child) {
    let directory = tempfile::tempdir().unwrap();
    for name in ["own", "other", "pinion", "broken"] {
        symlink(STAND_IN, directory.path().join(name)).unwrap();
    }
    let mut command = bench(arguments);
    command.current_dir(&directory).stdout(Stdio::piped()).stderr(Stdio::piped());
    (directory, command.spawn().unwrap())
}

/// Waits for a stand-in to start, has `mock` answer for it, and returns its ID and arguments.
pub fn answer_for(directory: &TempDir, name: &str, mock: &Mock) -> (Pid, String) {
    let (pid, port, arguments) = await_start(directory, name);
    mock.listen(port);
    (pid, arguments)
}

/// Returns the ID of the next stand-in of this name, its port, and its other arguments.
pub fn await_start(directory: &TempDir, name: &str) -> (Pid, u16, String) {
    let deadline = Instant::now() + Duration::from_secs(30);
    let path = directory.path().join(format!("{name}.started"));
    let record = loop {
        match fs::read_to_string(&path) {
            Ok(record) => break record,
            Err(error) => assert!(Instant::now() < deadline, "{name} did not start: {error}"),
        }
        thread::sleep(Duration::from_millis(5));
    };
    // The same program may be started again.
    fs::remove_file(path).unwrap();
    let [pid, "--port", port, rest] = record.splitn(4, '|').collect::<Vec<_>>()[..] else {
        panic!("unexpected arguments: {record}");
    };
    let pid = Pid::from_raw(pid.parse().unwrap()).unwrap();
    (pid, port.parse().unwrap(), rest.to_owned())
}

#[track_caller]
fn assert_stopped(pid: Pid) {
    assert!(test_kill_process(pid).is_err(), "{pid:?} still runs");
}

#[test]
fn servers_are_started_filled_measured_in_turn_and_stopped() {
    let (directory, run) = compare(
        "--peer peer=./other --only set-30 --only get-1 --repeats 2 --duration 0.02 --json out",
    );
    let peer = Mock::default();
    let (own_pid, own_arguments) = answer_for(&directory, "own", &Mock::default());
    assert_eq!(sched_getaffinity(Some(own_pid)).unwrap().count(), 1);
    let (peer_pid, peer_arguments) = answer_for(&directory, "other", &peer);
    let output = run.wait_with_output().unwrap();

    assert!(output.status.success(), "{}", stderr(&output));
    assert_eq!(peer_arguments, "--bind|127.0.0.1|--save||--appendonly|no|");
    assert_eq!(own_arguments, peer_arguments + "--shards|1|");
    assert_eq!(peer.0.lock().unwrap().data.len(), 100);
    let progress = stderr(&output);
    let turns = progress.lines().filter_map(|line| line.strip_prefix("get-1 ")?.split(':').next());
    assert_eq!(
        turns.collect::<Vec<_>>(),
        ["1/2 pinion", "1/2 peer", "1/2 null server", "2/2 peer", "2/2 null server", "2/2 pinion"]
    );

    let report = fs::read(directory.path().join("out")).unwrap();
    let report: Value = serde_json::from_slice(&report).unwrap();
    let [get, set] = &report["cases"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_eq!((&get["name"], &set["name"]), (&"get-1".into(), &"set-30".into()));
    assert_eq!(set["best_peer"], "peer");
    assert_eq!(set.get("target"), Some(&Value::Null), "readers of the JSON may look it up");
    assert_eq!(set["servers"][1]["samples"].as_array().unwrap().len(), 2);
    assert_eq!(get["limit"]["name"], "null server");
    assert_stopped(own_pid);
    assert_stopped(peer_pid);
}

#[test]
fn a_peer_that_does_not_start_is_reported_with_its_output() {
    let (directory, run) = compare("--peer peer=./broken");
    let (pid, _) = answer_for(&directory, "own", &Mock::default());
    let message = "peer: it did not start (exit status: 3)\n  | bad option";
    assert_fails(&run.wait_with_output().unwrap(), 1, message);
    assert_stopped(pid);
}

#[test]
fn a_wrong_reply_stops_the_servers() {
    let (directory, run) = compare("");
    let mock = Mock::default();
    mock.0.lock().unwrap().fault = Some((Fault::DamagedEnd, 1));
    let (pid, _) = answer_for(&directory, "own", &mock);
    assert_fails(&run.wait_with_output().unwrap(), 1, "pinion: GET key:");
    assert_stopped(pid);
}

#[test]
fn an_interrupt_stops_the_servers() {
    let (directory, run) = compare("--duration 600");
    let (pid, _) = answer_for(&directory, "own", &Mock::default());
    kill_process(Pid::from_child(&run), Signal::INT).unwrap();
    assert_fails(&run.wait_with_output().unwrap(), 130, "interrupted");
    assert_stopped(pid);
}
