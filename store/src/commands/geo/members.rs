//! Storing members' places and reading them back.

use pinion_protocol::{Arg, Reply};

use super::geo;
use super::numbers::{parse_point, parse_unit, reply_distance, reply_point};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::geo::Point;
use crate::types::sorted_set::{SortedSet, SortedSetMut};
use crate::types::value::Kind;

pub(in crate::commands) const COMMANDS: &[DataCommand] = &[
    geo("geoadd", -5, Flags::GROW, geoadd).key(1, Access::UPDATE).doc(
        "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
        "Puts members of a sorted set at places on the Earth.",
    ),
    geo("geopos", -2, Flags::READONLY, geopos)
        .key(1, Access::READ)
        .doc("key [member [member ...]]", "Reads the longitudes and latitudes of members."),
    geo("geohash", -2, Flags::READONLY, geohash)
        .key(1, Access::READ)
        .doc("key [member [member ...]]", "Spells the places of members as standard geohashes."),
    geo("geodist", -4, Flags::READONLY, geodist)
        .key(1, Access::READ)
        .doc("key member1 member2 [M|KM|FT|MI]", "Measures how far apart two members are."),
];

fn geoadd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let is_option = |arg: &&Arg| arg.is("nx") || arg.is("xx") || arg.is("ch");
    let (options, rest) = args.rest(2).split_at(args.rest(2).iter().take_while(is_option).count());
    let has = |name| options.iter().any(|option| option.is(name));
    let (may_add, may_move) = (!has("xx"), !has("nx"));
    let (places, leftover) = rest.as_chunks();
    if places.is_empty() || !leftover.is_empty() || !(may_add || may_move) {
        return Err(Error::SYNTAX);
    }
    for &[longitude, latitude, _] in places {
        parse_point(longitude, latitude)?;
    }
    let limits = keys.tuning().sorted_set;
    let (added, moved) = keys.slot(args.key(1)).edit_or_create(Kind::SortedSet, |value| {
        let (mut set, mut added, mut moved) = (SortedSetMut(value), 0, 0);
        for &[longitude, latitude, member] in places {
            let score = parse_point(longitude, latitude)?.score();
            set.update(member.bytes(), limits, |old| {
                match old {
                    None if may_add => added += 1,
                    Some(old) if may_move && old != score => moved += 1,
                    _ => return None,
                }
                Some(score)
            });
        }
        Ok(((added, moved), (added + moved > 0).then_some(Event::sorted_set("zadd"))))
    })?;
    reply.integer(if has("ch") { added + moved } else { added });
    Ok(())
}

/// The place of each member from the third argument on.
fn places<'a>(
    keys: &'a mut Keyspace,
    args: Args<'a>,
) -> Result<impl Iterator<Item = Option<Point>>> {
    let set = keys.read_kind(args.key(1), Kind::SortedSet)?.map(SortedSet::of).unwrap_or_default();
    Ok(args.rest(2).iter().map(move |member| set.score(member.bytes()).map(Point::from_score)))
}

fn geopos(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for place in places(keys, args)? {
        match place {
            Some(point) => reply_point(point, reply),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for place in places(keys, args)? {
        reply.bulk_or_null(place.map(Point::geohash).as_ref().map(|letters| &letters[..]));
    }
    Ok(())
}

fn geodist(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let unit = match *args.rest(4) {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let mut places = places(keys, args)?;
    match places.next().flatten().zip(places.next().flatten()) {
        Some((from, to)) => reply_distance(from.distance(to) / unit, reply),
        None => reply.null(),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use pinion_protocol::{Framing, Protocol};

    use super::*;
    use crate::commands::harness::Harness;

    #[test]
    fn geoadd_obeys_its_options() {
        Harness::new().check(
            "geoadd g XX 1 1 a => 0 | nothing
             geoadd g 1 1 a 2 2 b => 2 | g:zadd
             geoadd g CH 1 1 a => 0 | nothing
             geoadd g NX CH 3 3 a 3 3 c => 1
             geoadd g XX CH 3 3 a 3 3 d => 1 | g:zadd
             geoadd g 4 4 a => 0 | g:zadd
             geoadd g NX XX 1 1 a => ERR syntax error
             geoadd g CH CH CH => ERR syntax error
             geoadd g 1 1 e x 1 f => ERR value is not a valid float
             geoadd g 1 1 e 0 86 f => ERR invalid longitude,latitude pair 0.000000,86.000000
             zcard g => 3",
        );
    }

    #[test]
    fn places_read_back_as_in_valkey() {
        Harness::new().check(
            "geopos g a => [nil]
             geoadd g 13.361389 38.115556 p 15.087269 37.502669 c 180 85.05112878 corner => 3
             zadd g -5 negative 1e30 huge => 2
             zcount g 3479099956230698 3479099956230698 => 1
             geohash g p none corner => ['sqc8b49rny0' nil 'bp05b5048p0']
             geohash g negative huge => ['bp05b5048p0' '00bh0hbj200']
             geodist g p c => '166274.1516'
             geodist g p c KM => '166.2742'
             geodist g p p ft => '0.0000'
             geodist g p none => nil
             geodist none p c yd => ERR unsupported unit provided. please use M, KM, FT, MI",
        );
    }

    #[test]
    fn coordinates_have_valkeys_digits() {
        for (score, expected) in [
            (3479099956230698.0, ",13.36138933897018433 ,38.11555639549629859"),
            (3377699720527872.0, ",0.00000268220901489 ,0.00000126736058093"),
            (13510798882111488.0, ",180 ,85.0511287799999991"),
            (0.0, ",-179.99999731779098511 ,-85.05112751263942528"),
        ] {
            let mut out = Vec::new();
            let mut reply = Reply::new(&mut out, Framing::new(Protocol::Resp3, 0));
            reply_point(Point::from_score(score), &mut reply);
            assert_eq!(out, format!("*2 {expected} ").replace(' ', "\r\n").as_bytes());
        }
    }
}
