//! `MULTI`, `EXEC` and `WATCH`.

use std::thread;
use std::time::Duration;

use crate::support::*;

/// Queues the commands, which are separated by `; `, and returns the reply to `EXEC`.
#[track_caller]
pub fn transact(client: &mut Client, commands: &str) -> Value {
    let lines = format!("MULTI; {commands}; EXEC");
    let mut replies = client.pipeline(&Vec::from_iter(lines.split("; ")));
    assert_eq!(show(&replies[0]), "OK");
    replies[1..replies.len() - 1].iter().for_each(|reply| assert_eq!(show(reply), "QUEUED"));
    replies.pop().unwrap()
}

#[test]
fn data_session_and_server_commands_run_in_order() {
    in_every_setting("", |_, _, client| {
        for (commands, replies) in [
            ("MSET a 1 b 2; RENAME a c; INCR c; MGET a b c", "[OK OK 2 [nil '2' '2']]"),
            ("SELECT 1; SET b one; DBSIZE; SELECT 0; DBSIZE; GET b", "[OK OK 1 OK 2 '2']"),
            ("SWAPDB 0 1; GET b; FLUSHALL; KEYS *", "[OK 'one' OK []]"),
            ("CLIENT SETNAME me; CLIENT GETNAME; PING; UNWATCH", "[OK 'me' PONG OK]"),
            ("BLPOP a b 0; BLMOVE a b LEFT LEFT 0; BZPOPMIN a 0", "[nil nil nil]"),
            ("RPUSH a x; BLMOVE a b LEFT LEFT 0; BRPOP a b 0", "[1 'x' ['b' 'x']]"),
            ("PUBLISH news x; SELECT 2; SET a two", "[0 OK OK]"),
        ] {
            assert_eq!(show(&transact(client, commands)), replies, "{commands}");
        }
        let commands = "CONFIG SET timeout 900; CONFIG GET timeout; SET b 1; INFO keyspace; DEL b";
        let replies = transact(client, commands);
        assert!(show(&replies.items()[1]).contains("'900'"));
        assert!(replies.items()[3].text().contains("db2:keys=2,"));
        client.script("GET a => 'two'\nMULTI => OK\nEXEC => []");
    });
}

#[test]
fn a_subscription_starts_at_its_place_in_a_transaction() {
    in_every_setting("", |server, protocol, client| {
        let replies = transact(client, "PUBLISH news early; SUBSCRIBE news");
        assert_eq!(show(&replies).replace('>', ""), "[0 ['subscribe' 'news' 1]]");
        let replies = transact(&mut server.client_in(protocol), "PUBLISH news 1; PUBLISH news 2");
        assert_eq!(show(&replies), "[1 1]");
        client.expect_push("'message' 'news' '1'");
        client.expect_push("'message' 'news' '2'");
    });
}

#[test]
fn an_error_while_queueing_aborts_and_one_while_running_does_not() {
    in_every_setting("", |_, _, client| {
        for (command, error) in [
            ("GET", "ERR wrong number of arguments for 'get' command"),
            ("NOPE", "ERR unknown command 'NOPE', with args beginning with: "),
            ("MULTI", "ERR Command 'multi' not allowed inside a transaction"),
            ("WATCH a", "ERR Command 'watch' not allowed inside a transaction"),
        ] {
            client.script("MULTI => OK\nSET a 1 => QUEUED");
            client.check(command, error);
            client.check("EXEC", "EXECABORT Transaction discarded because of previous errors.");
        }
        client.script(
            "MULTI => OK
             SET a 1 => QUEUED
             DISCARD => OK
             DISCARD => ERR DISCARD without MULTI
             MULTI => OK
             SET a 1 => QUEUED
             RESET => RESET
             EXEC => ERR EXEC without MULTI
             EXISTS a => 0",
        );
        assert_eq!(
            show(&transact(client, "SET a x; INCR a; SELECT 99; APPEND a y")),
            "[OK ERR value is not an integer or out of range ERR DB index is out of range 2]"
        );
    });
}

#[test]
fn only_a_real_change_breaks_a_watch() {
    let changes = "SET text x; DEL text; EXPIRE text 99; SADD set n; SET none 1; MSET a 1 none 2; \
                   RENAME text a; COPY text none; SMOVE set a m; FLUSHDB; FLUSHALL; SWAPDB 0 1";
    let others = "SADD set m; SREM set n; SETNX text y; MSETNX a 1 text y; GET text; SMEMBERS set; \
                  DEL none; PERSIST text; INCR text; LPOP none; SET a 1; COPY text a; \
                  COPY text none DB 1; RENAME text text; SWAPDB 1 2; SWAPDB 0 0";
    in_every_setting("", |server, protocol, client| {
        let mut other = server.client_in(protocol);
        for (commands, outcome) in [(changes, "nil"), (others, "[PONG]")] {
            for command in commands.split("; ") {
                client.script("FLUSHALL => OK\nSET text x => OK\nSADD set m => 1");
                client.check("WATCH text set none", "OK");
                other.call(command);
                assert_eq!(show(&transact(client, "PING")), outcome, "{command}");
            }
        }
        for (watched, command, outcome) in [
            ("none", "FLUSHALL", "[PONG]"),
            ("none", "SWAPDB 0 1", "[PONG]"),
            ("a", "SET a 1", "nil"),
        ] {
            client.check(&format!("WATCH {watched}"), "OK");
            client.check(command, "OK");
            assert_eq!(show(&transact(client, "PING")), outcome, "{command}");
        }
        client.script("WATCH a => OK\nSET a 2 => OK\nUNWATCH => OK");
        assert_eq!(show(&transact(client, "GET a")), "['2']");
        client.check("WATCH a b c d e f", "OK");
        other.await_info("watching_clients:1 total_watched_keys:6");
    });
}

#[test]
fn expiry_breaks_a_watch_unless_it_came_first() {
    in_every_setting("", |_, _, client| {
        // A stalled machine can let the key expire before it is watched.
        eventually("a live key is watched", || {
            let replies = client.pipeline(&["UNWATCH", "SET a 1 PX 30", "WATCH a", "EXISTS a"]);
            replies[3].integer() == 1
        });
        thread::sleep(Duration::from_millis(35));
        assert_eq!(show(&transact(client, "PING")), "nil");
        client.check("SET a 1 PX 1", "OK");
        thread::sleep(Duration::from_millis(3));
        client.script("WATCH a => OK\nGET a => nil\nDEL a => 0");
        assert_eq!(show(&transact(client, "PING")), "[PONG]");
    });
}

#[test]
fn optimistic_transfers_keep_the_sum() {
    let balances = |reply: Value| -> Vec<i64> {
        reply.items().iter().map(|balance| balance.text().parse().unwrap()).collect()
    };
    for server in Server::each("") {
        server.client().check("MSET 0 100 1 100 2 100 3 100 4 100", "OK");
        let transfer = |seed: usize| {
            let mut client = server.client_in(PROTOCOLS[seed % 3]);
            let (mut random, mut done) = (fastrand::Rng::with_seed(seed as u64), 0);
            while done < 100 {
                let (from, amount) = (random.usize(..5), random.i64(1..20));
                let to = (from + random.usize(1..5)) % 5;
                client.check(&format!("WATCH {from} {to}"), "OK");
                let all = balances(client.call("MGET 0 1 2 3 4"));
                assert_eq!(all.iter().sum::<i64>(), 500);
                let sets =
                    format!("SET {from} {}; SET {to} {}", all[from] - amount, all[to] + amount);
                done += usize::from(transact(&mut client, &sets) != Value::Null);
            }
        };
        thread::scope(|scope| (0..6).for_each(|seed| drop(scope.spawn(move || transfer(seed)))));
        assert_eq!(balances(server.client().call("MGET 0 1 2 3 4")).iter().sum::<i64>(), 500);
        server.client().await_info("total_watched_keys:0");
    }
}
