use std::collections::BTreeMap;
use std::sync::Mutex;

use fastrand::Rng;
use pinion_protocol::Value as Reply;

use super::*;
use crate::commands::harness::Shards;
use crate::eviction::{Policy, Victims};
use crate::rdb::{self, Dialect, LongRecord, Payload, Version};
use crate::types::hash::{Field, Hash};
use crate::types::set::Set;
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Value};
use crate::{Defrag, Garbage};

/// The records of a snapshot, in the order of their arrival.
#[derive(Default)]
struct Records {
    bytes: Mutex<Vec<u8>>,
}

impl Outlet for Records {
    fn deliver(&self, record: LongRecord) {
        self.bytes.lock().unwrap().extend(record.pieces().flatten());
    }

    fn spoil(&self) {
        panic!("a record was lost");
    }
}

struct Snapshot {
    records: Arc<Records>,
    expected: Contents,
    dialect: Dialect,
}

impl Snapshot {
    fn begin(shards: &mut Shards, compresses: bool) -> Self {
        let (records, expected) = (Arc::new(Records::default()), contents(shards));
        let outlet: Arc<dyn Outlet> = records.clone();
        let dialect = if shards.now % 2 == 0 { Dialect::Redis } else { Dialect::Valkey };
        shards.stores().for_each(|store| store.begin_snapshot(compresses, dialect, &outlet));
        Self { records, expected, dialect }
    }

    fn step(&self, store: &mut Store) {
        let (steps, mut out) = (store.continue_saves(1), Vec::new());
        if store.is_walking() {
            assert!(store.continue_snapshot(steps, &mut out) != SnapshotState::Spoilt);
        }
        self.records.bytes.lock().unwrap().extend(out);
    }

    fn is_over(&self) -> bool {
        Arc::strong_count(&self.records) == 1
    }

    #[track_caller]
    fn check(self, context: &str) {
        let mut writer =
            rdb::Writer::new(Vec::new(), 0, Version::with_timed_hashes(self.dialect)).unwrap();
        writer.records(&self.records.bytes.lock().unwrap()).unwrap();
        let loaded = rdb::tests::load(&writer.finish().unwrap(), &rdb::tests::STRICT);
        let (mut loaded, summary) = loaded.unwrap_or_else(|error| panic!("{context}: {error}"));
        let found = contents(&mut loaded);
        assert_eq!(summary.keys, self.expected.len() as u64, "{context}");
        for (key, expected) in &self.expected {
            assert!(found.get(key) == Some(expected), "{context}: {key:?} differs");
        }
    }
}

/// By database and key: the deadline, and the value in a form that does not depend on its history.
type Contents = BTreeMap<(usize, String), (Option<i64>, Vec<Vec<u8>>)>;

fn contents(shards: &mut Shards) -> Contents {
    fn canonical(value: &Value) -> Vec<Vec<u8>> {
        let mut parts: Vec<_> = match value.kind() {
            Kind::Set => Set::of(value).iter().map(|member| member.to_vec()).collect(),
            Kind::Hash => {
                let fields = Hash::of(value).fields().map(|(name, Field { text, deadline })| {
                    [&*name, &*text, &deadline.unwrap_or(0).to_le_bytes()].join(&b' ')
                });
                fields.collect()
            }
            // Loading lays the nodes out anew.
            Kind::Stream => {
                let restored = Payload::verify(&rdb::dump(value)).unwrap().value(&Tuning::DEFAULT);
                vec![rdb::dump(&restored.unwrap())]
            }
            _ => vec![rdb::dump(value)],
        };
        parts.sort();
        parts
    }
    let mut contents = Contents::new();
    for (number, database) in shards.stores().flat_map(|store| store.databases.iter().enumerate()) {
        contents.extend(database.table.iter().map(|entry| {
            let key = (number, entry.key.bytes().escape_ascii().to_string());
            (key, (database.deadline(entry), canonical(&entry.value)))
        }));
    }
    contents
}

fn take_garbage(shards: &mut Shards) -> Vec<Garbage> {
    shards.stores().flat_map(|store| std::mem::take(&mut store.journal.garbage)).collect()
}

#[test]
fn a_snapshot_holds_the_keys_of_its_cut_whatever_happens_meanwhile() {
    for seed in 0..6 {
        let (mut shards, mut random) = (Shards::new(1), Rng::with_seed(seed));
        (0..5000)
            .for_each(|key| drop(shards.run(&format!("set {key} before PX {}", 10 + key % 90))));
        let snapshot = Snapshot::begin(&mut shards, false);
        while !snapshot.is_over() {
            for _ in 0..30 {
                let key = random.u32(..9000);
                shards.run(&match random.u32(..2000) {
                    0 if seed > 3 => "flushall".into(),
                    0..10 => "swapdb 0 1".into(),
                    10..500 => format!("del {key}"),
                    500..900 => format!("append {key} after"),
                    _ => format!("set {key} after"),
                });
            }
            shards.now += 1;
            let (now, store) = (shards.now, shards.stores().next().unwrap());
            store.begin_tick(now);
            while store.step(now) {}
            snapshot.step(store);
        }
        snapshot.check(&format!("seed {seed}"));
    }
}

const KINDS: [&str; 9] =
    ["hash", "timed", "set", "zset", "list", "stream", "json", "bloom", "string"];
const ELEMENTS: u32 = 600;

/// An element's text: a number, or short, or long and compressible, or too long for a list's chunk.
fn text(number: u32) -> String {
    let width = [0, 0, 3, 18, 70][number as usize % 5];
    let width = if number % 293 == 1 { 9000 } else { width };
    format!("{number}{}", "x".repeat(width))
}

/// Makes a value of that kind, which is too large to be saved in one step.
fn create(shards: &mut Shards, kind: &str, key: &str) {
    let mut run = |line: String| assert!(!matches!(shards.run(&line), Reply::Error(_)), "{line}");
    match kind {
        "json" => run(format!(r#"json.set {key} $ {{"list":[],"gone":1,"map":{{}},"none":[]}}"#)),
        "bloom" => run(format!("bf.reserve {key} 1e-100 220")),
        "stream" => run(format!("xgroup create {key} group 0 mkstream")),
        _ => {}
    }
    for number in 1..=ELEMENTS {
        let text = text(number);
        run(match kind {
            "hash" => format!("hset {key} {text} {text}"),
            "timed" if number % 3 == 0 => format!("hset {key} {text} {text}"),
            "timed" => format!("hsetex {key} PX {} FIELDS 1 {text} {text}", number * 2),
            "set" => format!("sadd {key} {text}"),
            "zset" => format!("zadd {key} {} {text}", number / 3),
            "list" => format!("rpush {key} {text} {number}"),
            "stream" => format!("xadd {key} {number} name {text}{}", "y".repeat(200)),
            "json" if number % 2 == 0 => format!(r#"json.arrappend {key} .list ["{text}",{{}}]"#),
            "json" => format!(r#"json.set {key} $.map.a{number} {{"b":[1.5,null]}}"#),
            "bloom" => format!("bf.add {key} {text}"),
            _ => format!("append {key} {text}"),
        });
    }
    match kind {
        "json" => run(format!("json.del {key} $.gone")),
        "stream" => run(format!("xreadgroup group group reader count 9 streams {key} >")),
        _ => {}
    }
}

/// A random change to a value of that kind. It may fail.
fn change(kind: &str, key: &str, random: &mut Rng) -> String {
    let (number, few) = (random.u32(..ELEMENTS * 5 / 4), random.u32(1..9));
    let (text, other) = (text(number), text(random.u32(..ELEMENTS)));
    let (is_rare, sign) = (random.u8(..25) == 0, random.choice(["", "-"]).unwrap());
    match (kind, random.u8(..10)) {
        ("timed", 4) => format!("hpersist {key} FIELDS 2 {text} {other}"),
        ("timed", 5..7) => format!("hpexpire {key} {number} FIELDS 1 {other}"),
        ("timed", 7) => format!("hlen {key}"),
        ("hash", 4) if is_rare => format!("hsetex {key} PX {few} FIELDS 1 {text} 1"),
        ("hash" | "timed", 0..3) => format!("hdel {key} {text} {other}"),
        ("hash" | "timed", 3) => format!("hincrby {key} {text} 1"),
        ("hash" | "timed", _) => format!("hset {key} {text} {other} new{} 1", random.u32(..)),
        ("set", 0..2) => format!("srem {key} {text}"),
        ("set", 2) => format!("spop {key} {}", if is_rare { number } else { few }),
        ("set", _) => format!("sadd {key} {text} new{}", random.u32(..)),
        ("zset", 0) if is_rare => format!("zremrangebyrank {key} {few} {number}"),
        ("zset", 0) => format!("zremrangebyrank {key} {number} {}", number + few),
        ("zset", 1) => format!("zpopmin {key} {few}"),
        ("zset", 2) => format!("zpopmax {key}"),
        ("zset", 3..5) => format!("zrem {key} {text}"),
        ("zset", 5..7) => format!("zincrby {key} {sign}{few}0 {text}"),
        ("zset", _) => format!("zadd {key} {} {other}", number / 3),
        ("list", 0) => format!("lpush {key} {text} {other}"),
        ("list", 1) => format!("rpush {key} {text} {other}"),
        ("list", 2) => format!("lpop {key} {few}"),
        ("list", 3) => format!("rpop {key} {few}"),
        ("list", 4) if is_rare => format!("ltrim {key} {number} -{few}0"),
        ("list", 4) => format!("lmove {key} {key} right left"),
        ("list", 5) if is_rare => format!("linsert {key} before {text} {other}"),
        ("list", 6) if is_rare => format!("lrem {key} {sign}{} {number}", few % 3),
        ("list", _) => format!("lset {key} {sign}{number} {other}"),
        ("stream", 0) if is_rare => format!("xtrim {key} minid {number}"),
        ("stream", 1) if is_rare => format!("xtrim {key} maxlen ~ {number}"),
        ("stream", 0) if few % 4 == 0 => format!("xtrim {key} maxlen {} delref", ELEMENTS - few),
        ("stream", 1) if few % 4 == 0 => format!("xackdel {key} group acked ids 1 {few}"),
        ("stream", 2) if is_rare => {
            let newest = (ELEMENTS - 5 * few..ELEMENTS * 2).map(|id| id.to_string());
            format!("xdel {key} {}", Vec::from_iter(newest).join(" "))
        }
        ("stream", 0..3) => format!("xsetid {key} {number}"),
        ("stream", 3..6) => format!("xdel {key} {number}"),
        ("stream", 6) => format!("xreadgroup group group other count {few} streams {key} >"),
        ("stream", _) => format!("xadd {key} maxlen {ELEMENTS} {number} name {other}"),
        ("json", 0) if is_rare => format!("json.arrpop {key} .list 0"),
        ("json", _) => format!("json.del {key} $.missing"),
        ("bloom", 0) if is_rare => format!("bf.loadchunk {key} {} bits", 5 + number),
        ("bloom", _) => format!("bf.madd {key} {} {}", random.u32(..), random.u32(..)),
        _ => format!("setrange {key} {number} {other}"),
    }
}

#[test]
fn large_values_are_saved_as_at_the_cut_whatever_happens_to_them() {
    for seed in 0..64 {
        let (mut shards, mut random) = (Shards::new(3), Rng::with_seed(seed));
        let kind = KINDS[seed as usize % KINDS.len()];
        ["0", "1"].into_iter().for_each(|key| create(&mut shards, kind, key));
        (0..200).for_each(|key| drop(shards.run(&format!("set small{key} {key}"))));
        shards.run(&format!("pexpire 1 {}", random.u32(1..1000)));
        // A second snapshot finds whatever the first has left behind.
        for round in 0..2 {
            let snapshot = Snapshot::begin(&mut shards, random.bool());
            let (calm, mut garbage) = (random.choice([40, 400, 4000]).unwrap(), Vec::new());
            while !snapshot.is_over() {
                let (key, other) = (random.u8(..3).to_string(), random.u8(..3));
                let line = match random.u32(..calm) {
                    0 => format!("del {key}"),
                    1 => format!("set {key} string"),
                    2 => ["flushall", "swapdb 0 1"][random.usize(..2)].into(),
                    3 => format!("move {key} {}", 1 - shards.database),
                    4 => format!("copy {key} {other} replace"),
                    5..12 => format!("renamenx {key} {other}"),
                    _ => change(kind, &key, &mut random),
                };
                shards.run(&line);
                shards.database = usize::from(random.u8(..8) == 0);
                shards.now += 1;
                let (now, store) = (shards.now, shards.stores().nth(random.usize(..3)).unwrap());
                match random.u32(..calm) {
                    0 => {
                        store.set_policy(Policy::AllKeys(Victims::Random));
                        store.evict(usize::MAX);
                    }
                    1 => _ = store.defrag(&mut Defrag::default()),
                    _ => store.begin_tick(now),
                }
                store.step(now);
                snapshot.step(store);
                garbage.extend(take_garbage(&mut shards));
                garbage.retain(|_| random.u8(..8) > 0);
            }
            snapshot.check(&format!("seed {seed}, {kind}, round {round}"));
        }
    }
}

#[test]
fn a_large_value_takes_many_steps_and_no_common_write_finishes_its_save() {
    let writes = [
        ("hash", "hset k 5 new, hdel k 10"),
        ("timed", "hpexpire k 9 FIELDS 1 15, hpersist k FIELDS 1 5, hdel k 10"),
        ("set", "sadd k new, srem k 10, spop k"),
        ("zset", "zincrby k 9 5, zpopmax k, zpopmin k"),
        ("list", "lpush k a, rpop k 3, lpop k 3, lset k 500 a, ltrim k 0 1000"),
        ("stream", "xadd k * a b, xdel k 500, xtrim k maxlen 1"),
        ("json", "json.del k $.missing"),
        ("bloom", "bf.add k new"),
    ];
    for (kind, writes) in writes {
        let mut shards = Shards::new(3);
        create(&mut shards, kind, "k");
        let snapshot = Snapshot::begin(&mut shards, true);
        for line in writes.split(',').chain(["pexpire k 9", "rename k a", "rename a b"]) {
            assert!(!matches!(shards.run(line), Reply::Error(_)), "{line}");
        }
        drop(take_garbage(&mut shards));
        let mut steps = 0;
        while !snapshot.is_over() {
            shards.stores().for_each(|store| snapshot.step(store));
            steps += 1;
        }
        assert!(steps > 20, "{kind} took {steps} steps");
        snapshot.check(kind);
    }
}

#[test]
fn a_value_that_goes_finishes_its_record_where_it_is_freed() {
    let deletions = KINDS.into_iter().filter(|&kind| kind != "string").map(|kind| (kind, "del k"));
    for (kind, line) in deletions.chain([("hash", "set k v"), ("zset", "zremrangebyrank k 1 -2")]) {
        let mut shards = Shards::new(1);
        create(&mut shards, kind, "k");
        let snapshot = Snapshot::begin(&mut shards, true);
        shards.run(line);
        let garbage = take_garbage(&mut shards);
        (0..9).for_each(|_| snapshot.step(shards.stores().next().unwrap()));
        assert!(!snapshot.is_over() && !shards.stores().next().unwrap().is_in_snapshot(), "{kind}");
        std::thread::spawn(|| drop(garbage)).join().unwrap();
        assert!(snapshot.is_over());
        snapshot.check(kind);
    }
}
