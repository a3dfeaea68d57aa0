//! A circle, a box or a polygon to search, and the few cells that cover it.

use std::ops::Range;

use super::cell::{Cell, Edges, FINEST, MAX_LATITUDE, MAX_LONGITUDE};
use super::{EARTH_RADIUS, Point, Polygon, RADIANS_PER_DEGREE, radians};

/// Half the equator of the Mercator map, in meters.
const HALF_MAP: f64 = 20_037_726.37;
/// A cell and its neighbours, as steps east and north, in the order of an unsorted reply.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy)]
pub(crate) enum Shape<'a> {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(&'a Polygon),
}

#[derive(Clone, Copy)]
pub(crate) struct Area<'a> {
    pub(crate) center: Point,
    pub(crate) shape: Shape<'a>,
    /// The meters in one of the shape's units.
    pub(crate) unit: f64,
}

impl Area<'_> {
    /// The meters from the center to a point, if that is inside.
    pub(crate) fn reach(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => {
                Some(self.center.distance(point)).filter(|&meters| meters <= radius * self.unit)
            }
            Shape::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..self.center };
                let inside = point.distance_in_latitude(self.center) <= height * self.unit / 2.0
                    && point.distance(abreast) <= width * self.unit / 2.0;
                inside.then(|| self.center.distance(point))
            }
            Shape::Polygon(polygon) => polygon.contains(point).then(|| self.center.distance(point)),
        }
    }

    /// Up to nine disjoint ranges of scores: the center's cell and the neighbours that the area
    /// reaches into.
    pub(crate) fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> + use<> {
        let (bounds, mut level) = (self.bounds(), self.level());
        let (anchor, coarsest) = match self.shape {
            // A polygon's center can lie far outside it, and even off the map.
            Shape::Polygon(_) => (within_grid(self.center), 1),
            _ => (self.center, (level - 1).max(1)),
        };
        let falls_short = |middle: Cell| {
            middle.moved(0, 1).edges().north < bounds.north
                || middle.moved(0, -1).edges().south > bounds.south
                || middle.moved(1, 0).edges().east < bounds.east
                || middle.moved(-1, 0).edges().west > bounds.west
        };
        let mut middle = Cell::around(anchor, level, MAX_LATITUDE);
        while level > coarsest && falls_short(middle) {
            level -= 1;
            middle = Cell::around(anchor, level, MAX_LATITUDE);
        }
        let edges = middle.edges();
        let is_needed = move |&(east, north): &(i32, i32)| {
            let beyond = north < 0 && edges.south < bounds.south
                || north > 0 && edges.north > bounds.north
                || east < 0 && edges.west < bounds.west
                || east > 0 && edges.east > bounds.east;
            level == 1 || !beyond
        };
        // On the coarsest grid, opposite neighbours are one cell.
        let mut previous = None;
        let steps = NEIGHBOURHOOD.into_iter().filter(is_needed);
        steps
            .map(move |(east, north)| middle.moved(east, north))
            .filter(move |&cell| previous.replace(cell) != Some(cell))
            .map(Cell::scores)
    }

    fn bounds(&self) -> Edges {
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
            Shape::Polygon(polygon) => return polygon.bounds(),
        };
        let Point { longitude, latitude } = self.center;
        let angle = |length: f64| length * self.unit / EARTH_RADIUS;
        let rise = angle(half_height) / RADIANS_PER_DEGREE;
        // The edge nearer to the pole spans more degrees.
        let widest = if latitude < 0.0 { latitude - rise } else { latitude + rise };
        let span = angle(half_width) / radians(widest).cos() / RADIANS_PER_DEGREE;
        Edges {
            west: longitude - span,
            east: longitude + span,
            south: latitude - rise,
            north: latitude + rise,
        }
    }

    /// A level whose cells are about as large as the area.
    fn level(&self) -> u32 {
        let mut meters = self.unit
            * match self.shape {
                Shape::Circle { radius } => radius,
                Shape::Box { width, height } => (width * width + height * height).sqrt() / 2.0,
                Shape::Polygon(polygon) => polygon.radius(self.center),
            };
        // Cells get narrower towards the poles.
        let polar =
            [66.0, 80.0].iter().filter(|&&limit| self.center.latitude.abs() > limit).count();
        let margin = 1 + polar as u32;
        let mut doublings = 0;
        while meters < HALF_MAP && doublings < FINEST + margin {
            (meters, doublings) = (meters * 2.0, doublings + 1);
        }
        doublings.saturating_sub(margin).max(1)
    }
}

/// The nearest point that is short of the map's edges.
fn within_grid(point: Point) -> Point {
    let clamp = |degrees: f64, max: f64| degrees.clamp(1e-9 - max, max - 1e-9);
    Point {
        longitude: clamp(point.longitude, MAX_LONGITUDE),
        latitude: clamp(point.latitude, MAX_LATITUDE),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_point_inside_is_in_exactly_one_range() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut within = |limit: f64| (random.f64() * 2.0 - 1.0) * limit;
        let mut inside = 0;
        for round in 0..4000 {
            let center = Point::new(within(180.0), within(75.0)).unwrap();
            let size = 10f64.powf(3.0 + within(2.7));
            let shapes =
                [Shape::Circle { radius: size }, Shape::Box { width: size * 2.0, height: size }];
            let area = Area { center, shape: shapes[round % 2], unit: 1.0 };
            for _ in 0..20 {
                let longitude = (center.longitude + within(size / 5e4) + 540.0) % 360.0 - 180.0;
                let score =
                    Point::new(longitude, center.latitude + within(size / 1e5)).unwrap().score();
                if area.reach(Point::from_score(score)).is_some() {
                    inside += 1;
                    assert_eq!(
                        area.score_ranges().filter(|range| range.contains(&score)).count(),
                        1
                    );
                }
            }
        }
        assert!(inside > 10_000);
    }

    #[test]
    fn every_point_in_a_polygon_of_any_size_is_in_exactly_one_range() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut within = |limit: f64| (random.f64() * 2.0 - 1.0) * limit;
        let mut inside = 0;
        for round in 0..4000 {
            let (east, north, size) = (within(180.0), within(85.0), 10f64.powf(within(3.0)));
            let mut near = || Point {
                longitude: (east + within(size)).clamp(-MAX_LONGITUDE, MAX_LONGITUDE),
                latitude: (north + within(size)).clamp(-MAX_LATITUDE, MAX_LATITUDE),
            };
            let polygon = Polygon((0..3 + round % 4).map(|_| near()).collect());
            let area =
                Area { center: polygon.center(), shape: Shape::Polygon(&polygon), unit: 1.0 };
            for score in (0..20).map(|_| within_grid(near()).score()) {
                if area.reach(Point::from_score(score)).is_some() {
                    inside += 1;
                    let ranges = area.score_ranges().filter(|range| range.contains(&score));
                    assert_eq!(ranges.count(), 1, "round {round}");
                }
            }
        }
        assert!(inside > 5000, "{inside}");
    }
}
