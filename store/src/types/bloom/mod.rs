//! Bloom filters that scale.
//!
//! Items go into the newest of a series of layers. When that is full, a larger one with half its
//! error rate follows. The first has half the rate asked for, so all together stay within it.

mod chunks;
mod layer;
mod saving;
#[cfg(test)]
mod tests;

pub(crate) use self::chunks::ChunkFault;
pub(crate) use self::layer::Layer;
use self::layer::Probe;
use self::saving::Owed;
use crate::types::Large;
use crate::types::saving::Saving;

/// The most layers that RedisBloom can load.
pub(crate) const MAX_LAYERS: usize = 999;
/// A snapshot's record must stay under 4 GB to be loaded again.
const MAX_BYTES: usize = 3 << 30;
const TIGHTENING: f64 = 0.5;

#[derive(Clone, Copy)]
pub(crate) struct Growth {
    /// The ratio of a layer's capacity to that of the one before.
    pub(crate) expansion: u32,
    pub(crate) scales: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// How many items the first layer takes: at least 1.
    pub(crate) capacity: u64,
    /// The rate of false positives: above 0 and below 1.
    pub(crate) error_rate: f64,
    pub(crate) growth: Growth,
}

impl Settings {
    pub(crate) const DEFAULT: Self =
        Self { capacity: 100, error_rate: 0.01, growth: Growth { expansion: 2, scales: true } };
}

/// Why an item was not added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The filter does not scale.
    Full,
    /// Another layer would pass a limit.
    TooLarge,
}

#[derive(Clone)]
pub(crate) struct Filter {
    /// One or more layers, oldest first.
    layers: Vec<Layer>,
    growth: Growth,
    /// The bytes of all the layers together.
    bytes: usize,
    saving: Saving<Owed>,
}

impl Filter {
    /// An empty filter, whose bytes are deducted from `allowance`. `None` if that is too small.
    pub(crate) fn new(settings: Settings, allowance: &mut usize) -> Option<Self> {
        let Settings { capacity, error_rate, growth } = settings;
        let error_rate = if growth.scales { error_rate * TIGHTENING } else { error_rate };
        let mut filter = Self { layers: Vec::new(), growth, bytes: 0, saving: Saving::NONE };
        filter.add_layer(capacity, error_rate, allowance)?;
        Some(filter)
    }

    /// `None` unless the layers are sound and could have grown from one another.
    pub(crate) fn from_layers(layers: Vec<Layer>, growth: Growth) -> Option<Self> {
        let most = if growth.scales { MAX_LAYERS } else { 1 };
        let is_sound = (1..=most).contains(&layers.len())
            && (growth.expansion > 0 || !growth.scales)
            && layers.iter().all(Layer::is_sound)
            && layers.is_sorted_by(|older, newer| older.error_rate > newer.error_rate);
        let bytes = layers.iter().map(|layer| layer.bytes.len()).sum();
        is_sound.then_some(Self { layers, growth, bytes, saving: Saving::NONE })
    }

    pub(crate) fn layers(&self) -> &[Layer] {
        &self.layers
    }

    pub(crate) fn growth(&self) -> Growth {
        self.growth
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn capacity(&self) -> i64 {
        self.total(|layer| layer.capacity)
    }

    pub(crate) fn items(&self) -> i64 {
        self.total(|layer| layer.items)
    }

    fn total(&self, count: impl Fn(&Layer) -> u64) -> i64 {
        self.layers.iter().map(count).fold(0, i64::saturating_add_unsigned)
    }

    #[inline]
    pub(crate) fn contains(&self, item: &[u8]) -> bool {
        self.matches(Probe::of(item))
    }

    #[inline]
    fn matches(&self, probe: Probe) -> bool {
        self.layers.iter().rev().any(|layer| layer.contains(probe))
    }

    /// Returns whether the item is new. A new layer takes its bytes from `allowance`.
    #[inline]
    pub(crate) fn add(&mut self, item: &[u8], allowance: &mut usize) -> Result<bool, Refusal> {
        let probe = Probe::of(item);
        if self.matches(probe) {
            return Ok(false);
        }
        let &mut Layer { items, capacity, error_rate, .. } = self.newest();
        if items == capacity {
            if !self.growth.scales {
                return Err(Refusal::Full);
            }
            let capacity = capacity.saturating_mul(self.growth.expansion.into());
            self.add_layer(capacity, error_rate * TIGHTENING, allowance)
                .ok_or(Refusal::TooLarge)?;
        }
        if self.saving.is_running() {
            self.preserve(probe);
        }
        self.newest().insert(probe);
        Ok(true)
    }

    fn newest(&mut self) -> &mut Layer {
        self.layers.last_mut().expect("a filter has a layer")
    }

    #[cold]
    fn add_layer(&mut self, capacity: u64, error_rate: f64, allowance: &mut usize) -> Option<()> {
        if self.layers.len() == MAX_LAYERS {
            return None;
        }
        let room = MAX_BYTES.saturating_sub(self.bytes).min(*allowance);
        let layer = Layer::new(capacity, error_rate, room)?;
        *allowance -= layer.bytes.len();
        self.bytes += layer.bytes.len();
        self.layers.reserve_exact(1);
        self.layers.push(layer);
        Some(())
    }
}

impl Large for Filter {
    fn len(&self) -> usize {
        self.layers.len()
    }

    fn memory(&self, _samples: usize) -> usize {
        self.layers.capacity() * size_of::<Layer>() + self.bytes
    }
}
