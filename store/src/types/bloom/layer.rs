//! One sub-filter: a plain Bloom filter of a fixed size. Sizes and bits must agree with RedisBloom's.

use crate::base::murmur::murmur_hash_64a;

/// RedisBloom's roundings of ln 2 and of its square. Exact ones would change some sizes.
#[expect(clippy::approx_constant)]
const LN_2: f64 = 0.693_147_180_559_945;
const LN_2_SQUARED: f64 = 0.480_453_013_918_201;
const SEED: u64 = 0xC6A4_A793_5BD1_E995;

/// The two hashes of an item, from which its bits in every layer follow.
#[derive(Clone, Copy)]
pub(super) struct Probe {
    start: u64,
    step: u64,
}

impl Probe {
    #[inline]
    pub(super) fn of(item: &[u8]) -> Self {
        let start = murmur_hash_64a(item, SEED);
        Self { start, step: murmur_hash_64a(item, start) }
    }

    /// The item's bits in a layer, each as the index of a byte and a mask.
    #[inline]
    pub(super) fn places(self, hashes: u64, bits: u64) -> impl Iterator<Item = (usize, u8)> {
        (0..hashes).map(move |index| {
            let bit = self.start.wrapping_add(index.wrapping_mul(self.step)) % bits;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }
}

#[derive(Clone)]
pub(crate) struct Layer {
    pub(crate) capacity: u64,
    pub(crate) error_rate: f64,
    pub(crate) hashes: u64,
    pub(crate) bits_per_item: f64,
    /// How many of the bits of `bytes` are in use.
    pub(crate) bits: u64,
    pub(crate) bytes: Box<[u8]>,
    pub(crate) items: u64,
}

impl Layer {
    /// An empty layer, or `None` if it would take more than `max_bytes`, as it does at an error
    /// rate of 0.
    pub(super) fn new(capacity: u64, error_rate: f64, max_bytes: usize) -> Option<Self> {
        let bits_per_item = bits_per_item(error_rate);
        let len = ((capacity as f64 * bits_per_item) as u64).max(1).div_ceil(64) * 8;
        (len <= max_bytes as u64).then(|| Self {
            capacity,
            error_rate,
            hashes: hashes(bits_per_item),
            bits_per_item,
            bits: len * 8,
            bytes: vec![0; len as usize].into(),
            items: 0,
        })
    }

    /// Whether the layer's sizes and rates agree. If so, it has at most 1,075 hashes, and every
    /// index is in bounds.
    pub(super) fn is_sound(&self) -> bool {
        // Another machine's logarithm may round differently.
        let drift = (self.bits_per_item / bits_per_item(self.error_rate) - 1.0).abs();
        self.error_rate > 0.0
            && self.error_rate < 1.0
            && drift < 1e-9
            && self.hashes == hashes(self.bits_per_item)
            && (1..=self.bytes.len() as u64 * 8).contains(&self.bits)
            && (self.capacity as f64 * self.bits_per_item) as u64 <= self.bits
            && (1..=i64::MAX as u64).contains(&self.capacity)
            && self.items <= self.capacity
    }

    #[inline]
    pub(super) fn contains(&self, probe: Probe) -> bool {
        probe.places(self.hashes, self.bits).all(|(index, mask)| self.bytes[index] & mask != 0)
    }

    #[inline]
    pub(super) fn insert(&mut self, probe: Probe) {
        probe.places(self.hashes, self.bits).for_each(|(index, mask)| self.bytes[index] |= mask);
        self.items += 1;
    }
}

fn bits_per_item(error_rate: f64) -> f64 {
    -error_rate.ln() / LN_2_SQUARED
}

fn hashes(bits_per_item: f64) -> u64 {
    (LN_2 * bits_per_item).ceil() as u64
}
