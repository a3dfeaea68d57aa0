//! What tools ask about modules, memory, latency and the use of keys.

use std::thread;
use std::time::Duration;

use crate::support::*;

#[test]
fn the_built_in_modules_are_named() {
    let server = Server::start(2, "");
    let mut client = server.client();
    client.check(
        "MODULE LIST",
        "[['name' 'ReJSON' 'ver' 20803 'path' '' 'args' []] ['name' 'bf' 'ver' 20802 'path' '' 'args' []]]",
    );
    let info = client.call("INFO modules").text();
    assert!(info.contains("module:name=ReJSON,ver=20803,") && info.contains("module:name=bf,"));
    let listed = show(&client.call("COMMAND LIST FILTERBY MODULE bf"));
    assert!(listed.contains("'bf.add'") && !listed.contains("json"));
}

#[test]
fn memory_is_divided_into_data_and_overheads() {
    for server in Server::each("") {
        let mut client = server.client();
        client.apply(&["SELECT 2"]);
        client.fill_strings("k", 5000);
        let stats = client.call("MEMORY STATS");
        let field = |name: &str| {
            &stats.items().chunks(2).find(|pair| pair[0].text() == name).expect(name)[1]
        };
        let [keys, total, overhead, data] =
            ["keys.count", "total.allocated", "overhead.total", "dataset.bytes"]
                .map(|name| field(name).integer());
        assert_eq!((keys, total), (5000, overhead + data));
        assert!(data > 5000 * 100, "{data}");
        assert!((5000 * 2..5000 * 60).contains(&field("db.2").items()[1].integer()));
        client.apply(&["CONFIG SET maxmemory 100kb"]);
        assert!(client.call("MEMORY DOCTOR").text().contains("Near maxmemory"));
    }
}

#[test]
fn info_counts_refusals_and_tells_of_a_pause_and_the_last_snapshot() {
    let server = Server::start(2, "");
    let (mut client, mut guest) = (server.client(), server.client());
    client.await_info("paused_actions:none rdb_last_bgsave_time_sec:-1");
    client.apply(&["ACL SETUSER g on nopass +get", "SAVE", "CLIENT PAUSE 60000 WRITE"]);
    guest.pipeline(&["AUTH nobody x", "AUTH g x", "GET a", "GET b", "PING"]);
    client.await_info(
        "paused_actions:write acl_access_denied_auth:1 acl_access_denied_key:2 \
         acl_access_denied_cmd:1 rdb_current_bgsave_time_sec:-1",
    );
    assert!(client.info_number("rdb_last_bgsave_time_sec") < 60);
    client.apply(&["CONFIG RESETSTAT"]);
    client.await_info("acl_access_denied_key:0");
}

#[test]
fn slow_commands_are_latency_events() {
    let server = Server::start(2, "--enable-debug-command yes --slowlog-log-slower-than -1");
    let mut client = server.client();
    client.script(
        "DEBUG SLEEP 0.06 => OK
         LATENCY HISTORY command => []
         LATENCY GRAPH command => ERR No samples available for event 'command'
         CONFIG SET latency-monitor-threshold 50 => OK
         DEBUG SLEEP 0.06 => OK",
    );
    assert!(client.call("LATENCY HISTORY command").items()[0].items()[1].integer() >= 60);
    assert!(show(&client.call("LATENCY LATEST")).starts_with("[['command' "));
    assert!(client.call("LATENCY GRAPH command").text().starts_with("command - high "));
    assert!(client.call("LATENCY DOCTOR").text().starts_with("* command: "));
    client.script(
        "CONFIG SET latency-monitor-threshold 0 => OK
         LATENCY RESET other => 0
         LATENCY RESET command => 1
         LATENCY HISTORY command => []",
    );
}

#[test]
fn the_slow_log_has_a_scripts_commands_and_a_monitor_the_clients_spelling() {
    for server in Server::each("--slowlog-log-slower-than 0") {
        let (mut client, mut monitor) = (server.client(), server.client());
        client.apply(&["CLIENT SETNAME me", "EVAL \"redis.call('get', ARGV[1])\" 0 k"]);
        let inner = client.call("SLOWLOG GET 2").items()[1].clone();
        assert_eq!([3, 5].map(|at| show(&inner.items()[at])), ["['get' 'k']", "'me'"]);

        client.apply(&["SLOWLOG RESET", "CONFIG SET slowlog-log-slower-than -1"]);
        client.check("SLOWLOG LEN", "1");

        monitor.check("MONITOR", "OK");
        client.pipeline(&["multi", "eXec", "ExeC"]);
        for name in ["\"multi\"", "\"eXec\"", "\"ExeC\""] {
            assert!(monitor.read().text().ends_with(name));
        }
    }
}

#[test]
fn a_clients_total_has_its_scripts_commands_and_no_command_that_still_waits() {
    for server in Server::each("") {
        let (mut client, mut admin) = (server.client(), server.client());
        let listing = format!("CLIENT LIST ID {}", client.call("CLIENT ID").integer());
        client.apply(&["EVAL \"redis.call('get', ARGV[1]) redis.call('ping')\" 0 k"]);
        client.send("BLPOP l 0");
        admin.await_info("blocked_clients:1");
        assert!(admin.call(&listing).text().contains(" tot-cmds=4 "));
        admin.apply(&["RPUSH l x"]);
        client.expect("['l' 'x']");
        assert!(admin.call(&listing).text().contains(" tot-cmds=5 "));

        let mut newcomer = server.client();
        let id = newcomer.call("CLIENT ID").integer();
        let sent = format!(" tot-net-out={} ", newcomer.last_reply().len());
        assert!(admin.call(&format!("CLIENT LIST ID {id}")).text().contains(&sent));
    }
}

#[test]
fn only_uses_raise_a_keys_frequency_and_restore_sets_it() {
    for server in Server::each("--maxmemory-policy allkeys-lfu") {
        let mut client = server.client();
        client.apply(&["SET k v", "EXISTS k", "TYPE k", "TTL k", "OBJECT ENCODING k"]);
        client.script("OBJECT FREQ k => 0\nTOUCH k => 1\nOBJECT FREQ k => 4");
        let Value::Bulk(payload) = client.call("DUMP k") else { panic!("no payload") };
        for count in [100, 3, 255, 7] {
            let mut call = words(&format!("RESTORE k 0 payload REPLACE FREQ {count}"));
            call[3] = payload.clone();
            client.call_args(&call);
            // A minute may have ended meanwhile.
            assert!((count - 1..=count).contains(&client.call("OBJECT FREQ k").integer()));
        }
        client.apply(&["CONFIG SET maxmemory-policy allkeys-lru"]);
        assert!(
            show(&client.call("OBJECT FREQ k")).starts_with("ERR An LFU maxmemory policy is not")
        );
    }
}

#[test]
fn reads_during_a_pause_leave_expired_keys_in_place() {
    for server in Server::each("") {
        let mut client = server.client();
        client.apply(&["MULTI", "SADD s m", "PEXPIRE s 1", "SET k v PX 1"]);
        client.apply(&["CLIENT PAUSE 60000 WRITE", "EXEC"]);
        thread::sleep(Duration::from_millis(5));
        client.script(
            "GET k => nil
             MGET k s => [nil nil]
             SUNION s s => []
             TTL k => -2
             RANDOMKEY => nil
             DBSIZE => 2
             CLIENT UNPAUSE => OK
             EXISTS k s => 0
             DBSIZE => 0",
        );
    }
}
