//! Finding the members in an area.

use std::ops::Bound::{Excluded, Included};
use std::ops::Range;

use pinion_protocol::{Arg, Reply};

use super::geo;
use super::numbers::{reply_distance, reply_point};
use super::query::Form::{self, Radius, RadiusByMember, Search, SearchStore};
use super::query::{Order, Query};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Result};
use crate::types::geo::{Area, Point};
use crate::types::sorted_set::{self, SortedSet};
use crate::types::value::Kind;

/// A syntax line from the phrases that searches share.
macro_rules! syntax {
    (@ area) => {
        " <<FROMMEMBER member|FROMLONLAT longitude latitude> \
         <BYRADIUS radius <M|KM|FT|MI>|BYBOX width height <M|KM|FT|MI>>\
         |BYPOLYGON num-vertices longitude latitude [longitude latitude ...]>"
    };
    (@ radius) => { " radius <M|KM|FT|MI>" };
    (@ order) => { " [ASC|DESC] [COUNT count [ANY]]" };
    (@ with) => { " [WITHCOORD] [WITHDIST] [WITHHASH]" };
    (@ store) => { " [STORE destination|STOREDIST destination]" };
    (@ $text:literal) => { $text };
    ($($phrase:tt)+) => { concat!($(syntax!(@ $phrase)),+) };
}

/// Valkey declares its flags variable, though the options decide only whether there is such a key.
const fn destination(find: fn(&[Arg]) -> Range<usize>) -> KeySpec {
    KeySpec::found(find, Access::OVERWRITE).varying(|_| Access::OVERWRITE)
}

pub(in crate::commands) const COMMANDS: &[DataCommand] = &[
    geo("geosearch", -7, Flags::READONLY, geosearch)
        .key(1, Access::READ)
        .doc(syntax!("key" area order with), "Finds the members in a circle, a box or a polygon."),
    geo("geosearchstore", -8, Flags::GROW, geosearchstore)
        .key(1, Access::OVERWRITE)
        .key(2, Access::READ)
        .doc(
            syntax!("destination source" area order " [STOREDIST]"),
            "Stores the members in a circle, a box or a polygon, with their places or distances.",
        ),
    geo("georadius", -6, Flags::GROW, georadius)
        .key(1, Access::READ)
        .keys(destination(|args| Radius.find_destination(args)))
        .doc(
            syntax!("key longitude latitude" radius order with store),
            "Finds or stores the members around a place.",
        ),
    geo("georadius_ro", -6, Flags::READONLY, georadius_ro).key(1, Access::READ).doc(
        syntax!("key longitude latitude" radius order with),
        "Finds the members around a place.",
    ),
    geo("georadiusbymember", -5, Flags::GROW, georadiusbymember)
        .key(1, Access::READ)
        .keys(destination(|args| RadiusByMember.find_destination(args)))
        .doc(
            syntax!("key member" radius order with store),
            "Finds or stores the members around a member.",
        ),
    geo("georadiusbymember_ro", -5, Flags::READONLY, georadiusbymember_ro)
        .key(1, Access::READ)
        .doc(syntax!("key member" radius order with), "Finds the members around a member."),
];

fn geosearch(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(Search, false, keys, args, reply)
}

fn geosearchstore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(SearchStore, false, keys, args, reply)
}

fn georadius(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(Radius, true, keys, args, reply)
}

fn georadius_ro(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(Radius, false, keys, args, reply)
}

fn georadiusbymember(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(RadiusByMember, true, keys, args, reply)
}

fn georadiusbymember_ro(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    search(RadiusByMember, false, keys, args, reply)
}

struct Match<'a> {
    member: &'a [u8],
    score: f64,
    meters: f64,
}

fn search(
    form: Form,
    may_store: bool,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let limits = keys.tuning().sorted_set;
    let is_replay = keys.is_replay();
    let set = keys.read_kind(args.key(form.source()), Kind::SortedSet)?.map(SortedSet::of);
    let query = Query::parse(form, may_store, args, set)?;
    let (matches, unit) = match set.zip(query.area()) {
        Some((set, area)) if !is_replay && is_too_much_work(set, area, &query) => {
            return Err(Error::new(
                "ERR the polygon's vertices times the members around it exceed 1,000,000,000",
            ));
        }
        Some((set, area)) => (find(set, area, &query), area.unit),
        None => (Vec::new(), 1.0),
    };
    let Some(destination) = query.destination else {
        reply.array(matches.len());
        matches.iter().for_each(|found| reply_match(found, unit, &query, reply));
        return Ok(());
    };
    let score =
        |found: &Match| if query.stores_distance { found.meters / unit } else { found.score };
    let pairs = matches.iter().map(|found| (found.member, score(found)));
    let stored = sorted_set::build(matches.len(), pairs, limits);
    reply.integer(matches.len() as i64);
    let event = if form == SearchStore { "geosearchstore" } else { "georadiusstore" };
    keys.slot(args.key(destination)).store_collection(stored, Event::sorted_set(event));
    Ok(())
}

/// Each member in the cells around a polygon is tested against each of its sides.
fn is_too_much_work(set: SortedSet, area: Area, query: &Query) -> bool {
    const MAX_TESTS: usize = 1_000_000_000;
    query.polygon.as_ref().is_some_and(|polygon| {
        let members = ranks_around(set, area).map(|ranks| ranks.len()).sum::<usize>();
        members.saturating_mul(polygon.0.len()) > MAX_TESTS
    })
}

fn ranks_around(set: SortedSet, area: Area) -> impl Iterator<Item = Range<usize>> {
    area.score_ranges()
        .map(move |scores| set.score_ranks(Included(scores.start), Excluded(scores.end)))
}

fn find<'a>(set: SortedSet<'a>, area: Area, query: &Query) -> Vec<Match<'a>> {
    let count = query.count.unwrap_or(usize::MAX);
    let mut matches: Vec<_> = ranks_around(set, area)
        .flat_map(|ranks| set.range(ranks))
        .filter_map(|(member, score)| {
            Some(Match { member, score, meters: area.reach(Point::from_score(score))? })
        })
        .take(if query.any { count } else { usize::MAX })
        .collect();
    if let Some(order) = query.order {
        // Doubles that are not negative are ordered as their bits are.
        let flip = if order == Order::FarthestFirst { u64::MAX } else { 0 };
        let rank = |found: &Match| found.meters.to_bits() ^ flip;
        if count < matches.len() {
            // Selecting among copies keeps equally distant members in the order of finding.
            let mut ranks: Vec<_> = matches.iter().map(rank).collect();
            let last = *ranks.select_nth_unstable(count - 1).1;
            matches.retain(|found| rank(found) <= last);
        }
        matches.sort_by_key(rank);
        matches.truncate(count);
    }
    matches
}

fn reply_match(found: &Match, unit: f64, query: &Query, reply: &mut Reply) {
    if query.extras() > 0 {
        reply.array(1 + query.extras());
    }
    reply.bulk(found.member);
    if query.with_distance {
        reply_distance(found.meters / unit, reply);
    }
    if query.with_score {
        reply.integer(found.score as i64);
    }
    if query.with_point {
        reply_point(Point::from_score(found.score), reply);
    }
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    fn sicily() -> Harness {
        let mut harness = Harness::new();
        harness.check(
            "geoadd g 13.361389 38.115556 p 15.087269 37.502669 c 17.24151 38.788135 e => 3",
        );
        harness
    }

    #[test]
    fn matches_are_ordered_and_cut() {
        sicily().check(
            "georadius g 15 37 200 km => ['p' 'c']
             georadius_ro g 15 37 200 km WITHHASH WITHDIST COUNT 1 => [['c' '56.4413' 3479447370796909]]
             georadius g 15 37 200 km COUNT 1 ANY => ['p']
             georadius g 15 37 inf km DESC COUNT 2 => ['e' 'p']
             geosearch g FROMLONLAT 15 37 BYBOX 400 400 km ASC => ['c' 'p' 'e']
             geosearch g BYBOX 400 200 km FROMLONLAT 15 37 => ['c']
             geosearch g FROMMEMBER p BYRADIUS 0 m => ['p']
             georadiusbymember_ro g c 104 mi ASC => ['c' 'p']
             georadiusbymember none c x mi => []
             geoadd g 179.999 0 east -179.999 0 west => 2
             georadiusbymember g west 1 km ASC => ['west' 'east']",
        );
    }

    #[test]
    fn a_polygon_is_measured_from_its_center_and_its_work_is_bounded() {
        let mut harness = sicily();
        harness.check(
            "geosearch g BYPOLYGON 3 13 37 16 37 14 40 WITHDIST => [['c' '86509.9493']]
             geosearch g BYPOLYGON 4 -170 30 170 30 170 40 -170 40 ASC COUNT 1 => ['e']
             geosearch g BYPOLYGON 4 13 37 16 37 14 40 => ERR GEOSEARCH BYPOLYGON must have at least 3 vertices
             geosearch g FROMMEMBER p BYPOLYGON 3 13 37 16 37 14 40 => ERR syntax error",
        );
        harness.run(&format!(
            "geoadd g{}",
            String::from_iter((0..10_001).map(|n| format!(" 14 38 {n}")))
        ));
        harness.check(&format!(
            "geosearch g BYPOLYGON 100000{} => ERR the polygon's vertices times the members around it exceed 1,000,000,000",
            " 13 37 15 39".repeat(50_000)
        ));
    }

    #[test]
    fn only_the_last_destination_is_written() {
        sicily().check(
            "georadius g 15 37 200 km STOREDIST a STORE store => 2 | store:georadiusstore
             geodist store p c => '166274.1516'
             georadiusbymember g p 1 km STORE store STORE b => 1 | b:georadiusstore
             geosearchstore d g FROMMEMBER p BYRADIUS 200 km STOREDIST => 2 | d:geosearchstore
             zcount d 166.27415156 166.27415157 => 1
             geosearchstore d none FROMMEMBER p BYRADIUS 200 km => 0 | d:del
             georadius g 0 0 1 m STORE g => 0 | g:del",
        );
    }

    #[test]
    fn options_must_fit_together() {
        sicily().check(
            "georadius_ro g 15 37 1 km STORE d => ERR syntax error
             georadius g 15 37 -1 km => ERR radius cannot be negative
             georadius g 15 37 1 km COUNT 0 => ERR COUNT must be > 0
             georadius g 15 37 1 km ANY => ERR the ANY argument requires COUNT argument
             georadius g 15 37 1 km STORE d WITHDIST => ERR STORE option in GEORADIUS is not compatible with WITHDIST, WITHHASH and WITHCOORD options
             georadiusbymember g x y km => ERR member x does not exist
             geosearch g FROMMEMBER p FROMLONLAT 1 1 BYRADIUS 1 km => ERR syntax error
             geosearch g FROMMEMBER p BYBOX 1 1 km BYRADIUS 1 km => ERR syntax error
             geosearch g FROMMEMBER p BYBOX 1 x km => ERR need numeric height
             geosearch g BYRADIUS 1 km ASC ASC => ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for geosearch",
        );
    }
}
