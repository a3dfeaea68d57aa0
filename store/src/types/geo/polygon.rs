//! A polygon whose sides are straight lines in longitude and latitude.

use super::cell::Edges;
use super::{Point, RADIANS_PER_DEGREE, radians};

/// Three vertices or more. The last is joined to the first.
pub(crate) struct Polygon(pub(crate) Vec<Point>);

impl Polygon {
    /// Whether a line from the point to the east crosses an odd number of sides.
    pub(super) fn contains(&self, point: Point) -> bool {
        let earlier = self.0.last().into_iter().chain(&self.0);
        let crosses = |&(from, to): &(&Point, &Point)| {
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude
                    < (to.longitude - from.longitude) * (point.latitude - from.latitude)
                        / (to.latitude - from.latitude)
                        + from.longitude
        };
        self.0.iter().zip(earlier).filter(crosses).count() % 2 == 1
    }

    /// The place above the vertices' mean in space. Distances are measured from it.
    pub(crate) fn center(&self) -> Point {
        let mut sum = [0.0; 3];
        for vertex in &self.0 {
            let (longitude, latitude) = (radians(vertex.longitude), radians(vertex.latitude));
            sum[0] += latitude.cos() * longitude.cos();
            sum[1] += latitude.cos() * longitude.sin();
            sum[2] += latitude.sin();
        }
        let [x, y, z] = sum;
        Point {
            longitude: y.atan2(x) / RADIANS_PER_DEGREE,
            latitude: z.atan2((x * x + y * y).sqrt()) / RADIANS_PER_DEGREE,
        }
    }

    pub(super) fn bounds(&self) -> Edges {
        let longitudes = self.0.iter().map(|vertex| vertex.longitude);
        let latitudes = self.0.iter().map(|vertex| vertex.latitude);
        Edges {
            west: longitudes.clone().fold(f64::MAX, f64::min),
            east: longitudes.fold(f64::MIN, f64::max),
            south: latitudes.clone().fold(f64::MAX, f64::min),
            north: latitudes.fold(f64::MIN, f64::max),
        }
    }

    /// The meters from `center` to the farthest corner of the bounds.
    pub(super) fn radius(&self, center: Point) -> f64 {
        let Edges { west, east, south, north } = self.bounds();
        let corners = [(west, south), (west, north), (east, south), (east, north)];
        let meters =
            corners.map(|(longitude, latitude)| center.distance(Point { longitude, latitude }));
        meters.into_iter().fold(0.0, f64::max)
    }
}
