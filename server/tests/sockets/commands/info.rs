use std::collections::HashMap;

use super::{SHARDS, field, server};
use crate::support::{Client, Inspect, PROTOCOLS, Server, eventually, pinion};

/// Fails the test if a line is malformed or a name is repeated.
fn info(client: &mut Client) -> HashMap<String, String> {
    let (text, mut fields) = (client.call("INFO").text(), HashMap::new());
    for line in text.split("\r\n").filter(|line| !line.is_empty() && !line.starts_with("# ")) {
        let (name, value) = line.split_once(':').unwrap();
        assert!(!line.contains(char::is_control), "{line:?}");
        let earlier = fields.insert(name.to_owned(), value.to_owned());
        assert!(earlier.is_none() || name == "module", "{name}");
    }
    fields
}

#[track_caller]
fn check_fields(client: &mut Client, expected: &str) {
    let fields = info(client);
    for (name, value) in expected.split(' ').map(|pair| pair.split_once(':').unwrap()) {
        assert_eq!(fields[name], value, "{name}");
    }
}

#[test]
fn sections_come_once_each_and_in_a_fixed_order() {
    const ALL: &str = "Server Clients Memory Persistence Stats Replication CPU Modules \
        Commandstats Errorstats Latencystats Cluster Shards Keyspace";
    let usual = &*ALL.replace("Commandstats Errorstats Latencystats", "Errorstats");
    let server = server();
    for protocol in PROTOCOLS {
        let mut client = server.client_in(protocol);
        for (sections, expected) in [
            ("", usual),
            ("default", usual),
            ("cpu ALL", ALL),
            ("everything", ALL),
            ("keyspace nope CPU cpu", "CPU Keyspace"),
            ("nope", ""),
        ] {
            let text = client.call(&format!("INFO {sections}")).text();
            let titles = Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("# ")));
            assert_eq!(titles.join(" "), expected);
        }
        let text = client.call("INFO keyspace cluster").text();
        assert_eq!(text, "# Cluster\r\ncluster_enabled:0\r\n\r\n# Keyspace\r\n");
    }
}

#[test]
fn the_server_describes_itself_whatever_its_file_is_called() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("a\r\nrole:slave");
    std::fs::write(&file, "maxclients 50").unwrap();
    let server = Server::start_with(SHARDS, || {
        let mut command = pinion("");
        command.arg(&file);
        command
    });
    let mut client = server.client();
    let (pid, port, version) = (server.pid(), server.port, env!("CARGO_PKG_VERSION"));
    check_fields(
        &mut client,
        &format!(
            "redis_version:7.4.0 pinion_version:{version} redis_mode:standalone role:master \
             process_id:{pid} tcp_port:{port} maxclients:50 loading:0 maxmemory_human:0B"
        ),
    );
    let fields = info(&mut client);
    assert!(fields["config_file"].ends_with(r"a\r\nrole:slave"));
    assert_eq!(fields["run_id"].len(), 40);
    eventually("it has used some CPU", || info(&mut client)["used_cpu_user"] != "0.000000");
}

#[test]
fn keys_connections_and_memory_are_summed_over_shards() {
    let server = server();
    let (mut client, _others) = (server.client(), [server.client(), server.client()]);
    let bytes = |client: &mut Client, name| info(client)[name].parse::<u64>().unwrap();
    let before = bytes(&mut client, "used_memory");
    client.pipeline(&Vec::from_iter((0..100).map(|key| format!("SETRANGE {key} 200000 x"))));
    assert!((20..30).contains(&((bytes(&mut client, "used_memory") - before) / 1_000_000)));
    assert!(bytes(&mut client, "used_memory_rss") > 1 << 20);
    client.pipeline(&["SELECT 7", "SET a 1 EX 1000", "SET b 1 EX 3000", "SET c 1"]);

    check_fields(&mut client, "connected_clients:3 shards:3 db0:keys=100,expires=0,avg_ttl=0");
    let fields = info(&mut client);
    assert!(fields["db7"].starts_with("keys=3,expires=2,") && !fields.contains_key("db1"));
    let ttl: u64 = field(&fields["db7"], "avg_ttl").parse().unwrap();
    assert!((1_900_000..=2_000_000).contains(&ttl), "{ttl}");
    let column = |name| [0, 1, 2].map(|shard| field(&fields[&format!("shard{shard}")], name));
    assert_eq!(column("connections"), ["1"; 3]);
    assert_eq!(column("commands")[1..], ["0"; 2]);
    assert_eq!(column("keys").iter().map(|keys| keys.parse::<u64>().unwrap()).sum::<u64>(), 103);
}

#[test]
fn totals_count_until_they_are_reset() {
    let server = server();
    let mut clients = [(); SHARDS].map(|()| server.client());
    for (key, client) in clients.iter_mut().enumerate() {
        let [set, get] = [format!("SET {key} text"), format!("MGET {key} {key} missing")];
        client.pipeline(&[set, get, format!("INCR {key}")]);
    }
    let [first, second, _] = &mut clients;
    check_fields(
        first,
        "total_connections_received:3 total_commands_processed:9 total_error_replies:3 \
         keyspace_hits:6 keyspace_misses:3 rdb_changes_since_last_save:3",
    );
    first.check("SET brief 1 PX 1", "OK");
    eventually("the key expires", || info(first)["expired_keys"] == "1");

    let unsaved = &info(first)["rdb_changes_since_last_save"];
    second.check("CONFIG RESETSTAT", "OK");
    let request = first.encode(&["INFO"]).len();
    check_fields(
        first,
        &format!(
            "total_connections_received:0 total_commands_processed:1 total_error_replies:0 \
             keyspace_hits:0 keyspace_misses:0 expired_keys:0 rdb_changes_since_last_save:{unsaved} \
             total_net_input_bytes:{request}"
        ),
    );
}
