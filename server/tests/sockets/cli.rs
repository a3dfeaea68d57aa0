//! `pinion-cli` against a running server.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use crate::support::*;

const PROTOCOL_FLAGS: [&str; 3] = ["-2", "-3", "-4"];

fn cli(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pinion-cli"));
    command.args(words(flags).iter().map(|word| OsStr::from_bytes(word)));
    command.env_remove("REDISCLI_AUTH");
    command
}

/// Returns the exit code, standard output and standard error.
fn run(flags: &str, input: &str) -> (i32, String, String) {
    let mut command = cli(flags);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.code().unwrap(), out, err)
}

#[track_caller]
fn check(server: &Server, flags: &str, input: &str, code: i32, expected: &str) {
    let outcome = run(&format!("-p {} {flags}", server.port), input);
    assert_eq!(outcome, (code, expected.into(), String::new()), "{flags}");
}

#[test]
fn one_command_runs_in_every_protocol() {
    let server = Server::start(1, "");
    for protocol in PROTOCOL_FLAGS {
        let check = |flags: &str, input, code, expected| {
            check(&server, &format!("{protocol} {flags}"), input, code, expected);
        };
        check("-h 127.0.0.1 -n 3 -x set k", "a\nb", 0, "OK\n");
        check("-n 3 get k", "", 0, "a\nb\n");
        check("-n 3 --no-raw mget k none", "", 0, "1) \"a\\nb\"\n2) (nil)\n");
        check("--no-raw --raw -a any --user default get k", "", 0, "\n");
        check("--no-raw info cluster", "", 0, "# Cluster\r\ncluster_enabled:0\r\n");
        check("--no-raw lrange none -2 -1", "", 0, "(empty array)\n");
        check(
            "--no-raw -n 3 incr k",
            "",
            1,
            "(error) ERR value is not an integer or out of range\n",
        );
    }
    server.client().check("HSET h f v", "1");
    check(&server, "--no-raw hgetall h", "", 0, "1) \"f\"\n2) \"v\"\n");
    check(&server, "-3 --no-raw hgetall h", "", 0, "1# \"f\" => \"v\"\n");
    check(&server, "-4 hgetall h", "", 0, "f v\n");
}

#[test]
fn piped_commands_share_a_client_and_go_on_after_an_error() {
    let server = Server::start(1, "");
    for protocol in PROTOCOL_FLAGS {
        check(&server, protocol, "select 1\n\nset 'a b' \"\\x41\"\r\nget 'a b'", 0, "OK\nOK\nA\n");
        check(&server, protocol, "exec\nping\nquit\nping\n", 1, "ERR EXEC without MULTI\n\nPONG\n");
    }
    let (code, out, err) = run(&format!("-p {}", server.port), "get 'a\nping\n");
    assert_eq!((code, &*out), (1, "PONG\n"));
    assert!(err.contains("quote is not closed"), "{err}");
}

#[test]
fn a_unix_socket_is_reached_or_named_in_the_error() {
    let server = Server::start(1, "--unixsocket s");
    let path = server.directory().join("s").display().to_string();
    assert_eq!(run(&format!("-s {path} -4 ping"), "").1, "PONG\n");
    let (code, _, err) = run(&format!("-s {path}2 ping"), "");
    assert!(code == 1 && err.contains(&format!("{path}2")), "{err}");
}

#[test]
fn a_refused_login_or_database_runs_nothing() {
    let server = Server::start(1, "");
    for flags in ["-n 99", "--user nobody -a secret"] {
        let (code, out, err) = run(&format!("-p {} {flags} set k v", server.port), "");
        assert!(code == 1 && out.is_empty() && !err.contains("secret"), "{err}");
    }
    server.client().check("EXISTS k", "0");
}

#[test]
fn a_subscriber_prints_messages_until_the_server_goes() {
    let server = Server::start(1, "");
    let subscribers = PROTOCOL_FLAGS
        .map(|flag| Process::spawn(cli(&format!("-p {} {flag} subscribe a b", server.port))));
    let await_output = |expected: &str| {
        eventually(expected, || subscribers.iter().all(|each| each.output() == expected));
    };
    let confirmations = "subscribe\na\n1\nsubscribe\nb\n2\n";
    await_output(confirmations);
    server.client().check("PUBLISH b hello", "3");
    await_output(&format!("{confirmations}message\nb\nhello\n"));
    drop(server);
    for mut subscriber in subscribers {
        assert_eq!(subscriber.wait().code(), Some(1));
    }
}

#[test]
fn frames_are_labelled_on_standard_error() {
    let server = Server::start(1, "");
    let (_, out, err) = run(&format!("-p {} -4 --frames incr n", server.port), "");
    assert_eq!(out, "1\n");
    let shown = Vec::from_iter(err.split_whitespace()).join(" ");
    for expected in ["> 7 bytes 00 09 opcode INCR", "6E key \"n\" < 12 bytes 80 02 opcode integer"]
    {
        assert!(shown.contains(expected), "{err}");
    }
}

#[test]
fn a_file_converts_both_ways_or_not_at_all() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).display().to_string();
    let convert = |to, from| run(&format!("--convert {to} {} {}", path(from), path(to)), "");

    fs::write(path("text"), "GET key\n\nLPOP 'a b' 2").unwrap();
    assert_eq!(convert("resp", "text").0, 0);
    let resp = fs::read(path("resp")).unwrap();
    let report = convert("respb", "resp").1;
    assert_eq!(report, "2 commands: 52 bytes in, 47 bytes out, 5 saved (9.6%)\n");
    assert!(fs::read(path("respb")).unwrap().starts_with(b"\0\0\0\0\0\x03key\xFF\xFF"));
    assert!(convert("resp", "respb").1.contains("5 added"));

    for (bad, complaint) in [
        (&b"PING\n*2\r\n$3\r\nGET"[..], "at byte 5: the file ends"),
        (b"\x03\0\0\x01\x03\0\0\x02", "more than one channel"),
    ] {
        fs::write(path("bad"), bad).unwrap();
        let (code, _, err) = convert("resp", "bad");
        assert!(code == 1 && err.contains(complaint), "{err}");
    }
    assert_eq!(fs::read(path("resp")).unwrap(), resp);
}
