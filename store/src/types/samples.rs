//! Strings for the model tests of hashes and sets.

use fastrand::Rng;

/// The canonical text of an integer of any width.
pub(super) fn integer(random: &mut Rng) -> Vec<u8> {
    (random.i64(..) >> random.u32(..64)).to_string().into_bytes()
}

/// An integer, a string that only looks like one, or up to `longest` arbitrary bytes.
pub(super) fn string(random: &mut Rng, longest: usize) -> Vec<u8> {
    const LOOKALIKES: [&str; 6] = ["", "-0", "007", "+1", "1 ", "9223372036854775808"];
    match random.u8(..8) {
        0 | 1 => integer(random),
        2 => random.choice(LOOKALIKES).unwrap().into(),
        _ => (0..random.usize(..=longest)).map(|_| random.u8(..)).collect(),
    }
}
