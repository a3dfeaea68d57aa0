//! Pinion with outside programs. `.ci/run` installs them; a missing one fails its test.

#[path = "../sockets/support/mod.rs"]
pub mod support;

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use support::*;

fn servers() -> impl Iterator<Item = Server> {
    [1, 2, 7].into_iter().map(|shards| Server::start(shards, ""))
}

/// Runs a client program against `server`, and returns its output once it has succeeded.
#[track_caller]
fn run(program: impl AsRef<Path>, args: &str, server: &Server) -> String {
    let mut command = Command::new(program.as_ref());
    let args = args.replace("PORT", &server.port.to_string());
    command.args(args.split(' '));
    let mut process = Process::spawn(command);
    assert!(process.wait().success(), "{args}");
    process.output()
}

#[track_caller]
fn existing(path: PathBuf, remedy: &str) -> PathBuf {
    assert!(path.exists(), "{} is missing: run `{remedy}`", path.display());
    path
}

#[test]
fn redis_benchmark_runs_without_error() {
    for server in servers() {
        for depth in [1, 16] {
            let args = format!("-p PORT -t ping,set,get,incr,mset -n 3200 -P {depth} --csv");
            let output = run("redis-benchmark", &args, &server);
            let tests = Vec::from_iter(output.lines().map(|line| line.split(',').next().unwrap()));
            let expected =
                r#""test" "PING_INLINE" "PING_MBULK" "SET" "GET" "INCR" "MSET (10 keys)""#;
            assert_eq!(tests.join(" "), expected, "{output}");
        }
        assert!(server.client().call("INFO stats").text().contains("total_error_replies:0\r\n"));
        let count = server.client().call("GET counter:__rand_int__").text();
        assert!(count.parse::<u32>().unwrap() >= 6400);
    }
}

#[test]
fn redis_cli_reads_and_writes() {
    for mut server in servers() {
        let cli = |args: &str| run("redis-cli", &format!("-p PORT {args}"), &server);
        assert_eq!(cli("MSET a 1 b 2"), "OK\n");
        assert_eq!(cli("-3 --no-raw MGET a none"), "1) \"1\"\n2) (nil)\n");
        assert_eq!(cli("-n 1 -r 2 INCR a"), "1\n2\n");
        assert_eq!(cli("--scan --pattern b*"), "b\n");
        assert!(cli("--bigkeys").contains("2 strings with 2 bytes"));
        assert!(cli("INFO server").contains("redis_version:7.2.4"));
        assert_eq!(cli("SHUTDOWN"), "");
        assert!(server.wait().success());
    }
}

#[test]
fn pinion_bench_checks_every_reply_in_each_protocol() {
    let bench = Path::new(env!("CARGO_BIN_EXE_pinion")).with_file_name("pinion-bench");
    let bench = existing(bench, "cargo build -p pinion-bench");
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
fn the_peers_give_the_replies_that_the_socket_tests_expect() {
    for peer in ["valkey-server", "redis-server"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/peers").join(peer);
        let mut command = Command::new(existing(path, ".ci/install-peers"));
        command.args(["--port", "0", "--unixsocket", "s", "--save", ""]);
        let peer = Process::spawn(command);
        let connect = || UnixStream::connect(peer.directory().join("s"));
        eventually("the peer listens", || connect().is_ok());
        for protocol in [Resp2, Resp3] {
            Script::new(0, 0..50).run(&mut Client::new(connect().unwrap(), protocol));
        }
    }
}
