//! Bloom filters, with RedisBloom's replies and errors.

mod transfer;

use pinion_protocol::{Arg, Protocol, Reply};

use crate::base::hash::Key;
use crate::changes::event::{Class, Event};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, Handler, Result};
use crate::types::bloom::{Filter, Growth, Layer, Refusal, Settings};
use crate::types::value::{Kind, Object, Value};

/// RedisBloom has no keyspace events.
const CHANGED: Event = Event { class: Class::Silent, name: "bloom" };
const NOT_FOUND: Error = Error::new("ERR not found");
const ADDS_MANY: Flags = Flags::GROW.and(Flags::LOGS_ITSELF);

pub(super) const FAMILIES: &[&[DataCommand]] = &[COMMANDS, transfer::COMMANDS];

const COMMANDS: &[DataCommand] = &[
    writer("bf.reserve", -4, Flags::GROW, reserve).doc(
        "key error_rate capacity [EXPANSION expansion] [NONSCALING]",
        "Creates an empty Bloom filter.",
    ),
    writer("bf.add", 3, Flags::GROW, add)
        .doc("key item", "Puts an item in a Bloom filter, and tells whether it was new."),
    writer("bf.madd", -3, ADDS_MANY, madd)
        .doc("key item [item ...]", "Puts items in a Bloom filter, and tells which were new."),
    writer("bf.insert", -4, ADDS_MANY, insert).doc(
        "key [CAPACITY capacity] [ERROR error_rate] [EXPANSION expansion] [NOCREATE] [NONSCALING] \
         ITEMS item [item ...]",
        "The same as BF.MADD, with settings for a filter that it has to create.",
    ),
    reader("bf.exists", 3, exists)
        .doc("key item", "Tells whether a Bloom filter may hold an item."),
    reader("bf.mexists", -3, mexists)
        .doc("key item [item ...]", "Tells which of some items a Bloom filter may hold."),
    reader("bf.card", 2, card).doc("key", "Counts the items that were new to a Bloom filter."),
    reader("bf.info", -2, info).doc(
        "key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]",
        "Gives the figures of a Bloom filter, or one of them.",
    ),
    reader("bf.debug", 2, debug).doc("key", "Describes each sub-filter of a Bloom filter."),
];

const fn writer(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> DataCommand {
    Command::new(Group::Bloom, name, arity, flags, Whole(handler)).key(1, Access::READ_UPDATE)
}

const fn reader(name: &'static str, arity: i32, handler: Handler) -> DataCommand {
    Command::new(Group::Bloom, name, arity, Flags::FAST_READ, Whole(handler)).key(1, Access::READ)
}

/// The bytes of sub-filters that one command may allocate. What Redis has logged may be of any size.
fn allowance(keys: &mut Keyspace, key: Key) -> usize {
    if keys.is_replay() { usize::MAX } else { keys.store_of(key).max_string_len }
}

fn create(settings: Settings, allowance: &mut usize) -> Result<Filter> {
    Filter::new(settings, allowance).ok_or(Error::new("ERR could not create filter"))
}

fn is_error_rate(rate: f64) -> bool {
    rate > 0.0 && rate < 1.0
}

/// The record has 32 bits for an expansion.
fn parse_expansion(arg: Arg) -> Option<u32> {
    arg.to_i64()?.max(0).try_into().ok()
}

fn reserve(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 7 {
        return Err(Error::wrong_arity("bf.reserve"));
    }
    let error_rate = args[2].to_f64().ok_or(Error::new("ERR bad error rate"))?;
    if !is_error_rate(error_rate) {
        return Err(Error::new("ERR (0 < error rate range < 1) "));
    }
    let capacity = match args[3].to_i64().ok_or(Error::new("ERR bad capacity"))? {
        ..=0 => return Err(Error::new("ERR (capacity should be larger than 0)")),
        capacity => capacity as u64,
    };
    let settings = Settings { capacity, error_rate, growth: parse_growth(args.rest(4))? };
    let key = args.key(1);
    let mut allowance = allowance(keys, key);
    let mut slot = keys.slot(key);
    if let Some(value) = slot.value() {
        value.of_kind(Kind::Bloom)?;
        return Err(Error::new("ERR item exists"));
    }
    slot.set(Value::object(Object::Bloom(create(settings, &mut allowance)?)), None, CHANGED);
    reply.ok();
    Ok(())
}

/// Like RedisBloom, it passes over words that it does not know.
fn parse_growth(options: &[Arg]) -> Result<Growth> {
    let scales = !options.iter().any(|option| option.is("nonscaling"));
    let Some(at) = options.iter().position(|option| option.is("expansion")) else {
        return Ok(Growth { scales, ..Settings::DEFAULT.growth });
    };
    let &number = options.get(at + 1).ok_or(Error::new("ERR no expansion"))?;
    match parse_expansion(number) {
        _ if !scales => Err(Error::new("Nonscaling filters cannot expand")),
        None => Err(Error::new("ERR bad expansion")),
        Some(0) => Err(Error::new("ERR expansion should be greater or equal to 1")),
        Some(expansion) => Ok(Growth { expansion, scales }),
    }
}

/// Lends out the key's filter, or a new one if there are `settings`, and the command's allowance.
/// `change` returns its result and whether it added anything.
#[inline]
fn edit<T>(
    keys: &mut Keyspace,
    key: Key,
    settings: Option<Settings>,
    change: impl FnOnce(&mut Filter, &mut usize) -> (T, bool),
) -> Result<T> {
    let mut allowance = allowance(keys, key);
    let mut slot = keys.slot(key);
    if slot.value().is_none() {
        let mut filter = create(settings.ok_or(NOT_FOUND)?, &mut allowance)?;
        let (result, _) = change(&mut filter, &mut allowance);
        slot.set(Value::object(Object::Bloom(filter)), None, CHANGED);
        return Ok(result);
    }
    let result = slot.edit(Kind::Bloom, |value| {
        let Some(Object::Bloom(filter)) = value.0.boxed_mut() else {
            return Err(Error::WRONG_TYPE);
        };
        let (result, changed) = change(filter, &mut allowance);
        Ok((result, changed.then_some(CHANGED)))
    });
    result?.ok_or(NOT_FOUND)
}

fn explain(refusal: Refusal) -> Error {
    Error::new(match refusal {
        Refusal::Full => "ERR non scaling filter is full",
        Refusal::TooLarge => "ERR problem inserting into filter",
    })
}

fn add(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let outcome = edit(keys, args.key(1), Some(Settings::DEFAULT), |filter, allowance| {
        let outcome = filter.add(args.bytes(2), allowance);
        (outcome, outcome == Ok(true))
    })?;
    // RedisBloom logs even an add that a full filter has refused.
    let is_excused = outcome == Err(Refusal::Full) && keys.is_replay();
    reply.boolean(!is_excused && outcome.map_err(explain)?);
    Ok(())
}

fn madd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add_from(2, Some(Settings::DEFAULT), keys, args, reply)
}

/// Adds the arguments from index `first` on.
fn add_from(
    first: usize,
    settings: Option<Settings>,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let last_new = edit(keys, args.key(1), settings, |filter, allowance| {
        let (array, mut replies, mut last_new) = (reply.defer(), 0, None);
        for index in first..args.len() {
            let outcome = filter.add(args.bytes(index), allowance);
            match outcome {
                Ok(is_new) => reply.boolean(is_new),
                Err(refusal) => reply.error(explain(refusal).text()),
            }
            replies += 1;
            match outcome {
                Ok(true) => last_new = Some(index),
                Err(Refusal::Full) => break,
                _ => {}
            }
        }
        reply.finish_array(array, replies);
        (last_new, last_new.is_some())
    })?;
    // Refused items all come after the new ones. They stay out of the log, because a replay has
    // a larger allowance and might take them.
    if let Some(last) = last_new.filter(|_| keys.is_logging()) {
        keys.log_effect(&Vec::from_iter(args[..=last].iter().map(|arg| arg.to_text())));
    }
    Ok(())
}

fn insert(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut settings, mut creates) = (Settings::DEFAULT, true);
    let mut rest = args.rest(2).iter();
    let too_few = || Error::wrong_arity("bf.insert");
    loop {
        let option = rest.next().ok_or_else(too_few)?.bytes();
        let mut value = || rest.next().copied().ok_or_else(too_few);
        // RedisBloom reads only the letters that tell the options apart.
        match [0, 1, 2].map(|at| option.get(at).map_or(0, u8::to_ascii_lowercase)) {
            [b'i', ..] => break,
            [b'c', ..] => {
                let capacity = value()?.to_i64().ok_or(Error::new("Bad capacity"))?;
                settings.capacity = capacity.max(0) as u64;
            }
            [b'e', b'r', _] => {
                settings.error_rate = value()?.to_f64().ok_or(Error::new("Bad error rate"))?;
            }
            [b'e', ..] => {
                settings.growth.expansion =
                    parse_expansion(value()?).ok_or(Error::new("Bad expansion"))?;
            }
            [b'n', _, b'c'] => creates = false,
            [b'n', ..] => settings.growth.scales = false,
            _ => return Err(Error::new("Unknown argument received")),
        }
    }
    if rest.as_slice().is_empty() {
        return Err(too_few());
    }
    if !is_error_rate(settings.error_rate)
        || settings.capacity == 0
        || settings.growth.expansion == 0
    {
        return Err(Error::new("Bad argument received"));
    }
    add_from(args.len() - rest.len(), creates.then_some(settings), keys, args, reply)
}

#[inline]
fn read<'a>(keys: &'a mut Keyspace, key: Key<'a>) -> Result<Option<&'a Filter>> {
    match keys.read(key).map(Value::as_object) {
        None => Ok(None),
        Some(Some(Object::Bloom(filter))) => Ok(Some(filter)),
        Some(_) => Err(Error::WRONG_TYPE),
    }
}

/// To this and [`mexists`], a key of another type is an empty filter.
fn exists(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let filter = read(keys, args.key(1)).unwrap_or(None);
    reply.boolean(filter.is_some_and(|filter| filter.contains(args.bytes(2))));
    Ok(())
}

fn mexists(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let filter = read(keys, args.key(1)).unwrap_or(None);
    reply.array(args.len() - 2);
    for item in args.rest(2) {
        reply.boolean(filter.is_some_and(|filter| filter.contains(item.bytes())));
    }
    Ok(())
}

fn card(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(keys, args.key(1))?.map_or(0, Filter::items));
    Ok(())
}

fn info(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    /// What RedisBloom adds to the size, for the filter and for each sub-filter.
    const HEADERS: (usize, usize) = (32, 64);
    if args.len() > 3 {
        return Err(Error::wrong_arity("bf.info"));
    }
    let filter = read(keys, args.key(1))?.ok_or(NOT_FOUND)?;
    let (layers, Growth { expansion, scales }) = (filter.layers().len(), filter.growth());
    let all = [
        ("capacity", "Capacity", Some(filter.capacity())),
        ("size", "Size", Some((HEADERS.0 + layers * HEADERS.1 + filter.bytes()) as i64)),
        ("filters", "Number of filters", Some(layers as i64)),
        ("items", "Number of items inserted", Some(filter.items())),
        ("expansion", "Expansion rate", scales.then_some(expansion.into())),
    ];
    let figures = match args.get(2) {
        None => &all[..],
        Some(wanted) => {
            let figure = all.iter().find(|(keyword, ..)| wanted.is(keyword));
            std::slice::from_ref(figure.ok_or(Error::new("Invalid information value"))?)
        }
    };
    let is_labelled = figures.len() > 1 || reply.protocol() != Protocol::Resp2;
    if is_labelled {
        reply.map(figures.len())
    } else {
        reply.array(1)
    }
    for &(_, label, figure) in figures {
        if is_labelled {
            reply.status(label);
        }
        match figure {
            Some(number) => reply.integer(number),
            None => reply.null(),
        }
    }
    Ok(())
}

fn debug(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let filter = read(keys, args.key(1))?.ok_or(NOT_FOUND)?;
    reply.array(1 + filter.layers().len());
    reply.bulk(format!("size:{}", filter.items()).as_bytes());
    for Layer { bytes, bits, hashes, capacity, items, error_rate, .. } in filter.layers() {
        let (bytes, ratio) = (bytes.len(), spell_rate(*error_rate));
        let line = format!(
            "bytes:{bytes} bits:{bits} hashes:{hashes} hashwidth:64 capacity:{capacity} \
             size:{items} ratio:{ratio}"
        );
        reply.bulk(line.as_bytes());
    }
    Ok(())
}

/// A number below 1 as C's `%g` has it: in six digits, with an exponent below 0.0001.
fn spell_rate(rate: f64) -> String {
    let rounded: f64 = format!("{rate:.5e}").parse().unwrap_or(rate);
    match format!("{rounded:e}").split_once("e-") {
        Some((digits, exponent)) if rounded < 1e-4 => format!("{digits}e-{exponent:0>2}"),
        _ => rounded.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn only_a_new_item_is_a_change() {
        Harness::new().check(
            "bf.add f a => Boolean(true) | f:bloom
             bf.add f a => Boolean(false) | nothing
             bf.madd f a a => [Boolean(false) Boolean(false)] | nothing
             bf.madd f b a => [Boolean(true) Boolean(false)] | f:bloom
             bf.insert g nocreate items a => ERR not found | nothing",
        );
    }

    #[test]
    fn a_command_allocates_no_more_than_the_longest_string_except_in_a_replay() {
        let mut harness = Harness::new();
        harness.limit_strings(16).check(
            "bf.add f a => ERR could not create filter | nothing
             bf.reserve f 1e-300 9223372036854775807 => ERR could not create filter | nothing
             bf.reserve f 0.1 1 expansion 4294967296 => ERR bad expansion
             bf.insert f capacity 1 expansion 1 items a b c a => [Boolean(true) Boolean(true) \
                ERR problem inserting into filter Boolean(false)]
             bf.add f c => Boolean(true)
             bf.insert g capacity 1 expansion 100 items a => [Boolean(true)]
             bf.add g b => ERR problem inserting into filter | nothing",
        );
        harness.0.iter_mut().for_each(|shards| shards.now = 1);
        harness.check("bf.add g b => Boolean(true)\n bf.reserve h 0.01 400000000 => OK");
    }
}
