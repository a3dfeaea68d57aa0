use std::collections::VecDeque;

use super::*;
use crate::types::tuning::Tuning;

const LIMITS: ListLimits = Tuning::DEFAULT.list;

fn texts<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.text().to_vec()).collect()
}

fn is_large(value: &Value) -> bool {
    matches!(value.0.view(), View::Boxed(_))
}

/// From few enough texts that they repeat. The lengths lie around each limit of the packed form.
fn draw(random: &mut fastrand::Rng, lengths: usize) -> Vec<u8> {
    const LENGTHS: [usize; 15] =
        [0, 1, 9, 40, 127, 128, 700, 3000, 8182, 8183, 8192, 8203, 20_000, 65_515, 65_516];
    match random.u8(..4) {
        0 => (i64::MAX >> random.u8(..64) ^ -random.i64(0..2)).to_string().into(),
        _ => vec![random.u8(b'a'..b'd'); LENGTHS[random.usize(..lengths)]],
    }
}

#[test]
fn edits_match_a_deque_in_both_forms() {
    let mut conversions = 0;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut value, mut model) = (Value::empty(Kind::List), VecDeque::new());
        value.0.set_deadline(7);
        let lengths = random.usize(4..=15);
        let mut limits = LIMITS;
        for step in 0..3000 {
            let (text, was_large) = (draw(&mut random, lengths), is_large(&value));
            let (element, len) = (Element::new(&text), model.len());
            let end = if random.bool() { End::Left } else { End::Right };
            if seed % 2 == 1 && step % 400 == 0 {
                limits = ListLimits::new(
                    *random.choice(&[i32::MIN, -3, -1, 0, 3, 40, i32::MAX]).unwrap(),
                );
                limits.plain_from = *random.choice(&[0, 9, u32::MAX, u32::MAX]).unwrap();
            }
            let mut list = ListMut(&mut value, limits);
            match random.u8(..if step % 1000 < 600 { 32 } else { 56 }) {
                0..20 => {
                    list.push(end, element);
                    model.insert(end.index(0, len + 1), text);
                }
                20..25 => {
                    let index = random.usize(..=len);
                    list.insert(index, element);
                    model.insert(index, text);
                }
                25..30 if len > 0 => {
                    let index = random.usize(..len);
                    list.set(index, element);
                    model[index] = text;
                }
                30 | 32 => {
                    let limit = *random.choice(&[1, 2, 5, usize::MAX]).unwrap();
                    let indexes = (0..len).map(|distance| end.index(distance, len));
                    let mut doomed: Vec<_> = indexes.filter(|&at| model[at] == text).collect();
                    doomed.truncate(limit);
                    doomed.sort_unstable();
                    assert_eq!(list.remove(end, element, limit), doomed.len(), "seed {seed}");
                    doomed.iter().rev().for_each(|&at| drop(model.remove(at)));
                }
                _ => {
                    let count = random.usize(..8).min(len);
                    list.trim(end, count);
                    model.drain(if end == End::Left { 0..count } else { len - count..len });
                }
            }
            conversions += usize::from(was_large && !is_large(&value));
            let list = List::of(&value);
            assert_eq!((list.len(), value.0.deadline()), (model.len(), 7), "seed {seed}");
            assert_eq!(value.is_empty_collection(), model.is_empty(), "seed {seed}");
            let outermost = end.next(&mut model.iter()).map(|text| Element::new(text));
            assert_eq!(list.peek(end), outermost, "seed {seed}");
            if step % 20 == 0 && !model.is_empty() {
                let (copy, from) = (value.duplicate(), random.usize(..model.len()));
                assert!(model == texts(List::of(&copy).iter(End::Left)), "seed {seed}");
                assert!(model.iter().rev().eq(&texts(list.iter(End::Right))), "seed {seed}");
                assert!(model.range(from..).eq(&texts(list.iter_from(from))), "seed {seed}");
            }
        }
    }
    assert!(conversions > 20);
}

#[test]
fn an_element_may_be_longer_than_any_cell() {
    let (mut value, huge) =
        (Value::empty(Kind::List), vec![7; crate::table::compact::MAX_BLOB + 1]);
    ListMut(&mut value, LIMITS).push(End::Left, Element::new(b"small"));
    ListMut(&mut value, LIMITS).push(End::Right, Element::new(&huge));
    assert!(texts(List::of(&value).iter(End::Left)) == [b"small", &huge[..]]);
    assert!(value.is_costly_to_drop());
}

#[test]
fn memory_follows_the_elements() {
    let mut value = Value::empty(Kind::List);
    for index in 0..100_000 {
        let text: &[u8] = if index % 50 == 0 { b"retained" } else { b"unwanted" };
        ListMut(&mut value, LIMITS).push(End::Left, Element::new(text));
    }
    assert!((1_000_000..1_030_000).contains(&value.memory(0)), "{}", value.memory(0));
    ListMut(&mut value, LIMITS).remove(End::Left, Element::new(b"unwanted"), usize::MAX);
    assert!((20_000..28_000).contains(&value.memory(0)), "{}", value.memory(0));
    ListMut(&mut value, LIMITS).trim(End::Right, 1999);
    assert_eq!(value.memory(0), 16);
}
