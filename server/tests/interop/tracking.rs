//! Client-side caching beside Valkey's, and under the caches of real client libraries.

use crate::libraries::{node, python};
use crate::peers::{Peer, VALKEY};
use crate::support::*;

const COMMANDS: &[&str] = &[
    "GET KEY",
    "GET KEY",
    "MGET KEY KEY",
    "EXISTS KEY KEY",
    "TTL KEY",
    "LRANGE KEY 0 -1",
    "HGET KEY f",
    "SUNION KEY KEY",
    "SET KEY 1",
    "SET KEY 1 NX",
    "MSET KEY 1 KEY 2",
    "INCR KEY",
    "GETDEL KEY",
    "DEL KEY KEY",
    "RENAME KEY KEY",
    "COPY KEY KEY",
    "MOVE KEY 1",
    "EXPIRE KEY 100000000000",
    "PERSIST KEY",
    "RPUSH KEY 1",
    "LMOVE KEY KEY LEFT LEFT",
    "HSET KEY f 1",
    "EVAL 'return redis.pcall(\"strlen\", KEYS[1])' 2 KEY KEY",
    "EVAL 'redis.call(\"type\", ARGV[1]) return redis.call(\"del\", ARGV[2])' 0 KEY KEY",
    "SELECT 0",
    "SELECT 1",
    "MULTI",
    "EXEC",
    "EXEC",
    "FLUSHDB",
    "NOSUCH",
    "CLIENT CACHING YES",
    "CLIENT CACHING NO",
    "CLIENT TRACKING OFF",
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON OPTION",
    "CLIENT TRACKING ON OPTION OPTION",
    "CLIENT TRACKINGINFO",
    "CLIENT GETREDIR",
];
const KEYS: [&str; 5] = ["a", "ab", "abc", "b", "c"];
const OPTIONS: [&str; 8] =
    ["NOLOOP", "OPTIN", "OPTOUT", "BCAST", "BCAST PREFIX a", "PREFIX ab", "PREFIX b", "REDIRECT 0"];

/// Sends the command, and returns its reply. The keys of any invalidations go to `heard`.
fn call(client: &mut Client, command: &str, heard: &mut Vec<String>) -> String {
    client.send(command);
    loop {
        match client.read() {
            Value::Push(items) if items[1] == Value::Null => heard.push("*".into()),
            Value::Push(items) => heard.extend(items[1].items().iter().map(Value::text)),
            // A key's time to live is the same only to within the clocks.
            Value::Integer(1_000_000..) => return "long".into(),
            reply => return show(&reply),
        }
    }
}

/// Two clients send the commands, and each reports all that it has heard after each of them.
fn transcript(mut clients: [Client; 2], steps: &[(usize, String)]) -> Vec<String> {
    clients[0].check("FLUSHALL", "OK");
    let step = |(sender, command): &(usize, String)| {
        let mut heard = [Vec::new(), Vec::new()];
        let reply = call(&mut clients[*sender], command, &mut heard[*sender]);
        for (client, heard) in clients.iter_mut().zip(&mut heard) {
            // Unlike PING, this leaves CLIENT CACHING in force.
            call(client, "CLIENT GETNAME", heard);
            heard.sort();
            heard.dedup();
        }
        format!("{sender}: {command} => {reply}, heard {heard:?}")
    };
    steps.iter().map(step).collect()
}

#[test]
fn clients_hear_what_they_would_hear_from_valkey() {
    let valkey = Peer::start(VALKEY);
    let (servers, mut pushes) = ([1, 5].map(|shards| Server::start(shards, "")), 0);
    for seed in 0..40 {
        let (mut random, mut is_queuing) = (fastrand::Rng::with_seed(seed), [false; 2]);
        let steps = Vec::from_iter((0..150).map(|_| {
            let words = random.choice(COMMANDS).unwrap().split(' ').map(|word| match word {
                "KEY" => random.choice(KEYS).unwrap(),
                "OPTION" => random.choice(OPTIONS).unwrap(),
                _ => word,
            });
            let command = Vec::from_iter(words).join(" ");
            let sender = random.usize(..2);
            is_queuing[sender] = command == "MULTI" || is_queuing[sender] && command != "EXEC";
            // Valkey would still send what the transaction has caused so far, and Pinion drops it.
            let differs = is_queuing[sender] && command == "CLIENT TRACKING OFF";
            (sender, if differs { "PING".into() } else { command })
        }));
        let expected = transcript([0; 2].map(|_| valkey.client_in(Resp3)), &steps);
        pushes += expected.iter().filter(|line| !line.ends_with("[[], []]")).count();
        for (server, protocol) in servers.iter().zip([Respb, Resp3]) {
            let got = transcript([0; 2].map(|_| server.client_in(protocol)), &steps);
            let same = got.iter().zip(&expected).take_while(|(one, other)| one == other).count();
            assert!(
                got == expected,
                "seed {seed}, {} shards, after\n{}\nPinion: {}\nValkey: {}",
                server.shards,
                expected[same.saturating_sub(25)..same].join("\n"),
                got[same],
                expected[same],
            );
        }
    }
    assert!(pushes > 200, "{pushes} commands caused invalidations");
}

/// A script prints the name of each scenario that has passed.
const SCENARIOS: &str = "hits\nwrites\nexpiry\nflush\n";

#[test]
fn redis_py_caches() {
    assert_eq!(python("redis_py_cache.py"), SCENARIOS);
}

#[test]
fn node_redis_caches() {
    assert_eq!(node("node_redis_cache.js", &[]), SCENARIOS);
}
