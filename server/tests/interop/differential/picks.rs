//! Checks of the replies that two right servers need not share: random picks and scans.

use std::collections::BTreeSet;

use super::calls::Call;
use super::leeway::leaves;
use super::servers::Party;
use crate::support::*;

/// What a call may pick, as the reference has it before the call.
pub struct Candidates {
    items: BTreeSet<Vec<String>>,
    /// The values in an item: 2 with a hash's values or with scores.
    width: usize,
    may_repeat: bool,
}

impl Candidates {
    pub fn of(call: &Call, reference: &mut Party) -> Self {
        let key = call.args.get(1).map_or(&[][..], Vec::as_slice);
        let paired = call.has("WITHVALUES") || call.has("WITHSCORES");
        let options = ["WITHCOORD", "WITHCOORD", "WITHDIST", "WITHHASH"];
        let width = 1 + usize::from(paired) + options.iter().filter(|word| call.has(word)).count();
        let listing: Vec<&[u8]> = match call.name.as_str() {
            "randomkey" => vec![b"KEYS", b"*"],
            "spop" | "srandmember" => vec![b"SMEMBERS", key],
            "hrandfield" => vec![if paired { b"HGETALL" } else { b"HKEYS" }, key],
            "zrandmember" if paired => vec![b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
            "zrandmember" => vec![b"ZRANGE", key, b"0", b"-1"],
            // A search with ANY picks from what it finds with the highest of counts.
            _ => {
                let mut args = Vec::from_iter(call.args.iter().map(Vec::as_slice));
                for at in 1..args.len() {
                    if args[at - 1].eq_ignore_ascii_case(b"COUNT") {
                        args[at] = b"1000000";
                    }
                }
                args
            }
        };
        let may_repeat = call.args.get(2).is_some_and(|count| count.starts_with(b"-"));
        Self { items: items(&reference.ask(&listing), width).collect(), width, may_repeat }
    }

    pub fn include(&self, reply: &Value) -> bool {
        let mut seen = BTreeSet::new();
        items(reply, self.width)
            .all(|item| self.items.contains(&item) && (seen.insert(item) || self.may_repeat))
    }
}

fn items(reply: &Value, width: usize) -> impl Iterator<Item = Vec<String>> {
    let leaves = Vec::from_iter(leaves(reply).iter().map(show));
    Vec::from_iter(leaves.chunks(width).map(<[String]>::to_vec)).into_iter()
}

/// Leaves a set as if `SPOP` had taken `wanted` from it, and not `taken`.
pub fn pop_instead(party: &mut Party, key: &[u8], taken: &Value, wanted: &Value) {
    for (command, members) in [("SADD", taken), ("SREM", wanted)] {
        let mut args = vec![command.into(), key.to_vec()];
        args.extend(leaves(members).iter().map(bytes));
        party.ask(&args);
    }
}

/// Follows a scan from its `first` page to its last, and returns the distinct items in order.
pub fn whole_scan(party: &mut Party, call: &Call, cursor_at: usize, first: &Value) -> Value {
    let paired = ["hscan", "zscan"].contains(&call.name.as_str())
        && !call.has("NOVALUES")
        && !call.has("NOSCORES");
    let (mut args, mut page, mut found) = (call.args.clone(), first.clone(), BTreeSet::new());
    loop {
        let [cursor, contents] = page.items() else { panic!("not a page: {}", show(&page)) };
        found.extend(items(contents, 1 + usize::from(paired)));
        args[cursor_at] = bytes(cursor);
        if args[cursor_at] == b"0" {
            let item = |item: &Vec<String>| Value::Status(item.join("=").into());
            return Value::Array(found.iter().map(item).collect());
        }
        page = party.ask(&args);
    }
}

pub fn bytes(value: &Value) -> Vec<u8> {
    let Value::Bulk(bytes) = value else { panic!("not a string: {}", show(value)) };
    bytes.clone()
}
