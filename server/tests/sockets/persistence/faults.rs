//! Damaged files, rival servers and a full disk.

use std::fs;
use std::path::PathBuf;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use super::{ALWAYS, stop_cleanly};
use crate::support::*;

/// Leaves three values in `data`, each written and acknowledged before the next.
fn write_three(data: &DataDir, flags: &str) -> Server {
    let server = data.start(2, flags);
    server.client().await_disk();
    server.client().script("SET a earliest => OK\nSET b middle => OK\nSET c latest => OK");
    server
}

/// The file that holds `text`, its bytes, and the text's offset.
fn locate(data: &DataDir, text: &str) -> (PathBuf, Vec<u8>, usize) {
    let found = data.files().into_iter().find_map(|(path, bytes)| {
        let offset = bytes.windows(text.len()).position(|window| window == text.as_bytes())?;
        Some((path, bytes, offset))
    });
    found.expect("a file holds the text")
}

#[test]
fn a_torn_tail_is_cut_off_with_a_warning() {
    let data = DataDir::default();
    drop(write_three(&data, ALWAYS));
    let (path, bytes, offset) = locate(&data, "latest");
    fs::write(&path, &bytes[..offset]).unwrap();

    let server = data.start(3, ALWAYS);
    let name = path.file_name().unwrap().to_str().unwrap();
    let warns = |line: &str| line.to_lowercase().contains("warn") && line.contains(name);
    assert!(server.output().lines().any(warns));
    server.client().script("MGET a b c => ['earliest' 'middle' nil]\nSET c again => OK");
    drop(server);
    data.start(1, ALWAYS).client().check("MGET a b c", "['earliest' 'middle' 'again']");
}

#[test]
fn damage_stops_start_up_and_changes_nothing() {
    for flags in [ALWAYS, "--save 3600 1"] {
        let data = DataDir::default();
        stop_cleanly(write_three(&data, flags));
        let (path, mut bytes, offset) = locate(&data, "earliest");
        bytes[offset] ^= 1;
        fs::write(&path, bytes).unwrap();
        let output = data.refusal(flags);
        assert!(output.contains(path.file_name().unwrap().to_str().unwrap()), "{output}");
        assert!(output.contains("offset") || output.contains("byte"), "{output}");
    }
}

#[test]
fn a_damaged_log_is_found_by_the_check_and_loads_after_the_repair() {
    let data = DataDir::default();
    stop_cleanly(write_three(&data, ALWAYS));
    let (path, mut bytes, offset) = locate(&data, "middle");
    let succeeds = |option| pinion(option).arg(&path).output().unwrap().status.success();
    assert!(succeeds("--check-file"));
    bytes[offset] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert!(!succeeds("--check-file"));
    assert_eq!(fs::read(&path).unwrap(), bytes);
    assert!(succeeds("--repair-file") && succeeds("--check-file"));
    data.start(3, ALWAYS).client().check("MGET a b c", "['earliest' nil nil]");
}

#[test]
fn a_snapshot_that_ends_early_stops_start_up() {
    let data = DataDir::default();
    write_three(&data, "").client().check("SAVE", "OK");
    let (path, bytes, offset) = locate(&data, "middle");
    fs::write(path, &bytes[..offset]).unwrap();
    for flags in ["--save 1 1", ALWAYS] {
        assert!(data.refusal(flags).contains("dump.rdb"));
    }
}

#[test]
fn a_second_server_on_the_same_files_is_refused() {
    for flags in [ALWAYS, "--save 3600 1"] {
        let data = DataDir::default();
        let first = write_three(&data, flags);
        let output = data.refusal(flags);
        assert!(output.to_lowercase().contains("another"), "{output}");
        stop_cleanly(first);
        data.start(1, flags).client().check("DBSIZE", "3");
    }
}

/// A write past the limit on file sizes fails as one to a full disk does.
fn start_on_small_disk(data: &DataDir, flags: &str) -> Server {
    let server = data.start(3, flags);
    server.client().await_disk();
    limit_files(&server, Some(50_000));
    server
}

fn limit_files(server: &Server, bytes: Option<u64>) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit { current: bytes.or(maximum), maximum };
    prlimit(Some(Pid::from_raw(server.pid() as i32).unwrap()), Resource::Fsize, limit).unwrap();
}

fn too_large() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    format!("SET large {}", String::from_iter((0..100_000).map(|_| random.alphanumeric())))
}

#[track_caller]
fn expect_only_reads(client: &mut Client) {
    for write in ["SET a 2", "MSET a 2 b 2", "DEL a"] {
        let reply = show(&client.call(write));
        assert!(reply.starts_with("MISCONF "), "{write}: {reply}");
    }
    client.check("GET a", "'1'");
}

#[test]
fn a_full_disk_refuses_writes_until_the_log_can_grow() {
    for policy in ["everysec", "always"] {
        let (data, flags) =
            (DataDir::default(), format!("--appendonly yes --appendfsync {policy}"));
        let server = start_on_small_disk(&data, &flags);
        let (mut client, mut unlucky) = (server.client(), server.client());
        client.check("SET a 1", "OK");
        unlucky.send(&too_large());
        client.await_info("aof_last_write_status:err");
        expect_only_reads(&mut client);

        limit_files(&server, None);
        unlucky.expect("OK");
        eventually("writes are taken", || show(&client.call("SET b 1")) == "OK");
        client.await_info("aof_last_write_status:ok");
        stop_cleanly(server);
        let server = data.start(2, &flags);
        server.client().script("MGET a b => ['1' '1']\nSTRLEN large => 100000");
    }
}

#[test]
fn waitaof_waits_for_a_full_disk() {
    let data = DataDir::default();
    let server = start_on_small_disk(&data, "--appendonly yes --appendfsync no");
    let (mut client, mut other) = (server.client(), server.client());
    client.check(&too_large(), "OK");
    client.check("WAITAOF 1 0 50", "[0 0]");
    client.send("WAITAOF 1 0 0");
    other.await_info("blocked_clients:1 aof_last_write_status:err");
    limit_files(&server, None);
    client.expect("[1 0]");
}

#[test]
fn a_failed_snapshot_keeps_the_last_one_and_the_server() {
    let data = DataDir::default();
    let server = start_on_small_disk(&data, "--save 3600 1");
    let mut client = server.client();
    client.apply(&["SET a 1", "SAVE", &too_large()]);
    let files = data.files();
    client.apply(&["BGSAVE"]);
    client.await_info("rdb_bgsave_in_progress:0 rdb_last_bgsave_status:err");
    expect_only_reads(&mut client);
    for command in ["SAVE", "SHUTDOWN"] {
        assert!(show(&client.call(command)).starts_with("ERR"), "{command}");
    }
    assert!(data.files() == files, "the files have changed");
    client.script(
        "CONFIG SET stop-writes-on-bgsave-error no => OK
         SET b 1 => OK
         CONFIG SET stop-writes-on-bgsave-error yes => OK",
    );
    expect_only_reads(&mut client);

    limit_files(&server, None);
    eventually("it saves", || show(&client.call("SAVE")) == "OK");
    client.check("SET c 1", "OK");
    stop_cleanly(server);
    data.start(2, "").client().check("EXISTS a b c large", "4");
}

#[test]
fn a_failed_rewrite_loses_nothing() {
    let data = DataDir::default();
    data.start(2, ALWAYS).client().apply(&["SET a 1", &too_large()]);
    let mut server = start_on_small_disk(&data, ALWAYS);
    let mut client = server.client();
    client.apply(&["BGREWRITEAOF"]);
    client.await_info("aof_last_bgrewrite_status:err");
    limit_files(&server, None);
    client.check("INCR a", "2");
    server.signal(Signal::KILL);
    server.wait();
    data.start(1, ALWAYS).client().script("GET a => '2'\nSTRLEN large => 100000");
}
