//! Places on a spherical Earth, kept as a sorted set's scores.
//!
//! Clients see the last bits of the results, so the order of the arithmetic is Valkey's.

mod area;
mod cell;
mod polygon;

use std::f64::consts::PI;

pub(crate) use area::{Area, Shape};
use cell::{Cell, FINEST, MAX_LATITUDE, MAX_LONGITUDE};
pub(crate) use polygon::Polygon;

/// The radius that Valkey assumes, in meters.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// A place, in degrees, on the Web Mercator map, which ends short of the poles.
#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub(crate) longitude: f64,
    pub(crate) latitude: f64,
}

impl Point {
    pub(crate) fn new(longitude: f64, latitude: f64) -> Option<Self> {
        let on_map = longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE;
        on_map.then_some(Self { longitude, latitude })
    }

    /// The middle of the cell that a score names.
    pub(crate) fn from_score(score: f64) -> Self {
        // `ZADD` can store any score. These are the bits that Valkey on x86-64 takes from it.
        let bits = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        let edges = Cell::from_bits(bits).edges();
        Self {
            longitude: ((edges.west + edges.east) / 2.0).min(MAX_LONGITUDE),
            latitude: ((edges.south + edges.north) / 2.0).min(MAX_LATITUDE),
        }
    }

    pub(crate) fn score(self) -> f64 {
        Cell::around(self, FINEST, MAX_LATITUDE).bits() as f64
    }

    /// The standard geohash, whose map reaches the poles. A score has too few bits for the last
    /// letter, which is always `0`.
    pub(crate) fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = Cell::around(self, FINEST, 90.0).bits() as usize;
        std::array::from_fn(
            |at| if at < 10 { ALPHABET[(bits >> (47 - 5 * at)) % 32] } else { b'0' },
        )
    }

    /// The distance in meters, by the haversine formula.
    pub(crate) fn distance(self, other: Self) -> f64 {
        let half_sine = |from, to| ((radians(to) - radians(from)) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.distance_in_latitude(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = radians(self.latitude).cos() * radians(other.latitude).cos();
        // Rounding can take opposite points past 1, where there is no arcsine.
        2.0 * EARTH_RADIUS * (along * along + narrowing * across * across).sqrt().min(1.0).asin()
    }

    fn distance_in_latitude(self, other: Self) -> f64 {
        EARTH_RADIUS * (radians(other.latitude) - radians(self.latitude)).abs()
    }
}

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}
