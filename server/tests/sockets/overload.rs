//! More work than the server has room for. Every wait here ends at the deadline.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::{
    Pid, PidfdFlags, PidfdGetfdFlags, Resource, Rlimit, Signal, getrlimit, pidfd_getfd, pidfd_open,
    prlimit, setrlimit,
};

use crate::support::*;

const MB: usize = 1 << 20;

fn pid(server: &Server) -> Pid {
    Pid::from_raw(server.pid() as i32).unwrap()
}

fn bytes(server: &Server, field: &str) -> usize {
    server.status("status", field).parse::<usize>().unwrap() << 10
}

fn capped(flags: &str, peak_mb: usize, test: impl Fn(&Server)) {
    Server::each(flags).for_each(|server| check_capped(&server, peak_mb, &test));
}

/// The server cannot map much more memory. The allocator maps a gigabyte at a time, so the peak
/// of resident memory is checked too.
fn check_capped(server: &Server, peak_mb: usize, test: impl Fn(&Server)) {
    let cap = Some((bytes(server, "VmData") + 1200 * MB) as u64);
    prlimit(Some(pid(server)), Resource::Data, Rlimit { current: cap, maximum: cap }).unwrap();
    test(server);
    let peak = bytes(server, "VmHWM") / MB;
    assert!(peak < peak_mb, "{peak} MB were resident with {} shards", server.shards);
}

#[test]
fn without_descriptors_new_clients_wait_and_old_ones_are_served() {
    // The server keeps maxclients within its limit, so something else must take descriptors.
    let crowded = || {
        let mut shell = std::process::Command::new("bash");
        let script = r#"ulimit -n 200; for _ in {1..120}; do exec {fd}</dev/null; done; exec "$@""#;
        shell.args(["-c", script, "bash", env!("CARGO_BIN_EXE_pinion")]);
        shell
    };
    check_capped(&Server::start_with(2, crowded), 200, |server| {
        let mut first = server.client();
        first.check("PING", "PONG");
        let mut crowd = Vec::from_iter((0..120).map(|_| server.client()));
        crowd.iter_mut().for_each(|client| client.send("PING"));
        eventually("they run out", || server.output().contains("Too many open files"));
        first.check("PING", "PONG");
        crowd.into_iter().for_each(|mut client| client.expect("PONG"));
        server.client().check("PING", "PONG");
    });
}

#[test]
fn thousands_of_connections_that_send_at_once_are_all_answered() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    capped("", 400, |server| {
        let mut clients = Vec::from_iter((0..3000).map(|_| server.client_in(Respb)));
        // Every request is there when the server next looks.
        server.signal(Signal::STOP);
        for (index, client) in clients.iter_mut().enumerate() {
            client.write(&client.encode(&[format!("INCRBY {index} {index}")]));
        }
        server.signal(Signal::CONT);
        for (index, mut client) in clients.into_iter().enumerate() {
            client.expect(&index.to_string());
        }
    });
}

#[test]
fn a_flood_and_a_trickle_starve_nobody() {
    capped("", 300, |server| {
        let (flooder, mut trickler, answered) =
            (server.client(), server.client(), AtomicUsize::new(0));
        let flood = flooder.encode(&["INCR flood"]).repeat(10_000);
        // With these, some client shares the flooder's shard.
        let mut others = [(); 7].map(|()| server.client());
        let began = std::time::Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| {
                while began.elapsed() < DEADLINE && (&flooder.socket).write_all(&flood).is_ok() {}
            });
            scope.spawn(|| {
                while let Ok(len @ 1..) = (&flooder.socket).read(&mut [0; 64 << 10]) {
                    answered.fetch_add(len, Relaxed);
                }
            });
            eventually("the flood is under way", || answered.load(Relaxed) > MB);
            for byte in trickler.encode(&["SET slow 'one byte at a time'"]) {
                others.iter_mut().for_each(|client| client.check("EXISTS slow flood", "1"));
                trickler.write(&[byte]);
            }
            trickler.expect("OK");
            assert!(began.elapsed() < DEADLINE, "the others had to wait for the flood to end");
            flooder.socket.shutdown(Shutdown::Both).unwrap();
        });
    });
}

#[test]
fn a_pipeline_of_huge_replies_is_paced_by_its_reader() {
    capped("--client-output-buffer-limit normal 256mb 0 0", 900, |server| {
        let mut client = server.client();
        client.check(&format!("SETRANGE a {} v", 4 * MB - 1), &(4 * MB).to_string());
        client.write(&client.encode(&["GET a"; 200]));
        let expected = 200 * (4 * MB + "$4194304\r\n\r\n".len()) as u64;
        let read = std::io::copy(&mut (&client.socket).take(expected), &mut std::io::sink());
        assert_eq!(read.unwrap(), expected);
        client.check("PING", "PONG");
    });
}

#[test]
fn tcp_keepalive_is_set_on_accepted_sockets() {
    capped("--tcp-keepalive 60", 200, |server| {
        let process = pidfd_open(pid(server), PidfdFlags::empty()).unwrap();
        let idle_seconds = || {
            let mut client = server.client();
            let info = client.call("CLIENT INFO").text();
            let number = info.split(' ').find_map(|field| field.strip_prefix("fd=")).unwrap();
            let copy = pidfd_getfd(&process, number.parse().unwrap(), PidfdGetfdFlags::empty());
            let socket = socket2::Socket::from(copy.unwrap());
            socket.keepalive().unwrap().then(|| socket.tcp_keepalive_time().unwrap().as_secs())
        };
        assert_eq!(idle_seconds(), Some(60));
        for (setting, seconds) in [(0, None), (7, Some(7)), (60, Some(60))] {
            server.client().check(&format!("CONFIG SET tcp-keepalive {setting}"), "OK");
            eventually("new sockets follow the setting", || idle_seconds() == seconds);
        }
    });
}
