//! The arguments of the commands that search.

use std::ops::Range;

use pinion_protocol::Arg;

use super::numbers::{parse_point, parse_unit};
use crate::spec::{Args, Error, Result};
use crate::types::geo::{Area, Point, Polygon, Shape};
use crate::types::sorted_set::SortedSet;

/// How a command names its area.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Radius,
    RadiusByMember,
    Search,
    SearchStore,
}

impl Form {
    /// The index of the key to search.
    pub(super) fn source(self) -> usize {
        if self == Self::SearchStore { 2 } else { 1 }
    }

    fn first_option(self) -> usize {
        match self {
            Self::Radius => 6,
            Self::RadiusByMember => 5,
            Self::Search | Self::SearchStore => self.source() + 1,
        }
    }

    /// The key after the last `STORE` or `STOREDIST`, which is the only one to be written.
    pub(super) fn find_destination(self, args: &[Arg]) -> Range<usize> {
        let (mut found, mut index) = (0..0, self.first_option());
        while index + 1 < args.len() {
            if is_store(args[index]) {
                index += 1;
                found = index..index + 1;
            }
            index += 1;
        }
        found
    }
}

fn is_store(option: Arg) -> bool {
    option.is("store") || option.is("storedist")
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
pub(super) struct Query {
    /// May be missing if the key is.
    center: Option<Point>,
    /// With its unit.
    shape: Option<(Shape<'static>, f64)>,
    /// In place of a center and a shape.
    pub(super) polygon: Option<Polygon>,
    from_member: bool,
    pub(super) order: Option<Order>,
    pub(super) count: Option<usize>,
    /// Whether the first matches will do, and not only the best.
    pub(super) any: bool,
    pub(super) with_distance: bool,
    pub(super) with_score: bool,
    pub(super) with_point: bool,
    /// The index of the key that gets the matches.
    pub(super) destination: Option<usize>,
    pub(super) stores_distance: bool,
}

impl Query {
    /// `set` is what the source key holds. `may_store` allows `STORE key` and `STOREDIST key`.
    pub(super) fn parse(
        form: Form,
        may_store: bool,
        args: Args,
        set: Option<SortedSet>,
    ) -> Result<Self> {
        let mut query = Self::default();
        match form {
            Form::Radius => {
                query.center = Some(parse_point(args[2], args[3])?);
                query.shape = Some(parse_circle(args[4], args[5])?);
            }
            Form::RadiusByMember if set.is_some() => {
                query.center = locate(set, args[2])?;
                query.shape = Some(parse_circle(args[3], args[4])?);
            }
            Form::SearchStore => query.destination = Some(1),
            _ => {}
        }
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let mut index = form.first_option();
        while index < args.len() {
            index += match *args.rest(index) {
                [name, count, ..] if name.is("count") => {
                    query.count = Some(parse_count(count)?);
                    2
                }
                [name, _, ..] if may_store && is_store(name) => {
                    (query.destination, query.stores_distance) =
                        (Some(index + 1), name.is("storedist"));
                    2
                }
                [name, ..] if query.read_flag(name, form) => 1,
                _ if is_search => query.read_area(args.rest(index), set)?,
                _ => return Err(Error::SYNTAX),
            };
        }
        if query.destination.is_some() && query.extras() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            let extras = "WITHDIST, WITHHASH and WITHCOORD options";
            return Err(format!("ERR {what} is not compatible with {extras}").into());
        }
        if is_search {
            query.require_area(args[0])?;
        }
        if query.any && query.count.is_none() {
            return Err(Error::new("ERR the ANY argument requires COUNT argument"));
        }
        if query.count.is_some() && !query.any {
            query.order.get_or_insert(Order::NearestFirst);
        }
        Ok(query)
    }

    /// Returns whether `name` is an option without arguments.
    fn read_flag(&mut self, name: Arg, form: Form) -> bool {
        match name {
            _ if name.is("asc") => self.order = Some(Order::NearestFirst),
            _ if name.is("desc") => self.order = Some(Order::FarthestFirst),
            _ if name.is("any") => self.any = true,
            _ if name.is("withdist") => self.with_distance = true,
            _ if name.is("withhash") => self.with_score = true,
            _ if name.is("withcoord") => self.with_point = true,
            _ if name.is("storedist") && form == Form::SearchStore => self.stores_distance = true,
            _ => return false,
        }
        true
    }

    /// Reads a center or a shape, which may replace one of its own kind. Returns how many
    /// arguments it took.
    fn read_area(&mut self, rest: &[Arg], set: Option<SortedSet>) -> Result<usize> {
        let from_point = self.center.is_some() && !self.from_member;
        let is_box = self.shape.map(|(shape, _)| matches!(shape, Shape::Box { .. }));
        let has_other_area = self.center.is_some() || self.from_member || self.shape.is_some();
        match *rest {
            [name, count, _, ..] if name.is("bypolygon") && !has_other_area => {
                Ok(2 + 2 * self.polygon.insert(parse_polygon(count, &rest[2..])?).0.len())
            }
            _ if self.polygon.is_some() => Err(Error::SYNTAX),
            [name, member, ..] if name.is("frommember") && !from_point => {
                (self.center, self.from_member) = (locate(set, member)?, true);
                Ok(2)
            }
            [name, longitude, latitude, ..] if name.is("fromlonlat") && !self.from_member => {
                self.center = Some(parse_point(longitude, latitude)?);
                Ok(3)
            }
            [name, radius, unit, ..] if name.is("byradius") && is_box != Some(true) => {
                self.shape = Some(parse_circle(radius, unit)?);
                Ok(3)
            }
            [name, width, height, unit, ..] if name.is("bybox") && is_box != Some(false) => {
                self.shape = Some(parse_box(width, height, unit)?);
                Ok(4)
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn require_area(&self, command: Arg) -> Result {
        let choices = match self {
            Self { polygon: Some(_), .. } => return Ok(()),
            Self { center: None, from_member: false, .. } => "FROMMEMBER or FROMLONLAT",
            Self { shape: None, .. } => "BYRADIUS, BYBOX and BYPOLYGON",
            _ => return Ok(()),
        };
        let before = format!("ERR exactly one of {choices} can be specified for ");
        Err(Error::quoting(&before, command.bytes(), ""))
    }

    /// Known whenever the source key exists.
    pub(super) fn area(&self) -> Option<Area<'_>> {
        if let Some(polygon) = &self.polygon {
            return Some(Area {
                center: polygon.center(),
                shape: Shape::Polygon(polygon),
                unit: 1.0,
            });
        }
        let (shape, unit) = self.shape?;
        Some(Area { center: self.center?, shape, unit })
    }

    /// How many values come with each member.
    pub(super) fn extras(&self) -> usize {
        [self.with_distance, self.with_score, self.with_point].map(usize::from).iter().sum()
    }
}

fn locate(set: Option<SortedSet>, member: Arg) -> Result<Option<Point>> {
    let missing = || Error::quoting("ERR member ", member.bytes(), " does not exist");
    set.map(|set| set.score(member.bytes()).map(Point::from_score).ok_or_else(missing)).transpose()
}

fn parse_count(count: Arg) -> Result<usize> {
    match count.to_i64().ok_or(Error::NOT_AN_INTEGER)? {
        ..=0 => Err(Error::new("ERR COUNT must be > 0")),
        count => Ok(count as usize),
    }
}

fn parse_circle(radius: Arg, unit: Arg) -> Result<(Shape<'static>, f64)> {
    match radius.to_f64().ok_or(Error::new("ERR need numeric radius"))? {
        ..0.0 => Err(Error::new("ERR radius cannot be negative")),
        radius => Ok((Shape::Circle { radius }, parse_unit(unit)?)),
    }
}

fn parse_box(width: Arg, height: Arg, unit: Arg) -> Result<(Shape<'static>, f64)> {
    let width = width.to_f64().ok_or(Error::new("ERR need numeric width"))?;
    let height = height.to_f64().ok_or(Error::new("ERR need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    Ok((Shape::Box { width, height }, parse_unit(unit)?))
}

fn parse_polygon(count: Arg, rest: &[Arg]) -> Result<Polygon> {
    const TOO_FEW: Error = Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");
    let count = count.to_i64().and_then(|count| i32::try_from(count).ok());
    let pairs = match count.ok_or(Error::new("ERR invalid number of vertices"))? {
        ..3 => None,
        count => rest.as_chunks().0.get(..count as usize),
    };
    let vertices = pairs.ok_or(TOO_FEW)?.iter();
    vertices
        .map(|&[longitude, latitude]| parse_point(longitude, latitude))
        .collect::<Result<_>>()
        .map(Polygon)
}
