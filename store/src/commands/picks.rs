//! What `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER` share: elements drawn by chance.

use std::collections::HashSet;

use fastrand::Rng;
use pinion_protocol::{Protocol, Reply};

use crate::base::hash::KeyHash;
use crate::keyspace::Keyspace;
use crate::spec::{Args, Error, Result};
use crate::types::Pool;
use crate::types::value::Text;

const OUT_OF_RANGE: Error = Error::new("ERR value is out of range");
/// The least that RESP adds to a string.
const FRAMING: usize = 6;

/// What a reply may give beside an element's name.
pub(super) trait Detail {
    /// Returns about how many bytes it has.
    fn write(self, reply: &mut Reply) -> usize;
}

impl Detail for () {
    fn write(self, _: &mut Reply) -> usize {
        0
    }
}

impl Detail for Text<'_> {
    fn write(self, reply: &mut Reply) -> usize {
        reply.bulk(&self);
        self.len()
    }
}

impl Detail for f64 {
    fn write(self, reply: &mut Reply) -> usize {
        reply.double(self);
        size_of::<Self>()
    }
}

/// A request of the form `key [count [OPTION]]`.
pub(super) struct Picks {
    /// Negative if elements may repeat.
    count: Option<i64>,
    detailed: bool,
    random: Rng,
    /// The longest reply that repeats may build.
    max_bytes: usize,
}

impl Picks {
    /// `option` is the keyword that asks for details, if the command has one.
    pub(super) fn parse(keys: &mut Keyspace, args: Args, option: Option<&str>) -> Result<Self> {
        const LOWEST: Error = Error::new(
            "ERR value is out of range, value must between -9223372036854775807 and \
             9223372036854775807",
        );
        let detailed = args.len() > 3;
        if detailed && option.is_none() {
            return Err(Error::SYNTAX);
        }
        let count = (args.len() > 2).then(|| args.integer(2)).transpose()?;
        let magnitude = count.unwrap_or(1).checked_abs().ok_or(LOWEST)?;
        if detailed && (args.len() > 4 || !option.is_some_and(|option| args[3].is(option))) {
            return Err(Error::SYNTAX);
        }
        if detailed && magnitude > i64::MAX / 2 {
            return Err(OUT_OF_RANGE);
        }
        let store = keys.store_of(args.key(1));
        Ok(Self { count, detailed, random: store.random.fork(), max_bytes: store.max_string_len })
    }

    /// `pool` is `None` for a missing key.
    pub(super) fn reply<'a, P>(mut self, pool: Option<P>, reply: &mut Reply) -> Result
    where
        P: Pool<'a, Detail: Detail>,
    {
        match (pool, self.count) {
            (None, None) => reply.null(),
            (None, Some(_)) => reply.array(0),
            (Some(pool), None) => reply.bulk(&pool.draw(&mut self.random).0),
            (Some(pool), Some(count @ 0..)) => self.distinct(&pool, count as usize, reply),
            (Some(pool), Some(count)) => self.repeating(&pool, -count as usize, reply)?,
        }
        Ok(())
    }

    fn distinct<'a>(
        &mut self,
        pool: &impl Pool<'a, Detail: Detail>,
        count: usize,
        reply: &mut Reply,
    ) {
        let mut left = pool.size();
        let mut wanted = count.min(left);
        self.begin(wanted, reply);
        if wanted * 3 > left {
            // One pass, in which each element's chance is the share that is still wanted.
            for element in pool.elements() {
                if self.random.usize(..left) < wanted {
                    self.write(element, reply);
                    wanted -= 1;
                }
                left -= 1;
            }
            return;
        }
        let mut taken = HashSet::with_capacity(wanted);
        while taken.len() < wanted {
            let element = pool.draw(&mut self.random);
            if taken.insert(KeyHash::of(&element.0)) {
                self.write(element, reply);
            }
        }
    }

    fn repeating<'a>(
        &mut self,
        pool: &impl Pool<'a, Detail: Detail>,
        count: usize,
        reply: &mut Reply,
    ) -> Result {
        let framing = count.saturating_mul(FRAMING << usize::from(self.detailed));
        let mut room = self.max_bytes.checked_sub(framing).ok_or(OUT_OF_RANGE)?;
        self.begin(count, reply);
        for _ in 0..count {
            let element = pool.draw(&mut self.random);
            room = room.checked_sub(self.write(element, reply)).ok_or(OUT_OF_RANGE)?;
            if reply.overflowed() {
                break;
            }
        }
        Ok(())
    }

    fn begin(&self, count: usize, reply: &mut Reply) {
        let flat_pairs = self.detailed && reply.protocol() == Protocol::Resp2;
        reply.array(count << usize::from(flat_pairs));
    }

    /// Returns about how many bytes the element has.
    fn write(&self, (name, detail): (Text, impl Detail), reply: &mut Reply) -> usize {
        if self.detailed && reply.protocol() != Protocol::Resp2 {
            reply.array(2);
        }
        reply.bulk(&name);
        name.len() + if self.detailed { detail.write(reply) } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use pinion_protocol::{Framing, Protocol, Reply, Value};

    use super::Picks;
    use crate::commands::harness::{Harness, Shards, show};
    use crate::types::hash::{self, Hash};

    #[test]
    fn counts_are_checked_and_bounded() {
        Harness::new().limit_strings(100).check(
            "hrandfield h => nil
             hrandfield h -3 => []
             hrandfield h 9223372036854775807 WITHVALUES => ERR value is out of range
             hset h f 0123456789012345678901234567890123456789 => 1
             hrandfield h => 'f'
             hrandfield h 0 => []
             hrandfield h 9223372036854775807 => ['f']
             hrandfield h -3 => ['f' 'f' 'f']
             hrandfield h -1 WITHVALUES => [['f' '0123456789012345678901234567890123456789']]
             hrandfield h -3 WITHVALUES => ERR value is out of range
             hrandfield h -9223372036854775807 => ERR value is out of range
             hrandfield h x y => ERR value is not an integer or out of range
             hrandfield h 1 y => ERR syntax error
             srandmember s x y => ERR syntax error",
        );
    }

    #[test]
    fn pairs_are_flat_in_resp2() {
        let mut value = crate::types::value::Value::empty(crate::Kind::Hash);
        hash::insert(&mut value, b"f", b"v", crate::tuning::Tuning::DEFAULT.hash);
        let random = fastrand::Rng::with_seed(1);
        let picks = Picks { count: Some(-2), detailed: true, random, max_bytes: 100 };
        let mut out = Vec::new();
        let mut reply = Reply::new(&mut out, Framing::new(Protocol::Resp2, 0));
        picks.reply(Some(Hash::of(&value)), &mut reply).unwrap();
        assert_eq!(out, b"*4\r\n$1\r\nf\r\n$1\r\nv\r\n$1\r\nf\r\n$1\r\nv\r\n");
    }

    #[test]
    fn picks_are_distinct_and_reach_every_element() {
        for (prefix, len) in [("", 30), ("m", 30), ("m", 600)] {
            let mut shards = Shards::new(1);
            let all: BTreeSet<_> = (0..len).map(|number| format!("'{prefix}{number}'")).collect();
            for name in all.iter().map(|name| name.trim_matches('\'')) {
                shards.run(&format!("sadd s {name}"));
                shards.run(&format!("hset h {name} v"));
            }
            for command in ["srandmember s", "hrandfield h"] {
                for count in [len / 5, len / 2] {
                    let mut seen = BTreeSet::new();
                    for _ in 0..200 {
                        let reply = shards.run(&format!("{command} {count}"));
                        let Value::Array(picks) = reply else { panic!("{reply:?}") };
                        assert_eq!(BTreeSet::from_iter(picks.iter().map(show)).len(), count);
                        seen.extend(picks.iter().map(show));
                    }
                    assert_eq!(seen, all);
                }
            }
        }
    }
}
