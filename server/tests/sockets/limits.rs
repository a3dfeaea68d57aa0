//! What one client may take of the server.

use std::io::Write;
use std::time::Duration;

use crate::support::*;

const MB: usize = 1 << 20;

#[test]
fn a_claimed_length_reserves_no_memory() {
    let claims: [(_, &[u8]); _] = [
        (Resp2, b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$536870912\r\n"),
        (Resp2, b"*2000000000\r\n$50000\r\n"),
        (Respb, b"\0\x01\0\0\0\x01a\x20\0\0\0"),
        (Respb, b"\xFF\xFF\0\0\x20\0\0\0*1\r\n$500000000\r\n"),
    ];
    for server in Server::each("") {
        let megabytes = |field| server.status("status", field).parse::<usize>().unwrap() >> 10;
        // Each shard sets its heap up when it first serves.
        [(); 7].map(|()| server.client()).iter_mut().for_each(|c| Script::new(0, [9]).run(c));
        let (resident, mapped) = (megabytes("VmRSS"), megabytes("VmSize"));
        let _claimants =
            Vec::from_iter(claims.iter().cycle().take(32).map(|&(protocol, claim)| {
                let mut client = server.client_in(protocol);
                client.write(&[&client.encode(&["PING"]), claim, &[b'x'; 45_000]].concat());
                client.expect("PONG");
                client
            }));
        server.client().check("DBSIZE", "0");
        assert!(megabytes("VmRSS") < resident + 100);
        // Memory that is reserved and not touched shows only here. The claims add up to 12 GB.
        assert!(megabytes("VmSize") < mapped + 2000);
    }
}

#[test]
fn an_inline_command_is_at_most_64_kb() {
    for server in Server::each("") {
        let mut client = server.client();
        client.write(format!("APPEND a {}\r\n", "v".repeat(65_000)).as_bytes());
        client.expect("65000");
        client.write(format!("APPEND a {}", "v".repeat(66_000)).as_bytes());
        client.expect("ERR Protocol error: too big inline request");
        client.expect_closed();
    }
}

#[test]
fn an_argument_is_at_most_proto_max_bulk_len() {
    for server in Server::each("--proto-max-bulk-len 1mb") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client_in(protocol);
            client.check(&format!("SET a {}", "v".repeat(MB)), "OK");
            client.write(&client.encode(&[format!("SET a {}", "v".repeat(MB + 1))])[..100]);
            client.expect("ERR Protocol error: invalid bulk length");
            client.expect_closed();
        }
    }
}

#[test]
fn a_command_past_the_query_buffer_limit_closes_its_connection() {
    for server in Server::each("--client-query-buffer-limit 2mb") {
        let mut client = server.client();
        client.check(&format!("SET a {}", "v".repeat(MB)), "OK");
        // The server may close the connection before all is written.
        let _ =
            (&client.socket).write_all(&client.encode(&[format!("SET a {}", "v".repeat(4 * MB))]));
        client.expect_closed();
        assert!(server.output().contains("client-query-buffer-limit"));
        server.client().check("STRLEN a", &MB.to_string());
    }
}

#[test]
fn a_long_pipeline_of_small_commands_stays_under_the_query_buffer_limit() {
    for server in Server::each("--client-query-buffer-limit 1mb") {
        for protocol in [Resp2, Respb] {
            let mut client = server.client_in(protocol);
            client.write(&client.encode(&[format!("SET a {}", "v".repeat(50))]).repeat(200_000));
            (0..200_000).for_each(|_| client.expect("OK"));
        }
    }
}

#[test]
fn a_client_that_does_not_read_is_closed_at_the_output_limits() {
    for limits in ["4mb 0 0", "0 4mb 1"] {
        for server in Server::each(&format!("--client-output-buffer-limit normal {limits}")) {
            let (mut reader, mut idler) = (server.client(), server.client());
            reader.check(&format!("SETRANGE a {} v", MB - 1), &MB.to_string());
            idler.write(&idler.encode(&["GET a"; 60]));
            eventually("it is closed", || server.output().contains("client-output-buffer-limit"));
            assert!(idler.read_to_end().len() < 60 * MB);
            (0..10).for_each(|_| assert_eq!(reader.call("GET a").text().len(), MB));
        }
    }
}

#[test]
fn past_maxclients_a_connection_is_refused_until_another_ends() {
    for server in Server::each("--maxclients 3") {
        let descriptors = server.descriptors();
        let mut clients = Vec::from(PROTOCOLS.map(|protocol| server.client_in(protocol)));
        assert_eq!(server.client().read_to_end(), b"-ERR max number of clients reached\r\n");
        clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
        clients.pop();
        eventually("one is closed", || server.descriptors() == descriptors + 2);
        server.client().check("PING", "PONG");
    }
}

#[test]
fn timeout_closes_idle_connections_only() {
    for server in Server::each("--timeout 3") {
        let descriptors = server.descriptors();
        let mut busy = server.client();
        let mut idle = [server.client(), server.client_in(Respb)];
        eventually("the idle ones are closed", || {
            std::thread::sleep(Duration::from_millis(50));
            busy.check("PING", "PONG");
            server.descriptors() == descriptors + 1
        });
        idle.iter_mut().for_each(Client::expect_closed);
        busy.check("PING", "PONG");
    }
}

#[test]
fn requests_that_pile_up_behind_unread_replies_count_against_the_query_buffer_limit() {
    for server in Server::each("--client-query-buffer-limit 2mb") {
        for protocol in [Resp2, Respb] {
            let closings = || server.output().matches("client-query-buffer-limit").count();
            let (mut client, before) = (server.client_in(protocol), closings());
            client.check("SETRANGE a 9999 v", "10000");
            let _ = (&client.socket).write_all(&client.encode(&["GET a"]).repeat(MB));
            eventually("it is closed", || closings() > before);
        }
    }
}
