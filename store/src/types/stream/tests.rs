use super::*;
use crate::types::tuning::Tuning;

const LIMITS: NodeLimits = Tuning::DEFAULT.stream;

type Pairs = Vec<Vec<u8>>;

fn flat(entry: Entry) -> (Id, Pairs) {
    (entry.id, entry.fields().flat_map(|(name, value)| [name.into(), value.into()]).collect())
}

#[test]
fn a_stream_acts_as_a_sorted_map() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut stream, mut model) = (Stream::new(), BTreeMap::<Id, Pairs>::new());
        let (entries, bytes) =
            [(100, 4096), (0, 0), (1, 4096), (usize::MAX, 300)][seed as usize % 4];
        let limits = NodeLimits::new(entries, bytes);
        for _ in 0..3000 {
            let last = stream.last_id();
            let millis = last.millis.saturating_sub(random.u64(..1 << (seed + 2)));
            let near = Id { millis, sequence: random.u64(..3) };
            match random.u32(..200) {
                0..130 => {
                    let later = Id { millis: last.millis + random.u64(1..3), sequence: 0 };
                    let id = if random.bool() { later } else { last.next().unwrap() };
                    let longest = if random.u8(..50) == 0 { 6000 } else { 20 };
                    let pair = |_| [vec![random.u8(..9) / 8], vec![7; random.usize(..longest)]];
                    let pairs = Pairs::from_iter((0..1 + id.millis % 7 / 6).flat_map(pair));
                    let fields = Vec::from_iter(pairs.iter().map(|text| Arg::Bytes(text)));
                    assert!(stream.append(id, &fields, limits));
                    model.insert(id, pairs);
                }
                130..180 => assert_eq!(stream.remove(near), model.remove(&near).is_some()),
                180 => {
                    let count = random.usize(..500);
                    let (keep, excess) = match random.bool() {
                        true => (Keep::Newest(count), model.len().saturating_sub(count)),
                        false => (Keep::From(near), model.range(..near).count()),
                    };
                    let rough_limit = random.bool().then_some(150);
                    let removed = stream.trim(Trim { keep, rough_limit }, &mut Litter::default());
                    assert!(
                        rough_limit.map_or(removed == excess, |most| removed <= most.min(excess))
                    );
                    (0..removed).for_each(|_| drop(model.pop_first()));
                }
                _ => {
                    let (entries, owned) =
                        (stream.entries(), |(id, p): (&Id, &Pairs)| (*id, p.clone()));
                    assert!(entries.starting_at(near).map(flat).eq(model.range(near..).map(owned)));
                    assert!(
                        entries.back_from(near).map(flat).eq(model.range(..=near).rev().map(owned))
                    );
                    assert_eq!(entries.first().map(flat), model.first_key_value().map(owned));
                    assert_eq!(entries.last().map(flat), model.last_key_value().map(owned));
                }
            }
            assert_eq!(stream.len(), model.len());
        }
    }
}

#[test]
fn entries_with_the_same_names_take_little_more_than_their_values() {
    let mut stream = Stream::new();
    for millis in 1..=10_000 {
        stream.append(
            Id { millis, sequence: 0 },
            &[&b"temperature"[..], b"21.50"].map(Arg::Bytes),
            LIMITS,
        );
        assert!(millis > 1 || stream.memory(0) <= 64);
    }
    assert_eq!(stream.entries().node_count(), 100);
    assert!(stream.memory(0) < 10_000 * 12, "{}", stream.memory(0));
}

#[test]
fn trimming_is_exact_and_leaves_the_bulk_of_the_freeing_to_others() {
    for seed in 0..40 {
        let (mut random, mut stream) = (fastrand::Rng::with_seed(seed), Stream::new());
        let id = |millis| Id { millis, sequence: 0 };
        for millis in 1..=5000 {
            let value = vec![7; random.usize(..200)];
            stream.append(id(millis), &[&b"name"[..], &value].map(Arg::Bytes), LIMITS);
        }
        (0..random.usize(..3000)).for_each(|_| _ = stream.remove(id(random.u64(..5000))));
        let ids = |stream: &Stream| {
            Vec::from_iter(stream.entries().starting_at(Id::ZERO).map(|entry| entry.id))
        };
        let (before, full) = (ids(&stream), stream.memory(0));
        let excess = random.usize(before.len() / 2..before.len());
        let keep = [Keep::Newest(before.len() - excess), Keep::From(before[excess])];
        let rough_limit = random.choice([None, Some(usize::MAX), Some(before.len() / 2)]).unwrap();
        let mut litter = Litter::default();
        let removed = stream.trim(Trim { keep: keep[random.usize(..2)], rough_limit }, &mut litter);
        let most = rough_limit.map_or(excess, |limit| limit.min(excess));
        let slack = rough_limit.map_or(0, |_| LIMITS.entries.into());
        assert!((most - slack..=most).contains(&removed), "seed {seed}");
        assert_eq!(
            (ids(&stream), stream.len()),
            (before[removed..].into(), before.len() - removed)
        );
        assert_eq!(stream.entries().node_count(), stream.entries().by_node().count());
        assert!(!litter.is_empty() && stream.memory(0) < full * 2 / 3, "seed {seed}");
    }
}
