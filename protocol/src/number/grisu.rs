//! Loitsch's Grisu2, which turns a double into decimal digits.
//!
//! The digits always read back as the same double, but now and then they are not the shortest that
//! would: 1e23 comes out as 9999999999999999e7. Valkey prints Grisu2's digits, so a shortest-digits
//! printer such as Ryū would give clients different text for those scores.

/// The number `mantissa * 2^exponent`.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: usize = 87;

/// Every eighth power of ten, from 1e-348 to 1e340.
static POWERS: [Binary; POWER_COUNT] = {
    let mut powers = [Binary { mantissa: 0, exponent: 0 }; POWER_COUNT];
    let mut index = 0;
    while index < POWER_COUNT {
        powers[index] = power_of_ten(FIRST_POWER + index as i32 * POWER_STEP);
        index += 1;
    }
    powers
};

/// Works in 124 bits, so that the error of each step stays far below the 64 bits that are kept.
const fn power_of_ten(mut power: i32) -> Binary {
    let (mut mantissa, mut exponent) = (1u128 << 123, -123);
    while power != 0 {
        mantissa = if power > 0 { mantissa * 10 } else { (mantissa << 4) / 10 };
        let excess = 4 - mantissa.leading_zeros() as i32;
        mantissa >>= excess;
        exponent += if power > 0 { excess } else { excess - 4 };
        power -= power.signum();
    }
    Binary { mantissa: ((mantissa + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// The index of a power that scales a number with this exponent to between 4 and 32 whole bits.
fn scaling_power(exponent: i32) -> usize {
    let estimate = (f64::from(-exponent - POWER_COUNT as i32) * std::f64::consts::LOG10_2) as i32;
    let mut index = ((estimate - FIRST_POWER) / POWER_STEP) as usize;
    loop {
        match exponent + POWERS[index].exponent + 64 {
            ..-60 => index += 1,
            -60..=-32 => return index,
            _ => index -= 1,
        }
    }
}

/// Returns `(digits, scale)` such that `digits * 10^scale` reads as `value`, which must be positive
/// and finite.
pub(super) fn decimal(value: f64) -> (u64, i32) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let fraction = value.to_bits() % HIDDEN_BIT;
    let (mantissa, exponent) = match (value.to_bits() >> 52) as i32 {
        0 => (fraction, -1074),
        biased => (fraction + HIDDEN_BIT, biased - 1075),
    };

    // Anything between the midpoints to the neighbouring doubles reads back as `value`.
    let shift = mantissa.leading_zeros();
    let exact = mantissa << shift;
    let gap_above = 1u64 << (shift - 1);
    let gap_below = if mantissa == HIDDEN_BIT { gap_above / 2 } else { gap_above };
    let exponent = exponent - shift as i32;

    let index = scaling_power(exponent);
    let power = POWERS[index];
    let scaled = |n: u64| ((u128::from(n) * u128::from(power.mantissa) + (1 << 63)) >> 64) as u64;
    let upper = scaled(exact + gap_above) - 1;
    let lower = scaled(exact - gap_below) + 1;
    let fraction_bits = -(exponent + power.exponent + 64) as u32;

    let (digits, scale) = digits_within(lower, scaled(exact), upper, fraction_bits);
    (digits, scale - (FIRST_POWER + index as i32 * POWER_STEP))
}

/// Takes digits of `upper` until they alone reach `lower`, then steps the last towards `target`.
fn digits_within(lower: u64, target: u64, upper: u64, fraction_bits: u32) -> (u64, i32) {
    let (mut slack, mut distance) = (u128::from(upper - lower), u128::from(upper - target));
    let mut scale = (upper >> fraction_bits).ilog10() as i32;
    let mut unit = 10u64.pow(scale as u32) << fraction_bits;
    let (mut digits, mut rest) = (upper / unit, upper % unit);
    while u128::from(rest) > slack {
        if scale > 0 {
            unit /= 10;
            digits = digits * 10 + rest / unit;
            rest %= unit;
        } else {
            (rest, slack, distance) = (rest * 10, slack * 10, distance * 10);
            digits = digits * 10 + (rest >> fraction_bits);
            rest &= unit - 1;
        }
        scale -= 1;
    }

    let (mut rest, unit) = (u128::from(rest), u128::from(unit));
    while 2 * rest + unit < 2 * distance && rest + unit <= slack {
        digits -= 1;
        rest += unit;
    }
    (digits, scale)
}
