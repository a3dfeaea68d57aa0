use std::collections::BTreeSet;

use super::*;
use crate::types::samples::{integer, string};
use crate::types::tuning::Tuning;

const LIMITS: SetLimits = SetLimits::new(512, 512, 2031);

fn members(value: &Value) -> Vec<Vec<u8>> {
    Set::of(value).iter().map(|member| member.to_vec()).collect()
}

fn form(value: &Value) -> &'static str {
    match Set::of(value).0 {
        Form::Integers(_) => "integers",
        Form::Rows(_) => "rows",
        Form::Table(_) => "table",
    }
}

#[test]
fn edits_match_a_btree_set() {
    let mut random = Rng::with_seed(1);
    for (integers, strings, longest, last_form) in [
        (400, 0, 0, "integers"),
        (3000, 0, 0, "table"),
        (300, 10, 200, "rows"),
        (0, 3000, 20, "table"),
        (0, 40, 4000, "table"),
    ] {
        let mut names: Vec<_> = (0..integers).map(|_| integer(&mut random)).collect();
        names.extend((0..strings).map(|_| string(&mut random, longest)));
        let (mut value, mut model) = (Value::empty(Kind::Set), BTreeSet::new());
        value.0.set_deadline(7);
        for _ in 0..5000 {
            let member = random.choice(&names).unwrap();
            assert_eq!(Set::of(&value).contains(member), model.contains(member));
            match random.u8(..8) {
                0 | 1 => assert_eq!(remove(&mut value, member), model.remove(member)),
                2 if !model.is_empty() => {
                    pop(&mut value, &mut random, |member| assert!(model.remove(member)));
                }
                _ => assert_eq!(insert(&mut value, member, LIMITS), model.insert(member.clone())),
            }
            assert_eq!(Set::of(&value).len(), model.len());
        }
        assert_eq!((form(&value), value.0.deadline()), (last_form, 7));
        assert_eq!(BTreeSet::from_iter(members(&value.duplicate())), model);
        assert!(model.iter().all(|member| remove(&mut value, member)));
        assert!(value.is_empty_collection());
    }
}

#[test]
fn up_to_512_integers_list_in_ascending_order() {
    let ascending: Vec<_> =
        (-256i64..256).map(|base| base.pow(7).to_string().into_bytes()).collect();
    let mut shuffled = ascending.clone();
    Rng::with_seed(1).shuffle(&mut shuffled);
    let mut value =
        collect(shuffled.iter().map(|member| Text::Borrowed(member)), Tuning::DEFAULT.set);
    assert_eq!(members(&value), ascending);
    assert!(insert(&mut value, b"word", Tuning::DEFAULT.set));
    assert_eq!((form(&value), Set::of(&value).len()), ("table", 513));
}
