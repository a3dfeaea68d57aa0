//! From elements to ranks, and from ranks to a count. Both must agree with Redis to the last bit.

use std::f64::consts::LN_2;

use super::dense::Group;
use super::{INDEX_BITS, REGISTERS};
use crate::base::murmur::murmur_hash_64a;

const REDIS_SEED: u64 = 0xADC8_3B19;
/// The bits of a hash that decide the rank.
const RANK_BITS: usize = 64 - INDEX_BITS;

/// The element's register, and its rank: the place of the first 1 in the rest of its hash.
#[inline]
pub(super) fn draw(element: &[u8]) -> (usize, u8) {
    let hash = murmur_hash_64a(element, REDIS_SEED);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// How many registers hold each rank. Neighbours mostly hold the same few, so each place in a
/// group has its own counters, and no increment waits for the one before.
pub(super) struct Histogram([[u16; 8]; 64]);

impl Default for Histogram {
    fn default() -> Self {
        Self([[0; 8]; 64])
    }
}

impl Histogram {
    #[inline]
    pub(super) fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)][0] += registers as u16;
    }

    #[inline]
    pub(super) fn add_group(&mut self, ranks: Group) {
        for (place, rank) in ranks.into_iter().enumerate() {
            self.0[usize::from(rank % 64)][place] += 1;
        }
    }

    /// Otmar Ertl's improved estimator, which needs no bias tables at either end of the range.
    pub(super) fn estimate(&self) -> i64 {
        let all = REGISTERS as f64;
        let with_rank = |rank: usize| f64::from(self.0[rank].iter().sum::<u16>());
        let saturated = all * tau((all - with_rank(RANK_BITS + 1)) / all);
        let sum = (1..=RANK_BITS).rev().fold(saturated, |sum, rank| (sum + with_rank(rank)) * 0.5)
            + all * sigma(with_rank(0) / all);
        let estimate = (0.5 / LN_2 * all * all / sum).round();
        // Only forged registers overflow, and this is Valkey's answer to them.
        if estimate < i64::MAX as f64 { estimate as i64 } else { i64::MIN }
    }
}

/// Adds terms until they no longer change the sum.
fn series(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for the share of registers that are still 0.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    series(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for the share of registers that can still rise.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = series(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
