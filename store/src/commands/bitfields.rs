//! Integers of any width at any bit of a string.

use pinion_protocol::number::parse_i64;
use pinion_protocol::{Arg, Reply};

use super::bitmaps::{SETBIT, bit_offset, bitmap};
use crate::base::bits;
use crate::keyspace::Keyspace;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Result};
use crate::types::value::Value;

pub(super) const COMMANDS: &[DataCommand] = &[
    bitmap("bitfield", -2, Flags::GROW, |keys, args, reply| bitfield(true, keys, args, reply))
        .keys(KeySpec::at(1, Access::READ_UPDATE).varying(access))
        .doc(SYNTAX, "Reads, stores and adds to integers packed into a string."),
    bitmap("bitfield_ro", -2, Flags::FAST_READ, |keys, args, reply| {
        bitfield(false, keys, args, reply)
    })
    .key(1, Access::READ)
    .doc(READ_ONLY_SYNTAX, "Reads integers packed into a string."),
];

const SYNTAX: &str = "key [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>|\
    SET encoding offset value|INCRBY encoding offset increment> \
    [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>|\
    SET encoding offset value|INCRBY encoding offset increment> ...]]";
const READ_ONLY_SYNTAX: &str = "key [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>> \
    [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>> ...]]";

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(encoding: Arg, offset: Arg, max_len: usize) -> Result<Self> {
        const INVALID: Error = Error::new(
            "ERR Invalid bitfield type. Use something like i16 u8. \
             Note that u64 is not supported but i64 is.",
        );
        let (&sign, width) = encoding.bytes().split_first().ok_or(INVALID)?;
        let ((b'i', Some(width @ 1..=64)) | (b'u', Some(width @ 1..=63))) =
            (sign, parse_i64(width))
        else {
            return Err(INVALID);
        };
        let offset = match offset.bytes().strip_prefix(b"#") {
            Some(index) => parse_i64(index).and_then(|index| index.checked_mul(width)),
            None => offset.to_i64(),
        };
        Ok(Self {
            signed: sign == b'i',
            width: width as usize,
            offset: bit_offset(offset, max_len)?,
        })
    }

    /// The number that the field's share of these bits stands for.
    fn wrap(self, bits: u64) -> i64 {
        let spare = 64 - self.width;
        if self.signed { (bits << spare) as i64 >> spare } else { (bits << spare >> spare) as i64 }
    }

    fn get(self, bytes: &[u8]) -> i64 {
        self.wrap(bits::read(bytes, self.offset, self.width))
    }

    fn max(self) -> i64 {
        (u64::MAX >> 1 >> (63 + usize::from(self.signed) - self.width)) as i64
    }

    /// How `SET` takes its value. As in Valkey, some negative ones count as too large: all for an
    /// unsigned field, and otherwise those whose distance from the maximum passes 63 bits.
    fn assigned(self, value: i64) -> i128 {
        let too_large = !self.signed || self.width < 64 && self.max().checked_sub(value).is_none();
        if too_large { (value as u64).into() } else { value.into() }
    }

    fn fit(self, wanted: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.signed { !self.max() } else { 0 };
        let nearest = wanted.clamp(min.into(), self.max().into());
        match overflow {
            Overflow::Wrap => Some(self.wrap(wanted as u64)),
            Overflow::Fail if nearest != wanted => None,
            _ => Some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Get,
    Set(i64),
    Add(i64),
}

/// A call only reads if it has nothing but whole `GET` and `OVERFLOW` operations.
fn access(args: &[Arg]) -> Access {
    let mut operations = &args[2..];
    loop {
        operations = match operations {
            [] => return Access::READ,
            [name, _, _, rest @ ..] if name.is("get") => rest,
            [name, _, rest @ ..] if name.is("overflow") => rest,
            _ => return Access::READ_UPDATE,
        };
    }
}

/// Parses the operations, and hands each to `visit`.
fn for_each_operation(
    mut args: &[Arg],
    max_len: usize,
    mut visit: impl FnMut(Field, Operation, Overflow),
) -> Result {
    let mut overflow = Overflow::Wrap;
    loop {
        args = match args {
            [] => return Ok(()),
            [name, encoding, offset, rest @ ..] if name.is("get") => {
                visit(Field::parse(*encoding, *offset, max_len)?, Operation::Get, overflow);
                rest
            }
            [name, encoding, offset, number, rest @ ..] if name.is("set") || name.is("incrby") => {
                let field = Field::parse(*encoding, *offset, max_len)?;
                let operation = if name.is("set") { Operation::Set } else { Operation::Add };
                visit(field, operation(number.to_i64().ok_or(Error::NOT_AN_INTEGER)?), overflow);
                rest
            }
            [name, rule, rest @ ..] if name.is("overflow") => {
                overflow = match rule {
                    _ if rule.is("wrap") => Overflow::Wrap,
                    _ if rule.is("sat") => Overflow::Saturate,
                    _ if rule.is("fail") => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                };
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
}

fn bitfield(may_write: bool, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (key, operations) = (args.key(1), args.rest(2));
    let max_len = keys.store_of(key).max_string_len;
    let (mut count, mut written_len) = (0, 0);
    for_each_operation(operations, max_len, |field, operation, _| {
        count += 1;
        if operation != Operation::Get {
            written_len = written_len.max((field.offset + field.width).div_ceil(8));
        }
    })?;
    reply.array(count);
    if written_len == 0 {
        let text = Value::text_or_empty(keys.read(key))?;
        return for_each_operation(operations, max_len, |field, _, _| {
            reply.integer(field.get(&text))
        });
    }
    if !may_write {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut slot = keys.slot(key);
    let is_only_padded = slot.edit_string(|value, _| {
        let grows = value.text()?.len() < written_len;
        let (bytes, mut changed) = (value.text_mut(written_len)?, false);
        for_each_operation(operations, max_len, |field, operation, overflow| {
            let old = field.get(bytes);
            let wanted = match operation {
                Operation::Get => return reply.integer(old),
                Operation::Set(value) => field.assigned(value),
                Operation::Add(increment) => i128::from(old) + i128::from(increment),
            };
            let Some(new) = field.fit(wanted, overflow) else { return reply.null() };
            bits::write(bytes, field.offset, field.width, new as u64);
            // Valkey does not announce the padding unless some write succeeds.
            changed |= grows || new != old;
            reply.integer(if matches!(operation, Operation::Set(_)) { old } else { new });
        })?;
        Ok((grows && !changed, changed.then_some(SETBIT)))
    })?;
    if is_only_padded {
        slot.invalidate();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn overflow_wraps_saturates_or_fails() {
        Harness::new().check(
            "bitfield k SET u8 #1 250 INCRBY u8 8 10 GET i4 12 GET u63 900 => [0 4 4 0]
             bitfield k OVERFLOW SAT INCRBY i8 8 200 INCRBY i8 8 -300 => [127 -128]
             bitfield k OVERFLOW FAIL INCRBY i8 8 -1 OVERFLOW WRAP INCRBY i8 8 -1 => [nil 127]
             bitfield k OVERFLOW SAT SET u8 0 -1 GET u8 0 => [0 255]
             bitfield k OVERFLOW SAT SET i8 0 -9223372036854775808 GET i8 0 => [-1 127]
             bitfield w SET i64 3 9223372036854775807 INCRBY i64 3 1 => [0 -9223372036854775808]
             bitfield w OVERFLOW SAT INCRBY i64 3 -1 => [-9223372036854775808]
             bitfield_ro w GET u4 0 GET i1 3 => [1 -1]",
        );
    }

    #[test]
    fn only_a_write_that_succeeds_and_changes_something_is_announced() {
        Harness::new().check(
            "bitfield k GET u8 0 => [0] | nothing
             exists k => 0
             bitfield k OVERFLOW FAIL SET u8 0 300 => [nil] | nothing
             get k => '\\x00'
             bitfield k SET u8 0 0 INCRBY u8 0 256 => [0 0] | nothing
             bitfield k SET u8 1 0 => [0] | k:setbit
             bitfield k SET u8 0 1 SET u8 0 0 => [0 1] | k:setbit",
        );
    }

    #[test]
    fn nothing_runs_unless_everything_parses() {
        Harness::new().check(
            "bitfield k SET u8 0 1 GET u8 => ERR syntax error
             bitfield k SET u8 0 1 OVERFLOW x => ERR Invalid OVERFLOW type specified
             bitfield k SET u8 0 x => ERR value is not an integer or out of range
             bitfield k SET u8 #2305843009213693952 1 => ERR bit offset is not an integer or out of range
             bitfield k GET u64 0 => ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.
             bitfield_ro k SET u8 0 1 => ERR BITFIELD_RO only supports the GET subcommand
             exists k => 0",
        );
    }
}
