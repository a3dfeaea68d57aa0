//! Background work and waiting clients get their turn under any load.

use rustix::process::Signal;

use crate::support::*;

#[test]
fn keys_expire_and_are_evicted_while_scripts_keep_borrowing_every_shard() {
    for (shards, clients, depth) in [(4, 16, 1), (4, 2, 50), (1, 2, 50)] {
        let server = Server::start(shards, "--maxmemory-policy allkeys-random");
        let client = &mut server.client();
        client.fill_strings("lasting", 5000);
        under_load(&server, clients, &vec![spin_everywhere(1); depth], || {
            let fill = "for n = 1, 20000 do redis.call('set', 'brief' .. n, n, 'px', 20) end";
            client.check(&format!("EVAL \"{fill}\" 0"), "nil");
            client.await_info("expired_keys:20000");
            client.check("CONFIG SET maxmemory 1", "OK");
            client.await_info("evicted_keys:5000");
            client.check("CONFIG SET maxmemory 0", "OK");
        });
    }
}

#[test]
fn save_points_snapshots_and_a_stop_are_served_under_pipelines_of_slow_scripts() {
    let data = DataDir::default();
    let mut server = data.start(8, "");
    let client = &mut server.client();
    client.fill_strings("key", 100_000);
    let scripts = vec![spin_everywhere(5); 20];
    under_load(&server, 3, &scripts, || {
        client.check("BGSAVE", "Background saving started");
        client.await_info("rdb_saves:1");
        client.script("CONFIG SET save '1 1' => OK\nSET one more => OK");
        client.await_info("rdb_saves:2");
    });
    // Far more than the deadline's worth, and of a kind that a stop does not hold back.
    let reading = spin_everywhere(5).replace("EVAL", "EVAL_RO");
    let _clients = [(); 3].map(|()| {
        let mut client = server.client();
        client.write(&client.encode(&[&reading; 32]).repeat(200));
        client
    });
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}

#[test]
fn subscribers_and_clients_behind_a_change_of_rules_are_answered_while_a_script_is_overdue() {
    for server in Server::each("--busy-reply-threshold 300") {
        let [mut runner, mut subscriber, mut admin, mut killer] = [(); 4].map(|()| server.client());
        subscriber.call("SUBSCRIBE news");
        runner.send(&spin_on("key", 600_000));
        admin.await_script();
        assert!(admin.call("CONFIG SET timeout 0").text().starts_with("BUSY"));
        assert!(subscriber.call("GET key").text().starts_with("ERR Can't execute 'get'"));
        assert!(subscriber.call("SUBSCRIBE more").text().starts_with("BUSY"));
        killer.check("SCRIPT KILL", "OK");
        assert!(runner.read().text().contains("killed"));
        eventually("the rules can change", || admin.call("CONFIG SET timeout 0").text() == "OK");
        admin.check("PUBLISH news again", "1");
        subscriber.expect_push("'message' 'news' 'again'");
    }
}
