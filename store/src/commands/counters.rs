//! Arithmetic on strings that hold numbers. A missing key counts as 0.

use pinion_protocol::Reply;

use super::string;
use crate::base::long_double::LongDouble;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Handler, Result};
use crate::types::value::Value;

pub(super) const COMMANDS: &[DataCommand] = &[
    counter("incr", 2, incr).doc("key", "Adds 1 to an integer."),
    counter("decr", 2, decr).doc("key", "Takes 1 from an integer."),
    counter("incrby", 3, incrby).doc("key increment", "Adds to an integer."),
    counter("decrby", 3, decrby).doc("key decrement", "Takes from an integer."),
    counter("incrbyfloat", 3, incrbyfloat).doc("key increment", "Adds to a decimal number."),
];

const fn counter(name: &'static str, arity: i32, handler: Handler) -> DataCommand {
    string(name, arity, Flags::FAST_GROW, Whole(handler)).key(1, Access::READ_UPDATE)
}

fn incr(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add(1, keys, args, reply)
}

fn decr(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add(-1, keys, args, reply)
}

fn incrby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    add(args.integer(2)?, keys, args, reply)
}

fn decrby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const OVERFLOW: Error = Error::new("ERR decrement would overflow");
    add(args.integer(2)?.checked_neg().ok_or(OVERFLOW)?, keys, args, reply)
}

#[inline]
fn add(amount: i64, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let change = |value: &mut Value| {
        let old = value.as_integer()?.ok_or(Error::NOT_AN_INTEGER)?;
        let sum = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
        value.set_integer(sum);
        Ok(sum)
    };
    let mut slot = keys.slot(args.key(1));
    reply.integer(slot.update(Event::string("incrby"), || Value::integer(0), change)?);
    Ok(())
}

fn incrbyfloat(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut slot = keys.slot(args.key(1));
    let old = match slot.value() {
        Some(value) => LongDouble::parse(&value.text()?).ok_or(Error::NOT_A_FLOAT)?,
        None => LongDouble::ZERO,
    };
    let amount = LongDouble::from_arg(args[2]).ok_or(Error::NOT_A_FLOAT)?;
    let sum = old.printed_sum(amount).ok_or(Error::NOT_FINITE)?;
    slot.set_string(sum.as_bytes(), slot.deadline(), Event::string("incrbyfloat"));
    reply.bulk(sum.as_bytes());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn integers_count_within_64_bits() {
        Harness::new().check(
            "incr n => 1 | n:incrby
             decrby n 3 => -2 | n:incrby
             expire n 9 => 1
             incrby n -9223372036854775806 => -9223372036854775808
             decr n => ERR increment or decrement would overflow | nothing
             get n => '-9223372036854775808'
             ttl n => 9
             decrby m -9223372036854775808 => ERR decrement would overflow
             set m 007 => OK
             incr m => ERR value is not an integer or out of range",
        );
    }

    #[test]
    fn floats_add_in_extended_precision() {
        Harness::new().check(
            "incrbyfloat f inf => ERR increment would produce NaN or Infinity | nothing
             incrbyfloat f 0.1 => '0.1' | f:incrbyfloat
             expire f 9 => 1
             incrbyfloat f 0.2 => '0.3'
             incrbyfloat f 4.7 => '5'
             incr f => 6
             ttl f => 9
             incrbyfloat f nan => ERR value is not a valid float
             set f text => OK
             incrbyfloat f 1 => ERR value is not a valid float",
        );
    }
}
