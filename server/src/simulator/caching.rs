//! Client-side caching: no invalidation overtakes the reply that it makes stale, and none is lost.
//!
//! The serial run shows which invalidations each client is owed, and which of its replies each makes
//! stale. The shards may send one later than that, but not sooner.

use std::collections::BTreeMap;

use pinion_protocol::{Protocol, ReplyDecoder, Value};

use super::cluster::{self, Client, Setup};
use super::{scale, serial};

/// A key, or None for all keys.
type Subject = Option<Vec<u8>>;

#[derive(Default)]
struct Received {
    /// With any messages of subscriptions.
    replies: Vec<Value>,
    /// For each invalidation, how many replies came before it.
    invalidations: BTreeMap<Subject, Vec<usize>>,
}

fn decode(mut rest: &[u8]) -> impl Iterator<Item = Value> {
    let mut decoder = ReplyDecoder::new(Protocol::Resp3);
    std::iter::from_fn(move || {
        let frame = decoder.decode(rest).unwrap()?;
        rest = &rest[frame.len..];
        Some(frame.value)
    })
}

fn bulks(value: &Value) -> Vec<Vec<u8>> {
    let Value::Array(items) = value else { return Vec::new() };
    let bytes = |item: &Value| if let Value::Bulk(it) = item { it.to_vec() } else { Vec::new() };
    items.iter().map(bytes).collect()
}

impl Received {
    fn new(bytes: &[u8]) -> Self {
        let mut received = Self::default();
        for value in decode(bytes) {
            let subjects = match &value {
                Value::Push(items) if items[0] == Value::Bulk(b"invalidate".into()) => {
                    match &items[1] {
                        Value::Null => vec![None],
                        keys => bulks(keys).into_iter().map(Some).collect(),
                    }
                }
                _ => {
                    received.replies.push(value);
                    continue;
                }
            };
            for subject in subjects {
                received.invalidations.entry(subject).or_default().push(received.replies.len());
            }
        }
        received
    }
}

/// For each reply of a tracking client, the keys whose contents it may show.
fn keys_shown(client: &Client, replies: &[Value]) -> Vec<Vec<Vec<u8>>> {
    let mut queued = Vec::new();
    let shown = |(command, reply): (&Vec<u8>, &Value)| {
        let mut words = bulks(&decode(command).next().unwrap());
        let name = words[0].clone();
        // The workload's keys, and nothing else in it, have a colon.
        words.retain(|word| word.contains(&b':'));
        match reply {
            Value::Status(status) if status == b"QUEUED" => queued.append(&mut words),
            _ if name == b"MULTI" => queued.clear(),
            Value::Status(_) | Value::Error(_) => words.clear(),
            _ if name == b"EXEC" => words.append(&mut queued),
            _ => {}
        }
        words
    };
    client.commands.iter().zip(replies).map(shown).collect()
}

/// Returns how many invalidations were owed, and how many came later than in the serial run.
fn check(setup: Setup) -> (usize, usize) {
    let history = cluster::run(setup);
    let says = |client: &Client, word: &[u8]| {
        client.commands.iter().any(|command| command.windows(word.len()).any(|it| it == word))
    };
    // When an expired key is removed depends on the shards. Only keys that begin with k can expire.
    let has_deadlines = history.clients.iter().any(|client| says(client, b"PEXPIRE"));
    let is_certain = |key: &Subject| !has_deadlines || key.as_ref().is_none_or(|it| it[0] != b'k');
    let (mut total, mut late) = (0, 0);
    for (index, (client, serial)) in
        history.clients.iter().zip(serial::replay(&history)).enumerate()
    {
        let [mut got, mut owed] = [&client.received, &serial].map(|bytes| Received::new(bytes));
        assert!(got.replies == owed.replies, "{setup:?}: client {index} got other replies");
        got.invalidations.retain(|key, _| is_certain(key));
        owed.invalidations.retain(|key, _| is_certain(key));
        assert!(
            got.invalidations.keys().eq(owed.invalidations.keys()),
            "{setup:?}: client {index} heard of other keys"
        );
        let (shown, is_broadcast) = (keys_shown(client, &owed.replies), says(client, b"BCAST"));
        for (subject, owed) in &owed.invalidations {
            let (got, name) = (&got.invalidations[subject], subject.as_deref().unwrap_or(b"all"));
            let case = format!("{setup:?}: client {index}, {}", name.escape_ascii());
            // Several changes can share one message about a prefix or about all keys.
            let may_merge = is_broadcast || subject.is_none();
            assert!(may_merge || got.len() == owed.len(), "{case}: got {got:?}, not {owed:?}");
            for (number, &position) in owed.iter().enumerate() {
                let shows = |keys: &Vec<_>| {
                    subject.as_ref().map_or(!keys.is_empty(), |it| keys.contains(it))
                };
                let stale = shown[..position].iter().rposition(shows);
                let came = got[if may_merge { got.len() - 1 } else { number }];
                assert!(stale.is_none_or(|it| came > it), "{case}: it overtook reply {stale:?}");
                late += usize::from(!may_merge && came > position);
            }
            total += owed.len();
        }
    }
    (total, late)
}

#[test]
fn no_invalidation_is_lost_or_overtakes_the_reply_that_it_makes_stale() {
    let (mut total, mut late) = (0, 0);
    for (shards, seeds) in [(2, 30), (3, 30), (7, 20), (16, 10), (64, 4)] {
        for seed in 0..seeds * scale() {
            let counts = check(Setup { shards, seed, stamps: true, tracks: true });
            (total, late) = (total + counts.0, late + counts.1);
        }
    }
    assert!(total > 10_000 && late > 100, "{total} invalidations, {late} of them held back");
}
