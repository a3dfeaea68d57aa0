//! The settings that choose a value's form: they take effect everywhere, and never change the data.

use std::fs;
use std::ops::Range;

use crate::support::*;

const SETTINGS: [&str; 11] = [
    "hash-max-listpack-entries",
    "hash-max-listpack-value",
    "set-max-intset-entries",
    "set-max-listpack-entries",
    "set-max-listpack-value",
    "zset-max-listpack-entries",
    "zset-max-listpack-value",
    "list-max-listpack-size",
    "stream-node-max-entries",
    "stream-node-max-bytes",
    "hll-sparse-max-bytes",
];
const LOGGED: &str = "--appendonly yes --appendfsync always";

/// `pattern` once for each number, which takes the place of its `#`.
fn each(pattern: &str, numbers: Range<usize>) -> String {
    numbers.map(|number| format!(" {}", pattern.replace('#', &number.to_string()))).collect()
}

/// Flags that give all the settings one value.
fn all_at(value: usize) -> String {
    SETTINGS.map(|name| format!(" --{name} {value}")).concat()
}

#[track_caller]
fn expect_form(client: &mut Client, key: &str, form: &str) {
    client.check(&format!("OBJECT ENCODING {key}"), &format!("'{form}'"));
}

#[test]
fn a_collection_is_packed_up_to_the_count_that_is_set_or_its_ceiling() {
    let server = Server::start(7, "");
    let mut client = server.client();
    for (setting, add, element, packed, large) in [
        ("hash-max-listpack-entries", "HSET", "f# v", "listpack", "hashtable"),
        ("set-max-intset-entries", "SADD", "#", "intset", "hashtable"),
        ("set-max-listpack-entries", "SADD", "m#", "listpack", "hashtable"),
        ("zset-max-listpack-entries", "ZADD", "# m#", "listpack", "skiplist"),
        ("list-max-listpack-size", "RPUSH", "#", "listpack", "quicklist"),
    ] {
        for (key, most) in (0..12).zip([1, 3, 700].into_iter().cycle()) {
            client.apply(&[
                format!("CONFIG SET {setting} {most}"),
                format!("{add} {key}{}", each(element, 0..most)),
            ]);
            expect_form(&mut client, &key.to_string(), packed);
            client.apply(&[format!("{add} {key}{}", each(element, most..most + 1))]);
            expect_form(&mut client, &key.to_string(), large);
        }
        client.check("FLUSHALL", "OK");
    }
    client.check(&format!("CONFIG SET set-max-intset-entries {}", i64::MAX), "OK");
    client.check(&format!("SADD k{}", each("#", 0..16_383)), "16383");
    expect_form(&mut client, "k", "intset");
    client.script("SADD k -1 => 1\n OBJECT ENCODING k => 'hashtable'\n SCARD k => 16384");
}

#[test]
fn a_collection_is_packed_up_to_the_length_that_is_set_or_its_ceiling() {
    let server = Server::start(3, "");
    let mut client = server.client();
    for (setting, value, longest, add, large) in [
        ("hash-max-ziplist-value", "5", 5, "HSET k f", "hashtable"),
        ("hash-max-listpack-value", "1gb", 2031, "HSET k f", "hashtable"),
        ("set-max-listpack-value", "300", 300, "SADD k", "hashtable"),
        ("zset-max-ziplist-value", "5", 5, "ZADD k 1", "skiplist"),
        ("zset-max-listpack-value", "1gb", 255, "ZADD k 1", "skiplist"),
        ("list-max-ziplist-size", "-1", 4086, "RPUSH k", "quicklist"),
        ("list-max-listpack-size", "-2147483648", 65_515, "RPUSH k", "quicklist"),
    ] {
        client.check(&format!("CONFIG SET {setting} {value}"), "OK");
        for (len, form) in [(longest, "listpack"), (longest + 1, large)] {
            client.apply(&["DEL k".into(), format!("{add} {}", "x".repeat(len))]);
            expect_form(&mut client, "k", form);
        }
    }
}

#[test]
fn computed_and_restored_values_follow_the_settings() {
    let server = Server::start(3, "");
    let mut client = server.client();
    client.apply(&["SADD s 1 2 3", "ZADD z 1 a 2 b 3 c", "HSET h a 1 b 2 c 3"]);
    client.apply(&SETTINGS.map(|name| format!("CONFIG SET {name} 2")));
    for (command, form) in [
        ("SUNIONSTORE k s", "hashtable"),
        ("SINTERSTORE k s", "hashtable"),
        ("SDIFFSTORE k s", "hashtable"),
        ("SORT s STORE k", "quicklist"),
        ("ZUNIONSTORE k 1 z", "skiplist"),
        ("ZRANGESTORE k z 0 1", "listpack"),
        ("GEOADD k 1 1 place", "skiplist"),
    ] {
        client.apply(&[command]);
        expect_form(&mut client, "k", form);
    }
    let Value::Bulk(payload) = client.call("DUMP h") else { panic!("no payload") };
    assert_eq!(show(&client.call_args(&[&b"RESTORE"[..], b"new", b"0", &payload])), "OK");
    expect_form(&mut client, "h", "listpack");
    expect_form(&mut client, "new", "hashtable");
}

#[test]
fn approximate_trimming_removes_nodes_of_the_size_that_is_set() {
    let server = Server::start(3, "");
    let mut client = server.client();
    for (entries, bytes, removed) in [(13, 4096, 1092), (0, 0, 1024), (100, 1, 1100), (1, 0, 100)] {
        client.apply(&[
            format!("CONFIG SET stream-node-max-entries {entries} stream-node-max-bytes {bytes}"),
            "DEL s".into(),
        ]);
        client.apply(&Vec::from_iter((1..=1500).map(|id| format!("XADD s {id} f v"))));
        client.check("XREVRANGE s 1000 - COUNT 1", "[['1000-0' ['f' 'v']]]");
        client.check("XTRIM s MAXLEN ~ 400", &removed.to_string());
    }
}

/// Fills keys of each type, with commands whose outcome a value's form could change.
fn write_everything(client: &mut Client) {
    let mut commands = vec![
        format!("HSET hash{}", each("f# v#", 0..600)),
        format!("SADD numbers{}", each("#", 0..600)),
        format!("SADD names{}", each("m#", 0..200)),
        format!("RPUSH list{} {}", each("e#", 0..2000), "x".repeat(20_000)),
        format!("ZADD sorted{}", each("#.5 #m", 0..300)),
        "ZRANGESTORE part sorted [2 [5 BYLEX".into(),
        "ZREMRANGEBYLEX sorted [17 [250".into(),
        "SPOP names 9".into(),
    ];
    commands.extend((1..400).map(|id| format!("XADD stream MAXLEN ~ 150 {id} f v")));
    commands.extend((0..40).map(|at| format!("PFADD many{}", each("#", at * 60..at * 60 + 60))));
    commands.extend(
        ["PFADD few a b", "PFMERGE merged few", "PFMERGE all many", "BITOP NOT bits few"]
            .map(String::from),
    );
    client.apply(&commands);
}

#[test]
fn the_files_give_the_same_data_under_any_settings() {
    let (least, most) = (all_at(0), all_at(i32::MAX as usize));
    for (before, lengths) in [(&*least, (12_304, true)), ("", (24, true)), (&most, (24, false))] {
        let data = DataDir::default();
        let server = data.start(3, &format!("{LOGGED} {before}"));
        let mut client = server.client();
        write_everything(&mut client);
        let is_dense = show(&client.call("STRLEN many")) == "12304";
        client.check("STRLEN few", &lengths.0.to_string());
        assert_eq!(is_dense, lengths.1);
        let contents = client.contents();
        client.check("SAVE", "OK");
        drop(server);
        for (after, form) in [(&least, "hashtable"), (&most, "listpack")] {
            for source in [LOGGED, ""] {
                let server = data.start(2, &format!("{source} {after}"));
                server.client().expect_contents(&contents);
                expect_form(&mut server.client(), "hash", form);
            }
        }
    }
}

#[test]
fn old_names_are_read_and_rewritten() {
    let data = DataDir::default();
    let path = data.path().join("pinion.conf");
    fs::write(&path, "zset-max-ziplist-entries 1\nlist-compress-depth 1\n").unwrap();
    let server = Server::start(2, &format!("{} {}", path.display(), data.flags("")));
    server.client().script(
        "CONFIG GET zset-max-*-entries => ['zset-max-listpack-entries' '1' 'zset-max-ziplist-entries' '1']
         ZADD z 1 a 2 b => 2
         OBJECT ENCODING z => 'skiplist'
         CONFIG SET ZSET-max-ziplist-entries 9 aof-use-rdb-preamble no => OK
         CONFIG REWRITE => OK",
    );
    assert!(fs::read_to_string(path).unwrap().starts_with("zset-max-listpack-entries 9\n"));
    for name in ["list-compress-depth", "aof-use-rdb-preamble"] {
        let warning = format!("'{name}' has no effect");
        eventually(&warning, || server.output().contains(&warning));
    }
}

#[test]
fn debug_can_give_short_elements_nodes_of_their_own() {
    let server = Server::start(3, "--enable-debug-command yes --list-max-listpack-size 100");
    let mut client = server.client();
    let mut memory_with = |threshold: &str| {
        client.apply(&[
            format!("DEBUG QUICKLIST-PACKED-THRESHOLD {threshold}"),
            "CONFIG SET timeout 0".into(),
            "DEL list".into(),
            format!("RPUSH list{}", each("e# #", 0..1000)),
        ]);
        client.script("LREM list 0 e500 => 1\n LPOS list 999 => 1998");
        show(&client.call("MEMORY USAGE list SAMPLES 0")).parse::<usize>().unwrap()
    };
    assert!(memory_with("1b") > 3 * memory_with("0"));
    client.check(
        "DEBUG QUICKLIST-PACKED-THRESHOLD 4gb",
        "ERR argument must be a memory value bigger than 1 and smaller than 4gb",
    );
}
