//! Changing every match of a path, or none.

use pinion_protocol::Reply;

use super::{edit, growth_allowance};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::{Args, Error, Result};
use crate::types::json::{Editor, Match, Matches, Node, Path, Search, Trail};

/// A value that a path has selected.
pub(super) struct Target<'a> {
    pub(super) node: &'a Node,
    /// The number of containers around it.
    pub(super) depth: usize,
    /// How often the path selects it, and so how often it will be changed.
    pub(super) times: usize,
}

/// For each match, the result of changing it, unless it was left alone.
pub(super) type Outcomes<T> = Matches<Option<T>>;

/// First `check` sees every target. It returns the weight that a change adds, or `None` to leave
/// the target alone, or fails the command. Then `change` gets the targets that have passed.
pub(super) fn update<T>(
    keys: &mut Keyspace,
    args: Args,
    path: Path,
    event: &'static str,
    check: impl Fn(Target) -> Result<Option<usize>>,
    change: impl Fn(Editor) -> T,
) -> Result<Outcomes<T>> {
    let mut growth = growth_allowance(keys, args.key(1));
    edit(&mut keys.slot(args.key(1)), |document| {
        let mut search = Search::new(document);
        let mut matches =
            Matches::from_iter(search.locate(&path.steps()?)?.into_iter().enumerate());
        let mut outcomes = Outcomes::from_iter(matches.iter().map(|_| None));
        // A value goes before its containers, whose changes could move it.
        matches.sort_by(|(_, a), (_, b)| b.trail.cmp(&a.trail));
        let mut passed = Matches::new();
        for repeats in matches.chunk_by(|(_, a), (_, b)| a.trail == b.trail) {
            let (Match { node, trail }, times) = (&repeats[0].1, repeats.len());
            if let Some(added) = check(Target { node, depth: trail.len(), times })? {
                growth.spend(added.saturating_mul(times))?;
                // Each repeat may shift a whole array.
                search.spend((times - 1).saturating_mul(node.child_count()))?;
                passed.extend(repeats.iter().map(|(index, _)| (*index, trail.clone())));
            }
        }
        drop((matches, search));
        for (index, trail) in &passed {
            outcomes[*index] = Some(change(document.edit(trail)));
        }
        Ok((outcomes, (!passed.is_empty()).then_some(Event::module(event))))
    })
}

/// Replies with all the outcomes or, for a dotted path, with that of the last change.
pub(super) fn reply_outcomes<T>(
    outcomes: Outcomes<T>,
    path: Path,
    reply: &mut Reply,
    unchanged: impl FnOnce() -> Error,
    mut write: impl FnMut(&mut Reply, T) -> Result,
) -> Result {
    if path.is_dotted() {
        return write(reply, outcomes.into_iter().flatten().next_back().ok_or_else(unchanged)?);
    }
    reply.array(outcomes.len());
    for outcome in outcomes {
        match outcome {
            Some(outcome) => write(reply, outcome)?,
            None => reply.null(),
        }
    }
    Ok(())
}

pub(super) fn write_len(reply: &mut Reply, len: usize) -> Result {
    reply.integer(len as i64);
    Ok(())
}

/// The trails of the matches that lie in no other match, each once.
pub(super) fn outermost<'d>(matches: impl IntoIterator<Item = Match<'d>>) -> Matches<Trail> {
    let mut trails = Matches::from_iter(matches.into_iter().map(|found| found.trail));
    trails.sort_unstable();
    trails.dedup_by(|later, kept| later.starts_with(kept));
    trails
}
