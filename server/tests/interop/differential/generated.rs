//! The same comparison for commands whose arguments are a language, and so have a generator of
//! their own.

use std::collections::{BTreeMap, BTreeSet};

use super::servers::Party;
use super::setting;
use super::wire::Wire;
use crate::peers::Peer;
use crate::support::*;

pub type Words = Vec<Vec<u8>>;

/// Runs seeded episodes on emptied servers, in every protocol. `agree` gets a call, the reference's
/// reply and Pinion's. Each command of `group` must succeed at least once. Returns the first word,
/// and the first two, of every call that has.
pub fn compare(
    reference: &Peer,
    group: &str,
    episode: impl Fn(&mut fastrand::Rng) -> Vec<Words>,
    agree: impl Fn(&Words, &Value, &Value) -> bool,
) -> BTreeSet<Vec<u8>> {
    let (mut faults, mut succeeded) = (BTreeMap::new(), BTreeSet::new());
    let (replay, episodes) = (setting("SEED"), setting("EPISODES").unwrap_or(100));
    for (shards, protocol) in [(1, Resp2), (5, Resp3), (3, Respb)] {
        let pinion = Server::start(shards, "");
        let text = if protocol == Respb { Resp3 } else { protocol };
        let mut theirs = Party::new("reference", Wire::Native(text), |it| reference.client_in(it));
        let mut ours = Party::new("Pinion", Wire::Native(protocol), |it| pinion.client_in(it));
        let first = shards as u64 * episodes;
        for seed in replay.map_or(first..first + episodes, |seed| seed..seed + 1) {
            let flush = vec![b"FLUSHALL".to_vec()];
            for call in [flush].into_iter().chain(episode(&mut fastrand::Rng::with_seed(seed))) {
                let (expected, found) = (theirs.ask(&call), ours.ask(&call));
                let line = call.join(&b' ').escape_ascii().to_string();
                if !agree(&call, &expected, &found) {
                    let (found, expected) = (show(&found), show(&expected));
                    let report =
                        format!("SEED={seed} {protocol:?}: {line}\n{found}\nnot {expected}");
                    faults.entry(call[0].to_ascii_lowercase()).or_insert(report);
                    break;
                } else if !matches!(found, Value::Error(_)) {
                    let names = (1..=call.len().min(2)).map(|words| call[..words].join(&b'|'));
                    succeeded.extend(names.map(|name| name.to_ascii_lowercase()));
                }
            }
        }
    }
    assert!(faults.is_empty(), "\n{}", Vec::from_iter(faults.into_values()).join("\n\n"));
    let mut missed = declarations(&mut Server::start(1, "").client_in(Resp3));
    missed.retain(|it| {
        it.group == group && !it.is_container && !succeeded.contains(it.name.as_bytes())
    });
    let missed =
        Vec::from_iter(missed.iter().map(|it| &it.name).filter(|name| !super::is_exempt(name)));
    assert!(replay.is_some() || missed.is_empty(), "no call succeeded of {missed:?}");
    succeeded
}
