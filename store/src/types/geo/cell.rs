//! The map as a grid. A cell's number interleaves the bits of its column and its row, so all the
//! finer cells within it have consecutive numbers.

use std::ops::Range;

use super::Point;

pub(super) const MAX_LONGITUDE: f64 = 180.0;
pub(super) const MAX_LATITUDE: f64 = 85.051_128_78;
/// The level of the cells whose numbers are scores: 52 bits, which a double holds exactly.
pub(super) const FINEST: u32 = 26;

/// A cell in a grid of `2^level` by `2^level`. The east and north edges of the map lie just outside
/// that grid.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

/// A cell's bounds, in degrees.
pub(super) struct Edges {
    pub(super) west: f64,
    pub(super) east: f64,
    pub(super) south: f64,
    pub(super) north: f64,
}

impl Cell {
    pub(super) fn around(point: Point, level: u32, max_latitude: f64) -> Self {
        let index = |at: f64, max: f64| ((at + max) / (2.0 * max) * f64::from(1 << level)) as u32;
        let row = index(point.latitude, max_latitude);
        Self { column: index(point.longitude, MAX_LONGITUDE), row, level }
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self { column: gather(bits >> 1), row: gather(bits), level: FINEST }
    }

    pub(super) fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in this cell.
    pub(super) fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.level))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    pub(super) fn edges(self) -> Edges {
        let edge = |index: u32, max: f64| {
            f64::from(index) / f64::from(1 << self.level) * (2.0 * max) - max
        };
        Edges {
            west: edge(self.column, MAX_LONGITUDE),
            east: edge(self.column.wrapping_add(1), MAX_LONGITUDE),
            south: edge(self.row, MAX_LATITUDE),
            north: edge(self.row.wrapping_add(1), MAX_LATITUDE),
        }
    }

    /// A neighbour. Moves wrap around the map.
    pub(super) fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

/// Mask `n` keeps every other run of `2^n` bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

/// Moves bit `n` to bit `2n`.
fn spread(index: u32) -> u64 {
    (0..5).rev().fold(index.into(), |bits: u64, n| (bits | bits << (1 << n)) & MASKS[n])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, n| (bits | bits >> (1 << n)) & MASKS[n + 1]) as u32
}
