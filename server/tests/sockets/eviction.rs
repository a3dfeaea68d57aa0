//! `maxmemory` and its policies.

use crate::support::{Client, Inspect, Server, eventually, in_every_setting, show};

const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
const VOLATILE: [&str; 4] = ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"];
const ALL_KEYS: [&str; 3] = ["allkeys-lru", "allkeys-lfu", "allkeys-random"];

fn info(client: &mut Client, field: &str) -> i64 {
    let text = client.call("INFO").text();
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value.unwrap().parse().unwrap()
}

/// Every write must succeed.
fn write(client: &mut Client, prefix: &str, count: usize, size: usize, options: &str) {
    let value = "v".repeat(size);
    let sets = Vec::from_iter((0..count).map(|key| format!("SET {prefix}{key} {value} {options}")));
    for batch in sets.chunks(50) {
        client.pipeline(batch).iter().for_each(|reply| assert_eq!(show(reply), "OK"));
    }
}

fn surviving(client: &mut Client, prefix: &str, count: usize) -> i64 {
    let keys = String::from_iter((0..count).map(|key| format!(" {prefix}{key}")));
    client.call(&format!("EXISTS{keys}")).integer()
}

fn limit_to_present_use_plus(client: &mut Client, bytes: i64) {
    let limit = info(client, "used_memory") + bytes;
    client.check(&format!("CONFIG SET maxmemory {limit}"), "OK");
}

#[test]
fn without_eviction_only_commands_that_can_grow_are_refused() {
    in_every_setting("", |_, _, client| {
        client.script(&format!(
            "MSET a 1 b 2 => OK
             CONFIG SET maxmemory 1 => OK
             SET a 2 => {OOM}
             MSET a 2 c 3 => {OOM}
             GET a => '1'
             DEL b => 1
             MULTI => OK
             LPUSH list x => {OOM}
             EXEC => EXECABORT Transaction discarded because of previous errors.
             MULTI => OK
             GETDEL a => QUEUED
             EXEC => ['1']"
        ));
        client.await_info("maxmemory:1 maxmemory_policy:noeviction evicted_keys:0");
        client.script("CONFIG SET maxmemory 0 => OK\nSET a 2 => OK");
    });
}

#[test]
fn exec_is_refused_if_memory_ran_out_after_queueing() {
    for server in Server::each("") {
        let mut client = server.client();
        client.script("MULTI => OK\nSET a 1 => QUEUED");
        server.client().check("CONFIG SET maxmemory 1", "OK");
        client.check("EXEC", &format!("EXECABORT Transaction discarded because of: {OOM}"));
        client.script("GET a => nil\nEXEC => ERR EXEC without MULTI");
    }
}

#[test]
fn a_write_may_use_what_the_command_before_it_frees() {
    in_every_setting("", |_, _, client| {
        for freeing in ["DEL large", "FLUSHALL"] {
            limit_to_present_use_plus(client, 16 << 20);
            client.script(&format!("SETRANGE large 40000000 x => 40000001\nSET a 1 => {OOM}"));
            assert_eq!(show(&client.pipeline(&[freeing, "SET a 1"])[1]), "OK");
        }
        assert!(info(client, "used_memory_peak") > 40_000_000);
        client.check("CONFIG SET maxmemory 0", "OK");
    });
}

#[test]
fn every_policy_makes_room_from_the_keys_that_it_may_take() {
    for server in Server::each("") {
        let client = &mut server.client();
        for policy in VOLATILE.into_iter().chain(ALL_KEYS) {
            println!("{} shards, {policy}", server.shards);
            client.check(&format!("CONFIG SET maxmemory 0 maxmemory-policy {policy}"), "OK");
            client.check("CONFIG RESETSTAT", "OK");
            write(client, "lasting", 100, 10, "");
            limit_to_present_use_plus(client, 4 << 20);
            write(client, "timed", 3000, 4000, "EX 1000");
            eventually("every key is either present or counted as evicted", || {
                let evicted = info(client, "evicted_keys");
                evicted > 0 && evicted + client.call("DBSIZE").integer() == 3100
            });
            assert!(surviving(client, "timed", 3000) > 0);

            client.check("CONFIG SET maxmemory 1", "OK");
            client.check("SET a 1", OOM);
            let spared = if VOLATILE.contains(&policy) { 100 } else { 0 };
            assert_eq!(client.call("DBSIZE").integer(), spared);
            assert_eq!(surviving(client, "lasting", 100), spared);
            client.check("FLUSHALL", "OK");
        }
    }
}

#[test]
fn an_idle_server_evicts_and_that_is_announced_and_breaks_watches() {
    for server in Server::each("--maxmemory-policy allkeys-lru --notify-keyspace-events Ee") {
        let (mut client, mut listener) = (server.client(), server.client());
        listener.call("SUBSCRIBE __keyevent@3__:evicted");
        client.script("SELECT 3 => OK\nSET a 1 => OK\nWATCH a => OK");
        client.check("CONFIG SET maxmemory 1", "OK");
        listener.expect("['message' '__keyevent@3__:evicted' 'a']");
        client.script("MULTI => OK\nPING => QUEUED\nEXEC => nil");
    }
}
