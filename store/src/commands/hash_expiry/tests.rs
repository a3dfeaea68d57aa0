use std::collections::BTreeMap;

use pinion_protocol::Value;

use crate::commands::harness::{Harness, START, Shards, show};
use crate::eviction::{Policy, Victims};

/// Runs a test on the hash `h` of the fields `a`, `b` and `c`: a small one, then a large one.
fn in_both_forms(test: impl Fn(&mut Harness)) {
    for is_large in [false, true] {
        let mut harness = Harness::new();
        if is_large {
            harness.run(&format!("hset h large {}", "x".repeat(3000)));
        }
        harness.check("hset h a 1 b 2 c 3 => 3");
        harness.run("hdel h large");
        test(&mut harness);
    }
}

#[test]
fn conditions_choose_the_fields_that_get_a_deadline() {
    in_both_forms(|harness| {
        harness.check(
            "hexpire h 10 XX FIELDS 2 a z => [0 -2] | nothing
             hexpire h 10 GT FIELDS 1 a => [0]
             hexpire h 10 NX FIELDS 2 a a => [1 0] | h:hexpire
             hpexpire h 9400 LT FIELDS 2 a b => [1 1]
             hexpire h 20 XX GT FIELDS 2 b c => [1 0]
             httl h FIELDS 4 a b c z => [9 20 -1 -2]
             hpttl h FIELDS 1 a => [9400]
             hpexpireat h 9223372036854775807 FIELDS 1 c => [1]
             hpexpiretime h FIELDS 2 a c => [1700000009400 9223372036854775807]
             hexpiretime h FIELDS 1 a => [1700000009]
             hmget h a b c => ['1' '2' '3']
             hpersist h FIELDS 3 c c z => [1 -1 -2] | h:hpersist
             hexpireat h 5 FIELDS 2 a a => [2 -2] | h:hexpired
             hexpire h 0 FIELDS 2 b c => [2 2] | h:hexpired h:del
             hexpire h 10 FIELDS 1 a => [-2] | nothing",
        );
    });
}

#[test]
fn a_new_value_clears_a_deadline_and_a_sum_keeps_it() {
    in_both_forms(|harness| {
        harness.check(
            "hexpire h 10 FIELDS 3 a b c => [1 1 1]
             hset h a 5 => 0
             hincrby h b 1 => 3
             hincrbyfloat h c 0.5 => '3.5'
             httl h FIELDS 3 a b c => [-1 10 10]
             hsetex h KEEPTTL FIELDS 2 b 7 d 8 => 1 | h:hset
             hsetex h FXX FIELDS 1 c 9 => 1
             httl h FIELDS 3 b c d => [10 -1 -1]
             copy h copied => 1
             rename copied renamed => OK
             httl renamed FIELDS 2 a b => [-1 10]",
        );
    });
}

#[test]
fn fields_are_read_and_written_with_their_deadlines() {
    in_both_forms(|harness| {
        harness.check(
            "hgetex h FIELDS 2 a z => ['1' nil] | nothing
             hgetex h EX 10 FIELDS 2 a z => ['1' nil] | h:hexpire
             hgetex h PERSIST FIELDS 1 b => ['2'] | nothing
             hgetex h PERSIST FIELDS 1 a => ['1'] | h:hpersist
             hgetex h PXAT 1 FIELDS 2 a a => ['1' nil] | h:hexpired
             hsetex h FNX EX 5 FIELDS 2 a 1 b 2 => 0 | nothing
             hsetex h FXX EX 5 FIELDS 2 a 1 b 2 => 0
             hsetex h NX FIELDS 1 a 1 => 0
             hsetex h XX FNX EX 5 FIELDS 1 a 4 => 1 | h:hset
             httl h FIELDS 1 a => [5]
             hsetex h EX 0 FIELDS 2 b 1 z 1 => 1 | h:hset h:hexpired
             hgetdel h FIELDS 2 b z => [nil nil] | nothing
             hgetdel h FIELDS 3 a a c => ['4' nil '3'] | h:hdel h:del
             hsetex h XX FIELDS 1 a 1 => 0
             hgetex h EX 1 FIELDS 1 a => [nil]",
        );
    });
}

#[test]
fn bad_calls_change_nothing() {
    const MISCOUNTED: &str =
        "ERR numfields should be greater than 0 and match the provided number of fields";
    Harness::new().check(&format!(
        "hset h a 1 => 1
         hexpire h -1 FIELDS 1 a => ERR invalid expire time in 'hexpire' command
         hexpire h 9223372036854775807 FIELDS 1 a => ERR invalid expire time in 'hexpire' command
         hexpire h 1 FIELDS 2 a => {MISCOUNTED}
         hexpire h 1 FIELDS 1 a NX => {MISCOUNTED}
         hexpire h 1 NX NX FIELDS => {MISCOUNTED}
         hexpire h 1 soon FIELDS 1 a => ERR Unsupported option soon
         httl h FIELDS 2 a => ERR syntax error
         hgetdel h FIELDS 0 a => {MISCOUNTED}
         hgetex h KEEPTTL FIELDS 1 a => ERR syntax error
         hgetex h EX 1 PX 1 FIELDS 1 a => ERR syntax error
         hsetex h FNX FXX FIELDS 1 a 2 => ERR syntax error
         hsetex h EX FIELDS 1 a 2 => ERR syntax error
         hsetex h FIELDS 9223372036854775807 a 2 => {MISCOUNTED}
         hsetex h EX x FIELDS 1 a 2 => ERR value is not an integer or out of range | nothing
         httl h FIELDS 1 a => [-1]"
    ));
}

#[test]
fn files_may_have_the_options_after_the_fields() {
    let mut harness = Harness::new();
    harness.wait(1 - START).check(
        "hsetex h FNX FIELDS 1 a 1 PXAT 500 => 1
         hpexpireat h 900 FIELDS 1 a LT => [0]
         hpexpiretime h FIELDS 1 a => [500]",
    );
}

#[test]
fn no_command_sees_an_expired_field() {
    let calls = [
        "hget h a => nil",
        "hmget h b a => ['2' nil]",
        "hexists h a => 0",
        "hstrlen h a => 0",
        "hlen h => 1",
        "hgetall h => {'b': '2'}",
        "hkeys h => ['b']",
        "hvals h => ['2']",
        "hrandfield h -3 => ['b' 'b' 'b']",
        "hdel h a => 0",
        "httl h FIELDS 1 a => [-2]",
        "hpersist h FIELDS 1 a => [-2]",
        "hexpire h 5 FIELDS 1 a => [-2]",
        "hgetdel h FIELDS 1 a => [nil]",
        "hgetex h PERSIST FIELDS 1 a => [nil]",
        "hsetex h FXX FIELDS 1 a 1 => 0",
    ];
    let others = [
        "hscan h 0 => ['0' ['b' '2']] | nothing",
        "sort list BY nosort GET *->a GET *->b => [nil '2'] | nothing",
        "hset h a 1 => 1 | h:hexpired h:hset",
        "hsetnx h a 1 => 1 | h:hexpired h:hset",
        "hincrby h a 5 => 5 | h:hexpired h:hincrby\nhttl h FIELDS 1 a => [-1]",
        "hincrbyfloat h a 5 => '5' | h:hexpired h:hincrbyfloat",
    ];
    let calls = calls.map(|call| format!("{call} | h:hexpired"));
    for call in calls.iter().map(String::as_str).chain(others) {
        in_both_forms(|harness| {
            harness.check("rpush list h => 1\nhdel h c => 1\nhpexpire h 5 FIELDS 1 a => [1]");
            harness.wait(5).check("hget h a => '1'").wait(1).check(call);
        });
    }
}

fn expire_in_the_background(shards: &mut Shards) -> usize {
    let (now, mut steps) = (shards.now, 0);
    for store in shards.stores().filter(|store| store.next_work(now).is_some_and(|at| at <= now)) {
        store.begin_tick(now);
        while store.step(now) {
            steps += 1;
        }
    }
    steps
}

#[test]
fn a_wave_of_expiry_takes_many_steps_and_no_command_finishes_it() {
    let mut shards = Shards::new(1);
    (0..20_000).for_each(|name| drop(shards.run(&format!("hsetex h PX 5 FIELDS 1 {name} v"))));
    shards.now += 6;
    assert_eq!(show(&shards.run("hget h 7")), "nil");
    assert!(matches!(shards.run("hlen h"), Value::Integer(19_800..)));
    shards.take_events();
    assert!(expire_in_the_background(&mut shards) > 200);
    assert!(shards.take_events().ends_with("h:hexpired h:del"));
    let store = shards.stores().next().unwrap();
    assert_eq!((store.counters().expired_fields, store.counters().expired), (20_000, 0));
    assert!(store.sizes().all(|size| size.keys + size.timed_hashes == 0));
}

#[test]
fn a_hash_that_loses_its_deadlines_is_as_small_as_before() {
    in_both_forms(|harness| {
        harness.run("hset h long 0123456789ab");
        let before = show(&harness.run("memory usage h SAMPLES 0"));
        harness.check(&format!(
            "hexpire h 10 FIELDS 4 a b c long => [1 1 1 1]
             hpersist h FIELDS 2 a long => [1 1]
             hset h b 2 c 3 => 0
             memory usage h SAMPLES 0 => {before}"
        ));
    });
}

/// By database and key, each field's deadline.
type Deadlines = BTreeMap<(usize, Vec<u8>), Vec<Option<i64>>>;

fn deadlines(shards: &mut Shards) -> Deadlines {
    let databases = shards.stores().flat_map(|store| store.databases.iter().enumerate());
    let entries = databases.flat_map(|(number, it)| it.table.iter().map(move |it| (number, it)));
    let hashes = entries.filter(|(_, entry)| entry.value.kind() == crate::Kind::Hash);
    let of = |value| super::Hash::of(value).fields().map(|(_, field)| field.deadline).collect();
    hashes.map(|(number, it)| ((number, it.key.bytes().to_vec()), of(&it.value))).collect()
}

#[test]
fn background_expiry_finds_every_field_wherever_its_hash_goes() {
    let (mut shards, mut random) = (Shards::new(2), fastrand::Rng::with_seed(1));
    let long = "x".repeat(2100);
    for round in 0..150 {
        for _ in 0..100 {
            let ([key, other], name) = ([(); 2].map(|()| random.u32(..400)), random.u8(..4));
            let millis = random.u32(1..300);
            shards.database = usize::from(random.u8(..5) == 0);
            shards.run(&match random.u32(..1000) {
                0 => "swapdb 0 1".into(),
                1 if round % 4 == 0 => "flushdb".into(),
                2..30 => format!("set {key} text"),
                30..90 => format!("del {key}"),
                90..130 => format!("rename {key} {other}"),
                130..170 => format!("copy {key} {other} REPLACE"),
                170..200 => format!("move {key} {}", 1 - shards.database),
                200..230 => format!("pexpire {key} {millis}"),
                230..260 => format!("hset {key} {name} {long}"),
                260..350 => format!("hset {key} {name} v"),
                350..400 => format!("hdel {key} {name}"),
                400..450 => format!("hpersist {key} FIELDS 1 {name}"),
                450..600 => format!("hpexpire {key} {millis} FIELDS 1 {name}"),
                _ => format!("hsetex {key} PX {millis} FIELDS 1 {name} v"),
            });
        }
        if round % 16 == 0 {
            let store = shards.stores().next().unwrap();
            store.set_policy(Policy::AllKeys(Victims::Random));
            store.evict(1);
        }
        shards.now += random.i64(..).rem_euclid(40);
        expire_in_the_background(&mut shards);
        let (now, all) = (shards.now, deadlines(&mut shards));
        assert!(all.values().flatten().flatten().all(|&at| at >= now), "round {round}");
        let timed = all.values().filter(|fields| fields.iter().any(Option::is_some)).count();
        let sizes = shards.stores().flat_map(|store| store.sizes());
        assert_eq!(sizes.map(|size| size.timed_hashes).sum::<usize>(), timed, "round {round}");
    }
}
