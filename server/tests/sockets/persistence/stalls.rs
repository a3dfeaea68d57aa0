//! What a crash takes back while one shard is in a slow script, which the log cannot pass.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use super::ALWAYS;
use crate::support::*;

const SETTLE: Duration = Duration::from_millis(500);

/// Returns once the script is running on shard 0, and has been for a while.
fn stall(server: &Server, key: &str, millis: u64) -> Client {
    let (mut runner, mut watcher) = (server.client_on(0), server.client_on(1));
    runner.send(&spin_on(key, millis));
    watcher.await_script();
    sleep(Duration::from_millis(100));
    runner
}

#[test]
fn acknowledged_writes_outlast_a_kill_and_a_shutdown_during_a_script() {
    for (fsync, shuts_down) in [("everysec", false), ("everysec", true), ("no", false)] {
        let flags = format!("--appendonly yes --appendfsync {fsync} --busy-reply-threshold 1500");
        let data = DataDir::default();
        let mut server = data.start(4, &flags);
        let [slow, other] = [0, 2].map(|shard| server.key_on(shard));
        let [mut writer, mut admin] = [1, 3].map(|shard| server.client_on(shard));
        writer.apply(&[format!("INCR {slow}"), format!("INCR {other}")]);
        let _runner = stall(&server, &slow, 600_000);
        writer.send(&format!("INCR {other}"));
        let acknowledged = writer.read_within(SETTLE).filter(|reply| show(reply) == "2");
        if shuts_down {
            eventually("the script is overdue", || admin.call("PING").text().starts_with("BUSY"));
            admin.send("SHUTDOWN NOSAVE");
            assert!(server.wait().success());
        }
        drop(server);
        let server = data.start(2, &flags);
        let expected = if acknowledged.is_some() { "['1' '2']" } else { "['1' '1']" };
        server.client().check(&format!("MGET {slow} {other}"), expected);
    }
}

#[test]
fn writers_that_are_busy_when_a_script_begins_lose_nothing_that_was_acknowledged() {
    let (data, flags) = (DataDir::default(), "--appendonly yes --busy-reply-threshold 600000");
    let server = data.start(4, flags);
    let keys = [0, 1, 2, 3].map(|shard| server.key_on(shard));
    let [mut runner, mut watcher] = [0, 1].map(|shard| server.client_on(shard));
    let is_stalled = AtomicBool::new(false);
    let counts = std::thread::scope(|scope| {
        let writers = [1, 2, 3].map(|shard| {
            let (mut writer, key, is_stalled) =
                (server.client_on(shard), &keys[shard], &is_stalled);
            let mut count = writer.call(&format!("INCR {key}")).integer();
            scope.spawn(move || {
                writer.send(&format!("INCR {key}"));
                loop {
                    let may_stop = is_stalled.load(SeqCst);
                    match writer.read_within(4 * SETTLE) {
                        Some(reply) => count = reply.integer(),
                        None if may_stop => return count,
                        None => continue,
                    }
                    writer.send(&format!("INCR {key}"));
                }
            })
        });
        runner.send(&spin_on(&keys[0], 600_000));
        watcher.await_script();
        is_stalled.store(true, SeqCst);
        writers.map(|writer| writer.join().unwrap())
    });
    drop(server);
    let server = data.start(2, flags);
    for (key, count) in keys[1..].iter().zip(counts) {
        assert!(server.client().call(&format!("INCRBY {key} 0")).integer() >= count);
    }
}

#[test]
fn writes_in_the_round_of_a_runaway_script_are_not_acknowledged_and_then_lost() {
    for _ in 0..5 {
        let (data, flags) = (DataDir::default(), "--appendonly yes --busy-reply-threshold 50");
        let server = data.start(4, flags);
        let (mut client, mut watcher) = (server.client_in(Respb), server.client());
        let sets = (1..9).map(|mux| client.on(mux).encode(&[format!("SET key{mux} 1")]));
        let sets = Vec::from_iter(sets).concat();
        let script = client.on(9).encode(&[spin_everywhere(600_000)]);
        client.write(&[sets, script].concat());
        eventually("the script is overdue", || watcher.call("PING").text().starts_with("BUSY"));
        let mut acknowledged = 0;
        while client.has_reply_within(SETTLE / 2) {
            acknowledged += i64::from(show(&client.read_any().1) == "OK");
        }
        drop(server);
        assert!(data.start(1, flags).client().call("DBSIZE").integer() >= acknowledged);
    }
}

#[test]
fn replies_that_have_waited_for_the_log_come_when_the_script_ends() {
    for flags in ["--appendonly yes", ALWAYS] {
        let data = DataDir::default();
        let server = data.start(4, flags);
        let [slow, other] = [0, 2].map(|shard| server.key_on(shard));
        let [mut writer, mut reader] = [1, 3].map(|shard| server.client_on(shard));
        let mut runner = stall(&server, &slow, 1000);
        writer.check(&format!("INCR {other}"), "1");
        reader.check(&format!("GET {other}"), "'1'");
        runner.expect("1");
    }
}

#[test]
fn with_always_nobody_sees_a_write_that_a_crash_takes_back() {
    let flags = format!("{ALWAYS} --busy-reply-threshold 600000");
    let data = DataDir::default();
    let server = data.start(4, &flags);
    let [slow, other] = [0, 2].map(|shard| server.key_on(shard));
    let [mut writer, mut local, mut remote, mut listener] =
        [1, 2, 3, 3].map(|shard| server.client_on(shard));
    listener.call("SUBSCRIBE news");
    let _runner = stall(&server, &slow, 600_000);
    local.check(&format!("GET {other}"), "nil");
    writer.write(&writer.encode(&[&format!("SET {other} unsynced"), "PUBLISH news written"]));
    for reader in [&mut local, &mut remote] {
        eventually("a read waits for the write", || {
            reader.send(&format!("GET {other}"));
            reader.read_within(SETTLE).inspect(|value| assert_eq!(show(value), "nil")).is_none()
        });
    }
    assert_eq!((writer.read_within(SETTLE), listener.read_within(SETTLE)), (None, None));
    drop(server);
    data.start(1, &flags).client().check("DBSIZE", "0");
}

#[test]
fn with_always_a_steady_stream_of_events_reaches_its_subscriber() {
    let data = DataDir::default();
    let server = data.start(3, &format!("{ALWAYS} --notify-keyspace-events KA"));
    let mut listener = server.client();
    listener.call("SUBSCRIBE __keyspace@0__:count");
    under_load(&server, 3, &["INCR count"], || {
        (0..50).for_each(|_| listener.expect_push("'message' '__keyspace@0__:count' 'incrby'"));
    });
}
