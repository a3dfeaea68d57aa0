//! What `SSCAN`, `HSCAN` and `ZSCAN` share: their arguments and their reply.

use pinion_protocol::Reply;

use super::scan::{ScanOptions, parse_cursor};
use crate::base::glob;
use crate::keyspace::Keyspace;
use crate::spec::{Args, Result};
use crate::table::Cursor;
use crate::types::value::{Kind, Value};

/// The elements of one reply.
pub(super) struct Page<'a> {
    pattern: &'a [u8],
    names_only: bool,
    elements: Reply<'a>,
    len: usize,
}

impl Page<'_> {
    /// Adds an element if it fits the pattern. `detail` is its value or score.
    pub(super) fn offer(&mut self, name: &[u8], detail: Option<&[u8]>) {
        if glob::matches(self.pattern, name) {
            for text in [name].into_iter().chain(detail.filter(|_| !self.names_only)) {
                self.elements.bulk(text);
                self.len += 1;
            }
        }
    }
}

/// Runs `key cursor [MATCH pattern] [COUNT count]`. `names_option` is the keyword that leaves the
/// details out, if there is one. `walk` offers about `count` elements and returns where to go on.
pub(super) fn scan_collection(
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
    kind: Kind,
    names_option: Option<&str>,
    walk: impl FnOnce(&Value, Cursor, usize, &mut Page) -> Cursor,
) -> Result {
    let start = Cursor(parse_cursor(args[2])?);
    // The cursor comes first in the reply, but is known last.
    let mut encoded = Vec::new();
    let (mut next, mut len) = (Cursor(0), 0);
    if let Some(value) = keys.read_kind(args.key(1), kind)? {
        let mut names_only = false;
        let ScanOptions { pattern, count } = ScanOptions::parse(args.rest(3), |options| {
            let found = names_option.is_some_and(|option| options[0].is(option));
            names_only |= found;
            Ok(found.then(|| &options[1..]))
        })?;
        let elements = Reply::new(&mut encoded, reply.framing().element());
        let mut page = Page { pattern, names_only, elements, len: 0 };
        next = walk(value, start, count, &mut page);
        len = page.len;
    }
    reply.array(2);
    reply.bulk_integer(next.0 as i64);
    reply.array(len);
    reply.raw(&encoded);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use pinion_protocol::Value;

    use crate::commands::harness::{Harness, Shards, show};

    #[test]
    fn a_small_collection_is_listed_in_one_call() {
        Harness::new().check(
            "hscan h 0 nonsense => ['0' []]
             hscan h x => ERR invalid cursor
             hset h ab 1 b 2 ac 3 => 3
             hscan h 55 MATCH a* COUNT 1 => ['0' ['ab' '1' 'ac' '3']]
             hscan h 0 NOVALUES => ['0' ['ab' 'b' 'ac']]
             hscan h 0 TYPE hash => ERR syntax error
             sadd s 21 10 1 => 3
             sscan s 0 MATCH 1* => ['0' ['1' '10']]
             sscan s 0 NOVALUES => ERR NOVALUES option can only be used in HSCAN",
        );
    }

    #[test]
    fn a_scan_misses_nothing_while_the_collection_grows_and_shrinks() {
        for (add, value, remove, scan) in
            [("sadd", "", "srem", "sscan"), ("hset", "v", "hdel", "hscan")]
        {
            let mut shards = Shards::new(1);
            (0..1000).for_each(|name| drop(shards.run(&format!("{add} k {name} {value}"))));
            let (mut found, mut cursor, mut calls) = (BTreeSet::new(), String::from("0"), 0);
            while calls == 0 || cursor != "0" {
                let reply = shards.run(&format!("{scan} k {cursor} MATCH [0-9]*"));
                let Value::Array(parts) = &reply else { panic!("{reply:?}") };
                let [next, Value::Array(page)] = &parts[..] else { panic!("{reply:?}") };
                found.extend(page.iter().map(show).filter(|text| text != "'v'"));
                cursor = show(next).replace('\'', "");
                for name in 0..300 {
                    shards.run(&match calls {
                        ..20 => format!("{add} k x{calls}.{name} {value}"),
                        _ => format!("{remove} k x{}.{name}", calls - 20),
                    });
                }
                calls += 1;
            }
            assert!(calls > 40);
            assert_eq!(found, (0..1000).map(|name| format!("'{name}'")).collect());
        }
    }
}
