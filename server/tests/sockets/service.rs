//! The server as a service manager and an operator see it.

use std::fs;
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn readiness_is_announced_and_the_pid_file_lasts_as_long_as_the_server() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut server = Server::start_with(1, || {
        let mut command = pinion("--pidfile pid --supervised systemd");
        command.env("NOTIFY_SOCKET", &path);
        command
    });
    let mut message = [0; 64];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(message[..length].trim_ascii(), b"READY=1");
    let pidfile = server.directory().join("pid");
    assert_eq!(fs::read_to_string(&pidfile).unwrap(), format!("{}\n", server.pid()));
    server.signal(Signal::TERM);
    assert!(server.wait().success() && !pidfile.exists());
}

#[test]
fn a_rewritten_setting_survives_a_restart() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let start = || Server::start(2, file.path().to_str().unwrap());
    start().client().script("CONFIG SET timeout 77 => OK\nCONFIG REWRITE => OK");
    assert!(show(&start().client().call("CONFIG GET timeout")).contains("77"));
}

#[test]
fn the_host_check_reports_and_exits() {
    let mut process = Process::spawn(pinion("--check-host --shards 3 --port 0 --unixsocket s"));
    assert!(process.wait().success());
    assert!(process.output().starts_with("ok      shards: 3 on CPUs "));
}
