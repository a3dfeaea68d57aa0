//! `maxmemory` holds within one pipeline, and close above an empty server's use.

use crate::support::*;

const MB: usize = 1 << 20;

#[test]
fn one_pipeline_passes_the_limit_by_about_one_command_a_shard() {
    let growers: [&[&str]; _] = [
        &["BITOP NOT big# src"],
        &["SETRANGE big# 2000000 x"],
        &["SETRANGE big# 5000000 x"],
        &["MULTI", "BITOP NOT big# src", "EXEC"],
        &[r#"EVAL "return redis.call('setbit', KEYS[1], 16000000, 1)" 1 big#"#],
    ];
    for (shards, policy) in
        [(1, "noeviction"), (4, "noeviction"), (1, "allkeys-lru"), (4, "allkeys-lru")]
    {
        let server =
            Server::start(shards, &format!("--maxmemory 64mb --maxmemory-policy {policy}"));
        for grower in growers {
            let client = &mut server.client();
            client.script("FLUSHALL => OK");
            eventually("the memory is freed", || client.info_number("used_memory") < 20 * MB);
            client.check("SETRANGE src 2000000 x", "2000001");
            // A connection earns large rounds with small commands.
            client.apply(&vec!["SET small x"; 5000]);
            let numbered = |n: usize| grower.iter().map(move |it| it.replace('#', &n.to_string()));
            let commands = (0..300).flat_map(numbered).chain(["INFO memory".into()]);
            let mut replies = client.pipeline(&Vec::from_iter(commands));
            let info = replies.pop().unwrap().text();
            let used = info.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
            let used = used.parse::<usize>().unwrap().max(client.info_number("used_memory_peak"));
            let setting = format!("{grower:?} on {shards} shards with {policy}");
            assert!(used < (66 + 10 * shards) * MB, "{setting}: {} MB", used / MB);
            let refused = replies.iter().filter(|reply| show(reply).contains("OOM")).count();
            assert_eq!(refused > 0, policy == "noeviction", "{setting}: {refused} refused");
        }
    }
}

#[test]
fn small_keys_fit_in_a_little_room_above_an_empty_server() {
    for shards in [1, 4, 16] {
        let server = Server::start(shards, "--maxmemory-policy allkeys-lru");
        let client = &mut server.client();
        let limit = client.info_number("used_memory") + (100 << 10);
        client.check(&format!("CONFIG SET maxmemory {limit}"), "OK");
        (0..300).for_each(|n| client.check(&format!("SETEX key{n} 10000 x"), "OK"));
        assert_eq!(client.call("DBSIZE").integer(), 300, "on {shards} shards");
    }
}
