//! Command-line tools: Redis's own, and `pinion-bench`.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;
use crate::{existing, installed, output_of, run};

fn servers() -> impl Iterator<Item = Server> {
    [1, 2, 7].into_iter().map(|shards| Server::start(shards, ""))
}

#[test]
fn every_default_test_of_redis_benchmark_runs_without_error() {
    const TESTS: &str = "PING_INLINE PING_MBULK SET GET INCR LPUSH RPUSH LPOP RPOP SADD HSET SPOP \
        ZADD ZPOPMIN LRANGE_100 LRANGE_300 LRANGE_500 LRANGE_600 MSET";
    for server in servers() {
        for depth in [1, 16] {
            let output =
                run("redis-benchmark", &format!("-p PORT -n 800 -P {depth} --csv"), &server);
            let ran =
                Vec::from_iter(output.lines().filter_map(|line| line.split(['"', ' ']).nth(1)));
            assert!(TESTS.split(' ').all(|test| ran.contains(&test)), "{output}");
        }
        assert!(server.client().call("INFO stats").text().contains("total_error_replies:0\r\n"));
        let count = server.client().call("GET counter:__rand_int__").text();
        assert!(count.parse::<u32>().unwrap() >= 1600);
    }
}

#[test]
fn redis_cli_pipes_scans_and_finds_big_keys() {
    const KEYS: usize = 5000;
    for server in servers() {
        let mut commands = Vec::from_iter((0..KEYS).map(|key| format!("SET key:{key} value")));
        for n in 0..700 {
            commands.extend([format!("RPUSH list {n}"), format!("SADD set m{n}")]);
            commands.extend([format!("HSET hash f{n} v"), format!("ZADD zset {n} m{n}")]);
        }
        let input = server.directory().join("commands");
        fs::write(&input, server.client().encode(&commands)).unwrap();
        let mut pipe = Command::new("sh");
        pipe.args(["-c", r#"exec redis-cli -p "$0" --pipe <"$1""#, &server.port.to_string()]);
        pipe.arg(input);
        let piped = output_of(pipe);
        assert!(piped.contains(&format!("errors: 0, replies: {}", commands.len())), "{piped}");

        let scanned = run("redis-cli", "-p PORT --scan --pattern key:*", &server);
        assert_eq!(HashSet::<&str>::from_iter(scanned.lines()).len(), KEYS);

        let report = run("redis-cli", "-p PORT --bigkeys", &server);
        for total in ["lists with 700", "sets with 700", "hashs with 700", "zsets with 700"] {
            assert!(report.contains(&format!("1 {total}")), "{report}");
        }
        assert!(report.contains(&format!("{KEYS} strings with {} bytes", KEYS * 5)), "{report}");
    }
}

#[test]
fn redis_cli_reads_and_writes() {
    for mut server in servers() {
        let cli = |args: &str| run("redis-cli", &format!("-p PORT {args}"), &server);
        assert_eq!(cli("MSET a 1 b 2"), "OK\n");
        assert_eq!(cli("-3 --no-raw MGET a none"), "1) \"1\"\n2) (nil)\n");
        assert_eq!(cli("-n 1 -r 2 INCR a"), "1\n2\n");
        assert!(cli("INFO server").contains("redis_version:7.4.0"));
        assert_eq!(cli("SHUTDOWN"), "");
        assert!(server.wait().success());
    }
}

#[test]
fn pinion_bench_checks_every_reply_in_each_protocol() {
    let bench = bench();
    for server in servers() {
        for protocol in ["resp2", "resp3", "respb"] {
            for depth in [1, 30] {
                let load = "load -p PORT -n 10000 --keys 5000 --prefill --require-hits --no-spin";
                run(&bench, &format!("{load} --protocol {protocol} --depth {depth}"), &server);
            }
        }
        server.client().check("DBSIZE", "5000");
    }
}

#[test]
fn pinion_bench_compares_collections_and_memory_with_a_peer() {
    let mut command = Command::new(bench());
    command.args(
        "compare --only collections,memory --keys 4000 --repeats 2 --duration 0.01".split(' '),
    );
    let valkey = installed("peers/valkey-server", ".ci/install-peers");
    command.arg(format!("--peer=valkey={}", valkey.display()));
    let report = output_of(command);
    assert_eq!(report.matches("Pinion's requests per CPU second").count(), 7, "{report}");
    assert_eq!(report.matches("Pinion's growth").count(), 5, "{report}");
}

pub fn bench() -> PathBuf {
    let bench = Path::new(env!("CARGO_BIN_EXE_pinion")).with_file_name("pinion-bench");
    existing(bench, "cargo build -p pinion-bench")
}
