//! Numbers as text, read and printed as Valkey does.

mod grisu;

/// The length of `-9223372036854775808`.
const MAX_INTEGER_LEN: usize = 20;

/// Up to this size a whole double prints with all its digits.
const MAX_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;

/// Reads an integer in canonical form: no `+`, no spaces, no leading zeros and no `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        _ => return None,
    };
    if digits.len() >= MAX_INTEGER_LEN {
        return None;
    }
    // Nineteen digits always fit in a u64.
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Reads a double as Valkey reads a sorted set's score.
///
/// `+1`, `.5`, `1.`, `1E5`, `inf` and `-Infinity` are numbers. NaN, hexadecimal, surrounding spaces
/// and values that overflow to infinity or underflow to zero are not.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    if value.is_finite() && value != 0.0 {
        return Some(value);
    }
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range = mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!out_of_range && !value.is_nan()).then_some(value)
}

/// The integer that `value` prints as, if it prints as one without rounding.
#[inline]
pub(crate) fn exact_integer(value: f64) -> Option<i64> {
    let integer = value as i64;
    let same = (integer as f64).to_bits() == value.to_bits();
    (same && value.abs() <= MAX_PLAIN_INTEGER).then_some(integer)
}

/// Stack space in which to print a double.
///
/// ```
/// let mut buffer = pinion_protocol::number::DoubleBuffer::new();
/// assert_eq!(buffer.format(3.0), "3");
/// assert_eq!(buffer.format(1e21), "1e+21");
/// ```
#[derive(Clone, Debug, Default)]
pub struct DoubleBuffer {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleBuffer {
    /// An empty buffer.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Prints `value` as Valkey prints a score. The text reads back as the same double.
    pub fn format(&mut self, value: f64) -> &str {
        self.len = 0;
        if let Some(integer) = exact_integer(value) {
            self.put(itoa::Buffer::new().format(integer));
        } else if value.is_nan() {
            self.put("nan");
        } else {
            if value.is_sign_negative() {
                self.put("-");
            }
            match value.abs() {
                0.0 => self.put("0"),
                f64::INFINITY => self.put("inf"),
                magnitude => self.put_decimal(magnitude),
            }
        }
        str::from_utf8(&self.bytes[..self.len]).expect("only ASCII is written")
    }

    fn put_decimal(&mut self, magnitude: f64) {
        let (significand, scale) = grisu::decimal(magnitude);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(significand);
        let count = digits.len() as i32;
        let point = count + scale;
        let exponent = point - 1;

        if (0..8).contains(&scale) {
            self.put(digits);
            self.put_zeros(scale);
        } else if scale >= 0 || (scale <= -7 && exponent.abs() >= 4) {
            self.put_with_point(digits, 1);
            self.put(if exponent < 0 { "e" } else { "e+" });
            self.put(itoa::Buffer::new().format(exponent));
        } else if point > 0 {
            self.put_with_point(digits, point as usize);
        } else {
            self.put("0.");
            self.put_zeros(-point);
            self.put(digits);
        }
    }

    fn put_with_point(&mut self, digits: &str, point: usize) {
        let (whole, fraction) = digits.split_at(point);
        self.put(whole);
        if !fraction.is_empty() {
            self.put(".");
            self.put(fraction);
        }
    }

    fn put_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.put("0"));
    }

    fn put(&mut self, text: &str) {
        self.bytes[self.len..][..text.len()].copy_from_slice(text.as_bytes());
        self.len += text.len();
    }
}
