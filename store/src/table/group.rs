//! A slot's two bytes of metadata, and comparing eight of them at once.
#![allow(unsafe_code)]

pub(super) const LANES: usize = 8;
/// The most slots that a probe visits.
pub(super) const MAX_PROBE: usize = 127;
pub(crate) const MAX_HEAT: u8 = 7;
const HEAT_SHIFT: u32 = 7;
const HEAT: Meta = (MAX_HEAT as Meta) << HEAT_SHIFT;

/// From the top: six bits of hash tag, three of heat, which ranks keys for eviction, and seven of
/// probe length: 1 at home, 0 if the slot is empty.
pub(super) type Meta = u16;
/// Metadata with a probe length of 0: what stays with an entry wherever it moves.
pub(super) type Label = u16;

#[inline(always)]
pub(super) fn meta(tag: u8, probe: usize) -> Meta {
    u16::from(tag) << 8 & !HEAT | probe as u16
}

#[inline(always)]
pub(super) fn heat(meta: Meta) -> u8 {
    ((meta & HEAT) >> HEAT_SHIFT) as u8
}

#[inline(always)]
pub(super) fn with_heat(meta: Meta, heat: u8) -> Meta {
    meta & !HEAT | Meta::from(heat) << HEAT_SHIFT & HEAT
}

#[inline(always)]
pub(super) fn probe_length(meta: Meta) -> usize {
    usize::from(meta) & MAX_PROBE
}

/// Two bits a lane.
pub(super) struct Comparison {
    /// Lanes with the sought tag and the sought home.
    pub(super) matches: u32,
    /// Lanes that are empty or belong to a later home, where the search ends.
    pub(super) ends: u32,
}

/// Compares `group` with what a key would have there, given that it would have `first` in lane 0.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn compare(group: &[Meta; LANES], first: Meta) -> Comparison {
    use std::arch::x86_64::*;
    // SAFETY: every x86-64 processor has SSE2, and the load covers exactly `group`.
    unsafe {
        let found = _mm_loadu_si128(group.as_ptr().cast());
        let found = _mm_and_si128(found, _mm_set1_epi16(!HEAT as i16));
        let lanes = _mm_setr_epi16(0, 1, 2, 3, 4, 5, 6, 7);
        let sought = _mm_add_epi16(_mm_set1_epi16(first as i16), lanes);
        let low = _mm_set1_epi16(0xFF);
        let shorter = _mm_cmplt_epi16(_mm_and_si128(found, low), _mm_and_si128(sought, low));
        Comparison {
            matches: _mm_movemask_epi8(_mm_cmpeq_epi16(found, sought)) as u32,
            ends: _mm_movemask_epi8(shorter) as u32,
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use compare_portably as compare;

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
pub(super) fn compare_portably(group: &[Meta; LANES], first: Meta) -> Comparison {
    let mut result = Comparison { matches: 0, ends: 0 };
    for (lane, &found) in group.iter().enumerate() {
        let (found, sought) = (found & !HEAT, first + lane as u16);
        result.matches |= (u32::from(found == sought) * 3) << (2 * lane);
        result.ends |= (u32::from((found as u8) < sought as u8) * 3) << (2 * lane);
    }
    result
}

#[test]
fn the_vector_and_portable_comparisons_agree() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let start = random.usize(1..=120);
        let mut near =
            || with_heat(meta(random.u8(248..), start - 1 + random.usize(..8)), random.u8(..8));
        let (group, first) = (std::array::from_fn(|_| near()), meta(255, start));
        let (fast, portable) = (compare(&group, first), compare_portably(&group, first));
        assert_eq!((fast.matches, fast.ends), (portable.matches, portable.ends));
    }
}
