//! Whatever Valkey and Redis write to their append-only files is imported, and gives the data that
//! they get from the same files themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use fastrand::Rng;

use super::calls::Calls;
use super::contents::DATABASES;
use super::generated::Words;
use super::leeway::sorted;
use super::picks::bytes;
use super::pools::Family;
use super::{GENERATED_GROUPS, is_exempt, redis_only, setting};
use crate::peers::{Peer, VALKEY};
use crate::support::*;
use crate::{bloom, json};

/// How many run before the rewrite, and again after it.
const EPISODES: u64 = 30;
const STEPS: usize = 60;

/// Writes that are not drawn, because they empty a database or have no generator.
const OPENING: &[&str] = &[
    "SET doomed 1",
    "FLUSHALL ASYNC",
    "SET doomed 1",
    "FLUSHDB",
    "SWAPDB 0 1",
    "FUNCTION LOAD '#!lua name=doomed\nredis.register_function(\"f\", function() end)'",
    "FUNCTION DELETE doomed",
    "FUNCTION FLUSH",
    "FUNCTION LOAD '#!lua name=kept\nredis.register_function(\"g\", function() end)'",
    "EVAL 'redis.call(\"SET\", KEYS[1], 1) redis.call(\"INCR\", KEYS[1])' 1 scripted",
    "SET brief 1 PX 1",
    "SET past 1 PXAT 1",
    "XGROUP CREATE empty group $ MKSTREAM",
    "HINCRBYFLOAT sums field 0.1",
];
/// Redis logs these, of which a client of Pinion would have four refused.
const ODD_WRITES: &[&str] = &[
    "ZADD hexadecimal -0x1.8p1 member",
    "ZUNIONSTORE weighted 1 hexadecimal WEIGHTS 0x10",
    "BF.INSERT full CAPACITY 1 NONSCALING ITEMS first",
    "BF.ADD full second",
    "JSON.SET wrapped $ 9223372036854775807",
    "JSON.NUMINCRBY wrapped $ 1",
];

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Valkey,
    Redis,
}

impl Source {
    fn start(self, data: &DataDir, preamble: &str) -> (Peer, Client) {
        let dir = data.path().to_str().unwrap();
        let flags = ["--dir", dir, "--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
        let peer = match self {
            Self::Valkey => Peer::start_with(VALKEY, &flags),
            Self::Redis => Peer::start_with_modules(&flags),
        };
        let mut client = peer.client_in(Resp2);
        client.await_disk();
        (peer, client)
    }

    /// The commands that it may log, as Pinion declares them.
    fn writes(self, peer: &Peer) -> Vec<Declaration> {
        let theirs = declarations(&mut peer.client_in(Resp3));
        let mut all = declarations(&mut Server::start(1, "").client_in(Resp3));
        all.retain(|command| {
            let name = command.name.as_str();
            (command.flags.iter().any(|flag| flag == "write") || name == "pfcount")
                && theirs.iter().any(|other| other.name == name)
                && !(GENERATED_GROUPS.contains(&&*command.group) || command.group == "server")
                && !is_exempt(name)
        });
        if self == Self::Valkey {
            return redis_only::leave_out(all);
        }
        // Redis cuts this number down to the count of entries added, and Valkey does not.
        for command in &mut all {
            command.arguments.retain(|argument| argument.name != "entries-read");
        }
        all
    }
}

/// Valkey logs such an `MSETEX` in a form that it cannot load itself.
fn repeats_deadline(call: &Words) -> bool {
    let is_time = |arg: &&Vec<u8>| matches!(&arg.to_ascii_uppercase()[..], b"EX" | b"PX" | b"EXAT");
    call[0] == b"msetex" && call.iter().filter(is_time).count() > 1
}

/// Draws writes, mostly of one group and some in transactions.
fn draw_writes(random: &mut Rng, commands: &[Declaration]) -> Vec<Words> {
    let mut calls = Calls::new(random.fork());
    let theme = &random.choice(commands).unwrap().group;
    let themed = Vec::from_iter(commands.iter().filter(|command| command.group == *theme));
    let (mut script, mut filled) = (Vec::new(), Vec::new());
    for _ in 0..STEPS {
        let command = match random.u8(..4) {
            0 => random.choice(commands).unwrap(),
            _ => *random.choice(&themed).unwrap(),
        };
        let family = Family::of(command, &[]);
        for _ in 0..if filled.contains(&family) { random.u8(..15) / 14 } else { 3 } {
            script.extend(calls.pools.fill(family).into_iter().map(|fill| fill.args));
        }
        filled.push(family);
        let call = calls.any(command).args;
        if repeats_deadline(&call) {
            continue;
        }
        // Nothing blocks in a transaction.
        if command.flags.iter().any(|flag| flag == "blocking") || random.u8(..10) == 0 {
            script.extend([words("MULTI"), call, words("EXEC")]);
        } else {
            script.push(call);
        }
    }
    script
}

/// Runs the calls, and moves what they leave out of the way of later ones. Returns the names of
/// those that have succeeded.
fn run(client: &mut Client, script: &[Words], seed: u64) -> Vec<String> {
    let mut succeeded = Vec::new();
    for batch in script.chunks(50) {
        client.write(&Vec::from_iter(batch.iter().flat_map(|call| encode(Resp2, 0, call))));
        for call in batch.iter().filter(|_| !matches!(client.read(), Value::Error(_))) {
            succeeded.push(String::from_utf8_lossy(&call[0]).to_lowercase());
        }
    }
    for database in DATABASES.iter().rev() {
        client.check(&format!("SELECT {database}"), "OK");
        for key in client.call("KEYS [^#]*").items().iter().map(bytes) {
            client.call_args(&[
                &b"RENAME"[..],
                &key,
                &[format!("#{seed}:").as_bytes(), &key].concat(),
            ]);
        }
    }
    succeeded
}

fn restore_copies(client: &mut Client) {
    let payload = bytes(&client.call("DUMP sums"));
    for name in [&b"RESTORE"[..], b"RESTORE-ASKING"] {
        assert_eq!(show(&client.call_args(&[name, name, b"1000000", &payload])), "OK");
    }
    let libraries = bytes(&client.call("FUNCTION DUMP"));
    assert_eq!(
        show(&client.call_args(&[&b"FUNCTION"[..], b"RESTORE", &libraries, b"FLUSH"])),
        "OK"
    );
}

/// All that a key holds, in a form that is the same on every server.
fn describe(client: &mut Client, key: &[u8]) -> String {
    let mut ask = |before: &str, after: &[Vec<u8>]| {
        client.call_args(&[&words(before)[..], &[key.to_vec()], after].concat())
    };
    let (kind, deadline) = (ask("TYPE", &[]).text(), ask("PEXPIRETIME", &[]).integer());
    let value = match kind.as_str() {
        "string" => show(&ask("GET", &[])),
        "list" => show(&ask("LRANGE", &words("0 -1"))),
        "set" => show(&sorted(&ask("SMEMBERS", &[]), 1)),
        "hash" => {
            let pairs = sorted(&ask("HGETALL", &[]), 2);
            let mut fields = words(&format!("FIELDS {}", pairs.items().len() / 2));
            fields.extend(pairs.items().iter().step_by(2).map(bytes));
            show(&pairs) + &show(&ask("HPEXPIRETIME", &fields))
        }
        "zset" => {
            // Servers spell the same score differently, and differ in the sign of 0.
            let score = |text: &Value| text.text().parse::<f64>().unwrap() + 0.0;
            let pair = |pair: &[Value]| format!("{} {:e} ", show(&pair[0]), score(&pair[1]));
            ask("ZRANGE", &words("0 -1 WITHSCORES")).items().chunks(2).map(pair).collect()
        }
        "stream" => describe_stream(&ask("XINFO STREAM", &words("FULL COUNT 0"))),
        "ReJSON-RL" => {
            let mut document: serde_json::Value = ask("JSON.GET", &[]).text().parse().unwrap();
            document.sort_all_objects();
            document.to_string()
        }
        "MBbloom--" => {
            let mut chunks = vec![ask("BF.SCANDUMP", &words("0"))];
            while let next @ 1.. = chunks[chunks.len() - 1].items()[0].integer() {
                chunks.push(ask("BF.SCANDUMP", &words(&next.to_string())));
            }
            show(&Value::Array(chunks))
        }
        _ => panic!("add a command that reads a {kind}"),
    };
    format!("{kind} until {deadline}: {value}")
}

/// Leaves out what depends on the time of loading, on the server's layout or on its way to estimate.
fn describe_stream(value: &Value) -> String {
    const OPEN: [&str; 5] =
        ["'radix-tree-keys'", "'radix-tree-nodes'", "'seen-time'", "'active-time'", "'lag'"];
    let Value::Array(items) = value else { return show(value) };
    let is_open = |at: usize| at > 0 && OPEN.contains(&&*show(&items[at - 1]));
    let shown = (0..items.len()).filter(|&at| !is_open(at)).map(|at| describe_stream(&items[at]));
    format!("[{}]", Vec::from_iter(shown).join(" "))
}

fn contents(client: &mut Client) -> BTreeMap<String, String> {
    let mut contents = BTreeMap::from([("functions".into(), show(&client.call("FUNCTION LIST")))]);
    for database in DATABASES {
        client.check(&format!("SELECT {database}"), "OK");
        for key in client.call("KEYS *").items() {
            contents.insert(format!("{database} {}", show(key)), describe(client, &bytes(key)));
        }
    }
    contents
}

fn expect_import(source: Source, data: &DataDir, shards: usize) {
    let copy = DataDir::default();
    let [from, to] = [data, &copy].map(|data| data.path().join("appendonlydir"));
    fs::create_dir(&to).unwrap();
    // Files that a rewrite has replaced are deleted in the background, and may vanish meanwhile.
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        _ = fs::copy(file.path(), to.join(file.file_name()));
    }
    let found = contents(&mut copy.start(shards, "--appendonly yes").client());
    let expected = contents(&mut source.start(&copy, "yes").1);
    assert!(expected.len() > EPISODES as usize, "only {} keys", expected.len());
    let mut faults = Vec::new();
    for key in BTreeSet::from_iter(expected.keys().chain(found.keys())) {
        let texts = [&found, &expected].map(|all| all.get(key).map_or("nothing", String::as_str));
        let common = texts[0].bytes().zip(texts[1].bytes()).take_while(|(a, b)| a == b).count();
        let [ours, theirs] =
            texts.map(|text| String::from_iter(text.chars().skip(common.saturating_sub(80))));
        faults.extend(
            (ours != theirs).then(|| format!("{key} has {ours:.200}\nand not {theirs:.200}")),
        );
    }
    assert!(faults.is_empty(), "\n{}", faults[..faults.len().min(10)].join("\n\n"));
}

fn rewrite(client: &mut Client, preamble: &str) {
    // RedisJSON 2.8 cannot write a document as commands, and makes such a rewrite fail.
    for database in DATABASES.iter().rev().filter(|_| preamble == "no") {
        client.check(&format!("SELECT {database}"), "OK");
        for key in client.call("KEYS *").items().iter().map(bytes) {
            if client.call_args(&[&b"TYPE"[..], &key]).text() == "ReJSON-RL" {
                client.call_args(&[&b"DEL"[..], &key]);
            }
        }
    }
    client.apply(&["BGREWRITEAOF"]);
    client.await_disk();
}

fn import_from(source: Source, preamble: &str, first_seed: u64) {
    let data = DataDir::default();
    let (peer, mut client) = source.start(&data, preamble);
    let (commands, mut succeeded) = (source.writes(&peer), BTreeSet::new());
    client.check(
        "CONFIG SET appendfsync no aof-timestamp-enabled yes auto-aof-rewrite-percentage 0",
        "OK",
    );
    client.apply(OPENING);
    restore_copies(&mut client);
    if source == Source::Redis {
        client.pipeline(ODD_WRITES);
    }
    let episodes = setting("EPISODES").unwrap_or(EPISODES);
    for (first, shards) in [(first_seed, 4), (first_seed + episodes, 1)] {
        if first != first_seed {
            rewrite(&mut client, preamble);
        }
        for seed in first..first + episodes {
            let random = &mut Rng::with_seed(seed);
            let mut script = draw_writes(random, &commands);
            if source == Source::Redis {
                script.extend([json::episode, bloom::episode][seed as usize % 2](random));
            }
            succeeded.extend(run(&mut client, &script, seed));
        }
        expect_import(source, &data, shards);
    }
    let names = commands.iter().filter_map(|command| command.name.split('|').next());
    let missed = Vec::from_iter(names.filter(|&name| !succeeded.contains(name)));
    assert!(missed.is_empty(), "no call succeeded of {missed:?}");
}

#[test]
fn from_valkey_with_a_preamble() {
    import_from(Source::Valkey, "yes", 0);
}

#[test]
fn from_valkey_in_commands_alone() {
    import_from(Source::Valkey, "no", 1 << 20);
}

#[test]
fn from_redis_with_a_preamble() {
    import_from(Source::Redis, "yes", 2 << 20);
}

#[test]
fn from_redis_in_commands_alone() {
    import_from(Source::Redis, "no", 3 << 20);
}
