use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::*;

fn name(number: usize) -> Vec<u8> {
    let padding = if number.is_multiple_of(3) { "long enough for the heap" } else { "" };
    format!("{padding}{number}").into_bytes()
}

fn filled(numbers: Range<usize>) -> Table<usize> {
    let mut table = Table::default();
    for number in numbers {
        table.insert(Key::new(&name(number)), number);
    }
    table
}

fn remove(table: &mut Table<usize>, number: usize) {
    let place = table.find(Key::new(&name(number))).unwrap();
    assert_eq!(table.remove(place).value, number);
}

#[test]
fn matches_a_map_while_growing_and_shrinking() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let alive = Rc::new(());
        let (mut table, mut model) = (Table::default(), HashMap::new());
        let mut steps_while_resizing = 0;
        for insert_percent in [95, 2, 70, 0] {
            for step in 0..80_000 {
                let bytes = name(random.usize(..20_000));
                let key = Key::new(&bytes);
                let place = table.find(key);
                let found: Option<&(usize, Rc<()>)> = place.map(|place| &table.entry(place).value);
                assert_eq!(found.map(|value| value.0), model.get(&bytes).copied(), "seed {seed}");
                if random.u8(..100) < insert_percent {
                    let place = place.unwrap_or_else(|| table.insert(key, (0, alive.clone())));
                    table.value_mut(place).0 = step;
                    model.insert(bytes, step);
                } else if let Some(place) = place {
                    table.remove(place);
                    model.remove(&bytes);
                }
                assert_eq!(table.len(), model.len());
                steps_while_resizing += usize::from(table.draining.is_some());
            }
            let listed = table.iter().map(|entry| (entry.key.bytes().to_vec(), entry.value.0));
            assert_eq!(listed.collect::<HashMap<_, _>>(), model, "seed {seed}");
            assert_eq!(table.iter().count(), model.len());
            assert_eq!(Rc::strong_count(&alive), model.len() + 1);
        }
        assert!(steps_while_resizing > 500 && table.slots.homes() < 4000);
        drop(table);
        assert_eq!(Rc::strong_count(&alive), 1);
    }
}

#[test]
fn keeps_every_key_while_a_mapped_array_is_released() {
    let table = filled(0..400_000);
    for number in 0..400_000 {
        let place = table.find(Key::new(&name(number))).unwrap();
        assert_eq!(table.entry(place).value, number);
    }
    assert_eq!(table.shuffles, 0);
}

#[test]
fn a_walk_reports_lasting_entries_once_across_resizes() {
    let mut table = filled(0..5000);
    let (mut cursor, mut seen, mut extra) = (Cursor(0), Vec::new(), 5000..5000);
    for step in 0.. {
        cursor = table.walk(cursor, 10, |entry| seen.push(entry.value));
        if cursor == Cursor(0) {
            break;
        }
        assert!(cursor.0 < 1 << Cursor::BITS);
        for _ in 0..700 {
            if step < 60 {
                table.insert(Key::new(&name(extra.end)), extra.end);
                extra.end += 1;
            } else if let Some(number) = extra.next() {
                remove(&mut table, number);
            }
        }
    }
    assert!(extra.is_empty());
    seen.retain(|&number| number < 5000);
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..5000));
}

#[test]
fn deleting_and_restoring_in_walk_order_crowds_nothing() {
    let mut table = filled(0..100_000);
    let order: Vec<usize> = table.iter().map(|entry| entry.value).collect();
    order.iter().for_each(|&number| remove(&mut table, number));
    assert!(table.slots.homes() <= MIN_HOMES);
    for number in order {
        table.insert(Key::new(&name(number)), number);
    }
    assert_eq!(table.shuffles, 0);
}

#[test]
fn neighbouring_keys_cause_a_shuffle_and_a_walk_survives_it() {
    let mut table = filled(0..3000);
    let mut seen = HashSet::new();
    let mut cursor = table.walk(Cursor(0), 500, |entry| _ = seen.insert(entry.value));
    let crowd: Vec<usize> = (3000..)
        .filter(|&number| table.position(KeyHash::of(&name(number)).slot_bits()) < 1 << 22)
        .take(200)
        .collect();
    for &number in &crowd {
        table.insert(Key::new(&name(number)), number);
    }
    assert_eq!((table.shuffles, table.len()), (1, 3200));
    while cursor != Cursor(0) {
        cursor = table.walk(cursor, 100, |entry| _ = seen.insert(entry.value));
    }
    assert!((0..3000).all(|number| seen.contains(&number)));
    (0..3000).chain(crowd).for_each(|number| remove(&mut table, number));
}

#[test]
fn random_entries_cover_both_sides_of_a_resize() {
    let mut table = filled(0..3000);
    while table.draining.as_ref().is_none_or(|old| old.swept < 1500) {
        table.insert(Key::new(&name(table.len())), table.len());
    }
    let mut random = fastrand::Rng::with_seed(1);
    let drawn = (0..200_000).map(|_| table.entry(table.random(&mut random).unwrap()).value);
    assert_eq!(drawn.collect::<HashSet<_>>().len(), table.len());
}

#[test]
fn a_resize_pauses_for_its_pages_only_while_the_old_array_has_room() {
    for has_pager_stalled in [false, true] {
        let (pager, requests) = std::sync::mpsc::sync_channel(64);
        crate::memory::use_pager(pager);
        let mut table = Table::<[u64; 2]>::with_capacity(60_000);
        let homes = table.homes();
        let insert = |table: &mut Table<_>| {
            table.insert(Key::new(&table.len().to_le_bytes()), [0; 2]);
        };
        (0..61_000).for_each(|_| insert(&mut table));
        assert_eq!(table.draining.as_ref().unwrap().swept, 0);
        while table.draining.is_some() {
            if !has_pager_stalled {
                requests.try_iter().for_each(crate::memory::Prefault::run);
            }
            insert(&mut table);
        }
        let load = table.len() * 100 / homes;
        assert_eq!((load, table.shuffles()), (if has_pager_stalled { 88 } else { 84 }, 0));
        assert!((0..table.len()).all(|key| table.find(Key::new(&key.to_le_bytes())).is_some()));
    }
}
