//! A string as a row of bits, taken a word at a time. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

/// The `N` bytes from `start`, with zeros for those past the end.
#[inline(always)]
fn window<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    let rest = bytes.get(start..).unwrap_or_default();
    rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; N];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    })
}

#[inline]
pub(crate) fn get(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte << (offset % 8) >= 0x80)
}

/// The number in the 1 to 64 bits from `offset`. Bits past the end are 0.
#[inline]
pub(crate) fn read(bytes: &[u8], offset: usize, width: usize) -> u64 {
    (u128::from_be_bytes(window(bytes, offset / 8)) << (offset % 8) >> (128 - width)) as u64
}

/// Stores the low `width` bits of `number` from `offset`. They must lie within `bytes`.
#[inline]
pub(crate) fn write(bytes: &mut [u8], offset: usize, width: usize, number: u64) {
    let flips = u128::from(read(bytes, offset, width) ^ number) << (128 - width) >> (offset % 8);
    let touched = &mut bytes[offset / 8..(offset + width).div_ceil(8)];
    touched.iter_mut().zip(flips.to_be_bytes()).for_each(|(byte, flip)| *byte ^= flip);
}

/// The 1 bits in a range that lies within `bytes`.
pub(crate) fn count(bytes: &[u8], range: Range<usize>) -> usize {
    if range.is_empty() {
        return 0;
    }
    let covering = &bytes[range.start / 8..range.end.div_ceil(8)];
    let (words, tail) = covering.as_chunks();
    let ones = |word: [u8; 8]| u64::from_ne_bytes(word).count_ones() as usize;
    let all = words.iter().copied().map(ones).sum::<usize>() + ones(window(tail, 0));
    let before = covering[0] & !(0xFF >> (range.start % 8));
    let after = covering[covering.len() - 1] & 0x7F >> ((range.end - 1) % 8);
    all - (before.count_ones() + after.count_ones()) as usize
}

/// The first place of `bit` in a range that lies within `bytes`.
pub(crate) fn find(bytes: &[u8], range: Range<usize>, bit: bool) -> Option<usize> {
    let unwanted = if bit { 0 } else { u64::MAX };
    let matches = |start| u64::from_be_bytes(window(bytes, start)) ^ unwanted;
    let mut start = range.start / 8;
    let mut found = matches(start) & u64::MAX >> (range.start % 8);
    if found == 0 {
        let (words, _) = bytes.get(start + 8..range.end / 8).unwrap_or_default().as_chunks();
        let barren = words.iter().take_while(|&&word| u64::from_ne_bytes(word) == unwanted);
        start += 8 * (1 + barren.count());
        found = matches(start);
    }
    Some(start * 8 + found.leading_zeros() as usize).filter(|&place| place < range.end)
}

/// Replaces `target` with its combination with `source`, which counts as padded with zeros.
#[inline]
pub(crate) fn combine(target: &mut [u8], source: &[u8], operator: impl Fn(u64, u64) -> u64) {
    let apply = |left, right| operator(u64::from_ne_bytes(left), u64::from_ne_bytes(right));
    let (words, tail) = target.as_chunks_mut();
    let (source_words, _) = source.as_chunks();
    for (word, other) in words.iter_mut().zip(source_words) {
        *word = apply(*word, *other).to_ne_bytes();
    }
    for (index, word) in words.iter_mut().enumerate().skip(source_words.len()) {
        *word = apply(*word, window(source, index * 8)).to_ne_bytes();
    }
    let last = apply(window(tail, 0), window(source, words.len() * 8)).to_ne_bytes();
    tail.copy_from_slice(&last[..tail.len()]);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Mostly one filler, so that searches cross whole words.
    fn sample(random: &mut fastrand::Rng) -> Vec<u8> {
        let (filler, len) = (if random.bool() { 0 } else { 0xFF }, random.usize(1..50));
        (0..len).map(|_| if random.u8(..16) == 0 { random.u8(..) } else { filler }).collect()
    }

    #[test]
    fn words_agree_with_single_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (old, other) = (sample(&mut random), sample(&mut random));
            let all = 0..old.len() * 8;
            let start = random.usize(all.clone());
            let range = start..random.usize(start..=all.end);
            let ones = range.clone().filter(|&at| get(&old, at)).count();
            assert_eq!(count(&old, range.clone()), ones);
            for bit in [false, true] {
                let first = range.clone().find(|&at| get(&old, at) == bit);
                assert_eq!(find(&old, range.clone(), bit), first);
            }

            let mut new = old.clone();
            combine(&mut new, &other, |left, right| left & !right);
            assert!(all.clone().all(|at| get(&new, at) == (get(&old, at) && !get(&other, at))));

            let (width, number) = (random.usize(1..=64).min(all.end - start), random.u64(..));
            let (mut new, field) = (old.clone(), start..start + width);
            write(&mut new, start, width, number);
            let spelled = field.clone().fold(0, |sum, at| sum << 1 | u64::from(get(&new, at)));
            assert_eq!([spelled, read(&new, start, width)], [number & u64::MAX >> (64 - width); 2]);
            assert!(all.clone().all(|at| field.contains(&at) || get(&new, at) == get(&old, at)));
        }
    }
}
