//! `DEBUG`.

use std::fs;
use std::thread;
use std::time::Duration;

use crate::support::*;

const DEBUG: &str = "--enable-debug-command local";
const NO_DATA: &str = "0000000000000000000000000000000000000000";
const LIBRARY: &str =
    r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return 7 end)""##;

#[test]
fn it_is_refused_unless_a_setting_at_start_allows_it() {
    let server = Server::start(2, "");
    let mut client = server.client();
    assert!(show(&client.call("DEBUG HELP")).starts_with("ERR DEBUG command not allowed."));
    assert!(show(&client.call("CONFIG SET enable-debug-command yes")).contains("immutable"));
}

#[test]
fn the_digest_follows_the_data_and_not_the_shards() {
    let digests = Vec::from_iter(Server::each(DEBUG).map(|server| {
        let mut client = server.client();
        client.check("DEBUG DIGEST", NO_DATA);
        client.check("DEBUG DIGEST-VALUE none", &format!("[{NO_DATA}]"));
        client.apply(&["DEBUG POPULATE 100"]);
        let changes = [
            "PING",
            "RPUSH l a b",
            "LMOVE l l LEFT RIGHT",
            "EXPIRE l 1000",
            "MOVE l 3",
            "JSON.SET j $ [1]",
            "JSON.ARRAPPEND j $ 2",
            "BF.ADD b x",
            "BF.ADD b y",
        ];
        changes.map(|change| client.pipeline(&[change, "DEBUG DIGEST"])[1].text())
    }));
    assert_eq!(digests[0], digests[1]);
    assert_eq!(std::collections::HashSet::<_>::from_iter(&digests[0]).len(), digests[0].len());
}

#[test]
fn the_digest_leaves_out_expired_fields_that_are_still_stored() {
    let server = Server::start(2, DEBUG);
    let mut client = server.client();
    client.apply(&["DEBUG SET-ACTIVE-EXPIRE 0", "HSET h kept 1"]);
    let digest = client.call("DEBUG DIGEST");
    client.apply(&["HSETEX h PX 1 FIELDS 1 lost 1", "HSETEX all PX 1 FIELDS 1 lost 1"]);
    client.script("DEBUG SLEEP 0.01 => OK\nDBSIZE => 2");
    assert_eq!(client.call("DEBUG DIGEST"), digest);
}

#[test]
fn a_reload_keeps_all_data_and_the_log_goes_on() {
    for shards in [1, 4] {
        let (directory, flags) = (DataDir::default(), format!("{DEBUG} --appendonly yes"));
        let server = directory.start(shards, &flags);
        let mut client = server.client();
        client.fill();
        client.apply(&[LIBRARY]);
        for command in ["DEBUG LOADAOF", "DEBUG RELOAD", "DEBUG LOADAOF", "DEBUG RELOAD"] {
            client.apply(&["INCR n", "SELECT 2", "DEBUG POPULATE 3 p 9", "SELECT 0"]);
            let digest = client.call("DEBUG DIGEST");
            assert_eq!(client.pipeline(&[command, "DEBUG DIGEST"])[1], digest, "{command}");
            client.check("FCALL f 0", "7");
        }
        client.script(
            "INCR n => 5
             DEBUG RELOAD NOSAVE => OK
             INCRBY n 10 => 14
             DEBUG LOADAOF => OK
             GET n => '14'",
        );
        let digest = client.call("DEBUG DIGEST");
        drop(server);
        assert_eq!(directory.start(3, &flags).client().call("DEBUG DIGEST"), digest);
    }
}

#[test]
fn a_reload_loses_no_write_of_other_clients() {
    for server in Server::each(&format!("{DEBUG} --appendonly yes")) {
        let (mut client, mut writer) = (server.client(), server.client());
        let count = thread::scope(|scope| {
            let reloads = scope.spawn(|| {
                (0..4).for_each(|_| client.apply(&["DEBUG RELOAD", "DEBUG LOADAOF"]));
            });
            let mut count = 0;
            while !reloads.is_finished() {
                writer.apply(&["INCR a", "MULTI", "INCR b", "SET c 1 EX 1000", "EXEC"]);
                count += 1;
            }
            count
        });
        client.check("MGET a b c", &format!("['{count}' '{count}' '1']"));
    }
}

#[test]
fn waiters_and_subscribers_see_only_the_result_of_a_reload() {
    for server in Server::each(&format!("{DEBUG} --appendonly yes --notify-keyspace-events EA")) {
        let [mut client, mut waiter, mut listener] = [(); 3].map(|()| server.client());
        client.apply(&["RPUSH l saved", "SAVE", "LPOP l"]);
        waiter.send("BLMOVE l to LEFT LEFT 0");
        listener.call("SUBSCRIBE __keyevent@0__:rpush end");
        listener.read();
        client.await_info("blocked_clients:1");
        client.script("DEBUG LOADAOF => OK\nDBSIZE => 0\nDEBUG RELOAD NOSAVE => OK");
        waiter.expect("'saved'");
        client.script("DEBUG LOADAOF => OK\nKEYS * => ['to']\nPUBLISH end x => 1");
        listener.expect_push("'message' 'end' 'x'");
    }
}

#[test]
fn a_missing_file_leaves_the_data_and_a_damaged_one_stops_the_server() {
    let directory = DataDir::default();
    let mut server = directory.start(2, DEBUG);
    let mut client = server.client();
    client.apply(&["SET k v"]);
    for command in ["DEBUG LOADAOF", "DEBUG RELOAD NOSAVE"] {
        assert!(show(&client.call(command)).starts_with("ERR cannot reload the data: "));
    }
    client.script(
        "MULTI => OK
         DEBUG RELOAD => QUEUED
         EXEC => [ERR The data cannot be reloaded inside a transaction]
         BGREWRITEAOF => Background append only file rewriting started
         DEBUG LOADAOF => OK
         GET k => 'v'
         SAVE => OK",
    );
    let mut bytes = fs::read(directory.snapshot()).unwrap();
    bytes.pop();
    fs::write(directory.snapshot(), &bytes).unwrap();
    client.send("DEBUG RELOAD NOSAVE");
    assert_eq!(server.wait().code(), Some(1));
    assert_eq!(fs::read(directory.snapshot()).unwrap(), bytes);
}

#[test]
fn background_expiry_can_be_suspended() {
    for server in Server::each(DEBUG) {
        let mut client = server.client();
        for (name, off, on) in [("SET-ACTIVE-EXPIRE", 0, 1), ("PAUSE-CRON", 1, 0)] {
            client.apply(&[&format!("DEBUG {name} {off}"), "SET a 1 PX 1", "SET b 1 PX 1"]);
            thread::sleep(Duration::from_millis(300));
            assert!(client.call("DEBUG OBJECT a").text().ends_with("int serializedlength:2"));
            client.script("DBSIZE => 2\nGET a => nil\nDEBUG OBJECT a => ERR no such key");
            client.check("DEBUG DIGEST", NO_DATA);
            client.apply(&[format!("DEBUG {name} {on}")]);
            eventually("the key is removed", || client.call("DBSIZE").integer() == 0);
        }
    }
}

#[test]
fn small_subcommands_work_in_every_protocol() {
    in_every_setting(DEBUG, |_, _, client| {
        client.script(
            "DEBUG POPULATE 2 p 3 => OK
             MGET p:0 p:1 p:2 => ['val' 'val' nil]
             DEBUG POPULATE 9999999999 => ERR DEBUG POPULATE makes at most 4 GB, in strings of legal size
             DEBUG PROTOCOL integer => 12345
             DEBUG ERROR 'OOPS no' => OOPS no
             DEBUG SLEEP => ERR unknown subcommand or wrong number of arguments for 'SLEEP'. Try DEBUG HELP.
             SET short v PX 5 => OK
             DEBUG SLEEP 0.02 => OK
             GET short => nil",
        );
        assert!(show(&client.call("DEBUG HELP")).contains("SET-ACTIVE-EXPIRE"));
    });
}
