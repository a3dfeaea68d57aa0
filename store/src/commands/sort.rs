//! `SORT`: ordering a collection by its elements, or by the keys that they name.

use std::cmp::Ordering;
use std::ops::Range;

use pinion_protocol::{Arg, Reply, number};

use super::generic;
use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Reaching;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Reach, Result};
use crate::types::hash::Hash;
use crate::types::list::{Element, End, List, ListMut};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::value::{Kind, Text, Value};

const CATEGORIES: Flags = Flags::COLLECTIONS.and(Flags::DANGEROUS);
/// The keys that patterns name depend on the data, so none is among the arguments.
const NAMED_KEYS: KeySpec = KeySpec::found(|_| 0..0, Access::READ);
const NO_SCORE: Error = Error::new("ERR One or more scores can't be converted into double");
const TOO_LARGE: Error = Error::new("ERR the result of GET would exceed proto-max-bulk-len");

pub(super) const COMMANDS: &[DataCommand] = &[
    generic("sort", -2, Flags::GROW.and(CATEGORIES), Reaching(sort, reach))
        .key(1, Access::READ)
        .keys(NAMED_KEYS)
        .keys(KeySpec::found(destination, Access::OVERWRITE))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
             [ALPHA] [STORE destination]",
            "Orders the elements of a list, set or sorted set, and can store them as a list.",
        ),
    generic("sort_ro", -2, Flags::READONLY.and(CATEGORIES), Reaching(sort_ro, reach))
        .key(1, Access::READ)
        .keys(NAMED_KEYS)
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]",
            "SORT without STORE.",
        ),
];

/// Where each option lies, with its values. Routing and the handler must agree on this.
fn options(args: &[Arg]) -> impl Iterator<Item = Range<usize>> {
    let mut next = 2;
    std::iter::from_fn(move || {
        let (start, word) = (next, args.get(next)?);
        let takes_one = ["by", "get", "store"].iter().any(|name| word.is(name));
        let width = if word.is("limit") { 3 } else { 1 + usize::from(takes_one) };
        next += if start + width <= args.len() { width } else { 1 };
        Some(start..next)
    })
}

fn destination(args: &[Arg]) -> Range<usize> {
    let stores = options(args).filter(|option| args[option.start].is("store"));
    stores.last().map_or(0..0, |option| option.start + 1..option.end)
}

fn reach(args: &[Arg], _: usize) -> Reach {
    let names_keys = options(args).any(|option| match args[option] {
        [word, pattern] => !word.is("store") && Pattern::parse(pattern.bytes()).is_some(),
        _ => false,
    });
    if names_keys { Reach::AllShards } else { Reach::DeclaredKeys }
}

/// `prefix*suffix` names a string for each element, and `prefix*suffix->field` a hash's field.
#[derive(Clone, Copy)]
struct Pattern<'a> {
    prefix: &'a [u8],
    suffix: &'a [u8],
    field: Option<&'a [u8]>,
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let star = memchr::memchr(b'*', text)?;
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        Some(match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self { prefix, suffix: rest, field: None },
        })
    }

    fn key<'n>(self, element: &[u8], name: &'n mut Vec<u8>) -> Key<'n> {
        name.clear();
        [self.prefix, element, self.suffix].iter().for_each(|part| name.extend_from_slice(part));
        Key::new(name)
    }

    /// A value of the wrong type, or a field that has expired, counts as missing.
    fn select(self, value: Option<&Value>, now: i64) -> Option<Text<'_>> {
        match self.field {
            Some(name) => {
                let field = Hash::of(value?.of_kind(Kind::Hash).ok()?).field(name)?;
                (!field.has_expired(now)).then_some(field.text)
            }
            None => value?.text().ok(),
        }
    }
}

/// What a `GET` gives for each element.
#[derive(Clone, Copy)]
enum Column<'a> {
    Element,
    Lookup(Pattern<'a>),
    Missing,
}

#[derive(Default)]
struct Request<'a> {
    by: Option<Pattern<'a>>,
    /// A `BY` without a `*` leaves the elements in the collection's order.
    unsorted: bool,
    alpha: bool,
    descending: bool,
    offset: usize,
    count: Option<usize>,
    columns: Vec<Column<'a>>,
    destination: Option<Key<'a>>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let mut request = Self::default();
        for option in options(&args) {
            let first_value = option.start + 1;
            match args.rest(0)[option] {
                [word] if word.is("asc") => request.descending = false,
                [word] if word.is("desc") => request.descending = true,
                [word] if word.is("alpha") => request.alpha = true,
                [word, _, _] if word.is("limit") => {
                    request.offset = args.integer(first_value)?.max(0) as usize;
                    request.count = usize::try_from(args.integer(first_value + 1)?).ok();
                }
                [word, _] if word.is("store") && may_store => {
                    request.destination = Some(args.key(first_value));
                }
                [word, pattern] if word.is("by") => {
                    request.by = Pattern::parse(pattern.bytes());
                    request.unsorted |= request.by.is_none();
                }
                [word, pattern] if word.is("get") => request.columns.push(match pattern.bytes() {
                    b"#" => Column::Element,
                    pattern => Pattern::parse(pattern).map_or(Column::Missing, Column::Lookup),
                }),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    /// What `LIMIT` keeps of `len` elements.
    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..self.count.map_or(len, |count| len.min(start + count))
    }

    /// Copies the elements to be sorted or, if there is no sorting, just those to be given.
    fn gather(&mut self, source: &Value, in_script: bool) -> Result<Copies> {
        if source.kind() == Kind::Set && self.unsorted {
            // A set has no order to reverse, and what is stored or scripted must not depend on chance.
            if self.destination.is_some() || in_script {
                (self.unsorted, self.alpha, self.by) = (false, true, None);
            } else {
                self.descending = false;
            }
        }
        let reversed = self.unsorted && self.descending;
        let wanted = |len: usize| match self.window(len) {
            _ if !self.unsorted => 0..len,
            window if reversed => len - window.end..len - window.start,
            window => window,
        };
        let mut copies = Copies::default();
        match source.kind() {
            Kind::List => {
                let (list, wanted) = (List::of(source), wanted(List::of(source).len()));
                if !wanted.is_empty() {
                    let elements = list.iter_from(wanted.start).take(wanted.len());
                    elements.for_each(|element| copies.push(&element.text()));
                }
            }
            Kind::SortedSet => {
                let members = SortedSet::of(source);
                members.range(wanted(members.len())).for_each(|(member, _)| copies.push(member));
            }
            Kind::Set => {
                let (set, wanted) = (Set::of(source), wanted(Set::of(source).len()));
                let members = set.iter().take(wanted.end).skip(wanted.start);
                members.for_each(|member| copies.push(&member));
            }
            _ => return Err(Error::WRONG_TYPE),
        }
        Ok(copies)
    }

    /// The elements to give, in order.
    fn arrange<'e>(&self, keys: &mut Keyspace, mut all: Vec<&'e [u8]>) -> Result<Vec<&'e [u8]>> {
        let name = &mut Vec::new();
        match self.by {
            _ if self.unsorted => {
                if self.descending {
                    all.reverse();
                }
                Ok(all)
            }
            None if self.alpha => Ok(self.order(&all, |first, second| all[first].cmp(all[second]))),
            Some(by) if self.alpha => {
                for element in &all {
                    keys.read(by.key(element, name));
                }
                let weigh = |element: &&[u8]| by.select(keys.peek(by.key(element, name)), keys.now);
                let weights: Vec<_> = all.iter().map(weigh).collect();
                let weight = |index: usize| weights[index].as_deref();
                Ok(self.order(&all, |first, second| weight(first).cmp(&weight(second))))
            }
            by => {
                let weigh = |element: &&[u8]| match by {
                    Some(by) => {
                        let now = keys.now;
                        let weight = by.select(keys.read(by.key(element, name)), now);
                        weight.map_or(0.0, |text| score(&text))
                    }
                    None => score(element),
                };
                let scores: Vec<_> = all.iter().map(weigh).collect();
                if scores.iter().any(|score| score.is_nan()) {
                    return Err(NO_SCORE);
                }
                Ok(self.order(&all, |first, second| {
                    scores[first]
                        .total_cmp(&scores[second])
                        .then_with(|| all[first].cmp(all[second]))
                }))
            }
        }
    }

    /// Sorts only as far as `LIMIT` needs. `compare` takes indexes; equals keep their order.
    fn order<'e>(
        &self,
        all: &[&'e [u8]],
        compare: impl Fn(usize, usize) -> Ordering,
    ) -> Vec<&'e [u8]> {
        let compare = |&first: &usize, &second: &usize| {
            let order = compare(first, second);
            if self.descending { order.reverse() } else { order }.then(first.cmp(&second))
        };
        let (mut indexes, window) = (Vec::from_iter(0..all.len()), self.window(all.len()));
        if window.end < all.len() {
            indexes.select_nth_unstable_by(window.end, compare);
        }
        indexes[..window.end].sort_unstable_by(compare);
        indexes[window].iter().map(|&index| all[index]).collect()
    }

    /// Shows each item of the result to `take`, until that returns false. Returns whether it never did.
    fn project(
        &self,
        keys: &mut Keyspace,
        elements: &[&[u8]],
        mut take: impl FnMut(Option<&[u8]>) -> bool,
    ) -> bool {
        let name = &mut Vec::new();
        let columns = if self.columns.is_empty() { &[Column::Element] } else { &self.columns[..] };
        elements.iter().all(|element| {
            columns.iter().all(|column| match *column {
                Column::Element => take(Some(element)),
                Column::Lookup(get) => {
                    let now = keys.now;
                    take(get.select(keys.read(get.key(element, name)), now).as_deref())
                }
                Column::Missing => take(None),
            })
        })
    }
}

/// Elements in one buffer, so that other keys can be opened while they are in use.
#[derive(Default)]
struct Copies {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

impl Copies {
    fn push(&mut self, element: &[u8]) {
        self.bytes.extend_from_slice(element);
        self.lengths.push(element.len());
    }

    fn slices(&self) -> Vec<&[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().filter_map(|&len| rest.split_off(..len)).collect()
    }
}

/// NaN if the text is no number.
fn score(text: &[u8]) -> f64 {
    // Valkey reads a C string here. Adding zero makes -0 sort as 0.
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    number::parse_f64(text).map_or(f64::NAN, |score| score + 0.0)
}

fn sort(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    run(keys, args.key(1), Request::parse(args, true)?, reply)
}

fn sort_ro(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    run(keys, args.key(1), Request::parse(args, false)?, reply)
}

fn run(keys: &mut Keyspace, source: Key, mut request: Request, reply: &mut Reply) -> Result {
    /// The least that an item takes, in a reply or in a list.
    const ITEM_BYTES: usize = 2;
    let in_script = keys.in_script;
    let copies = keys
        .read(source)
        .map(|value| request.gather(value, in_script))
        .transpose()?
        .unwrap_or_default();
    let elements = request.arrange(keys, copies.slices())?;
    let len = elements.len().saturating_mul(request.columns.len().max(1));
    // Only `GET` can make the result larger than the collection.
    let mut room =
        if request.columns.is_empty() { usize::MAX } else { keys.store_of(source).max_string_len };
    room = room.checked_sub(len.saturating_mul(ITEM_BYTES)).ok_or(TOO_LARGE)?;
    let mut fits = |item: Option<&[u8]>| {
        room.checked_sub(item.map_or(0, <[u8]>::len)).map(|left| room = left).is_some()
    };
    let Some(destination) = request.destination else {
        reply.array(len);
        let whole = request.project(keys, &elements, |item| {
            reply.bulk_or_null(item);
            fits(item) && !reply.overflowed()
        });
        return if whole || reply.overflowed() { Ok(()) } else { Err(TOO_LARGE) };
    };
    let (mut list, limits) = (Value::empty(Kind::List), keys.tuning().list);
    let whole = request.project(keys, &elements, |item| {
        ListMut(&mut list, limits).push(End::Right, Element::new(item.unwrap_or_default()));
        fits(item)
    });
    if !whole {
        return Err(TOO_LARGE);
    }
    keys.slot(destination).store_collection(list, Event::list("sortstore"));
    reply.integer(len as i64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::harness::Harness;

    #[test]
    fn elements_sort_as_numbers_or_as_bytes() {
        Harness::new().check(
            "sort l => []
             rpush l 10 9 1e1 0 -0 -inf => 6
             sort l => ['-inf' '-0' '0' '9' '10' '1e1']
             sort_ro l DESC LIMIT 1 2 => ['10' '9']
             sort l ALPHA LIMIT -5 -1 => ['-0' '-inf' '0' '10' '1e1' '9']
             sort l LIMIT 9223372036854775807 9223372036854775807 => []
             sort l BY none DESC LIMIT 1 2 => ['-0' '0']
             zadd z 1 b 2 a 3 c => 3
             sort z => ERR One or more scores can't be converted into double
             sort z BY none DESC LIMIT 0 2 => ['c' 'a']
             sadd n 2 3 1 => 3
             sort n BY none DESC => ['1' '2' '3']
             sort l LIMIT 0 => ERR syntax error
             sort_ro l STORE d => ERR syntax error
             set s x => OK
             sort s => WRONGTYPE Operation against a key holding the wrong kind of value",
        );
    }

    #[test]
    fn patterns_read_strings_and_hash_fields_on_any_shard() {
        Harness::new().check(
            "rpush l a b c d => 4
             mset w:a 3 w:b 20 w:c 1 w:a-> arrow => OK
             hset h:a f y => 1
             hset h:c f x => 1
             sort l BY w:* => ['d' 'c' 'a' 'b']
             sort l BY w:* ALPHA => ['d' 'c' 'b' 'a']
             sort l BY h:*->f ALPHA DESC => ['a' 'c' 'b' 'd']
             sort l ALPHA LIMIT 0 1 GET # GET h:*->f GET h:* GET w:*->f GET w:*-> GET w:a => ['a' 'y' nil nil 'arrow' nil]",
        );
    }

    #[test]
    fn a_stored_result_replaces_its_destination() {
        Harness::new().limit_strings(12).check(
            "sadd s b c a => 3
             set d old EX 9 => OK
             sort s BY none STORE ignored STORE d => 3 | d:sortstore
             lrange d 0 -1 => ['a' 'b' 'c']
             ttl d => -1
             sort d ALPHA GET none:* STORE d => 3
             lrange d 0 -1 => ['' '' '']
             sort s ALPHA GET # GET # STORE d => ERR the result of GET would exceed proto-max-bulk-len | nothing
             sort s ALPHA GET # GET # => ERR the result of GET would exceed proto-max-bulk-len
             sort none STORE d => 0 | d:del",
        );
    }

    #[test]
    fn only_a_pattern_that_names_keys_takes_all_shards() {
        let takes_all = |line: &str| {
            let args: Vec<_> = line.split(' ').map(|word| Arg::Bytes(word.as_bytes())).collect();
            reach(&args, 3) == Reach::AllShards
        };
        assert!(takes_all("sort l BY w*") && takes_all("sort l LIMIT 0 1 GET *->f"));
        assert!(!takes_all("sort * BY none GET # GET plain STORE *"));
    }
}
