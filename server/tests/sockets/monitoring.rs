//! Statistics, the slow log, `MONITOR`, `CLIENT PAUSE` and the metrics endpoint.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use crate::support::*;

/// The line of `INFO ALL` with this name, without its timings.
fn counts(client: &mut Client, name: &str) -> String {
    let text = client.call("INFO ALL").text();
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Vec::from_iter(line.unwrap_or_default().split(',').filter(|f| !f.starts_with("usec"))).join(",")
}

#[test]
fn calls_refusals_and_failures_are_counted_exactly() {
    in_every_setting("", |_, _, client| {
        client.pipeline(&["MSET a x b x c x d x", "MGET a b c d", "LPUSH a 1", "GET", "NOPE"]);
        client.pipeline(&["MULTI", "GET a", "LPUSH b 1", "EXEC", "MULTI", "GET a", "DISCARD"]);
        client.pipeline(&["WATCH a", "MULTI", "LPUSH b 1", "EXEC", "RENAME e f", "SELECT 99"]);
        client.pipeline(&["GET a"; 200]);
        for (command, calls, rejected, failed) in [
            ("mset", 1, 0, 0),
            ("mget", 1, 0, 0),
            ("get", 201, 1, 0),
            ("lpush", 3, 0, 3),
            ("exec", 2, 0, 0),
            ("rename", 1, 0, 1),
            ("select", 1, 0, 1),
        ] {
            let expected = format!("calls={calls},rejected_calls={rejected},failed_calls={failed}");
            assert_eq!(counts(client, &format!("cmdstat_{command}")), expected, "{command}");
        }
        assert_eq!(counts(client, "errorstat_WRONGTYPE"), "count=3");
        assert_eq!(counts(client, "errorstat_ERR"), "count=4");
        assert!(counts(client, "latency_percentiles_usec_get").starts_with("p50="));
        let histogram = show(&client.call("LATENCY HISTOGRAM get nope"));
        assert!(histogram.trim_end_matches([']', '}']).ends_with(" 201"), "{histogram}");

        client.check("CONFIG RESETSTAT", "OK");
        for name in ["cmdstat_get", "errorstat_ERR", "latency_percentiles_usec_get"] {
            assert_eq!(counts(client, name), "");
        }
    });
}

#[test]
fn without_latency_tracking_calls_are_counted_but_not_timed() {
    let server = Server::start(2, "--latency-tracking no");
    let client = &mut server.client();
    client.script("GET a => nil\nLATENCY HISTOGRAM => []\nLATENCY LATEST => []");
    assert!(counts(client, "cmdstat_get").starts_with("calls=1,"));
}

fn logged(client: &mut Client) -> Vec<String> {
    client.call("SLOWLOG GET -1").items().iter().map(|entry| show(&entry.items()[3])).collect()
}

#[test]
fn the_slow_log_keeps_the_latest_commands_cut_short_and_without_passwords() {
    for server in Server::each("--slowlog-log-slower-than 0 --slowlog-max-len 4") {
        let client = &mut server.client();
        client.pipeline(&["CLIENT SETNAME me", "AUTH user secret"]);
        client.call(&format!("SET a {}", "v".repeat(130)));
        client.call(&format!("DEL{}", String::from_iter((0..40).map(|key| format!(" {key}")))));
        client.call("GET a");
        let entries = logged(client);
        assert_eq!(entries[0], "['GET' 'a']");
        assert!(entries[1].starts_with("['DEL' ") && entries[1].ends_with("(10 more arguments)']"));
        assert!(entries[2].ends_with("v... (2 more bytes)']"));
        assert_eq!(entries[3..], ["['AUTH' '(redacted)' '(redacted)']"]);
        let get = client.call("SLOWLOG GET 2").items()[1].clone();
        assert!(get.items()[4].text().starts_with("127.0.0.1:"));
        assert_eq!(get.items()[5].text(), "me");
        client.script(
            "SLOWLOG LEN => 4
             SLOWLOG GET -2 => ERR count should be greater than or equal to -1
             CONFIG SET slowlog-log-slower-than -1 => OK
             SLOWLOG RESET => OK
             SLOWLOG LEN => 0",
        );
    }
}

#[test]
fn a_slow_command_is_logged_although_it_is_no_sample() {
    let server = Server::start(2, "--latency-tracking no --slowlog-log-slower-than 20000");
    let client = &mut server.client();
    client.script("SETRANGE a 7000 x => 7001\nSETRANGE b 7000 y => 7001\nLCS a b LEN => 7000");
    assert!(logged(client).contains(&"['LCS' 'a' 'b' 'LEN']".into()));
}

#[test]
fn a_monitor_sees_the_commands_of_every_shard_until_it_resets() {
    in_every_setting("", |server, _, monitor| {
        let mut clients = [server.client(), server.client()];
        monitor.check("MONITOR", "OK");
        for client in &mut clients {
            client.pipeline(&["SELECT 3", r#"SET "a b" "\"'\\\r\n\a\xff""#, "CONFIG GET port"]);
            client.pipeline(&["AUTH secret", "MULTI", "MGET a b", "EXEC"]);
            for expected in [
                r#""SELECT" "3""#,
                r#""SET" "a b" "\"'\\\r\n\a\xff""#,
                r#""AUTH" "(redacted)""#,
                r#""MULTI""#,
                r#""MGET" "a" "b""#,
                r#""EXEC""#,
            ] {
                let line = monitor.read().text();
                assert_eq!(line.split_once("] ").unwrap().1, expected);
                assert!(expected.contains("SELECT") || line.contains(" [3 127.0.0.1:"), "{line}");
            }
        }
        assert!(clients[0].call("CLIENT LIST").text().contains("flags=O"));
        monitor.check("RESET", "RESET");
        clients[0].check("PING", "PONG");
        monitor.check("PING", "PONG");
    });
}

#[test]
fn a_monitor_that_does_not_read_is_closed() {
    let server = Server::start(2, "");
    let (mut monitor, mut client) = (server.client(), server.client());
    client.check("CONFIG SET client-output-buffer-limit 'pubsub 1mb 0 0'", "OK");
    monitor.check("MONITOR", "OK");
    let set = format!("SET a {}", "v".repeat(200_000));
    eventually("it is closed", || {
        client.check(&set, "OK");
        counts(&mut client, "client_output_buffer_limit_disconnections") == "1"
    });
}

#[test]
fn a_write_pause_holds_writes_and_expiry_until_it_is_lifted() {
    in_every_setting("", |server, protocol, client| {
        let mut writer = server.client_in(protocol);
        writer.script("MULTI => OK\nSET b 1 => QUEUED");
        let pause = ["MULTI", "SET brief 1 PX 50", "CLIENT PAUSE 600000 WRITE", "EXEC"];
        assert_eq!(show(&client.pipeline(&pause)[3]), "[OK OK]");
        writer.write(&writer.encode(&["EXEC", "SET a 1", "GET a"]));
        client.await_info("blocked_clients:1");
        // A chance for background expiry. The simulator, which owns the clock, makes it certain.
        std::thread::sleep(Duration::from_millis(400));
        client.script("MGET a b => [nil nil]\nDBSIZE => 1\nCLIENT UNPAUSE => OK");
        ["[OK]", "OK", "'1'"].into_iter().for_each(|reply| writer.expect(reply));
        client.await_info("expired_keys:1");
    });
}

#[test]
fn a_full_pause_holds_reads_until_its_time_is_up() {
    for server in Server::each("") {
        let (mut client, start) = (server.client(), Instant::now());
        client.script("CLIENT PAUSE -1 => ERR timeout is negative\nCLIENT PAUSE 200 => OK");
        server.client().check("GET a", "nil");
        assert!(start.elapsed() >= Duration::from_millis(200));
    }
}

#[test]
fn the_endpoint_answers_while_other_visitors_dawdle() {
    let port = free_port();
    let server = Server::start(2, &format!("--metrics-port {port}"));
    let connect = || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    let _silent = Vec::from_iter((0..40).map(|_| connect()));
    let ask = |request: &str| {
        let (mut socket, mut response) = (connect(), String::new());
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_to_string(&mut response).unwrap();
        response
    };
    server.client().check("SET a 1", "OK");
    let metrics = ask("GET /metrics HTTP/1.1\r\n\r\n");
    assert!(metrics.contains("\npinion_command_calls_total{command=\"set\"} 1.0\n"), "{metrics}");
    eventually("it is healthy", || ask("GET /health HTTP/1.1\r\n\r\n").ends_with("\r\n\r\nok\n"));
    assert!(ask("GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(ask(&"x".repeat(8193)).starts_with("HTTP/1.1 431"));
}

#[test]
fn the_command_log_is_the_slow_log() {
    let server = Server::start(2, "--slowlog-log-slower-than 0");
    let mut client = server.client();
    client.script("SET key value => OK\nCONFIG SET slowlog-log-slower-than -1 => OK");
    let entries = client.call("SLOWLOG GET -1");
    assert!(show(&entries).contains("['SET' 'key' 'value']"));
    assert_eq!(client.call("COMMANDLOG GET -1 slow"), entries);
    client.check("COMMANDLOG LEN SLOW", &entries.items().len().to_string());
    client.script(
        "COMMANDLOG LEN large-reply => ERR Pinion logs slow commands only, not large requests or replies
         COMMANDLOG RESET SLOW => OK
         SLOWLOG LEN => 0",
    );
}
