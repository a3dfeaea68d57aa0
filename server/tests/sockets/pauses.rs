//! What a pause lets through, and how clients that wait or are refused show up.

use crate::support::*;

#[test]
fn scripts_that_declare_no_writes_run_during_a_write_pause() {
    const LIBRARY: &str = r##""#!lua name=reading\nredis.register_function{function_name = 'one', flags = {'no-writes'}, callback = function() return 1 end}""##;
    const SCRIPT: &str = r##""#!lua flags=no-writes\nreturn 2""##;
    in_every_setting("", |_, _, client| {
        let sha = client.call(&format!("SCRIPT LOAD {SCRIPT}")).text();
        client.script(&format!(
            "FUNCTION LOAD REPLACE {LIBRARY} => 'reading'
             CLIENT PAUSE 600000 WRITE => OK
             FCALL one 0 => 1
             EVAL {SCRIPT} 0 => 2
             MULTI => OK
             EVALSHA {sha} 0 => QUEUED
             EXEC => [2]
             CLIENT UNPAUSE => OK"
        ));
    });
}

#[test]
fn a_paused_client_counts_as_blocked_and_may_leave() {
    in_every_setting("", |server, protocol, admin| {
        let [mut stayer, mut leaver] = [(); 2].map(|()| server.client_in(protocol));
        let id = stayer.call("CLIENT ID").integer();
        admin.check("CLIENT PAUSE 600000 WRITE", "OK");
        stayer.send("EVAL 'return 3' 0");
        leaver.send("SET left behind");
        admin.await_info("blocked_clients:2");
        let line = admin.call(&format!("CLIENT LIST ID {id}")).text();
        assert!(line.contains(" flags=b ") && line.contains(" cmd=eval "), "{line}");
        admin.check(&format!("CLIENT UNBLOCK {id}"), "0");
        leaver.half_close();
        leaver.expect_closed();
        admin.await_info("blocked_clients:1");
        admin.check("CLIENT UNPAUSE", "OK");
        stayer.expect("3");
        admin.check("DBSIZE", "0");
    });
}

#[test]
fn a_pause_ends_while_a_script_is_overdue() {
    for server in Server::each("--busy-reply-threshold 20") {
        let [mut runner, mut writer] = [(); 2].map(|()| server.client());
        runner.check("CLIENT PAUSE 300 WRITE", "OK");
        runner.send("EVAL_RO 'while true do end' 0");
        eventually("the script is overdue", || writer.call("PING").text().starts_with("BUSY"));
        assert!(writer.call("SET a 1").text().starts_with("BUSY"));
    }
}

#[test]
fn no_read_removes_an_expired_key_during_a_pause() {
    for server in Server::each("") {
        let client = &mut server.client();
        let pause =
            ["MULTI", "SET a 1 PX 20", "SET b 1 PX 20", "CLIENT PAUSE 600000 WRITE", "EXEC"];
        client.pipeline(&pause);
        eventually("both have expired", || client.call("EXISTS a b").integer() == 0);
        for reads in [
            &["SCAN 0"][..],
            &["SUNION a b c d e f"],
            &[r#"EVAL_RO "redis.call('get', ARGV[1])" 0 a"#],
            &["MULTI", "PING", "GET a", "EXEC"],
        ] {
            client.pipeline(reads);
            assert_eq!(client.call("DBSIZE").integer(), 2, "{reads:?}");
        }
        client.check("CLIENT UNPAUSE", "OK");
        client.await_info("expired_keys:2");
    }
}

#[test]
fn nothing_is_evicted_during_a_pause() {
    let server = Server::start(3, "--maxmemory-policy allkeys-lru");
    let client = &mut server.client();
    client.fill_strings("key", 100);
    client.apply(&[
        "SETRANGE key0 3000000 x",
        "CLIENT PAUSE 600000 WRITE",
        "CONFIG SET maxmemory 1",
    ]);
    let script = r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##;
    for _ in 0..20 {
        // The long reply makes the shard look at the limit again.
        client.pipeline(&["GETRANGE key0 0 -1", "MULTI", script, "EXEC"]);
        client.check("DBSIZE", "100");
    }
    client.check("CLIENT UNPAUSE", "OK");
    client.await_info("evicted_keys:100");
}

#[test]
fn the_acl_log_shows_the_denied_command_and_where_it_stood() {
    for server in Server::each("") {
        let [mut admin, mut client] = [(); 2].map(|()| server.client());
        admin.check("ACL SETUSER user on nopass +@all ~* -incr", "OK");
        client.script("AUTH user any => OK\nPING => PONG");
        let mut expect_entry = |then: &str, parts: [&str; 2]| {
            let entry = show(&admin.call("ACL LOG 1"));
            assert!(parts.iter().all(|part| entry.contains(part)), "{entry}");
            admin.apply(&["ACL LOG RESET", then]);
        };
        client.call("INCR n");
        expect_entry("PING", ["'context' 'toplevel'", " cmd=incr "]);
        client.pipeline(&["MULTI", "INCR n", "DISCARD", "MULTI", "GET n"]);
        expect_entry("ACL SETUSER user -get", ["'context' 'multi'", " cmd=incr "]);
        assert!(show(&client.call("EXEC")).starts_with("[NOPERM "));
        expect_entry("PING", ["'context' 'multi'", " cmd=exec "]);
        client.pipeline(&["PING", r#"EVAL "redis.call('incr', KEYS[1])" 1 n"#]);
        expect_entry("PING", ["'context' 'lua'", " cmd=eval "]);
        let replies = client.pipeline(&["MULTI", "ACL SETUSER user -ping", "PING", "EXEC"]);
        assert!(show(&replies[3]).starts_with("[OK NOPERM "));
    }
}

#[test]
fn a_blocked_command_enters_the_slow_log_when_it_has_finished() {
    for server in Server::each("--slowlog-log-slower-than 0 --slowlog-max-len 100000") {
        let [mut admin, mut worker] = [(); 2].map(|()| server.client());
        let entries =
            |admin: &mut Client| show(&admin.call("SLOWLOG GET -1")).matches("'BLPOP'").count();
        worker.send("BLPOP jobs 0");
        admin.await_info("blocked_clients:1");
        assert_eq!(entries(&mut admin), 0);
        admin.check("RPUSH jobs job", "1");
        worker.expect("['jobs' 'job']");
        assert_eq!(entries(&mut admin), 1);
        worker.check("BLPOP jobs 0.01", "nil");
        assert_eq!(entries(&mut admin), 2);
    }
}
