use std::ops::RangeBounds;

use fastrand::Rng;

use super::*;
use crate::types::tuning::Tuning;

type Model = Vec<(Vec<u8>, f64)>;

fn pairs(model: &[(Vec<u8>, f64)]) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
    model.iter().map(|(member, score)| (&member[..], *score))
}

/// Inline and shared members, and scores of every packed width, with many ties.
struct Draws {
    random: Rng,
    members: usize,
    kinds_of_score: u8,
}

impl Draws {
    fn member(&mut self) -> Vec<u8> {
        let number = self.random.usize(..self.members);
        let width = if number == 200 { 65 } else { [1, 15, 16, 32, 64][number % 5] };
        if number == 0 { Vec::new() } else { format!("{number:0width$}").into_bytes() }
    }

    fn score(&mut self) -> f64 {
        match self.random.u8(..self.kinds_of_score) {
            0 => 0.0,
            1 => self.random.i16(..).into(),
            2 => f64::from(self.random.i8(..)) * 32768.0,
            3 => self.random.f64(),
            _ => *self.random.choice(&[f64::INFINITY, f64::NEG_INFINITY, -0.0]).unwrap(),
        }
    }

    fn bound<T>(&mut self, limit: T) -> Bound<T> {
        match self.random.u8(..5) {
            0 => Bound::Unbounded,
            1 | 2 => Bound::Included(limit),
            _ => Bound::Excluded(limit),
        }
    }

    fn ranks(&mut self, len: usize, most: usize) -> Range<usize> {
        let start = self.random.usize(..=len);
        start..self.random.usize(start..=len.min(start + most))
    }
}

fn change(draws: &mut Draws, value: &mut Value, model: &mut Model, growing: bool) {
    let (mut set, member) = (SortedSetMut(value), draws.member());
    if draws.random.u16(..if growing { 300 } else { 10 }) == 0 {
        let ranks = draws.ranks(model.len(), 60);
        set.remove_ranks(ranks.clone());
        model.drain(ranks);
        return;
    }
    let old = model.iter().position(|(other, _)| *other == member).map(|rank| model.remove(rank).1);
    if draws.random.u8(..10) < if growing { 9 } else { 2 } {
        let score = draws.score();
        assert_eq!(set.insert(&member, score, Tuning::DEFAULT.sorted_set), old);
        let rank = model.partition_point(|(other, its)| (*its, other) < (score, &member));
        model.insert(rank, (member, score));
    } else {
        assert_eq!(set.remove(&member), old.is_some());
    }
}

fn compare(draws: &mut Draws, set: SortedSet, model: &Model) {
    assert_eq!(set.len(), model.len());
    let member = draws.member();
    let found = pairs(model).enumerate().find(|(_, (other, _))| *other == member);
    assert_eq!(set.rank_and_score(&member), found.map(|(rank, (_, score))| (rank, score)));
    assert_eq!(set.score(&member), found.map(|(_, (_, score))| score));

    let ranks = draws.ranks(model.len(), 40);
    let (mut got, mut expected) = (set.range(ranks.clone()), pairs(&model[ranks.clone()]));
    for _ in 0..=ranks.len() {
        match draws.random.bool() {
            true => assert_eq!(got.next(), expected.next()),
            false => assert_eq!(got.next_back(), expected.next_back()),
        }
    }

    let scores = [draws.score(), draws.score()].map(|limit| draws.bound(limit));
    let inside = pairs(model).filter(|(_, score)| (scores[0], scores[1]).contains(score));
    assert!(set.range(set.score_ranks(scores[0], scores[1])).eq(inside));
    if draws.kinds_of_score == 1 {
        let limits = [draws.member(), draws.member()];
        let [min, max] = limits.each_ref().map(|limit| draws.bound(&limit[..]));
        let inside = pairs(model).filter(|(member, _)| (min, max).contains(member));
        assert!(set.range(set.member_ranks(min, max)).eq(inside));
    }
}

#[test]
fn both_forms_match_a_sorted_vector() {
    for (members, kinds_of_score) in [3, 100, 140, 1000]
        .into_iter()
        .flat_map(|members| [1, 2, 3, 5].map(|kinds| (members, kinds)))
    {
        let mut draws = Draws { random: Rng::with_seed(1), members, kinds_of_score };
        let (mut value, mut model) = (Value::empty(Kind::SortedSet), Model::new());
        for step in 0..4000 {
            change(&mut draws, &mut value, &mut model, step % 2000 < 1400);
            let set = SortedSet::of(&value);
            compare(&mut draws, set, &model);
            assert_eq!(value.is_empty_collection(), model.is_empty());
            if let SortedSet::Large(large) = set {
                assert!(members > Tuning::DEFAULT.sorted_set.members.into());
                assert_eq!(large.scores.len(), model.len());
                large.order.check();
            }
            if step % 500 == 0 {
                value = value.duplicate();
                assert!(SortedSet::of(&value).iter().eq(pairs(&model)));
            }
        }
    }
}

#[test]
fn a_packed_set_grows_to_its_ceilings() {
    let limits = SortedSetLimits::new(usize::MAX, usize::MAX);
    for (len, most) in [(2, 16_383_u16), (255, 257)] {
        let member = |number: u16| [&number.to_be_bytes(), &[0; 253][..len - 2]].concat();
        let mut value = Value::empty(Kind::SortedSet);
        let model = Model::from_iter((0..most).map(|number| (member(number), number.into())));
        for (member, score) in pairs(&model) {
            SortedSetMut(&mut value).insert(member, score, limits);
        }
        let mut larger = value.duplicate();
        SortedSetMut(&mut larger).insert(&member(most), 0.5, limits);
        assert!(matches!(SortedSet::of(&larger), SortedSet::Large(_)));
        // This widens the scores, and moves the first member to the end.
        SortedSetMut(&mut value).insert(&member(0), 1e99, limits);
        SortedSetMut(&mut value).remove_ranks(model.len() - 2..model.len());
        let set = SortedSet::of(&value);
        assert!(matches!(set, SortedSet::Packed(_)));
        assert!(set.iter().eq(pairs(&model[1..model.len() - 1])));
    }
}

#[test]
fn leaves_are_well_filled_in_any_order_of_insertion() {
    let orders: [fn(i32) -> i32; 5] = [
        |step| step,
        |step| -step,
        |step| if step % 2 == 0 { step } else { 100_000 - step },
        |step| step % 50 * 10_000 + step,
        |step| Rng::with_seed(step as u64).i32(..),
    ];
    for order in orders {
        let members = Vec::from_iter((0..10_000).map(|step| (step.to_string(), order(step))));
        let set: LargeSortedSet =
            members.iter().map(|(member, score)| (member.as_bytes(), f64::from(*score))).collect();
        let fill = set.order.check();
        assert!(fill > 0.75, "{fill}");
    }
}
