//! What Redis leaves open in a reply. All else must be equal.

use std::mem::discriminant;

use super::calls::Call;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Leeway {
    None,
    /// The order of the items.
    Order,
    /// The order of a hash's items, which are this many values wide in RESP2.
    HashOrder(usize),
    /// A time, in this many units a second.
    Clock(u64),
    /// The times of a stream's deliveries and consumers, and the size of Valkey's radix tree.
    StreamTimes,
    /// Which elements are picked.
    Pick,
    /// How a scan is cut into pages. Its cursor is the argument at this position.
    Pages(usize),
    /// All but the type: the reply is about the server itself.
    Content,
}

impl Leeway {
    pub fn of(call: &Call) -> Self {
        let is_search = call.name.starts_with("georadius") || call.name == "geosearch";
        match call.name.as_str() {
            "smembers"
            | "sinter"
            | "sunion"
            | "sdiff"
            | "keys"
            | "pubsub|channels"
            | "pubsub|shardchannels" => Self::Order,
            "hkeys" | "hvals" => Self::HashOrder(1),
            "hgetall" => Self::HashOrder(2),
            "ttl" | "expiretime" | "httl" | "hexpiretime" => Self::Clock(1),
            "pttl" | "pexpiretime" | "hpttl" | "hpexpiretime" => Self::Clock(1000),
            "spop" | "srandmember" | "hrandfield" | "zrandmember" | "randomkey" => Self::Pick,
            "xinfo" | "xinfo|stream" | "xinfo|consumers" | "xpending" => Self::StreamTimes,
            "scan" => Self::Pages(1),
            "sscan" | "hscan" | "zscan" => Self::Pages(2),
            _ if is_search && call.has("ANY") => Self::Pick,
            _ if is_search && !["ASC", "DESC", "COUNT"].iter().any(|word| call.has(word)) => {
                Self::Order
            }
            "hello" | "info" | "time" | "client|id" | "client|info" | "client|list"
            | "config|get" | "command" | "command|count" | "command|docs" | "command|info"
            | "command|list" | "memory|usage" | "object|encoding" | "object|refcount" => {
                Self::Content
            }
            name if name.ends_with("|help") => Self::Content,
            _ => Self::None,
        }
    }

    pub fn allows(self, expected: &Value, found: &Value) -> bool {
        match (self, expected, found) {
            (Self::None, ..) | (_, Value::Error(_), _) => expected == found,
            (Self::Order, ..) => sorted(expected, 1) == sorted(found, 1),
            (Self::HashOrder(width), ..) => sorted(expected, width) == sorted(found, width),
            (Self::Clock(units), &Value::Integer(a @ 0..), &Value::Integer(b @ 0..)) => {
                a.abs_diff(b) <= DEADLINE.as_secs() * units
            }
            (Self::Clock(_), Value::Array(a), Value::Array(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| self.allows(a, b))
            }
            (Self::Clock(_), ..) => expected == found,
            (Self::StreamTimes, ..) => agree_but_for_times(expected, found),
            (Self::Pick, ..) => outline(expected) == outline(found),
            (Self::Pages(_) | Self::Content, ..) => discriminant(expected) == discriminant(found),
        }
    }
}

fn agree_but_for_times(expected: &Value, found: &Value) -> bool {
    let items = |value: &Value| match value {
        Value::Array(items) => Some(items.clone()),
        Value::Map(pairs) => Some(pairs.iter().cloned().flat_map(<[_; 2]>::from).collect()),
        _ => None,
    };
    let Some((theirs, ours)) = items(expected).zip(items(found)) else { return expected == found };
    // A delivery ends in its time and its count.
    let is_delivery = matches!(theirs[..], [.., Value::Integer(_), Value::Integer(_)]);
    let agrees = |at: usize| {
        match at.checked_sub(1).map(|at| show(&theirs[at])).as_deref() {
            Some("'radix-tree-nodes'") => Leeway::Content,
            Some("'idle'" | "'inactive'" | "'seen-time'" | "'active-time'") => Leeway::Clock(1000),
            _ if is_delivery && at + 2 == theirs.len() => Leeway::Clock(1000),
            _ => Leeway::StreamTimes,
        }
        .allows(&theirs[at], &ours[at])
    };
    discriminant(expected) == discriminant(found)
        && theirs.len() == ours.len()
        && (0..theirs.len()).all(agrees)
}

/// With its items in order. An array's items are `width` values each.
pub fn sorted(value: &Value, width: usize) -> Value {
    let sort = |items: &[Value], width| {
        let mut items = Vec::from_iter(items.chunks(width));
        items.sort_by_cached_key(|item| Vec::from_iter(item.iter().map(show)));
        items.concat()
    };
    match value {
        Value::Array(items) => Value::Array(sort(items, width)),
        Value::Set(items) => Value::Set(sort(items, 1)),
        Value::Map(pairs) => {
            let mut pairs = pairs.clone();
            pairs.sort_by_cached_key(|(key, _)| show(key));
            Value::Map(pairs)
        }
        other => other.clone(),
    }
}

/// The values in a reply, without its nesting.
pub fn leaves(value: &Value) -> Vec<Value> {
    match value {
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            items.iter().flat_map(leaves).collect()
        }
        Value::Map(pairs) => pairs.iter().flat_map(|(a, b)| [a, b]).flat_map(leaves).collect(),
        Value::Null => Vec::new(),
        leaf => vec![leaf.clone()],
    }
}

/// The types and lengths in a reply.
fn outline(value: &Value) -> String {
    let inside = match value {
        Value::Array(items) | Value::Set(items) => items.iter().map(outline).collect(),
        _ => String::new(),
    };
    format!("{:?}({inside})", discriminant(value))
}
