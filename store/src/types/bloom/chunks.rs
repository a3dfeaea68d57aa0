//! A filter in RedisBloom's chunks: a header, and then the bytes of all layers as if they were one
//! string. Numbers are little-endian.
//!
//! | Part | Fields, with their bytes |
//! |---|---|
//! | The header | items 8, layers 4, options 4, expansion 4 |
//! | Then for each layer | bytes 8, bits 8, items 8, error rate 8, bits an item 8, hashes 4, capacity 8, zero 1 |

use super::{Filter, Growth, Layer, MAX_BYTES, MAX_LAYERS};
use crate::types::saving::Stepwise;

/// Option bits: sizes are not rounded to a power of two, and hashes have 64 bits.
const LAYOUT: u32 = 1 | 4;
const NON_SCALING: u32 = 8;
const LAYER_LEN: usize = 53;
const MAX_CHUNK_LEN: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChunkFault {
    /// The header is not one of a sound filter.
    Unsound,
    /// The header asks for more memory than is allowed.
    TooLarge,
    /// The chunk begins in no layer.
    Outside,
    /// The chunk ends beyond the layer that it begins in.
    Overhangs,
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], ChunkFault> {
    let (field, after) = rest.split_first_chunk().ok_or(ChunkFault::Unsound)?;
    *rest = after;
    Ok(*field)
}

/// A layer without its bytes, and how many they are.
fn read_layer(mut rest: &[u8]) -> Result<(Layer, u64), ChunkFault> {
    let rest = &mut rest;
    let [len, bits, items] = [take(rest)?, take(rest)?, take(rest)?].map(u64::from_le_bytes);
    let [error_rate, bits_per_item] = [take(rest)?, take(rest)?].map(f64::from_le_bytes);
    let (hashes, capacity) = (u32::from_le_bytes(take(rest)?), u64::from_le_bytes(take(rest)?));
    // Anything else is the exponent of a size that is rounded to a power of two.
    let [0] = take(rest)? else { return Err(ChunkFault::Unsound) };
    let (hashes, bytes) = (hashes.into(), Box::default());
    Ok((Layer { capacity, error_rate, hashes, bits_per_item, bits, bytes, items }, len))
}

impl Filter {
    pub(crate) fn header(&self) -> Vec<u8> {
        let options = if self.growth.scales { LAYOUT } else { LAYOUT | NON_SCALING };
        let mut header = self.items().to_le_bytes().to_vec();
        let numbers = [self.layers.len() as u32, options, self.growth.expansion];
        header.extend(numbers.map(u32::to_le_bytes).as_flattened());
        for layer in &self.layers {
            let (len, rate, per_item) = (layer.bytes.len(), layer.error_rate, layer.bits_per_item);
            let numbers = [len as u64, layer.bits, layer.items, rate.to_bits(), per_item.to_bits()];
            header.extend(numbers.map(u64::to_le_bytes).as_flattened());
            header.extend((layer.hashes as u32).to_le_bytes());
            header.extend(layer.capacity.to_le_bytes());
            header.push(0);
        }
        header
    }

    /// A filter of at most `max_bytes` with no bit set yet.
    pub(crate) fn from_header(mut header: &[u8], max_bytes: usize) -> Result<Self, ChunkFault> {
        let rest = &mut header;
        let items = u64::from_le_bytes(take(rest)?);
        let [count, options, expansion] =
            [take(rest)?, take(rest)?, take(rest)?].map(u32::from_le_bytes);
        let count = count as usize;
        if options & !NON_SCALING != LAYOUT || count > MAX_LAYERS || rest.len() != count * LAYER_LEN
        {
            return Err(ChunkFault::Unsound);
        }
        let layers: Vec<_> = rest.chunks(LAYER_LEN).map(read_layer).collect::<Result<_, _>>()?;
        let total = layers.iter().map(|&(_, len)| len).fold(0, u64::saturating_add);
        if total > max_bytes.min(MAX_BYTES) as u64 {
            return Err(ChunkFault::TooLarge);
        }
        let allocate = |(layer, len)| Layer { bytes: vec![0; len as usize].into(), ..layer };
        let growth = Growth { expansion, scales: options & NON_SCALING == 0 };
        Self::from_layers(layers.into_iter().map(allocate).collect(), growth)
            .filter(|filter| filter.items() as u64 == items)
            .ok_or(ChunkFault::Unsound)
    }

    /// The layer that has the byte at `offset`, and the byte's place in it.
    fn locate(&self, mut offset: usize) -> Option<(usize, usize)> {
        for (index, layer) in self.layers.iter().enumerate() {
            match offset.checked_sub(layer.bytes.len()) {
                Some(beyond) => offset = beyond,
                None => return Some((index, offset)),
            }
        }
        None
    }

    /// Bytes from `offset` on, all of one layer.
    pub(crate) fn chunk(&self, offset: usize) -> Option<&[u8]> {
        let (index, at) = self.locate(offset)?;
        self.layers[index].bytes[at..].chunks(MAX_CHUNK_LEN).next()
    }

    pub(crate) fn load_chunk(&mut self, offset: usize, chunk: &[u8]) -> Result<(), ChunkFault> {
        let (index, at) = self.locate(offset).ok_or(ChunkFault::Outside)?;
        if at + chunk.len() > self.layers[index].bytes.len() {
            return Err(ChunkFault::Overhangs);
        }
        // A save can keep track of added items only.
        self.finish_save();
        self.layers[index].bytes[at..at + chunk.len()].copy_from_slice(chunk);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::bloom::Settings;

    #[test]
    fn whatever_is_accepted_of_damaged_chunks_works_and_keeps_to_its_allowance() {
        const ALLOWED: usize = 4096;
        let mut sound =
            Filter::new(Settings { capacity: 2, ..Settings::DEFAULT }, &mut 99).unwrap();
        (0..10).for_each(|item| _ = sound.add(&[item], &mut 99).unwrap());
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..30_000 {
            let mut header = sound.header();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..header.len());
                match random.u8(..10) {
                    0 => header.resize(at + random.usize(1..60), 0),
                    1 => header[at..].iter_mut().take(8).for_each(|byte| *byte = 0xFF),
                    2 => header[at..].iter_mut().take(8).for_each(|byte| *byte = 0),
                    _ => header[at] ^= 1 << random.u8(..8),
                }
            }
            let Ok(mut filter) = Filter::from_header(&header, ALLOWED) else { continue };
            accepted += 1;
            assert!(filter.bytes() <= ALLOWED && filter.header() == header);
            let (offset, chunk) = (random.usize(..40), vec![random.u8(..); random.usize(..12)]);
            if filter.load_chunk(offset, &chunk).is_ok() {
                assert!(filter.chunk(offset).unwrap().starts_with(&chunk));
            }
            for item in 10..20 {
                assert_eq!(filter.add(&[item], &mut 999).is_ok(), filter.contains(&[item]));
            }
        }
        assert!(accepted > 100, "{accepted}");
    }
}
