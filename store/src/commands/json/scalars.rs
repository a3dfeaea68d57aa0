//! Changing numbers, strings and booleans.

use pinion_protocol::Reply;
use serde_json::Number;

use super::update::{Target, reply_outcomes, update, write_len};
use super::values::{Format, boolean_text, is_resp2, to_double};
use super::{at_most, declare, parse_operand, unexpected};
use crate::keyspace::Keyspace;
use crate::spec::{Args, DataCommand, Error, Flags, Result};
use crate::types::json::{Matches, Node, Path, Printer};

pub(super) const COMMANDS: &[DataCommand] = &[
    declare("json.numincrby", 4, Flags::WRITE, numincrby)
        .doc("key path number", "Adds to JSON numbers."),
    declare("json.nummultby", 4, Flags::WRITE, nummultby)
        .doc("key path number", "Multiplies JSON numbers."),
    declare("json.numpowby", 4, Flags::WRITE, numpowby)
        .doc("key path number", "Raises JSON numbers to a power."),
    declare("json.strappend", -3, Flags::GROW, strappend)
        .doc("key [path] json", "Adds text at the end of JSON strings."),
    declare("json.toggle", 3, Flags::GROW, toggle).doc("key path", "Swaps true and false."),
];

struct Operation {
    event: &'static str,
    /// Gives RedisJSON's result, which may have wrapped around, and whether that is wrong.
    on_integers: fn(i64, i64) -> (i64, bool),
    on_doubles: fn(f64, f64) -> f64,
}

impl Operation {
    fn apply(&self, value: &Node, operand: &Result<Node>, may_wrap: bool) -> Result<Node> {
        let operand = operand.as_ref().map_err(Error::clone)?;
        let (Node::Number(left), Node::Number(right)) = (value, operand) else {
            return Err(Error::new("bad input number"));
        };
        let result = match left.as_i64().zip(right.as_i64()) {
            Some((left, right)) => match (self.on_integers)(left, right) {
                (_, true) if !may_wrap => {
                    Err(Error::new("ERR result would overflow a 64-bit integer"))
                }
                (result, _) => Ok(result.into()),
            },
            None => Number::from_f64((self.on_doubles)(to_double(left), to_double(right)))
                .ok_or(Error::new("ERR result is not a number")),
        };
        result.map(Node::Number)
    }

    fn run(&self, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
        // A bad operand is an error only if the path selects a number.
        let (path, operand) = (Path(args.bytes(2)), parse_operand(&args[3].to_text()));
        // An imported file can hold a command that has wrapped around in Redis.
        let may_wrap = keys.is_replay();
        let check = |Target { node, times, .. }: Target| {
            let Node::Number(_) = node else { return Ok(None) };
            (0..times).try_fold(node.clone(), |value, _| self.apply(&value, &operand, may_wrap))?;
            Ok(Some(0))
        };
        let results = update(keys, args, path, self.event, check, |mut number| {
            let result = self.apply(number.node(), &operand, may_wrap).expect("it has been tried");
            number.replace(result.clone());
            result
        })?;
        let nodes = results.iter().map(|result| result.as_ref().unwrap_or(&Node::Null));
        let mut printer = Printer::unlimited();
        if !is_resp2(reply) {
            return Format::Expanded.write_all(&Matches::from_iter(nodes), &mut printer, reply);
        } else if !path.is_dotted() {
            reply.bulk(printer.text(|printer| printer.array(nodes))?);
            return Ok(());
        }
        let unchanged = || path.error_from_root("does not exist or does not contains a number");
        reply_outcomes(results, path, reply, unchanged, |reply, result| {
            Format::Text.write(&result, &mut printer, reply)
        })
    }
}

fn numincrby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    Operation {
        event: "json.numincrby",
        on_integers: i64::overflowing_add,
        on_doubles: |a, b| a + b,
    }
    .run(keys, args, reply)
}

fn nummultby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    Operation {
        event: "json.nummultby",
        on_integers: i64::overflowing_mul,
        on_doubles: |a, b| a * b,
    }
    .run(keys, args, reply)
}

fn numpowby(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    // RedisJSON cuts the exponent to 32 bits without a sign. Only for 1 and -1 is that harmless.
    let on_integers = |base: i64, exponent: i64| {
        let (power, overflows) = base.overflowing_pow(exponent as u32);
        (power, overflows || u32::try_from(exponent).is_err() && base.unsigned_abs() != 1)
    };
    Operation { event: "json.numpowby", on_integers, on_doubles: f64::powf }.run(keys, args, reply)
}

fn strappend(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    at_most(4, args)?;
    let path = if args.len() == 4 { Path(args.bytes(2)) } else { Path::DEFAULT };
    let text = args.bytes(args.len() - 1);
    // A bad operand is an error only if the path selects a string.
    let more = parse_operand(text).and_then(|operand| match operand {
        Node::String(more) => Ok(more),
        _ => Err(unexpected("string", text)),
    });
    let check = |target: Target| match target.node {
        Node::String(_) => more.as_ref().map(|more| Some(more.len())).map_err(Error::clone),
        _ => Ok(None),
    };
    let lengths = update(keys, args, path, "json.strappend", check, |mut string| {
        string.append_text(more.as_deref().unwrap_or_default())
    })?;
    let unchanged = || path.error_from_root("does not exist or not a string");
    reply_outcomes(lengths, path, reply, unchanged, write_len)
}

fn toggle(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let path = Path(args.bytes(2));
    let check = |target: Target| Ok(matches!(target.node, Node::Boolean(_)).then_some(0));
    let results = update(keys, args, path, "json.toggle", check, |mut boolean| {
        let result = matches!(boolean.node(), Node::Boolean(false));
        boolean.replace(Node::Boolean(result));
        result
    })?;
    let unchanged = || path.error_from_root("does not exist or not a bool");
    reply_outcomes(results, path, reply, unchanged, |reply, result| {
        if path.is_dotted() {
            reply.bulk(boolean_text(result).as_bytes());
        } else {
            reply.integer(result.into());
        }
        Ok(())
    })
}
