//! Blocking pops and moves.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;
use crate::transactions::transact;

/// A client for each command, blocked in that order. No other client may be blocked.
pub fn block(server: &Server, protocol: Protocol, commands: &[impl AsRef<str>]) -> Vec<Client> {
    let mut observer = server.client();
    observer.await_info("blocked_clients:0");
    let waiter = |(before, command): (usize, &str)| {
        let mut client = server.client_in(protocol);
        client.send(command);
        observer.await_info(&format!("blocked_clients:{}", before + 1));
        client
    };
    commands.iter().map(AsRef::as_ref).enumerate().map(waiter).collect()
}

#[test]
fn waiters_are_served_in_order_before_the_next_command() {
    in_every_setting("", |server, protocol, client| {
        // Some wait on one shard alone, and some on several.
        let commands = Vec::from_iter((0..8).map(|n| match n % 2 {
            0 => format!("BLPOP a{n} jobs b{n} 0"),
            _ => "BLPOP jobs 0".into(),
        }));
        let mut waiters = block(server, protocol, &commands);
        let replies = client.pipeline(&[
            "RPUSH jobs 0 1 2",
            "LPOP jobs",
            "RPUSH jobs 3 4 5 6 7 8",
            "LPOP jobs",
        ]);
        assert_eq!(show(&Value::Array(replies)), "[3 nil 6 '8']");
        for (n, waiter) in waiters.iter_mut().enumerate() {
            waiter.expect(&format!("['jobs' '{n}']"));
        }
        client.script("RPUSH a0 x => 1\nLLEN a0 => 1");
    });
}

#[test]
fn whatever_makes_the_key_wakes_its_waiter() {
    in_every_setting("", |server, protocol, client| {
        let ways = ["RENAME a jobs", "COPY a jobs", "LMOVE a jobs LEFT LEFT", "SWAPDB 0 1"];
        let waits = ["BLMPOP 0 1 jobs LEFT COUNT 2", "BLMPOP 0 3 b c jobs LEFT COUNT 2"];
        for (wait, way) in waits.into_iter().flat_map(|wait| ways.map(|way| (wait, way))) {
            for commands in [&[way, "LPOP jobs"][..], &["MULTI", way, "EXEC", "LPOP jobs"]] {
                client.pipeline(&["FLUSHALL", "RPUSH a x", "COPY a jobs DB 1"]);
                let mut waiters = block(server, protocol, &[wait]);
                assert_eq!(client.pipeline(commands).last(), Some(&Value::Null), "{commands:?}");
                waiters[0].expect("['jobs' ['x']]");
            }
        }
        let mut waiters = block(server, protocol, &["BLPOP c z 0", "BZPOPMAX c z 0"]);
        client.script("ZADD z 1 low 2 high => 2\nZCARD z => 1");
        assert!(show(&waiters[1].read()).starts_with("['z' 'high' "));
        client.await_info("blocked_clients:1");
    });
}

#[test]
fn waiters_see_only_the_end_of_a_transaction() {
    in_every_setting("", |server, protocol, client| {
        for command in ["BLPOP jobs 0", "BLPOP a b jobs 0"] {
            let mut waiters = block(server, protocol, &[command]);
            assert_eq!(show(&transact(client, "RPUSH jobs gone; DEL jobs")), "[1 1]");
            assert_eq!(show(&transact(client, "LPUSH jobs 1; LPUSH jobs 2")), "[1 2]");
            client.check("LPOP jobs 5", "['1']");
            waiters[0].expect("['jobs' '2']");
        }
    });
}

#[test]
fn an_element_passes_along_a_chain_of_moves_in_one_step() {
    in_every_setting("", |server, protocol, client| {
        let moves = Vec::from_iter((0..8).map(|n| format!("BLMOVE k{n} k{} LEFT RIGHT 0", n + 1)));
        let mut waiters = block(server, protocol, &moves);
        let replies = client.pipeline(&["RPUSH k0 x", "LRANGE k8 0 -1", "DBSIZE"]);
        assert_eq!(show(&Value::Array(replies)), "[1 ['x'] 1]");
        waiters.iter_mut().for_each(|waiter| waiter.expect("'x'"));

        let mut waiters = block(server, protocol, &["BRPOPLPUSH a text 0", "BRPOPLPUSH a b 0"]);
        client.script("SET text t => OK\nRPUSH a y => 1\nLPOP b => 'y'");
        waiters[0].expect("WRONGTYPE Operation against a key holding the wrong kind of value");
        waiters[1].expect("'y'");
    });
}

#[test]
fn a_wait_times_out_and_the_pipeline_goes_on() {
    in_every_setting("", |_, _, client| {
        let start = Instant::now();
        let replies = client.pipeline(&[
            "BLPOP a b c 0.03",
            "BLMOVE a b LEFT LEFT 0.03",
            "RPUSH a x",
            "LLEN a",
        ]);
        assert_eq!(show(&Value::Array(replies)), "[nil nil 1 1]");
        assert!(start.elapsed() >= Duration::from_millis(58));
        client.check("BLPOP b -1", "ERR timeout is negative");
        client.check("BLPOP b soon", "ERR timeout is not a float or out of range");
    });
}

#[test]
fn earlier_replies_arrive_while_a_command_blocks_and_client_unblock_ends_it() {
    in_every_setting("", |server, protocol, client| {
        let mut waiter = server.client_in(protocol);
        let id = waiter.call("CLIENT ID").integer();
        let unblocked = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
        for (how, reply) in [("", "nil"), ("TIMEOUT", "nil"), ("ERROR", unblocked)] {
            waiter.write(&waiter.encode(&["MSET x 1 y 2", "GET y", "BLPOP a b c 0", "PING"]));
            waiter.expect("OK");
            waiter.expect("'2'");
            client.await_info("blocked_clients:1 total_blocking_keys:3");
            client.check(&format!("CLIENT UNBLOCK {id} {how}"), "1");
            waiter.expect(reply);
            waiter.expect("PONG");
            client.check(&format!("CLIENT UNBLOCK {id}"), "0");
        }
    });
}

#[test]
fn a_blocked_channel_does_not_hold_up_the_others_of_its_connection() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client.on(1).send("BLPOP a b 0");
        client.on(2).await_info("blocked_clients:1");
        server.client().check("RPUSH b x", "1");
        client.on(1).expect("['b' 'x']");
    }
}

#[test]
fn a_client_that_has_gone_gets_no_element() {
    in_every_setting("", |server, protocol, client| {
        let commands = ["BLPOP jobs 0", "BLPOP a b jobs 0", "BLMOVE jobs a LEFT LEFT 0"];
        for pass in 0..18 {
            let waiter = block(server, protocol, &[commands[pass % 3]]).remove(0);
            // A close alone would wait for any child that another test has just forked.
            waiter.half_close();
            match pass / 3 % 3 {
                0 => drop(waiter),
                1 => waiter.vanish(),
                _ => {}
            }
            client.script("RPUSH jobs x => 1\nLPOP jobs => 'x'");
        }
    });
}

#[test]
fn producers_and_consumers_lose_and_repeat_nothing() {
    const EACH: usize = 300;
    let pops = ["BLPOP q0 q1 q2 done 0", "BRPOP done q2 0.001", "BLMOVE q1 done LEFT LEFT 0.002"];
    for server in Server::each("") {
        let produce = |producer: usize| {
            let mut client = server.client_in(PROTOCOLS[producer]);
            for n in 0..EACH {
                client.call(&format!("RPUSH q{} {}", n % 3, producer * EACH + n)).integer();
            }
        };
        let consume = |consumer: usize| {
            let (mut client, mut taken) = (server.client_in(PROTOCOLS[consumer % 3]), Vec::new());
            for pop in pops.iter().cycle().skip(consumer) {
                if let Value::Array(reply) = client.call(pop) {
                    let Ok(number) = reply[1].text().parse::<usize>() else { break };
                    taken.push(number);
                }
            }
            taken
        };
        let mut taken = thread::scope(|scope| {
            let consumers = [0, 1, 2, 3, 4, 5].map(|n| scope.spawn(move || consume(n)));
            let producers = [0, 1, 2].map(|n| scope.spawn(move || produce(n)));
            producers.into_iter().for_each(|producer| producer.join().unwrap());
            let mut client = server.client();
            eventually("the queues are empty", || client.call("DBSIZE").integer() == 0);
            client.check("RPUSH q2 end end end end end end", "6");
            consumers.map(|consumer| consumer.join().unwrap()).concat()
        });
        taken.sort_unstable();
        assert_eq!(taken, Vec::from_iter(0..3 * EACH));
        server.client().await_info("blocked_clients:0 total_blocking_keys:0");
    }
}

#[test]
fn info_counts_the_keys_that_consumers_wait_for() {
    in_every_setting("", |server, protocol, client| {
        client.check("XGROUP CREATE a group $ MKSTREAM", "OK");
        let commands =
            ["XREAD BLOCK 0 STREAMS a b $ $", "XREADGROUP GROUP group me BLOCK 0 STREAMS a >"];
        let _waiters = block(server, protocol, &commands);
        client.await_info("total_blocking_keys:2 total_blocking_keys_on_nokey:1");
        client.check("DEL a", "1");
        client.await_info("total_blocking_keys:2 total_blocking_keys_on_nokey:0");
    });
}

#[test]
fn a_served_pop_or_move_counts_as_one_change() {
    in_every_setting("", |server, protocol, client| {
        for command in ["BLPOP from 0", "BLMOVE from to LEFT LEFT 0"] {
            let before = client.info_number("rdb_changes_since_last_save");
            let _waiter = block(server, protocol, &[command]);
            client.check("RPUSH from a", "1");
            assert_eq!(client.info_number("rdb_changes_since_last_save"), before + 2);
        }
    });
}
