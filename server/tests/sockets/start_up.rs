//! A server that cannot start says why in one line.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

/// Keeps a server that starts after all away from the default port.
const PRIVATE: &str = "--port 0 --unixsocket s";

#[track_caller]
fn expect_refusal(command: Command, phrases: &[&str]) {
    let mut process = Process::spawn(command);
    assert_eq!(process.wait().code(), Some(1));
    let output = process.output();
    assert!(output.starts_with("pinion: ") && output.lines().count() == 1);
    for phrase in phrases {
        assert!(output.contains(phrase), "{phrase:?} is missing");
    }
}

fn under_ulimit(limit: &str, server: Command) -> Command {
    let mut shell = Command::new("sh");
    shell.arg("-c").arg(format!(r#"ulimit {limit} && exec "$0" "$@""#));
    shell.arg(server.get_program()).args(server.get_args());
    shell
}

#[test]
fn a_taken_port_or_socket() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let server = Server::start(1, "--unixsocket s");
    for port in [listener.local_addr().unwrap().port(), server.port] {
        expect_refusal(
            pinion(&format!("--port {port}")),
            &[&format!("127.0.0.1:{port}"), "in use"],
        );
    }
    let socket = server.directory().join("s");
    let mut second = pinion("--port 0 --unixsocket");
    second.arg(&socket);
    expect_refusal(second, &[socket.to_str().unwrap(), "in use"]);
    assert!(socket.exists());
}

#[test]
fn denied_io_uring() {
    for errno in [libc::EPERM, libc::ENOSYS] {
        let command = pinion_failing(libc::SYS_io_uring_setup, errno, PRIVATE);
        expect_refusal(command, &["io_uring", "seccomp", "kernel.io_uring_disabled"]);
    }
}

#[test]
fn low_resource_limits() {
    expect_refusal(under_ulimit("-l 64", pinion(PRIVATE)), &["64 KiB", "ulimit -l"]);
    expect_refusal(under_ulimit("-n 20", pinion(PRIVATE)), &["20 open files", "ulimit -n"]);
}

#[test]
fn a_modest_limit_on_open_files_lowers_maxclients() {
    let server = Server::start_with(7, || under_ulimit("-n 128", pinion("")));
    assert!(server.output().contains("lowering maxclients"));
    let mut clients = Vec::from_iter((0..128).map(|_| server.client()));
    clients[127].expect("ERR max number of clients reached");
    clients[0].check("PING", "PONG");
}

#[test]
fn a_wrong_flag() {
    expect_refusal(pinion("--maxclient 5"), &["'--maxclient'", "'--maxclients'"]);
    expect_refusal(pinion(&format!("{PRIVATE} --shards many")), &["shards", "many"]);
    expect_refusal(pinion(&format!("{PRIVATE} --logfile none/log")), &["none/log"]);
    expect_refusal(pinion(&format!("none.conf {PRIVATE}")), &["none.conf"]);
}

#[test]
fn a_wrong_line_in_the_file_and_then_a_right_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for (line, phrase) in [("databses 2", "'databases'"), ("databases two", "two")] {
        std::fs::write(path, format!("# A comment\n\n{line}\n")).unwrap();
        for flags in [PRIVATE, "--check-config"] {
            expect_refusal(pinion(&format!("'{path}' {flags}")), &[&format!("{path}:3"), phrase]);
        }
    }
    std::fs::write(path, "databases 2\n").unwrap();
    assert!(Process::spawn(pinion(&format!("'{path}' --check-config"))).wait().success());
    let server = Server::start(1, &format!("'{path}'"));
    server.client().check("SELECT 1", "OK");
    server.client().check("SELECT 2", "ERR DB index is out of range");
}

#[test]
fn a_server_restarts_on_its_port_at_once() {
    let mut previous = Server::start(2, "");
    previous.client().check("PING", "PONG");
    for signal in [Signal::TERM, Signal::KILL] {
        previous.signal(signal);
        previous.wait();
        let next = Process::spawn(pinion(&format!("--shards 2 --port {}", previous.port)));
        eventually("the new server is ready", || next.output().contains("ready to accept"));
        *previous = next;
    }
}

#[test]
fn the_first_client_of_an_empty_server_is_never_told_that_it_is_loading() {
    use std::io::{BufRead, BufReader, Write};
    use std::os::unix::net::UnixStream;
    use std::time::{Duration, Instant};

    const PATIENCE: Duration = Duration::from_secs(20);
    for (shards, appendonly) in [(1, "no"), (3, "no"), (1, "yes"), (3, "yes")] {
        let flags = format!("--shards {shards} --appendonly {appendonly}");
        let server = Process::spawn(pinion(&format!(
            "--bind 127.0.0.1 --port 0 --unixsocket socket {flags}"
        )));
        let (socket, deadline) = (server.directory().join("socket"), Instant::now() + PATIENCE);
        // A pause between attempts would miss the moment.
        let mut stream = loop {
            match UnixStream::connect(&socket) {
                Err(_) if Instant::now() < deadline => std::thread::yield_now(),
                connected => break connected.unwrap(),
            }
        };
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"GET key\r\n").unwrap();
        let mut reply = String::new();
        BufReader::new(stream).read_line(&mut reply).unwrap();
        assert_eq!(reply, "$-1\r\n", "{flags}");
    }
}
