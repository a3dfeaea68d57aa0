//! Integers in as few little-endian bytes as they need.

/// How many bytes `number` needs, from 1 to 8.
#[inline(always)]
pub(super) fn width(number: i64) -> usize {
    let magnitude_bits = i64::BITS - (number ^ number >> 63).leading_zeros();
    magnitude_bits as usize / 8 + 1
}

#[inline(always)]
pub(super) fn read(bytes: &[u8]) -> i64 {
    let Some((&top, rest)) = bytes.split_last() else { return 0 };
    rest.iter().rfold(top.cast_signed().into(), |number, &byte| number << 8 | i64::from(byte))
}

/// Fills `bytes`, of which there are at least [`width`].
#[inline(always)]
pub(super) fn write(mut number: i64, bytes: &mut [u8]) {
    for byte in bytes {
        *byte = number as u8;
        number >>= 8;
    }
}

#[test]
fn a_number_takes_the_fewest_bytes_that_hold_it() {
    for shift in 0..64 {
        for number in [i64::MAX >> shift, i64::MIN >> shift] {
            let survives = |width: &usize| {
                let bytes = &mut [0; 8][..*width];
                write(number, bytes);
                read(bytes) == number
            };
            assert!((1..=8).filter(survives).eq(width(number)..=8), "{number}");
        }
    }
}
