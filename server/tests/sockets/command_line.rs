//! The ways in which scripts and Compose files start Valkey. The values are those that it gives.

use std::fs;
use std::process::Command;

use crate::support::*;

#[track_caller]
fn expect_settings(server: &Server, settings: &[(&str, &str)]) {
    let mut client = server.client();
    for (name, value) in settings {
        assert_eq!(client.call(&format!("CONFIG GET {name}")).items()[1].text(), *value, "{name}");
    }
}

#[test]
fn a_flag_and_its_value_may_be_one_word() {
    let flags = r#"'--appendonly yes' '--save 60' 1 '--save 5 5' '--dbfilename "a b=c"' '--hz 10'
        '--appendfilename #a' '--bind 127.0.0.1 -::1' '--user bob on >secret ~* +get'
        '--Lua-Time-Limit 40' '--notify-keyspace-events ""'"#;
    let server = Server::start(1, flags);
    expect_settings(
        &server,
        &[
            ("appendonly", "yes"),
            ("save", "60 1 5 5"),
            ("dbfilename", "a b=c"),
            ("appendfilename", "#a"),
            ("bind", "127.0.0.1 -::1"),
            ("busy-reply-threshold", "40"),
        ],
    );
    server.client().check("AUTH bob secret", "OK");
}

#[test]
fn a_value_in_a_word_of_its_own_is_taken_as_it_is() {
    let flags = r#"--dbfilename '"a" b' --appendfilename --x --lua-time-limit 7 --appenddirname -"#;
    expect_settings(
        &Server::start(1, flags),
        &[
            ("dbfilename", r#""a" b"#),
            ("appendfilename", "--x"),
            ("busy-reply-threshold", "7"),
            ("appenddirname", "-"),
        ],
    );
}

#[test]
fn an_include_applies_at_its_place_among_the_flags() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "timeout 9\ntcp-keepalive 9\n").unwrap();
    let path = file.path().display();
    for include in [format!("--include {path}"), format!("'--include {path}*'")] {
        let server = Server::start(1, &format!("--timeout 5 {include} --tcp-keepalive 5"));
        expect_settings(&server, &[("timeout", "9"), ("tcp-keepalive", "5")]);
    }
}

#[test]
fn a_dash_reads_standard_input_between_the_file_and_the_flags() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "databases 1\ntimeout 1\ntcp-keepalive 1\n").unwrap();
    for args in [r#"- "$@" --tcp-keepalive 3"#, r#""$@" --tcp-keepalive 3 --save 9 9 -"#] {
        let server = Server::start_with(1, || {
            let mut shell = Command::new("sh");
            let script = format!("exec \"$0\" {args} <<END\ntimeout 2\ntcp-keepalive 2\nEND");
            shell.args(["-c", &script, env!("CARGO_BIN_EXE_pinion")]).arg(file.path());
            shell
        });
        expect_settings(&server, &[("databases", "1"), ("timeout", "2"), ("tcp-keepalive", "3")]);
    }
}

#[test]
fn the_short_switches_print_and_exit() {
    let version = concat!("pinion ", env!("CARGO_PKG_VERSION"));
    for (switch, phrase) in [("-v", version), ("-V", version), ("-h", "--include <FILE>")] {
        let mut process = Process::spawn(pinion(switch));
        assert!(process.wait().success() && process.output().contains(phrase), "{switch}");
    }
}

#[test]
fn a_mistake_within_one_word_is_named_without_the_value() {
    for (flag, phrase) in [
        ("'--requirepas hunter2'", "the nearest valid flag is '--requirepass'"),
        ("'--requirepass hunter2 b'", "takes one value, not 2"),
        (r#"'--requirepass "hunter2'"#, "unbalanced quotes"),
        ("--rename-command CONFIG hunter2", "not supported"),
        ("--include", "takes one path"),
    ] {
        let mut process = Process::spawn(pinion(&format!("--check-config {flag}")));
        assert_eq!(process.wait().code(), Some(1));
        assert!(process.output().contains(phrase) && !process.output().contains("hunter2"));
    }
}
