//! Nothing that is meant for clients touches loading.

use std::fs;

use super::ALWAYS;
use crate::support::*;

#[test]
fn no_limit_on_clients_loses_or_refuses_a_logged_write() {
    let data = DataDir::default();
    let server = data.start(4, ALWAYS);
    let client = &mut server.client();
    for _ in 0..200 {
        client.call_args(&["RPUSH", "list", &"x".repeat(200 << 10)]).integer();
    }
    (0..200).for_each(|n| {
        assert_ne!(client.call(["LPOP list", "BLPOP other list 0"][n % 2]), Value::Null)
    });
    client.script(
        "SETRANGE long 3000000 x => 3000001
         SETBIT bits 30000000 1 => 0
         APPEND long y => 3000002
         SET last write => OK",
    );
    drop(server);
    for (shards, limits) in [
        (4, "--client-output-buffer-limit normal 8mb 0 0"),
        (1, "--client-output-buffer-limit normal 100kb 1kb 0 --timeout 1"),
        (3, "--proto-max-bulk-len 1mb --client-query-buffer-limit 1mb --maxmemory 1mb"),
    ] {
        data.start(shards, &format!("{ALWAYS} {limits}")).client().script(
            "LLEN list => 0
             STRLEN long => 3000002
             BITCOUNT bits => 1
             GET last => 'write'",
        );
    }
    let server = data.start(2, &format!("{ALWAYS} --proto-max-bulk-len 1mb"));
    assert!(server.client().call("SETRANGE new 3000000 x").text().contains("maximum allowed size"));
}

fn import(commands: &[&str]) -> DataDir {
    let (data, frame) = (DataDir::default(), |line: &&str| encode(Resp2, 0, &words(line)));
    fs::write(
        data.path().join("appendonly.aof"),
        Vec::from_iter(commands.iter().map(frame)).concat(),
    )
    .unwrap();
    data
}

#[test]
fn an_imported_file_neither_blocks_nor_gets_busy() {
    let data = import(&["BLPOP none 0", &spin_everywhere(100), "SET last write"]);
    let server = data.start(3, "--appendonly yes --busy-reply-threshold 1");
    server.client().check("GET last", "'write'");
}

#[test]
fn a_file_that_is_not_applied_to_its_end_stops_start_up() {
    for stray in ["QUIT", "SUBSCRIBE news", "CLIENT REPLY OFF", "SHUTDOWN"] {
        let output = import(&["SET a 1", stray, "SET b 2"]).refusal("--appendonly yes");
        assert!(output.contains(&format!("offset 27 ({}", &stray[..4])), "{stray}: {output}");
    }
}

/// Several megabytes of writes whose result depends on their order. Stretches with commands across
/// keys alternate with stretches without, so that shards replay now at once and now in step.
fn order_bound_writes(seed: u64) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let one_key = ["APPEND s$ #,", "RPUSH l$ #", "LPOP l$", "SET big$ P", "SET big$ P", "SELECT %"];
    let across =
        ["LMOVE l$ l$ LEFT RIGHT", "COPY s$ s$ DB 15 REPLACE", "DEL s$ l$", "MSET s$ # s$ #"];
    let mut writes = Vec::new();
    for count in 0..24_000 {
        let form = match count / 3000 % 2 {
            _ if count == 13_000 => "SWAPDB 0 1",
            1 if random.u8(..30) == 0 => random.choice(across).unwrap(),
            _ => random.choice(one_key).unwrap(),
        };
        writes.push(String::from_iter(form.chars().map(|letter| match letter {
            '$' => random.u8(..100).to_string(),
            '#' => count.to_string(),
            '%' => random.u8(..2).to_string(),
            'P' if form.starts_with("SET") => format!("{count:x>900}"),
            _ => letter.to_string(),
        })));
    }
    writes
}

#[test]
fn any_number_of_shards_replay_a_long_log_and_a_long_import_in_order() {
    let (logged, writes) = (DataDir::default(), order_bound_writes(1));
    let server = logged.start(3, ALWAYS);
    let client = &mut server.client();
    writes.chunks(2000).for_each(|batch| client.apply(batch));
    let expected = client.contents();
    drop(server);
    for shards in [1, 2, 7] {
        logged.start(shards, ALWAYS).client().expect_contents(&expected);
        // Unlike a log's blocks, its runs do not begin by selecting their database.
        let imported = import(&Vec::from_iter(writes.iter().map(String::as_str)));
        imported.start(shards, ALWAYS).client().expect_contents(&expected);
    }
}

#[test]
fn the_first_write_that_fails_is_the_one_reported() {
    let mut writes = Vec::from_iter((0..30).map(|key| format!("SET k{key} text")));
    for first in ["INCR k0", "INCR k1", "INCR k2", "INCR k3", "SELECT none"] {
        writes.truncate(30);
        writes.extend([first, "SELECT 0"].map(String::from));
        writes.extend((0..30).map(|key| format!("LPUSH k{key} item")));
        let data = import(&Vec::from_iter(writes.iter().map(String::as_str)));
        let output = data.refusal("--appendonly yes");
        let expected = format!("({first}) has failed: ERR value is not an integer");
        assert!(output.contains(&expected), "{first}: {output}");
    }
}

#[test]
fn a_command_that_fails_is_named_with_its_file_its_offset_and_a_remedy() {
    // They fill several runs, of which a flush keeps one whole.
    let sets = Vec::from_iter((0..700).map(|key| format!("SET k{key} {key:x>1000}")));
    let sets = Vec::from_iter(sets.iter().map(String::as_str));
    for (opening, failing, named, remedy) in [
        (&["PING"][..], "CF.ADD filter secret", "CF.ADD filter", "BGREWRITEAOF"),
        (&["MULTI", "DEL a", "EXEC"], "LPUSH k5 secret", "LPUSH k5", "BGREWRITEAOF"),
        (&["FLUSHDB", "SET k5 text"], "LPUSH k5 secret", "LPUSH k5", "BGREWRITEAOF"),
        (&["DEL a"], "SELECT 16", "SELECT 16", "'databases'"),
    ] {
        let before = [&sets, opening].concat();
        let offset: usize = before.iter().map(|line| encode(Resp2, 0, &words(line)).len()).sum();
        let output = import(&[&before, &[failing][..], &sets].concat()).refusal("--appendonly yes");
        let place =
            format!("appendonly.aof: the command at offset {offset} ({named}) has failed: ");
        assert!(output.contains(&place) && output.contains(remedy), "{place}: {output}");
        assert!(!output.contains("secret"), "{output}");
    }
}

#[test]
fn the_first_damaged_key_of_a_long_snapshot_is_the_one_reported() {
    let sound = [&b"\0\x01k\x20"[..], &[b'v'; 32]].concat().repeat(20_000);
    let set_with_a_member_twice = |name: u8| [2, 1, name, 2, 1, b'm', 1, b'm'];
    let (first, second) = (set_with_a_member_twice(b'a'), set_with_a_member_twice(b'b'));
    let data = DataDir::default();
    // The file also ends too early, which its reader finds before any shard finds the rest.
    fs::write(data.snapshot(), [b"REDIS0009", &sound[..], &first, &sound, &second].concat())
        .unwrap();
    let (output, offset) = (data.refusal(""), 9 + sound.len());
    let expected = format!("dump.rdb: at offset {offset}: in the key \"a\": a member or field is");
    assert!(output.contains(&expected), "{output}");
}
