//! Registers of six bits each, packed from the low bits of each byte upwards.

use super::REGISTERS;

const WIDTH: usize = 6;
const MASK: u8 = (1 << WIDTH) - 1;
pub(super) const LEN: usize = REGISTERS * WIDTH / 8;

/// Eight neighbouring registers, a byte each.
pub(super) type Group = [u8; 8];

/// Raises a register to `rank`, and returns whether it was lower.
#[inline]
pub(super) fn raise(body: &mut [u8], index: usize, rank: u8) -> bool {
    // Four registers fill three bytes.
    let bytes = &mut body.as_chunks_mut::<3>().0[index / 4];
    let (word, shift) = (u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]), index % 4 * WIDTH);
    let old = (word >> shift) as u8 & MASK;
    if rank > old {
        bytes.copy_from_slice(&(word ^ u32::from(old ^ rank) << shift).to_le_bytes()[..3]);
    }
    rank > old
}

pub(super) fn groups(body: &[u8]) -> impl Iterator<Item = Group> {
    body.as_chunks::<WIDTH>().0.iter().map(|packed| {
        let mut word = [0; 8];
        word[..WIDTH].copy_from_slice(packed);
        let word = u64::from_le_bytes(word);
        std::array::from_fn(|index| (word >> (index * WIDTH)) as u8 & MASK)
    })
}

#[inline]
pub(super) fn maxima(first: Group, second: Group) -> Group {
    std::array::from_fn(|index| first[index].max(second[index]))
}

pub(super) fn pack(ranks: &[u8; REGISTERS], body: &mut [u8]) {
    for (packed, group) in body.chunks_exact_mut(WIDTH).zip(ranks.as_chunks::<8>().0) {
        let word = group.iter().rev().fold(0, |word, &rank| word << WIDTH | u64::from(rank));
        packed.copy_from_slice(&word.to_le_bytes()[..WIDTH]);
    }
}
