//! `redis-cli --hotkeys`.

use crate::run;
use crate::support::*;

#[test]
fn redis_cli_finds_the_hot_keys_among_many_warm_ones() {
    const KEYS: usize = 10_000;
    for shards in [1, 7] {
        let server = Server::start(shards, "--maxmemory-policy allkeys-lfu");
        let mut client = server.client();
        client.fill_strings("warm", KEYS);
        client.apply(&["MSET hottest 1 hot 1"]);
        // Five uses give each warm key all the heat that its slot can hold.
        for batch in 0..5 * KEYS / 500 {
            let mut calls = Vec::new();
            for turn in batch * 500..(batch + 1) * 500 {
                calls.push(format!("GET warm{}", turn % KEYS));
                calls.extend((turn % 4 == 0).then(|| "GET hottest".into()));
                calls.extend((turn % 50 == 0).then(|| "INCR hot".into()));
            }
            client.apply(&calls);
        }
        let report = run("redis-cli", "-p PORT --hotkeys", &server);
        let found = report.lines().filter(|line| line.starts_with("hot key found"));
        let names = Vec::from_iter(found.filter_map(|line| line.split('"').nth(1)).take(2));
        assert_eq!(names, ["hottest", "hot"], "{report}");
        client.await_info("evicted_keys:0");
    }
}
