use std::process::Command;

use super::{SHARDS, server};
use crate::support::{Resp3, Server, eventually, show};

#[test]
fn get_takes_patterns_in_any_case() {
    server().client_in(Resp3).script(
        "CONFIG GET DATABASES => {'DATABASES': '16'}
         CONFIG GET TIMEOU? timeout shard[s] => {'timeout': '0', 'shards': '3'}
         CONFIG GET nope => {}
         CONFIG REWRITE => ERR The server is running without a config file",
    );
}

#[test]
fn set_changes_all_or_nothing() {
    server().client().script(
        "CONFIG SET timeout 100 TCP-KEEPALIVE 7 => OK
         CONFIG SET timeout 200 tcp-keepalive => ERR syntax error
         CONFIG SET timeout 200 nope 1 => ERR Unknown option or number of arguments for CONFIG \
             SET - 'nope'
         CONFIG SET timeout 200 databases 1 => ERR CONFIG SET failed (possibly related to \
             argument 'databases') - can't set immutable config
         CONFIG GET timeout tcp-keepalive => ['timeout' '100' 'tcp-keepalive' '7']",
    );
}

#[test]
fn maxclients_must_fit_the_limit_on_open_files() {
    let server = Server::start_with(SHARDS, || {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"ulimit -n 256 && exec "$0" "$@""#, env!("CARGO_BIN_EXE_pinion")]);
        shell
    });
    let mut client = server.client();
    client.script(
        "CONFIG SET maxclients 201 => ERR CONFIG SET failed (possibly related to argument \
             'maxclients') - The operating system is not able to handle the specified number of \
             clients, try with 200
         CONFIG SET maxclients 1 => OK
         CONFIG SET maxclients 200 => OK",
    );
}

#[test]
fn changes_made_on_different_shards_at_once_all_last() {
    let server = server();
    let mut clients = ["timeout", "tcp-keepalive", "max-channels"].map(|n| (n, server.client()));
    for value in 1000..1050 {
        for (name, client) in &mut clients {
            client.send(&format!("CONFIG SET {name} {value}"));
        }
        clients.iter_mut().for_each(|(_, client)| client.expect("OK"));
        for (name, client) in &mut clients {
            client.check(&format!("CONFIG GET {name}"), &format!("['{name}' '{value}']"));
        }
    }
}

#[test]
fn a_change_reaches_every_store_and_the_log() {
    let server = server();
    let mut client = server.client();
    client.check("CONFIG SET proto-max-bulk-len 1mb loglevel debug", "OK");
    for key in 0..50 {
        let reply = show(&client.call(&format!("SETRANGE {key} 1048576 x")));
        assert_eq!(reply, "ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    }
    server.client().check("PING", "PONG");
    eventually("the connection is logged", || server.output().contains("accepted 127.0.0.1"));
}
