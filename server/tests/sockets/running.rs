//! The process: its threads, its background work, and signals.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::support::*;

#[test]
fn expired_keys_that_nobody_reads_disappear() {
    let commands =
        Vec::from_iter((0..20_000).map(|key| format!("SET {key} v PX {}", 1 + key % 500)));
    for server in Server::each("") {
        let mut clients = [0, 9].map(|database| {
            let mut client = server.client();
            client.pipeline(&[&format!("SELECT {database}"), "SET kept v", "SET later v EX 9999"]);
            assert!(client.pipeline(&commands).iter().all(|reply| show(reply) == "OK"));
            client
        });
        for client in &mut clients {
            eventually("they are gone", || client.call("DBSIZE").integer() == 2);
            client.check("EXISTS kept later", "2");
        }
    }
}

#[test]
fn shards_are_pinned_to_the_listed_cpus_in_turn() {
    let mask = sched_getaffinity(None).unwrap();
    let allowed = (0..CpuSet::MAX_CPU).rev().filter(|&cpu| mask.is_set(cpu));
    let allowed = Vec::from_iter(allowed.take(3).map(|cpu| cpu.to_string()));
    for cpus in [&allowed[..], &allowed[..1]] {
        for server in Server::each(&format!("--cpus {}", cpus.join(","))) {
            let names = (0..server.shards).map(|shard| format!("shard-{shard}"));
            let expected = BTreeSet::from_iter(names.zip(cpus.iter().cloned().cycle()));
            // Each executor has a helper thread of its name, which pins itself when it first runs.
            eventually("each shard is on its CPU", || {
                let threads = std::fs::read_dir(server.proc("task")).unwrap().map(|task| {
                    let file = format!("task/{}/status", task.unwrap().file_name().display());
                    (server.status(&file, "Name"), server.status(&file, "Cpus_allowed_list"))
                });
                expected == threads.filter(|(name, _)| name.starts_with("shard-")).collect()
            });
        }
    }
}

/// How often the server's threads go to sleep during 100 requests, with a short pause after each.
fn sleeps_in_a_conversation(server: &Server, client: &mut Client) -> u64 {
    let sleeps = || -> u64 {
        let threads = std::fs::read_dir(server.proc("task")).unwrap();
        let files =
            threads.map(|task| format!("task/{}/status", task.unwrap().file_name().display()));
        files
            .map(|file| server.status(&file, "voluntary_ctxt_switches").parse::<u64>().unwrap())
            .sum()
    };
    let before = sleeps();
    for _ in 0..100 {
        client.check("PING", "PONG");
        thread::sleep(Duration::from_micros(500));
    }
    sleeps() - before
}

#[test]
fn a_lone_shard_polls_between_requests_until_it_is_idle_or_told_not_to() {
    let server = Server::start(1, "--shard-poll-usec 10000");
    let client = &mut server.client();
    eventually("it polls", || sleeps_in_a_conversation(&server, client) < 20);
    eventually("every thread sleeps", || {
        std::fs::read_dir(server.proc("task")).unwrap().all(|task| {
            let file = format!("task/{}/status", task.unwrap().file_name().display());
            server.status(&file, "State").starts_with('S')
        })
    });
    client.check("CONFIG SET shard-poll-usec 0", "OK");
    eventually("it sleeps in the pauses", || sleeps_in_a_conversation(&server, client) > 80);
}

#[test]
fn shards_that_share_a_core_do_not_poll() {
    let cpu = rustix::thread::sched_getcpu();
    let server = Server::start(2, &format!("--cpus {cpu} --shard-poll-usec 10000"));
    let client = &mut server.client();
    eventually("they sleep in the pauses", || sleeps_in_a_conversation(&server, client) > 80);
}

#[test]
fn a_signal_or_shutdown_stops_a_busy_server_cleanly() {
    let script = Script::new(0, 0..200);
    for signal in [Some(Signal::TERM), Some(Signal::INT), None] {
        for mut server in Server::each("--unixsocket s") {
            let (mut busy, mut idle) = (server.client(), server.client());
            idle.check("PING", "PONG");
            busy.write(&busy.encode(&script.commands));
            match signal {
                Some(signal) => server.signal(signal),
                None => idle.send("SHUTDOWN"),
            }
            assert_eq!(server.wait().code(), Some(0));
            idle.expect_closed();
            assert!(!server.directory().join("s").exists());
        }
    }
}

#[test]
fn stopping_and_continuing_the_process_loses_nothing() {
    for server in Server::each("") {
        thread::scope(|scope| {
            let loads = [0, 1, 2].map(|owner| {
                let (mut client, script) =
                    (server.client_in(PROTOCOLS[owner]), Script::new(owner, 0..3));
                scope.spawn(move || (0..300).for_each(|_| script.run(&mut client)))
            });
            while !loads.iter().all(|load| load.is_finished()) {
                for signal in [Signal::STOP, Signal::CONT] {
                    server.signal(signal);
                    thread::sleep(Duration::from_millis(2));
                }
            }
        });
        server.client().check("DBSIZE", "0");
    }
}
