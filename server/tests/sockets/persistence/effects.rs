//! The log holds what commands did, so replaying it later gives the same data.

use std::thread;
use std::time::Duration;

use super::{ALWAYS, RESHARDINGS};
use crate::support::*;

fn replays(writes: impl Fn(&Server, &mut Client)) {
    for (before, after) in RESHARDINGS {
        let data = DataDir::default();
        let server = data.start(before, ALWAYS);
        let mut client = server.client();
        writes(&server, &mut client);
        // Its reply waits until all that came before it is on disk.
        client.check("SET last write", "OK");
        let contents = client.contents();
        drop(server);
        data.start(after, ALWAYS).client().expect_contents(&contents);
    }
}

/// Commands are parted by commas.
fn replays_commands(commands: &str) {
    replays(|_, client| client.apply(&Vec::from_iter(commands.split(','))));
}

#[test]
fn relative_deadlines_do_not_move() {
    replays_commands(
        "SET a 1 EX 1000, SET b 1 PX 1000000, SETEX c 1000 1, PSETEX d 1000000 1, \
         MSET e 1 f 1 g 1 h 1 i 1 j 1, EXPIRE e 1000, PEXPIRE f 1000000 NX, GETEX g EX 1000, \
         EXPIRE h -1, SET h again NX, EXPIRE e 10 GT, SET a 2 KEEPTTL, GETEX b PERSIST, \
         SET i 2 PXAT 1, APPEND i new, GETEX j EXAT 1, INCR j, COPY c copied, RENAME d renamed, \
         MSETEX 3 k 1 l 1 k 2 EX 1000, MSETEX 2 l 2 m 2 KEEPTTL",
    );
}

#[test]
fn the_deadlines_of_fields_do_not_move() {
    replays_commands(
        "HSET h a 1 b 2 c 3 d 4 e 5 f 6 g 7, HEXPIRE h 1000 FIELDS 3 a b none, \
         HPEXPIRE h 2000000 GT FIELDS 2 b c, HEXPIREAT h 4000000000 FIELDS 2 c d, \
         HPERSIST h FIELDS 1 d, HEXPIRE h 0 XX FIELDS 2 a e, HGETEX h EX 1000 FIELDS 2 e f, \
         HGETEX h PERSIST FIELDS 1 f, HGETEX h EXAT 1 FIELDS 1 g, HGETDEL h FIELDS 1 d, \
         HSETEX h FNX EX 1000 FIELDS 1 i 1, HSETEX h FNX FIELDS 1 i 2, HINCRBYFLOAT h i 0.1, \
         HSETEX h KEEPTTL FIELDS 2 b 8 j 9, HSETEX h FIELDS 1 c 9, HSETEX h PXAT 5 FIELDS 1 j 1, \
         HSETEX far PXAT 9223372036854775807 FIELDS 1 a 1, COPY h copied, RENAME far renamed",
    );
}

#[test]
fn an_expired_field_is_gone_before_its_name_is_used_again() {
    replays(|_, client| {
        client.fill_timed_hashes();
        for key in ["timed20", "timed700", "new"] {
            client.apply(&[format!("HSETEX {key} PX 2 FIELDS 4 a 5 b 5 c 5 d 5")]);
            thread::sleep(Duration::from_millis(4));
            client.script(&format!(
                "HINCRBY {key} a 1 => 1\nHGET {key} b => nil\nHSETNX {key} b new => 1"
            ));
        }
        client.await_info("expired_fields:12");
        client.check("HINCRBY timed700 d 1", "1");
    });
}

#[test]
fn a_restored_key_keeps_its_deadline() {
    replays(|_, client| {
        client.apply(&["RPUSH list a b"]);
        let Value::Bulk(payload) = client.call("DUMP list") else { panic!("no payload") };
        for name in [&b"RESTORE"[..], b"RESTORE-ASKING"] {
            assert_eq!(show(&client.call_args(&[name, name, b"1000000", &payload])), "OK");
        }
    });
}

#[test]
fn random_choices_are_not_made_again() {
    let members = String::from_iter((0..300).map(|member| format!(" m{member}")));
    replays_commands(&format!(
        "SADD set{members}, SPOP set, SPOP set 100, SADD few a b, SPOP few 5, SPOP missing, \
         MULTI, SPOP set 3, SUNIONSTORE copy set few, SPOP copy, EXEC, \
         SORT set BY nosort LIMIT 0 20 STORE some"
    ));
}

#[test]
fn commands_across_shards_and_databases_replay() {
    replays_commands(
        "MSET a 1 b 2 c 3, MSETNX c 9 d 9, MSETNX d 4 e 5, RENAME a f, RENAMENX b c, \
         COPY b g DB 1, MOVE c 15, BITOP XOR bits d e, INCRBYFLOAT d 0.1, HINCRBYFLOAT h f 1e-3, \
         RPUSH list 3 1 2, LMOVE list other LEFT RIGHT, MSET w1 9 w2 8, LMPOP 2 no other LEFT, \
         SORT list BY w* GET w* STORE sorted, SADD s1 a b c, SMOVE s1 s2 a, SDIFFSTORE s3 s1 s2, \
         ZADD z1 1 a 2 b, ZUNIONSTORE z2 2 z1 s1 WEIGHTS 2 3, ZRANGESTORE z3 z2 0 1, \
         PFADD p1 a b, PFADD p2 c, PFMERGE p3 p1 p2, GEOADD geo 13 38 here, \
         GEOSEARCHSTORE near geo FROMLONLAT 13 38 BYRADIUS 1 km, UNLINK e w1, SWAPDB 0 1, \
         SET after swap, SELECT 15, FLUSHDB, SET after flush",
    );
}

#[test]
fn transactions_replay_as_far_as_they_ran() {
    replays(|server, client| {
        client.apply(&["MULTI", "SET a 1", "LPUSH a x", "SELECT 1", "MSET b 1 c 1", "EXEC"]);
        client.apply(&["MULTI", "INCR b", "DISCARD", "WATCH c"]);
        server.client().apply(&["SELECT 1", "INCR c"]);
        client.script("MULTI => OK\nDEL b c => QUEUED\nEXEC => nil");
    });
}

#[test]
fn an_expired_key_is_gone_before_its_name_is_used_again() {
    replays(|_, client| {
        client.apply(&["SET a 5 PX 1", "SET b 5 PX 1", "SET c 5 PX 1", "SET d 5 PX 1"]);
        thread::sleep(Duration::from_millis(3));
        client.script("INCR a => 1\nRPUSH b x => 1\nMSETNX c new e new => 1");
        client.await_info("expired_keys:4");
        client.check("SADD d x", "1");
    });
}

#[test]
fn a_deadline_that_passes_before_the_replay_does_not_change_it() {
    let data = DataDir::default();
    let commands = "MULTI, SET kept 1 PX 200, INCR kept, PERSIST kept, SET gone 1 PX 200, \
                    INCR gone, BITOP OR derived gone, EXEC";
    data.start(3, ALWAYS).client().apply(&Vec::from_iter(commands.split(',')));
    thread::sleep(Duration::from_millis(250));
    data.start(2, ALWAYS).client().check("MGET kept gone derived", "['2' nil '2']");
}

#[test]
fn evicted_keys_stay_evicted() {
    replays(|_, client| {
        client.apply(&["SET lasting 1", "SET a 1 EX 1000", "SET b 1 EX 1000", "SET c 1 EX 1000"]);
        client.check("CONFIG SET maxmemory-policy volatile-random maxmemory 1", "OK");
        client.await_info("evicted_keys:3");
        client.script("CONFIG SET maxmemory 0 => OK\nINCR a => 1");
    });
}

#[test]
fn what_a_blocked_client_was_served_stays_taken() {
    replays(|server, client| {
        for (wait, wake) in [
            ("BLPOP none a 0", "RPUSH a 1 2 3"),
            ("BLMOVE b target RIGHT LEFT 0", "RPUSH b 1 2 3"),
            ("BLMPOP 0 2 none c RIGHT COUNT 2", "RENAME a c"),
            ("BZPOPMIN none d 0", "ZADD d 1 x 2 y"),
            ("BZMPOP 0 1 e MAX", "ZADD e 1 x 2 y"),
        ] {
            let mut waiter = server.client();
            waiter.send(wait);
            client.await_info("blocked_clients:1");
            client.apply(&[wake]);
            assert!(matches!(waiter.read(), Value::Array(_) | Value::Bulk(_)), "{wait}");
            client.await_info("blocked_clients:0");
        }
        client.script("BRPOP none b 0 => ['b' '2']\nBLPOP late 0.01 => nil\nRPUSH late x => 1");
    });
}
