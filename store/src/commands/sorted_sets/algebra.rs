//! Unions, intersections and differences. A plain set counts as a sorted one whose scores are all 1.

use pinion_protocol::{Arg, Reply};

use super::{Listing, parse_float, sorted_set};
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, KeySpec, Result};
use crate::table::Table;
use crate::types::set::{self, Set};
use crate::types::sorted_set::{SortedSet, build, order};
use crate::types::tuning::Tuning;
use crate::types::value::{Kind, Text, Value};

use Operation::{Difference, Intersection, Union};

const LIST_SYNTAX: &str =
    "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]";
const STORE_SYNTAX: &str =
    "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]";

const fn reading(name: &'static str, handler: Handler) -> DataCommand {
    sorted_set(name, -3, Flags::READONLY, Whole(handler)).keys(KeySpec::counted(1, Access::READ))
}

const fn storing(name: &'static str, handler: Handler) -> DataCommand {
    sorted_set(name, -4, Flags::GROW, Whole(handler))
        .key(1, Access::OVERWRITE)
        .keys(KeySpec::counted(2, Access::READ))
}

pub(crate) const COMMANDS: &[DataCommand] = &[
    reading("zunion", |k, a, r| list(Union, k, a, r))
        .doc(LIST_SYNTAX, "Lists what any of the sorted sets has, with the scores combined."),
    reading("zinter", |k, a, r| list(Intersection, k, a, r))
        .doc(LIST_SYNTAX, "Lists what all the sorted sets have, with the scores combined."),
    reading("zdiff", |k, a, r| list(Difference, k, a, r))
        .doc("numkeys key [key ...] [WITHSCORES]", "Lists what only the first sorted set has."),
    reading("zintercard", zintercard)
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts what all the sorted sets have."),
    storing("zunionstore", |k, a, r| store(Union, k, a, r))
        .doc(STORE_SYNTAX, "Makes a sorted set of what ZUNION would list."),
    storing("zinterstore", |k, a, r| store(Intersection, k, a, r))
        .doc(STORE_SYNTAX, "Makes a sorted set of what ZINTER would list."),
    storing("zdiffstore", |k, a, r| store(Difference, k, a, r))
        .doc("destination numkeys key [key ...]", "Makes a sorted set of what ZDIFF would list."),
];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    List,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(name: Arg) -> Result<Self> {
        let known = [("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];
        known.iter().find(|(word, _)| name.is(word)).map(|(_, way)| *way).ok_or(Error::SYNTAX)
    }

    /// `next` may be NaN.
    fn combine(self, so_far: f64, next: f64) -> f64 {
        match self {
            Self::Sum => nan_as_zero(so_far + next),
            Self::Min if next < so_far => next,
            Self::Max if next > so_far => next,
            _ => so_far,
        }
    }
}

fn nan_as_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Sorted(SortedSet<'a>),
    Plain(Set<'a>),
}

type Scored<'a> = (Text<'a>, f64);

impl<'a> Source<'a> {
    fn of(value: Option<&'a Value>) -> Self {
        match value {
            Some(value) if value.kind() == Kind::SortedSet => Self::Sorted(SortedSet::of(value)),
            _ => Self::Plain(Set::or_empty(value)),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Sorted(set) => set.len(),
            Self::Plain(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Sorted(set) => set.score(member),
            Self::Plain(set) => set.contains(member).then_some(1.0),
        }
    }

    fn iter(self) -> Box<dyn Iterator<Item = Scored<'a>> + 'a> {
        match self {
            Self::Sorted(set) => Box::new(set.iter().map(|(name, n)| (Text::Borrowed(name), n))),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
        }
    }
}

struct Request<'a> {
    operation: Operation,
    /// With their weights. Smallest first, except in a difference: that is the quickest order, and
    /// the one in which Valkey adds scores up, which decides how the sums are rounded.
    sources: Vec<(Source<'a>, f64)>,
    aggregate: Aggregate,
    with_scores: bool,
    /// 0 is no limit.
    limit: usize,
}

impl<'a> Request<'a> {
    /// The keys' types are checked before the options.
    fn parse(
        operation: Operation,
        output: Output,
        keys: &'a mut Keyspace,
        args: Args,
    ) -> Result<Self> {
        let numkeys_at = if output == Output::Store { 2 } else { 1 };
        let Ok(numkeys @ 1..) = usize::try_from(args.integer(numkeys_at)?) else {
            let name = name(operation, output);
            return Err(format!("ERR at least 1 input key is needed for '{name}' command").into());
        };
        let (names, options) =
            args.rest(numkeys_at + 1).split_at_checked(numkeys).ok_or(Error::SYNTAX)?;
        let is_replay = keys.is_replay();
        let sources = look_up(keys, names)?;
        let mut request =
            Self { operation, sources, aggregate: Aggregate::Sum, with_scores: false, limit: 0 };
        request.read_options(output, options, is_replay)?;
        if operation != Difference {
            request.sources.sort_by_key(|(source, _)| source.len());
        }
        Ok(request)
    }

    fn read_options(&mut self, output: Output, mut options: &[Arg], is_replay: bool) -> Result {
        const WEIGHT: Error = Error::new("ERR weight value is not a float");
        const LIMIT: Error = Error::new("ERR LIMIT can't be negative");
        let combines = self.operation != Difference && output != Output::Count;
        while let Some(option) = options.split_off_first() {
            if option.is("weights") && combines {
                let given = options.split_off(..self.sources.len()).ok_or(Error::SYNTAX)?;
                for ((_, weight), given) in self.sources.iter_mut().zip(given) {
                    *weight = parse_float(*given, is_replay).ok_or(WEIGHT)?;
                }
            } else if option.is("aggregate") && combines {
                self.aggregate =
                    Aggregate::parse(*options.split_off_first().ok_or(Error::SYNTAX)?)?;
            } else if option.is("withscores") && output == Output::List {
                self.with_scores = true;
            } else if option.is("limit") && output == Output::Count {
                let limit = options.split_off_first().ok_or(Error::SYNTAX)?.to_i64();
                self.limit = limit.and_then(|limit| limit.try_into().ok()).ok_or(LIMIT)?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(())
    }

    /// In rank order.
    fn result(&self) -> Vec<Scored<'a>> {
        let mut result = match self.operation {
            Union => self.union(),
            Intersection => self.intersection().collect(),
            Difference => self.difference(),
        };
        result.sort_unstable_by(|first, second| order((&first.0, first.1), (&second.0, second.1)));
        result
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let largest = self.sources.last().map_or(0, |(source, _)| source.len());
        let mut indexes = Table::with_capacity(largest);
        let mut result = Vec::<Scored>::with_capacity(largest);
        for (source, weight) in &self.sources {
            for (member, score) in source.iter() {
                let (key, score) = (Key::new(&member), nan_as_zero(score * weight));
                if let Some(place) = indexes.find_cold(key) {
                    let index: usize = indexes.entry(place).value;
                    result[index].1 = self.aggregate.combine(result[index].1, score);
                } else {
                    indexes.insert(key, result.len());
                    result.push((member, score));
                }
            }
        }
        result
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        let ((smallest, weight), others) = (self.sources[0], &self.sources[1..]);
        smallest.iter().filter_map(move |(member, score)| {
            let mut total = nan_as_zero(score * weight);
            for (other, weight) in others {
                total = self.aggregate.combine(total, other.score(&member)? * weight);
            }
            Some((member, total))
        })
    }

    /// Looks each member up in all the others, or in their union if building that is less work.
    fn difference(&self) -> Vec<Scored<'a>> {
        let (first, others) = (self.sources[0].0, self.sources[1..].iter().map(|(other, _)| other));
        let excluded: usize = others.clone().map(|other| other.len()).sum();
        if first.len() * others.len() <= 2 * (first.len() + excluded) {
            let is_own = |member: &[u8]| others.clone().all(|other| other.score(member).is_none());
            return first.iter().filter(|(member, _)| is_own(member)).collect();
        }
        let members = others.flat_map(|other| other.iter()).map(|(member, _)| member);
        let excluded = set::collect(members, Tuning::DEFAULT.set);
        first.iter().filter(|(member, _)| !Set::of(&excluded).contains(member)).collect()
    }
}

/// The sources, each with the weight 1. Keys after one of the wrong type count as no hit or miss.
fn look_up<'a>(keys: &'a mut Keyspace, names: &[Arg]) -> Result<Vec<(Source<'a>, f64)>> {
    let names = Vec::from_iter(names.iter().map(|name| Key::new(name.bytes())));
    let is_wrong = |value: &Value| !matches!(value.kind(), Kind::Set | Kind::SortedSet);
    if let Some(wrong) = names.iter().position(|&key| keys.slot(key).value().is_some_and(is_wrong))
    {
        keys.read_all(&names[..=wrong]);
        return Err(Error::WRONG_TYPE);
    }
    Ok(keys.read_all(&names).into_iter().map(|value| (Source::of(value), 1.0)).collect())
}

/// The command's name, which is also that of its event.
fn name(operation: Operation, output: Output) -> &'static str {
    match output {
        Output::List => ["zunion", "zinter", "zdiff"][operation as usize],
        Output::Store => ["zunionstore", "zinterstore", "zdiffstore"][operation as usize],
        Output::Count => "zintercard",
    }
}

fn pairs<'a>(result: &'a [Scored]) -> impl Iterator<Item = (&'a [u8], f64)> + Clone {
    result.iter().map(|(member, score)| (&**member, *score))
}

fn list(operation: Operation, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let request = Request::parse(operation, Output::List, keys, args)?;
    let result = request.result();
    Listing::new(request.with_scores, reply).write(result.len(), pairs(&result), reply);
    Ok(())
}

fn store(operation: Operation, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let limits = keys.tuning().sorted_set;
    let result = Request::parse(operation, Output::Store, keys, args)?.result();
    reply.integer(result.len() as i64);
    let value = build(result.len(), pairs(&result), limits);
    let event = Event::sorted_set(name(operation, Output::Store));
    keys.slot(args.key(1)).store_collection(value, event);
    Ok(())
}

fn zintercard(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let request = Request::parse(Intersection, Output::Count, keys, args)?;
    let limit = if request.limit == 0 { usize::MAX } else { request.limit };
    reply.integer(request.intersection().take(limit).count() as i64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn scores_are_weighted_and_combined() {
        Harness::new().check(
            "zadd y 1 a 2 b 3 7 => 3
             zadd z 10 b inf c => 2
             sadd s 7 => 1
             zunion 3 y z s WITHSCORES => [['a' 1.0] ['7' 4.0] ['b' 12.0] ['c' inf]]
             zunion 2 y z WEIGHTS 2 0 AGGREGATE MIN WITHSCORES => [['b' 0.0] ['c' 0.0] ['a' 2.0] ['7' 6.0]]
             zinter 2 y s AGGREGATE MAX WITHSCORES => [['7' 3.0]]
             zinter 2 z z WEIGHTS 1 -1 WITHSCORES => [['b' 0.0] ['c' 0.0]]
             zinter 2 y none => []
             zintercard 2 y y LIMIT 2 => 2
             zdiff 2 y s WITHSCORES => [['a' 1.0] ['b' 2.0]]
             zdiff 7 y z s none none none none => ['a']",
        );
    }

    #[test]
    fn results_are_stored_even_over_a_source() {
        Harness::new().check(
            "zadd y 1 a 2 b => 2
             zadd z 5 b => 1
             zunionstore z 2 y z => 2 | z:zunionstore
             zinterstore d 2 y z => 2 | d:zinterstore
             zrange d 0 -1 WITHSCORES => [['a' 2.0] ['b' 9.0]]
             zdiffstore d 2 y z => 0 | d:del",
        );
    }

    #[test]
    fn types_are_checked_before_options() {
        Harness::new().check(
            "set s v => OK
             zunion 1 s WEIGHTS => WRONGTYPE Operation against a key holding the wrong kind of value
             zunionstore d 0 z => ERR at least 1 input key is needed for 'zunionstore' command
             zunion 2 z => ERR syntax error
             zunion 2 y z WEIGHTS 1 => ERR syntax error
             zunion 1 z WEIGHTS nan => ERR weight value is not a float
             zdiff 1 z AGGREGATE SUM => ERR syntax error
             zinterstore d 1 z WITHSCORES => ERR syntax error
             zintercard 1 z LIMIT -1 => ERR LIMIT can't be negative",
        );
    }
}
