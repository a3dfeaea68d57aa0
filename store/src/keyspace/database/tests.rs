//! Background expiry, driven as the server drives it.

use crate::Store;
use crate::commands::harness::{START, Shards, show};

const TICK: i64 = 100;
const HOUR: i64 = 3_600_000;

fn store(shards: &mut Shards) -> &mut Store {
    shards.stores().next().unwrap()
}

/// Lets time pass, with a tick only when the store asks for one. Returns the number of ticks.
fn idle(shards: &mut Shards, millis: i64) -> usize {
    let mut ticks = 0;
    for _ in 0..millis / TICK {
        shards.now += TICK;
        let (now, store) = (shards.now, store(shards));
        if store.next_work(now).is_some_and(|due| due <= now) {
            store.begin_tick(now);
            while store.step(now) {}
            ticks += 1;
        }
    }
    ticks
}

fn size(shards: &mut Shards, database: usize) -> (usize, usize, u128) {
    let size = store(shards).sizes().nth(database).unwrap();
    (size.keys, size.keys_with_deadline, size.sum_of_deadlines)
}

#[test]
fn unread_keys_go_within_seconds_and_the_table_shrinks() {
    let (mut shards, mut random) = (Shards::new(1), fastrand::Rng::with_seed(1));
    let mut deadlines = Vec::new();
    for key in 0..100_000 {
        deadlines.push(START + random.i64(1..3000));
        shards.run(&format!("set brief:{key} v PXAT {}", deadlines[key]));
        if key % 1000 == 0 {
            shards.run(&format!("set lasting:{key} v PX {HOUR}"));
            shards.run(&format!("set permanent:{key} v"));
        }
    }
    for _ in 0..32 {
        idle(&mut shards, TICK);
        let outliving = |time| deadlines.iter().filter(|&&deadline| deadline >= time).count();
        let allowed = outliving(shards.now)..=outliving(shards.now - 2 * TICK);
        let (keys, timed, _) = size(&mut shards, 0);
        assert!(allowed.contains(&(keys - 200)), "{keys} keys, {allowed:?} allowed");
        assert_eq!(timed, keys - 100);
    }
    assert_eq!(size(&mut shards, 0), (200, 100, 100 * (START + HOUR) as u128));
    assert_eq!(store(&mut shards).counters().expired, 100_000);
    for key in (0..100_000).step_by(1000) {
        assert_eq!(show(&shards.run(&format!("exists lasting:{key} permanent:{key}"))), "2");
    }

    idle(&mut shards, 500);
    assert!(store(&mut shards).databases[0].table.homes() <= 1000);
    assert_eq!(idle(&mut shards, HOUR - 10_000), 0);
    idle(&mut shards, 10_000);
    assert_eq!(size(&mut shards, 0), (100, 0, 0));
    assert_eq!(store(&mut shards).next_work(START + 2 * HOUR), None);
}

#[test]
fn a_table_that_empties_in_one_tick_shrinks_all_the_way() {
    let mut shards = Shards::new(1);
    (0..20_000).for_each(|key| drop(shards.run(&format!("set {key} v PX 10"))));
    idle(&mut shards, 1000);
    assert_eq!(size(&mut shards, 0), (0, 0, 0));
    assert!(store(&mut shards).databases[0].table.homes() <= 8);
    assert_eq!(idle(&mut shards, 1000), 0);
}

#[test]
fn expiry_follows_deadlines_that_change_or_move() {
    let mut shards = Shards::new(1);
    for key in ["extended", "persisted", "overwritten", "renamed", "moved", "copied"] {
        shards.run(&format!("set {key} v PX 500"));
    }
    for line in [
        "set far v PXAT 9223372036854775807",
        "set shortened v PXAT 9223372036854775807",
        "pexpire shortened 500",
        "expire extended 3600",
        "persist persisted",
        "set overwritten w",
        "rename renamed other",
        "move moved 1",
        "copy copied copy DB 2",
        "swapdb 2 15",
    ] {
        shards.run(line);
    }
    idle(&mut shards, 1000);
    let sizes = store(&mut shards).sizes().map(|size| (size.keys, size.keys_with_deadline));
    assert_eq!(Vec::from_iter(sizes.filter(|&size| size != (0, 0))), [(4, 2)]);
    assert_eq!(show(&shards.run("exists far extended persisted overwritten")), "4");
    assert_eq!(idle(&mut shards, 10_000), 0);
}

#[test]
fn a_deadline_that_has_moved_either_way_is_kept() {
    for (first, second) in [(1000, 5000), (5000, 1000), (HOUR, 1000), (1000, 1000)] {
        let mut shards = Shards::new(1);
        for millis in [first, second] {
            (0..1000).for_each(|key| drop(shards.run(&format!("set {key} v PX {millis}"))));
        }
        idle(&mut shards, second);
        assert_eq!(size(&mut shards, 0).0, 1000);
        idle(&mut shards, 3 * TICK);
        assert_eq!(size(&mut shards, 0), (0, 0, 0));
    }
}
