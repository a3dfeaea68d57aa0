//! Counting distinct elements approximately.

use pinion_protocol::Reply;

use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, Command, DataCommand, Error, Flags, Group, KeySpec, Result};
use crate::types::hyperloglog::{self, Growth, Sketch, SketchMut, Union};
use crate::types::value::Kind;

const PFADD: Event = Event::string("pfadd");

pub(super) const COMMANDS: &[DataCommand] = &[
    Command::new(Group::HyperLogLog, "pfadd", -2, Flags::FAST_GROW, Whole(pfadd))
        .key(1, Access::INSERT)
        .doc("key [element [element ...]]", "Lets a HyperLogLog see some elements."),
    Command::new(
        Group::HyperLogLog,
        "pfcount",
        -2,
        Flags::READONLY.and(Flags::MAY_REPLICATE),
        Whole(pfcount),
    )
    .keys(KeySpec::range(1, -1, 1, Access("RW access")))
    .doc("key [key ...]", "Estimates how many distinct elements some HyperLogLogs have seen."),
    Command::new(Group::HyperLogLog, "pfmerge", -2, Flags::GROW, Whole(pfmerge))
        .key(1, Access("RW access insert"))
        .keys(KeySpec::range(2, -1, 1, Access::READ))
        .doc(
            "destination [source [source ...]]",
            "Lets a HyperLogLog see all that others have seen.",
        ),
    Command::new(Group::HyperLogLog, "pfdebug", 3, Flags::GROW.and(Flags::ADMIN), Whole(pfdebug))
        .key(2, Access("RW access"))
        .doc(
            "<ENCODING|DECODE|TODENSE|GETREG> key",
            "Shows the inside of a HyperLogLog. TODENSE and GETREG make it dense.",
        ),
    Command::new(Group::HyperLogLog, "pfselftest", 1, Flags::ADMIN, Whole(pfselftest))
        .doc("", "Checks both encodings of HyperLogLogs on 10,000 elements."),
];

fn growth(keys: &mut Keyspace) -> Growth {
    if keys.is_replay() { Growth::REPLAY } else { Growth::up_to(keys.tuning().sparse_bytes) }
}

fn pfadd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut growth = growth(keys);
    let changed = keys.slot(args.key(1)).edit_string(|value, is_new| {
        if is_new {
            *value = hyperloglog::empty();
        }
        let (mut sketch, mut changed) = (SketchMut::new(value, &mut growth)?, is_new);
        // Damage may come to light only after earlier elements have changed the string.
        let outcome = args
            .rest(2)
            .iter()
            .try_for_each(|element| sketch.add(element.bytes()).map(|rose| changed |= rose));
        Ok((outcome.map(|()| changed), changed.then_some(PFADD)))
    })??;
    if growth.has_departed() {
        keys.log_outcome(args.key(1));
    }
    reply.integer(changed.into());
    Ok(())
}

fn pfcount(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let estimate = if args.len() == 2 {
        // Remembering the estimate leaves the sketch the same, so it is no event.
        let mut slot = keys.slot(args.key(1)).counted();
        slot.edit(Kind::String, |value| Ok((hyperloglog::count(value)?, None)))?.unwrap_or(0)
    } else {
        with_union(keys, args, |_, union| Ok(union.estimate()))?
    };
    reply.integer(estimate);
    Ok(())
}

fn pfmerge(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut growth = growth(keys);
    with_union(keys, args, |keys, union| {
        let mut slot = keys.slot(args.key(1));
        slot.update(PFADD, hyperloglog::empty, |value| {
            SketchMut::new(value, &mut growth)?.assign(union)
        })
    })?;
    if growth.has_departed() {
        keys.log_outcome(args.key(1));
    }
    reply.ok();
    Ok(())
}

fn pfdebug(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let action = args[1];
    if action.is("simd") {
        return Err(Error::new("ERR Pinion has no switch for SIMD"));
    }
    let mut growth = growth(keys);
    let mut slot = keys.slot(args.key(2));
    let converted = slot.edit(Kind::String, |value| {
        let mut sketch = SketchMut::new(value, &mut growth)?;
        let converted = (action.is("todense") || action.is("getreg")) && sketch.become_dense()?;
        let text = value.text()?;
        let sketch = Sketch::new(&text)?;
        match action {
            _ if action.is("encoding") => reply.status(sketch.encoding()),
            _ if action.is("decode") => reply.bulk(sketch.spell_runs()?.as_bytes()),
            _ if action.is("todense") => reply.integer(converted.into()),
            _ if action.is("getreg") => {
                let ranks = sketch.registers();
                reply.array(ranks.len());
                ranks.into_iter().for_each(|rank| reply.integer(rank.into()));
            }
            _ => {
                return Err(Error::quoting(
                    "ERR Unknown PFDEBUG subcommand '",
                    action.bytes(),
                    "'",
                ));
            }
        }
        Ok((converted, None))
    })?;
    if converted.ok_or(Error::new("ERR The specified key does not exist"))? {
        slot.announce_unwatched(None);
    }
    Ok(())
}

fn pfselftest(_: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    hyperloglog::self_test()?;
    reply.ok();
    Ok(())
}

/// Lends out the union of all the keys, which is too large to return or to inline.
#[inline(never)]
fn with_union<T>(
    keys: &mut Keyspace,
    args: Args,
    then: impl FnOnce(&mut Keyspace, &Union) -> Result<T>,
) -> Result<T> {
    let mut union = Union::new();
    for index in 1..args.len() {
        if let Some(value) = keys.read(args.key(index)) {
            union.include(Sketch::new(&value.text()?)?)?;
        }
    }
    then(keys, &union)
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn a_sparse_string_has_valkeys_bytes() {
        Harness::new().check(
            r"pfcount h => 0
              pfadd h => 1 | h:pfadd
              pfadd h => 0 | nothing
              get h => 'HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x7f\xff'
              pfadd h a b c => 1 | h:pfadd
              pfadd h b => 0 | nothing
              pfcount h => 3 | nothing
              get h => 'HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ'
              pfmerge m h none => OK | m:pfadd
              get m => 'HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80`\xf3\x80P\xb1\x84K\xfb\x80BZ'
              pfadd h d => 1
              pfcount h => 4",
        );
    }

    #[test]
    fn counts_are_valkeys_in_both_encodings() {
        let mut harness = Harness::new();
        harness.check("pfadd large => 1\n expire large 50 => 1");
        for (key, numbers) in [("small", 0..1000), ("large", 500..50_000)] {
            let elements: String = numbers.map(|number| format!(" element:{number}")).collect();
            harness.run(&format!("pfadd {key}{elements}"));
        }
        harness.check(
            "strlen small => 1897
             pfcount small => 997
             strlen large => 12304
             bitcount large => 22150
             pfcount large => 49234
             ttl large => 50
             pfcount small none large => 49716
             pfmerge small large => OK
             pfcount small => 49716",
        );
    }

    #[test]
    fn a_sketch_shows_its_runs_until_it_is_made_dense() {
        Harness::new().check(
            "pfadd h a b c => 1
             pfdebug decode h => 'Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603'
             pfdebug todense h => 1 | nothing
             pfdebug todense h => 0
             pfdebug encoding h => dense
             pfdebug decode h => ERR HLL encoding is not sparse
             pfcount h => 3
             pfselftest => OK",
        );
    }

    #[test]
    fn other_strings_are_refused() {
        Harness::new().check(
            "set s HYLL => OK
             pfadd s a => WRONGTYPE Key is not a valid HyperLogLog string value.
             set s \"\" => OK
             pfadd s a => WRONGTYPE Key is not a valid HyperLogLog string value.
             pfadd h a => 1
             append h x => 22
             pfcount h => INVALIDOBJ Corrupted HLL object detected
             pfcount none h => INVALIDOBJ Corrupted HLL object detected
             pfmerge m h => INVALIDOBJ Corrupted HLL object detected | nothing
             setbit h 39 0 => 1
             pfcount h => WRONGTYPE Key is not a valid HyperLogLog string value.",
        );
    }
}
