//! Files that the server did not write are loaded or announced, and never destroyed.

use std::fs;
use std::path::Path;

use super::stop_cleanly;
use crate::support::*;

const LOGGING: &str = "--appendonly yes --save 3600 1";
const NOT_LOGGING: &str = "--appendonly no --save 3600 1";

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const SINGLE: &str = "appendonly.aof";
const SNAPSHOT: &str = "dump.rdb";

/// Another server's snapshot, in which the key `from` holds `value`.
fn snapshot_of(value: &str) -> Vec<u8> {
    let other = DataDir::default();
    other.start(1, "").client().apply(&[&format!("SET from {value}"), "SAVE"]);
    fs::read(other.snapshot()).unwrap()
}

/// Copies in data of the kind that `name` stands for, in which the key `from` holds that name.
fn copy_in(data: &DataDir, name: &str, snapshot: &[u8]) {
    let write = |name: &str, bytes: &[u8]| fs::write(data.path().join(name), bytes).unwrap();
    let command = encode(Resp2, 0, &["SET", "from", name]);
    match name {
        MANIFEST => {
            fs::create_dir_all(data.path().join("appendonlydir")).unwrap();
            write(name, b"file appendonly.aof.1.incr.aof seq 1 type i\n");
            write("appendonlydir/appendonly.aof.1.incr.aof", &command);
        }
        SINGLE => write(name, &command),
        _ => write(name, snapshot),
    }
}

fn announces(server: &Server, path: &Path) -> bool {
    server.output().contains(&format!("{} is not loaded", path.display()))
}

#[track_caller]
fn expect_no_warning_about_files(server: &Server) {
    let output = server.output();
    assert!(!output.contains("not loaded") && !output.contains("kept"), "{output}");
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum OwnLog {
    Absent,
    NeverWritten,
    Written,
}

#[test]
fn in_every_combination_each_file_is_loaded_or_announced_and_none_is_lost() {
    let snapshot = snapshot_of(SNAPSHOT);
    for own in [OwnLog::Absent, OwnLog::NeverWritten, OwnLog::Written] {
        for (flags, subset) in (0..8).flat_map(|n| [(LOGGING, n), (NOT_LOGGING, n)]) {
            let names = [MANIFEST, SINGLE, SNAPSHOT].into_iter().enumerate();
            let copied = Vec::from_iter(names.filter(|it| subset >> it.0 & 1 == 1).map(|it| it.1));
            println!("{own:?}, {flags}, {copied:?}");
            let data = DataDir::default();
            if own != OwnLog::Absent {
                let server = data.start(2, "--appendonly yes");
                if own == OwnLog::Written {
                    server.client().check("SET from log", "OK");
                }
                stop_cleanly(server);
            }
            copied.iter().for_each(|name| copy_in(&data, name, &snapshot));
            let loaded = match (flags, own) {
                (LOGGING, OwnLog::Written) => Some("log"),
                (LOGGING, _) => copied.first().copied(),
                _ => copied.iter().copied().find(|&name| name == SNAPSHOT),
            };
            let before = data.files();

            let server = data.start(3, flags);
            let value = loaded.map_or("nil".into(), |name| format!("'{name}'"));
            server.client().check("GET from", &value);
            let report = match loaded {
                Some("log") => "loaded 1 keys from".into(),
                Some(name) => format!("loaded 1 keys from {}", data.path().join(name).display()),
                None => "loaded 0 keys".into(),
            };
            assert!(server.output().contains(&report), "{report}");
            for name in [MANIFEST, SINGLE, SNAPSHOT] {
                let passed_over = copied.contains(&name) && loaded != Some(name);
                assert_eq!(announces(&server, &data.path().join(name)), passed_over, "{name}");
            }
            let log_is_passed_over = own != OwnLog::Absent && flags == NOT_LOGGING;
            assert_eq!(announces(&server, &data.path().join("appendonlydir")), log_is_passed_over);
            server.client().check("SET later 1", "OK");
            stop_cleanly(server);

            let after = data.files();
            for (path, bytes) in before {
                let is_own = path.file_name().unwrap().to_str().unwrap().starts_with("pinion-");
                let was_loaded = is_own && flags == LOGGING
                    || path == data.snapshot() && loaded == Some(SNAPSHOT);
                assert!(was_loaded || after.values().any(|kept| *kept == bytes), "{path:?}");
            }
            data.start(1, flags).client().check("MGET from later", &format!("[{value} '1']"));
        }
    }
}

#[test]
fn a_servers_own_files_and_those_it_has_imported_cause_no_warning() {
    for name in [MANIFEST, SINGLE, SNAPSHOT] {
        let data = DataDir::default();
        copy_in(&data, name, &snapshot_of(name));
        for commands in [&["INCR n"][..], &["SAVE", "FLUSHALL"], &["BGREWRITEAOF"], &["PING"]] {
            let mut server = data.start(2, LOGGING);
            server.client().apply(commands);
            server.client().await_disk();
            server.client().send("SHUTDOWN");
            assert!(server.wait().success());
            expect_no_warning_about_files(&server);
        }
        data.start(1, LOGGING).client().check("DBSIZE", "0");
    }
}

#[test]
fn deleted_keys_do_not_come_back_from_an_older_file() {
    let data = DataDir::default();
    let server = data.start(2, LOGGING);
    server.client().apply(&["SET a 1", "FLUSHALL"]);
    stop_cleanly(server);
    copy_in(&data, SINGLE, &[]);
    let server = data.start(2, LOGGING);
    server.client().check("DBSIZE", "0");
    assert!(announces(&server, &data.path().join(SINGLE)));
}

#[test]
fn a_snapshot_that_is_copied_in_while_the_server_runs_is_kept() {
    let data = DataDir::default();
    for (flags, kept) in [(NOT_LOGGING, "dump.rdb.kept"), (LOGGING, "dump.rdb.kept.2")] {
        let (snapshot, server) = (snapshot_of(kept), data.start(2, flags));
        copy_in(&data, SNAPSHOT, &snapshot);
        server.client().apply(&["SAVE", "SAVE"]);
        assert_eq!(server.output().matches("is kept as").count(), 1);
        assert_eq!(fs::read(data.path().join(kept)).unwrap(), snapshot);
    }
}

#[test]
fn a_snapshot_that_is_newer_than_the_log_is_announced_and_kept() {
    let data = DataDir::default();
    let server = data.start(2, LOGGING);
    server.client().apply(&["SET a logged", "CONFIG SET appendonly no", "SET a unlogged"]);
    stop_cleanly(server);
    let newer = fs::read(data.snapshot()).unwrap();
    let server = data.start(2, LOGGING);
    assert!(announces(&server, &data.snapshot()));
    stop_cleanly(server);
    assert_eq!(fs::read(data.path().join("dump.rdb.kept")).unwrap(), newer);
}

#[test]
fn turning_the_log_on_keeps_a_log_that_was_not_loaded() {
    let data = DataDir::default();
    let server = data.start(2, "--appendonly yes");
    server.client().check("SET a logged", "OK");
    stop_cleanly(server);
    let server = data.start(2, "");
    server.client().check("CONFIG SET appendonly yes", "OK");
    server.client().await_disk();
    stop_cleanly(server);

    let rescue = DataDir::default();
    fs::create_dir(rescue.path().join("appendonlydir")).unwrap();
    for name in ["appendonlydir/pinion-1.rdb", "appendonlydir/pinion-1.log"] {
        fs::copy(data.path().join(format!("{name}.kept")), rescue.path().join(name)).unwrap();
    }
    rescue.start(1, "--appendonly yes").client().check("GET a", "'logged'");
}

#[test]
fn files_of_redis_under_another_name_are_announced() {
    let data = DataDir::default();
    copy_in(&data, MANIFEST, &[]);
    let server = data.start(2, "--appendonly yes --appendfilename other.aof");
    assert!(server.output().contains("set 'appendfilename' as Redis had it"));
    stop_cleanly(server);
    data.start(2, "--appendonly yes").client().check("EXISTS from", "1");
}

#[test]
fn a_snapshot_whose_keys_were_skipped_is_kept() {
    // A file without a checksum, whose one key has a module's type and an empty value.
    let snapshot = b"REDIS0009\x07\x01k\x81\x01\x02\x03\x04\x05\x06\x04\0\0\xff\0\0\0\0\0\0\0\0";
    let data = DataDir::default();
    copy_in(&data, SNAPSHOT, snapshot);
    stop_cleanly(data.start(2, &format!("{NOT_LOGGING} --rdb-skip-unsupported yes")));
    assert_eq!(fs::read(data.path().join("dump.rdb.kept")).unwrap(), snapshot);
}
