//! The x87 80-bit arithmetic in which Valkey adds floats, so that 0.1 and 0.2 make 0.3 on any CPU.

use std::fmt;

use pinion_protocol::Arg;
use rustc_apfloat::ieee::{Double, X87DoubleExtended as X87};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

/// Valkey's limit on a number's text. It also bounds the parser, whose time is quadratic in the
/// digits.
const MAX_TEXT_LEN: usize = 5 * 1024 - 1;
/// Beyond this, any significand within the length limit overflows or underflows.
const MAX_EXPONENT: u32 = 40_000;
const DECIMALS: usize = 17;
const DECIMAL_SCALE: u128 = 10u128.pow(DECIMALS as u32);

/// A C `long double` that is never NaN.
#[derive(Clone, Copy)]
pub(crate) struct LongDouble(X87);

impl LongDouble {
    pub(crate) const ZERO: Self = Self(X87::ZERO);

    /// Reads what C's `strtold` reads, except NaN, spaces, and numbers that are out of range.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_LEN {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let (sign, magnitude) = split_sign(&text);
        if matches!(magnitude, "inf" | "infinity") {
            return Some(Self(if sign == "-" { -X87::INFINITY } else { X87::INFINITY }));
        }
        let (prefix, radix, marker) =
            if magnitude.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
        let number = &magnitude[prefix.len()..];
        let (digits, exponent) = number.split_once(marker).unwrap_or((number, "0"));
        let (exponent_sign, exponent) = split_sign(exponent);
        if exponent.is_empty() || !digits.chars().all(|c| c == '.' || c.is_digit(radix)) {
            return None;
        }
        let exponent = exponent
            .chars()
            .try_fold(0, |sum, c| Some((sum * 10 + c.to_digit(10)?).min(MAX_EXPONENT)))?;
        let plain = format!("{sign}{prefix}{digits}{marker}{exponent_sign}{exponent}");
        let parsed = X87::from_str_r(&plain, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status != Status::OK;
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    /// A binary double counts as its shortest text: the sender of 0.1 means a tenth.
    pub(crate) fn from_arg(arg: Arg) -> Option<Self> {
        match arg {
            Arg::Float(value) => Self::parse(format!("{value:e}").as_bytes()),
            other => Self::parse(&other.to_text()),
        }
    }

    /// The number times 1,000, rounded up. It saturates at the ends of the range.
    pub(crate) fn thousandths_rounded_up(self) -> i128 {
        let scaled = (self.0 * X87::from_u128(1000).value).value;
        scaled.to_i128_r(128, Round::TowardPositive, &mut false).value
    }

    /// The nearest double, unless that is out of range.
    pub(crate) fn to_f64(self) -> Option<f64> {
        let double: Double = self.0.convert(&mut false).value;
        double.is_finite().then(|| f64::from_bits(double.to_bits() as u64))
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum as Valkey stores it, or `None` if it is not finite.
    pub(crate) fn printed_sum(self, other: Self) -> Option<String> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then(|| Finite(sum).to_string())
    }
}

fn split_sign(text: &str) -> (&str, &str) {
    text.split_at(usize::from(text.starts_with(['+', '-'])))
}

/// Prints as `%.17Lf` does, without trailing zeros or a sign on zero.
struct Finite(X87);

impl fmt::Display for Finite {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const BIAS: i32 = 16_383 + 63;
        let bits = self.0.to_bits();
        let (significand, exponent) = (bits as u64, (bits >> 64 & 0x7FFF) as i32 - BIAS);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            out.write_str(sign)?;
            return write_shifted(out, significand, exponent.unsigned_abs());
        }
        let scaled =
            shift_to_even(u128::from(significand) * DECIMAL_SCALE, exponent.unsigned_abs());
        if scaled == 0 {
            return out.write_str("0");
        }
        let text =
            format!("{sign}{}.{:0DECIMALS$}", scaled / DECIMAL_SCALE, scaled % DECIMAL_SCALE);
        out.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// `value / 2^shift`, with ties going to the even result. `value` is below 2^126.
pub(crate) fn shift_to_even(value: u128, shift: u32) -> u128 {
    let shift = shift.min(127);
    let odd = value >> shift & 1;
    (value + (1 << (shift - 1)) - 1 + odd) >> shift
}

/// Writes every digit of `significand * 2^shift`.
fn write_shifted(out: &mut fmt::Formatter, significand: u64, mut shift: u32) -> fmt::Result {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = Vec::new();
    let mut carry = u128::from(significand);
    loop {
        while carry > 0 {
            limbs.push(carry % LIMB);
            carry /= LIMB;
        }
        if shift == 0 {
            break;
        }
        let step = shift.min(63);
        shift -= step;
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            (*limb, carry) = (wide % LIMB, wide / LIMB);
        }
    }
    write!(out, "{}", limbs.pop().unwrap_or(0))?;
    limbs.iter().rev().try_for_each(|limb| write!(out, "{limb:019}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reprint(text: &str) -> Option<String> {
        LongDouble::parse(text.as_bytes())?.printed_sum(LongDouble::ZERO)
    }

    #[test]
    fn numbers_print_as_in_valkey() {
        for (text, printed) in [
            ("+.5", "0.5"),
            ("-5.E2", "-500"),
            ("0x1.8p1", "3"),
            ("0X1e", "30"),
            ("1e30", "1000000000000000000024696061952"),
            ("-1e-30", "0"),
            ("1e-4940", "0"),
            ("0e99999999999999999999", "0"),
            ("0x1p-18", "0.00000381469726562"),
            ("0x3p-18", "0.00001144409179688"),
        ] {
            assert_eq!(reprint(text).as_deref(), Some(printed), "{text}");
        }
        let largest = reprint("1.18973149535723176502e4932").unwrap();
        assert_eq!((&largest[..21], largest.len()), ("118973149535723176502", 4933));
    }

    #[test]
    fn malformed_and_outsized_numbers_are_refused() {
        let malformed =
            ["", ".", "1e", " 1", "1 ", "1\0", "nan", "+-1", "1..2", "0x", "1e+-1", "é"];
        let outsized = ["1e5000", "1e-5000", "1e99999999999999999999", "0x1p-99999999999"];
        for text in malformed.into_iter().chain(outsized) {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
        assert_eq!(reprint(&format!("{:0>5119}", 1)).as_deref(), Some("1"));
        assert_eq!(reprint(&format!("{:0>5120}", 1)), None);
    }

    #[test]
    fn a_binary_double_counts_as_its_shortest_text() {
        let [first, second] = [0.1, 0.2].map(|value| LongDouble::from_arg(Arg::Float(value)));
        assert_eq!(first.unwrap().printed_sum(second.unwrap()).as_deref(), Some("0.3"));
        assert!(LongDouble::from_arg(Arg::Float(f64::NAN)).is_none());
    }
}
