//! Positions, units and distances, as clients write and read them.

use pinion_protocol::{Arg, Reply};

use crate::base::long_double::shift_to_even;
use crate::spec::{Error, Result};
use crate::types::geo::Point;

pub(super) fn parse_point(longitude: Arg, latitude: Arg) -> Result<Point> {
    let (longitude, latitude) =
        longitude.to_f64().zip(latitude.to_f64()).ok_or(Error::NOT_A_FLOAT)?;
    Point::new(longitude, latitude).ok_or_else(|| {
        format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into()
    })
}

/// The meters in a unit.
pub(super) fn parse_unit(unit: Arg) -> Result<f64> {
    const UNKNOWN: Error = Error::new("ERR unsupported unit provided. please use M, KM, FT, MI");
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    units.into_iter().find(|(name, _)| unit.is(name)).map(|(_, meters)| meters).ok_or(UNKNOWN)
}

/// A string with four decimals.
pub(super) fn reply_distance(distance: f64, reply: &mut Reply) {
    let scaled = (distance * 1e4).round_ties_even() as u64;
    reply.bulk(print_scaled(false, scaled, 4, &mut Digits::default()));
}

/// Two doubles, each with up to 17 decimals.
pub(super) fn reply_point(point: Point, reply: &mut Reply) {
    const DECIMALS: usize = 17;
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        // The middle of a cell is never 0, so this is a normal double, and 180e17 fits 64 bits.
        let bits = degrees.abs().to_bits();
        let (significand, shift) = (bits & ((1 << 52) - 1) | 1 << 52, 1075 - (bits >> 52) as u32);
        let scaled = shift_to_even(u128::from(significand) * 10u128.pow(DECIMALS as u32), shift);
        let mut digits = Digits::default();
        let mut text = print_scaled(degrees < 0.0, scaled as u64, DECIMALS, &mut digits);
        while let [shorter @ .., b'0'] = text {
            text = shorter;
        }
        reply.double_spelled(degrees, text.strip_suffix(b".").unwrap_or(text));
    }
}

/// Room for a sign, a point and any `u64`.
type Digits = [u8; 22];

/// Prints `scaled / 10^decimals` with all its decimals.
fn print_scaled(negative: bool, mut scaled: u64, decimals: usize, digits: &mut Digits) -> &[u8] {
    let (point, mut start) = (digits.len() - 1 - decimals, digits.len());
    while scaled > 0 || start >= point {
        start -= 1;
        if start == point {
            digits[start] = b'.';
        } else {
            (digits[start], scaled) = (b'0' + (scaled % 10) as u8, scaled / 10);
        }
    }
    if negative {
        start -= 1;
        digits[start] = b'-';
    }
    &digits[start..]
}
