//! Commands that change or read the server's state take their place in the one order.

use crate::support::*;

fn library(step: u8) -> String {
    format!(
        r##""#!lua name=counting\nredis.register_function('bump', function(keys) return redis.call('incrby', keys[1], {step}) end)""##
    )
}

#[test]
fn nothing_runs_under_the_old_rules_after_a_change() {
    for shards in [1, 4] {
        let server = Server::start(shards, "");
        let admin = &mut server.client();
        let script = r#"SCRIPT LOAD "return redis.call('incr', KEYS[1])""#;
        let evalsha = format!("EVALSHA {} 1 count", admin.call(script).text());
        let [counts, idles] = [1, 0].map(|step| format!("FUNCTION LOAD REPLACE {}", library(step)));
        for (increment, forbid, allow) in [
            ("INCR count", "CLIENT PAUSE 60000 WRITE", "CLIENT UNPAUSE"),
            ("FCALL bump 1 count", &idles, &counts),
            (&evalsha, "SCRIPT FLUSH", script),
            ("INCR count", "ACL SETUSER default -incr", "ACL SETUSER default +incr"),
            ("INCR count", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ] {
            admin.apply(&["SET count 0", allow]);
            under_load(&server, 8, &[increment; 10], || {
                let rises = Vec::from_iter((0..20).map(|_| {
                    let before = admin.call("GET count");
                    eventually("the count rises", || admin.call("GET count") != before);
                    let replies = admin.pipeline(&["MULTI", forbid, "GET count", "EXEC"]);
                    let after = admin.pipeline(&["DBSIZE", "INFO cpu", "GET count"]);
                    admin.apply(&[allow]);
                    replies[3].items()[1] != after[2]
                }));
                assert_eq!(rises, [false; 20], "{forbid} on {shards} shards");
            });
        }
    }
}

#[test]
fn changes_of_the_rules_from_many_clients_and_other_commands_all_get_their_turn() {
    for server in Server::each("") {
        under_load(&server, 6, &["CONFIG SET timeout 0", "ACL SETUSER other on", "INCR n"], || {
            Script::new(0, [5; 20]).run(&mut server.client());
            for _ in 0..20 {
                let mut leaver = server.client();
                leaver.send("CONFIG SET timeout 0");
                leaver.vanish();
            }
            server.client_in(Respb).script("CONFIG SET timeout 0 => OK\nPING => PONG");
        });
    }
}

#[test]
fn a_client_that_is_cut_off_takes_no_job() {
    in_every_setting("", |server, protocol, admin| {
        for cut_off in
            ["CLIENT KILL USER worker", "ACL DELUSER worker", "ACL SETUSER worker -blpop"]
        {
            for in_transaction in [false, true, false, true] {
                admin.check("ACL SETUSER worker on nopass +@all ~*", "OK");
                let mut worker = server.client_in(protocol);
                worker.check("AUTH worker any", "OK");
                worker.send("BLPOP jobs 0");
                admin.await_info("blocked_clients:1");
                let commands = ["MULTI", cut_off, "RPUSH jobs job", "EXEC"];
                admin.apply(if in_transaction { &commands } else { &commands[1..3] });
                admin.check("LPOP jobs", "'job'");
                if cut_off.contains("SETUSER") {
                    assert!(worker.read().text().starts_with("NOPERM"));
                } else if cut_off.contains("DELUSER") && protocol == Respb {
                    worker.expect("ERR channel was closed by the server");
                } else {
                    worker.expect_closed();
                }
            }
        }
    });
}

#[test]
fn commands_about_the_server_see_what_is_ahead_of_them_in_their_pipeline() {
    in_every_setting("", |server, protocol, client| {
        let mut worker = server.client_in(protocol);
        let id = worker.call("CLIENT ID").integer();
        worker.send("BLPOP jobs 0");
        client.await_info("blocked_clients:1");
        let [list, unblock] = ["LIST ID", "UNBLOCK"].map(|verb| format!("CLIENT {verb} {id}"));
        let replies = client.pipeline(&["RPUSH jobs job", &unblock, &list, "INFO clients"]);
        assert_eq!(show(&replies[1]), "0");
        assert!(replies[2].text().contains(" flags=N "), "{}", replies[2].text());
        assert!(replies[3].text().contains("blocked_clients:0"));
        worker.expect("['jobs' 'job']");

        let times = client.pipeline(&["TIME", &spin_on("key", 50), "TIME"]);
        let micros = |time: &Value| {
            let parts = time.items().iter().map(|part| part.text().parse::<u64>().unwrap());
            parts.fold(0, |sum, part| sum * 1_000_000 + part)
        };
        assert!(micros(&times[2]) - micros(&times[0]) >= 50_000);

        client.apply(&["ACL LOG RESET", "ACL SETUSER default -incr"]);
        let replies = client.pipeline(&[r#"EVAL "redis.call('incr', KEYS[1])" 1 n"#, "ACL LOG"]);
        assert_eq!(replies[1].items().len(), 1);
        client.check("ACL SETUSER default +incr", "OK");
    });
}

#[test]
fn a_transaction_runs_as_it_was_sent_when_its_client_goes_away() {
    for server in Server::each("--busy-reply-threshold 20") {
        let (observer, mut leaver) = (&mut server.client(), server.client());
        observer.apply(&["SET kept 1", "SELECT 5", "SET doomed 1"]);
        let slow = spin_everywhere(1000);
        let commands = ["SELECT 5", "MULTI", &slow, "FLUSHDB", "SELECT 6", "SET late 1", "EXEC"];
        leaver.write(&leaver.encode(&commands));
        eventually("the script is overdue", || observer.call("PING").text().starts_with("BUSY"));
        leaver.vanish();
        eventually("the script ends", || show(&observer.call("DBSIZE")) == "0");
        observer.script("SELECT 6 => OK\nKEYS * => ['late']\nSELECT 0 => OK\nKEYS * => ['kept']");
        observer.await_info("connected_clients:1");
    }
}

#[test]
fn a_pipeline_runs_to_its_end_when_its_client_closes_without_reading() {
    in_every_setting("", |server, protocol, observer| {
        for middle in ["PING", "TIME", "CONFIG SET timeout 0", "WATCH other"] {
            let mut leaver = server.client_in(protocol);
            let increments = vec!["INCR count"; 200];
            leaver.write(&leaver.encode(&[&increments[..], &[middle], &increments].concat()));
            drop(leaver);
            eventually("all has run", || show(&observer.call("GET count")) == "'400'");
            observer.check("DEL count", "1");
        }
    });
}

#[test]
fn a_key_set_behind_a_slow_command_gets_its_whole_lifetime_without_a_slow_log() {
    let server = Server::start(1, "--slowlog-log-slower-than -1 --latency-tracking no");
    let client = &mut server.client();
    client.apply(&["SETRANGE a 9000 x", "SETRANGE b 9000 y"]);
    let replies = client.pipeline(&["SET before 1 EX 100", "LCS a b LEN", "SET after 1 EX 100"]);
    assert_eq!(show(&replies[1]), "9000");
    let [before, after] =
        ["before", "after"].map(|key| client.call(&format!("PEXPIRETIME {key}")).integer());
    assert!(after > before);
}

#[test]
fn a_login_in_a_slow_transaction_lifts_no_limit_of_another_connection() {
    let server = Server::start(1, "--busy-reply-threshold 20 --requirepass secret");
    let [mut member, mut observer, mut stranger] = [(); 3].map(|()| server.client());
    member.check("AUTH secret", "OK");
    observer.check("AUTH secret", "OK");
    let commands = ["MULTI", "AUTH secret", &spin_everywhere(600_000), "EXEC"];
    member.write(&member.encode(&commands));
    eventually("the script is overdue", || {
        stranger.call("HELLO 1");
        observer.call("PING").text().starts_with("BUSY")
    });
    stranger.call("HELLO 1");
    let reply = stranger.call(&format!("MGET{}", " key".repeat(20))).text();
    assert!(reply.contains("Protocol error"), "{reply}");
}

#[test]
fn a_key_set_behind_a_slow_script_gets_its_whole_lifetime() {
    for server in Server::each("") {
        let client = &mut server.client();
        for set in ["SET lock a NX PX 1000", "PSETEX lock 1000 a", "PEXPIRE lock 1000"] {
            let replies = client.pipeline(&[
                "TIME",
                &spin_on("lock", 300),
                set,
                "PEXPIRETIME lock",
                "PTTL lock",
            ]);
            let [seconds, micros] =
                [0, 1].map(|at| replies[0].items()[at].text().parse::<i64>().unwrap());
            let lifetime = replies[3].integer() - (seconds * 1000 + micros / 1000);
            assert!(lifetime > 1250 && replies[4].integer() <= 1000, "{set}: {lifetime} ms");
            client.check("SET lock b", "OK");
        }
    }
}
