//! A set of small numbers, as a bitmap without its empty words.

const WORD: u32 = u64::BITS;

/// The members from `index * 64` to the next multiple of 64.
#[derive(Clone, Copy)]
struct Word {
    index: u32,
    bits: u64,
}

/// It takes 16 bytes, and nothing on the heap while its members share a word.
pub(super) struct NumberSet(Words);

enum Words {
    One { index: u32, bits: u64 },
    Several(Box<Several>),
}

struct Several {
    /// Ascending.
    words: Vec<Word>,
    /// How many there were after the last [`NumberSet::retain`].
    retained: usize,
}

fn members(Word { index, mut bits }: Word) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| index * WORD + bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(lowest)
    })
}

impl NumberSet {
    pub(super) fn of(number: u32) -> Self {
        Self(Words::One { index: number / WORD, bits: 1 << (number % WORD) })
    }

    /// Returns whether the number is new.
    #[inline]
    pub(super) fn insert(&mut self, number: u32) -> bool {
        let new = Word { index: number / WORD, bits: 1 << (number % WORD) };
        let bits = match &mut self.0 {
            Words::One { index, bits } if *index == new.index => bits,
            &mut Words::One { index, bits } => {
                let mut words = vec![Word { index, bits }, new];
                words.sort_unstable_by_key(|word| word.index);
                self.0 = Words::Several(Box::new(Several { words, retained: 1 }));
                return true;
            }
            Words::Several(several) => {
                let words = &mut several.words;
                let place = words.partition_point(|word| word.index < new.index);
                if words.get(place).is_none_or(|word| word.index != new.index) {
                    words.insert(place, Word { bits: 0, ..new });
                }
                &mut words[place].bits
            }
        };
        std::mem::replace(bits, *bits | new.bits) & new.bits == 0
    }

    /// Whether it has twice the words that it had after the last [`NumberSet::retain`].
    #[inline]
    pub(super) fn has_doubled(&self) -> bool {
        matches!(&self.0, Words::Several(it) if it.words.len() >= 2 * it.retained)
    }

    /// Calls `keep` with each member, in order.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(u32) -> bool) {
        let mut kept =
            |word| members(word).filter(|&it| keep(it)).fold(0, |bits, it| bits | 1 << (it % WORD));
        match &mut self.0 {
            Words::One { index, bits } => *bits = kept(Word { index: *index, bits: *bits }),
            Words::Several(several) => {
                several.words.iter_mut().for_each(|word| word.bits = kept(*word));
                several.words.retain(|word| word.bits != 0);
                several.retained = several.words.len().max(1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_acts_like_a_sorted_set() {
        assert_eq!(size_of::<NumberSet>(), 16);
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let bound = random.choice([3, 64, 65, 5000]).unwrap();
            let first = random.u32(..bound);
            let (mut set, mut model) = (NumberSet::of(first), BTreeSet::from([first]));
            for _ in 0..10 {
                for number in Vec::from_iter((0..random.u8(..30)).map(|_| random.u32(..bound))) {
                    assert_eq!(set.insert(number), model.insert(number), "seed {seed}");
                }
                let (divisor, mut seen) = (random.u32(1..5), Vec::new());
                set.retain(|number| {
                    seen.push(number);
                    number % divisor != 0
                });
                assert!(seen.iter().eq(&model), "seed {seed}");
                model.retain(|number| number % divisor != 0);
            }
        }
    }
}
