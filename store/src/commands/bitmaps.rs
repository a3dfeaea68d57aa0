//! Setting, counting, finding and combining the bits of strings.

use std::ops::Range;

use pinion_protocol::{Arg, Reply};

use crate::base::bits;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{
    Access, Args, Command, DataCommand, Error, Flags, Group, Handler, KeySpec, Result,
};
use crate::types::value::Value;

pub(super) const SETBIT: Event = Event::string("setbit");

pub(super) const COMMANDS: &[DataCommand] = &[
    bitmap("setbit", 4, Flags::GROW, setbit)
        .key(1, Access::READ_UPDATE)
        .doc("key offset value", "Swaps one bit of a string, which grows to hold it."),
    bitmap("getbit", 3, Flags::FAST_READ, getbit)
        .key(1, Access::READ)
        .doc("key offset", "Reads one bit of a string."),
    bitmap("bitcount", -2, Flags::READONLY, bitcount)
        .key(1, Access::READ)
        .doc("key [start [end [BYTE|BIT]]]", "Counts the 1 bits in a string or a part of it."),
    bitmap("bitpos", -3, Flags::READONLY, bitpos)
        .key(1, Access::READ)
        .doc("key bit [start [end [BYTE|BIT]]]", "Tells where a 0 or a 1 first occurs."),
    bitmap("bitop", -4, Flags::GROW, bitop)
        .key(2, Access::OVERWRITE)
        .keys(KeySpec::range(3, -1, 1, Access::READ))
        .doc(
            "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destination key [key ...]",
            "Combines strings bit by bit.",
        ),
];

pub(super) const fn bitmap(
    name: &'static str,
    arity: i32,
    flags: Flags,
    run: Handler,
) -> DataCommand {
    Command::new(Group::Bitmap, name, arity, flags, Whole(run))
}

/// Checks that a bit lies within a string of `max_len` bytes.
#[inline]
pub(super) fn bit_offset(offset: Option<i64>, max_len: usize) -> Result<usize> {
    const INVALID: Error = Error::new("ERR bit offset is not an integer or out of range");
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    offset.filter(|offset| offset / 8 < max_len).ok_or(INVALID)
}

fn setbit(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_BIT: Error = Error::new("ERR bit is not an integer or out of range");
    let key = args.key(1);
    let offset = bit_offset(args[2].to_i64(), keys.store_of(key).max_string_len)?;
    let bit = as_bit(args[3].to_i64()).ok_or(NO_BIT)?;
    let old = keys.slot(key).edit_string(|value, _| {
        let old_len = value.text()?.len();
        let bytes = value.text_mut(offset / 8 + 1)?;
        let old = bits::get(bytes, offset);
        bytes[offset / 8] ^= u8::from(old != bit) << (7 - offset % 8);
        Ok((old, (old != bit || bytes.len() > old_len).then_some(SETBIT)))
    })?;
    reply.integer(old.into());
    Ok(())
}

fn as_bit(number: Option<i64>) -> Option<bool> {
    matches!(number, Some(0 | 1)).then_some(number == Some(1))
}

fn getbit(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let key = args.key(1);
    let offset = bit_offset(args[2].to_i64(), keys.store_of(key).max_string_len)?;
    reply.integer(bits::get(&Value::text_or_empty(keys.read(key))?, offset).into());
    Ok(())
}

/// The arguments `[start [end [BYTE|BIT]]]`. Negative indexes count from the end.
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: usize,
}

impl Span {
    fn parse(args: &[Arg]) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let index = |at: usize| args.get(at).map(|arg| arg.to_i64().ok_or(Error::NOT_AN_INTEGER));
        let start = index(0).unwrap_or(Ok(0))?;
        let unit_bits = match args.get(2) {
            Some(unit) if unit.is("bit") => 1,
            Some(unit) if !unit.is("byte") => return Err(Error::SYNTAX),
            _ => 8,
        };
        Ok(Self { start, end: index(1).transpose()?, unit_bits })
    }

    /// Its bits in a string of `len` bytes.
    fn bits(&self, len: usize) -> Range<usize> {
        let units = len * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { index + units as i64 } else { index }.max(0);
        let end = units.min(place(self.end.unwrap_or(-1)) as usize + 1);
        end.min(place(self.start) as usize) * self.unit_bits..end * self.unit_bits
    }
}

fn bitcount(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let span = Span::parse(args.rest(2))?;
    let text = Value::text_or_empty(keys.read(args.key(1)))?;
    // Both ends may lie before the string, where clamping would hide their order.
    let backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    reply.integer(if backwards { 0 } else { bits::count(&text, span.bits(text.len())) as i64 });
    Ok(())
}

fn bitpos(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const NO_BIT: Error = Error::new("ERR The bit argument must be 1 or 0.");
    let bit = as_bit(Some(args.integer(2)?)).ok_or(NO_BIT)?;
    let span = Span::parse(args.rest(3))?;
    let place = match keys.read(args.key(1)) {
        None => (!bit).then_some(0),
        Some(value) => {
            let text = value.text()?;
            let range = span.bits(text.len());
            // Without an end, the string counts as followed by zeros.
            let padding = (!bit && span.end.is_none() && !range.is_empty()).then_some(range.end);
            bits::find(&text, range, bit).or(padding)
        }
    };
    reply.integer(place.map_or(-1, |place| place as i64));
    Ok(())
}

/// Folds a source into the bytes so far. A short source counts as followed by zeros.
type Step = fn(&mut [u8], &[u8]);

const OR: Step = |target, source| bits::combine(target, source, |left, right| left | right);
const AND: Step = |target, source| bits::combine(target, source, |left, right| left & right);
const XOR: Step = |target, source| bits::combine(target, source, |left, right| left ^ right);
const NOT: Step = |target, source| bits::combine(target, source, |_, right| !right);
const ONLY_SOURCE: Step =
    |target, source| bits::combine(target, source, |left, right| !left & right);
const ONLY_TARGET: Step =
    |target, source| bits::combine(target, source, |left, right| left & !right);

#[derive(Clone, Copy)]
enum Operation {
    /// One step for the first source, starting from zeros, and another for each later one.
    Fold(Step, Step),
    /// A step that takes the first source to the union of the others.
    AgainstOthers(Step),
    /// The bits that exactly one source has.
    One,
}

impl Operation {
    fn parse(name: Arg, sources: usize) -> Result<Self> {
        let all = [
            ("AND", Self::Fold(OR, AND)),
            ("OR", Self::Fold(OR, OR)),
            ("XOR", Self::Fold(OR, XOR)),
            ("NOT", Self::Fold(NOT, NOT)),
            ("DIFF", Self::AgainstOthers(ONLY_SOURCE)),
            ("DIFF1", Self::AgainstOthers(ONLY_TARGET)),
            ("ANDOR", Self::AgainstOthers(AND)),
            ("ONE", Self::One),
        ];
        match all.into_iter().find(|(known, _)| name.is(known)).ok_or(Error::SYNTAX)? {
            ("NOT", _) if sources > 1 => {
                Err(Error::new("ERR BITOP NOT must be called with a single source key."))
            }
            (name, Self::AgainstOthers(_)) if sources < 2 => {
                Err(format!("ERR BITOP {name} must be called with at least two source keys.")
                    .into())
            }
            (_, operation) => Ok(operation),
        }
    }
}

fn bitop(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const FIRST: usize = 3;
    let (operation, mut len) = (Operation::parse(args[1], args.len() - FIRST)?, 0);
    for index in FIRST..args.len() {
        len = len.max(Value::text_or_empty(keys.read(args.key(index)))?.len());
    }
    let mut result = Value::empty_string();
    let target = result.text_mut(len)?;
    let mut fold = |step: Step, target: &mut [u8], sources: Range<usize>| {
        sources.into_iter().try_for_each(|index| {
            Value::text_or_empty(keys.slot(args.key(index)).value()).map(|text| step(target, &text))
        })
    };
    let (first, others) = (FIRST..FIRST + 1, FIRST + 1..args.len());
    match operation {
        Operation::Fold(first_step, later_step) => {
            fold(first_step, target, first)?;
            fold(later_step, target, others)?;
        }
        Operation::AgainstOthers(step) => {
            fold(OR, target, others)?;
            fold(step, target, first)?;
        }
        Operation::One => {
            let mut seen = vec![0; len];
            for index in FIRST..args.len() {
                let slot = keys.slot(args.key(index));
                let source = Value::text_or_empty(slot.value())?;
                for ((once, seen), byte) in target.iter_mut().zip(&mut seen).zip(&*source) {
                    (*once, *seen) = (*once & !byte | byte & !*seen, *seen | byte);
                }
            }
        }
    }
    let mut slot = keys.slot(args.key(2));
    if len == 0 {
        slot.delete(Event::DEL);
    } else {
        slot.set(result, None, Event::string("set"));
    }
    reply.integer(len as i64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn setbit_announces_only_growth_and_flips() {
        Harness::new().check(
            "setbit k 9 0 => 0 | k:setbit
             setbit k 9 0 => 0 | nothing
             setbit k 9 1 => 0 | k:setbit
             setbit k 9 1 => 1 | nothing
             get k => '\\x00@'
             set k 1234567890 EX 50 => OK
             setbit k 6 1 => 0
             incr k => 3234567891
             setbit k 2000000 1 => 0
             getbit k 2000000 => 1
             getbit k 4294967295 => 0
             ttl k => 50
             setbit k 0 2 => ERR bit is not an integer or out of range
             setbit k -1 2 => ERR bit offset is not an integer or out of range
             getbit k 4294967296 => ERR bit offset is not an integer or out of range",
        );
    }

    #[test]
    fn spans_are_clamped() {
        Harness::new().check(
            "bitpos k 0 5 => 0
             bitpos k 1 => -1
             set k foobar => OK
             bitcount k => 26
             bitcount k 1 => 22
             bitcount k 5 30 BIT => 17
             bitcount k -9223372036854775808 9223372036854775807 => 26
             bitcount k -100 -200 => 0
             bitcount k -200 -100 => 4
             bitpos k 1 -100 -200 => 1
             bitpos k 1 7 15 BIT => 9
             bitpos k 0 9223372036854775807 => -1
             bitpos k 2 => ERR The bit argument must be 1 or 0.
             bitcount none 1 x y => ERR syntax error
             bitpos none 0 x x y => ERR value is not an integer or out of range
             bitfield full SET i16 0 -1 => [0]
             bitpos full 0 1 => 16
             bitpos full 0 1 -1 => -1",
        );
    }

    #[test]
    fn bitop_pads_short_sources() {
        Harness::new().check(
            "mset a foobar b abc => OK
             setex d 50 old => OK
             bitop AND d a b => 6 | d:set
             get d => '`bc\\x00\\x00\\x00'
             ttl d => -1
             bitop OR d a b none => 6
             get d => 'goobar'
             bitop XOR d d a => 6
             bitop NOT d d => 6
             get d => '\\xfe\\xff\\xff\\xff\\xff\\xff'
             bitop NOT d a b => ERR BITOP NOT must be called with a single source key.
             mset x c y e z 11 => OK
             bitop DIFF d x y z => 2
             get d => '\\x02\\x00'
             bitop DIFF1 d x y z => 2
             get d => '\\x141'
             bitop ANDOR d x y z => 2
             get d => 'a\\x00'
             bitop ONE d x y z => 2
             get d => '\\x161'
             bitop diff1 d x => ERR BITOP DIFF1 must be called with at least two source keys.
             bitop NAND d a b => ERR syntax error
             bitop AND d none => 0 | d:del",
        );
    }
}
