use std::collections::BTreeMap;

use super::*;
use crate::Kind;
use crate::types::samples::string;
use crate::types::tuning::Tuning;

const LIMITS: RowLimits = Tuning::DEFAULT.hash;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

fn contents(value: &Value) -> Pairs {
    Hash::of(value).iter().map(|(field, text)| (field.to_vec(), text.to_vec())).collect()
}

fn is_packed(value: &Value) -> bool {
    matches!(Hash::of(value).0, Form::Rows(_))
}

#[test]
fn edits_match_a_list_of_pairs() {
    let mut random = Rng::with_seed(1);
    // Stays packed, twice; then outgrows the rows, the block and the longest string.
    for (names, longest, stays_packed) in
        [(4, 20, true), (12, 2031, true), (2000, 20, false), (400, 900, false), (30, 2100, false)]
    {
        let fields: Vec<_> = (0..names).map(|_| string(&mut random, longest)).collect();
        let (mut value, mut model) = (Value::empty(Kind::Hash), Pairs::new());
        value.0.set_deadline(7);
        for step in 0..4000 {
            let field = random.choice(&fields).unwrap();
            let index = model.iter().position(|(name, _)| name == field);
            let found = Hash::of(&value).get(field).map(|text| text.to_vec());
            assert_eq!(found.as_ref(), index.map(|index| &model[index].1));
            if random.u8(..3) == 0 {
                assert_eq!(remove(&mut value, field), index.map(|at| model.remove(at)).is_some());
            } else {
                let text = string(&mut random, longest);
                assert_eq!(insert(&mut value, field, &text, LIMITS), index.is_none());
                match index {
                    Some(index) => model[index].1 = text,
                    None => model.push((field.clone(), text)),
                }
            }
            assert_eq!(Hash::of(&value).len(), model.len());
            assert_eq!(value.is_empty_collection(), model.is_empty());
            if step % 50 == 0 && is_packed(&value) {
                assert_eq!(contents(&value), model);
            }
        }
        assert_eq!((is_packed(&value), value.0.deadline()), (stays_packed, 7));
        assert_eq!(BTreeMap::from_iter(contents(&value.duplicate())), BTreeMap::from_iter(model));
    }
}

#[test]
fn order_is_kept_for_512_fields_of_64_bytes() {
    let long = |number: usize| format!("{number:x>64}").into_bytes();
    let pairs: Pairs = (0..512).map(|number| (long(number), long(number + 1))).collect();
    let mut value = Value::empty(Kind::Hash);
    assert!(pairs.iter().all(|(field, text)| insert(&mut value, field, text, LIMITS)));
    assert_eq!(contents(&value), pairs);
}

#[test]
fn a_large_hash_counts_its_strings_as_memory() {
    let mut value = Value::empty(Kind::Hash);
    assert!((0..100).all(|field| insert(&mut value, &[field; 32], &[0; 4096], LIMITS)));
    assert_eq!(value.memory(5), value.memory(0));
    let strings = 100 * (32 + 4096);
    assert!((strings + 100 * 34..strings + 100 * 100).contains(&value.memory(0)));
}

#[test]
fn deadlines_match_a_map_in_every_form() {
    let mut random = Rng::with_seed(2);
    for (names, longest) in [(3, 20), (40, 20), (900, 20), (12, 2100)] {
        let fields: Vec<_> = (0..names).map(|_| string(&mut random, longest)).collect();
        let (mut value, mut model) = (Value::empty(Kind::Hash), BTreeMap::new());
        value.0.set_deadline(7);
        for now in 1..4000 {
            let name = random.choice(&fields).unwrap();
            // The last is far, and its bytes are digits.
            let deadlines = [now + random.i64(0..2000), 1 << 48, i64::MAX, 0x3131_3131_3131_3131];
            let deadline = deadlines.get(random.usize(..16).saturating_sub(8)).copied();
            match random.u8(..16) {
                0 => assert_eq!(remove(&mut value, name), model.remove(name).is_some()),
                1 => {
                    remove_expired(&mut value, now, &mut { usize::MAX }, |name| {
                        assert!(matches!(model.remove(name), Some((_, Some(at))) if at < now));
                    });
                    assert!(model.values().all(|(_, at)| at.is_none_or(|at| at >= now)));
                }
                2..6 if let Some((_, old)) = model.get_mut(name) => {
                    set_deadline(&mut value, name, deadline);
                    *old = deadline;
                }
                _ => {
                    let text = string(&mut random, longest);
                    let is_new = insert_until(&mut value, name, &text, deadline, LIMITS);
                    assert_eq!(is_new, model.insert(name.clone(), (text, deadline)).is_none());
                }
            }
            let plain = |field: Field| (field.text.to_vec(), field.deadline);
            assert_eq!(Hash::of(&value).field(name).map(plain).as_ref(), model.get(name));
            let earliest = model.values().filter_map(|(_, deadline)| *deadline).min();
            assert_eq!(earliest_deadline(&value).is_some(), earliest.is_some());
            assert!(earliest_deadline(&value) <= earliest);
            assert_eq!((value.is_empty_collection(), value.0.deadline()), (model.is_empty(), 7));
            if now % 200 == 0 {
                value = value.duplicate();
                value.0.set_deadline(7);
                let all = Hash::of(&value).fields().map(|(name, it)| (name.to_vec(), plain(it)));
                assert_eq!(BTreeMap::from_iter(all), model);
            }
        }
    }
}
