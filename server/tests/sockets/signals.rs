//! Signals that do not stop the server.

use std::fs;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn the_server_survives_the_signals_that_valkey_survives() {
    for mut server in Server::each("") {
        let mut client = server.client();
        let signals = [Signal::HUP, Signal::PIPE, Signal::USR2, Signal::ALARM, Signal::XFSZ];
        for (count, signal) in (1..=50).zip(signals.into_iter().cycle()) {
            server.signal(signal);
            client.check("INCR count", &count.to_string());
        }
        for name in ["SIGHUP", "SIGUSR2", "SIGALRM"] {
            eventually(name, || server.output().contains(&format!("ignoring {name}")));
        }
        server.signal(Signal::TERM);
        assert!(server.wait().success());
    }
}

#[test]
fn sighup_reopens_the_log_file_or_keeps_the_open_one() {
    let mut server = Process::spawn(pinion("--port 0 --unixsocket s --shards 2 --logfile log"));
    let directory = server.directory().to_owned();
    let log = |name| fs::read_to_string(directory.join(name)).unwrap_or_default();
    eventually("it is ready", || log("log").contains("ready to accept"));
    fs::rename(directory.join("log"), directory.join("log.1")).unwrap();

    fs::create_dir(directory.join("log")).unwrap();
    server.signal(Signal::HUP);
    eventually("it warns", || log("log.1").contains("cannot open logfile"));

    fs::remove_dir(directory.join("log")).unwrap();
    server.signal(Signal::HUP);
    eventually("it reopens", || log("log").contains("reopened the log file"));
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    assert!(log("log").contains("SIGTERM") && !log("log.1").contains("SIGTERM"));
}
