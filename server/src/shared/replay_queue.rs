//! The way from the thread that reads the data files to the shards that replay them.
//!
//! The reader only cuts the files into **runs**. Any shard with nothing to replay takes the next run
//! and **deals** it: it checks it, and sorts its frames into one **share** for each shard. Every
//! shard replays its shares in the order of the runs, so each key's writes keep their order.
//!
//! In a **tangled** run, shard 0's share has keys of other shards. Such a run begins when all shards
//! have finished the one before it, and they all finish it before any begins the next.
//!
//! The lock is taken a few times for each run, and never once the data is loaded.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pinion_store::rdb::{ReadError, Run};

use crate::base::{AtomicShardSet, ShardSet, lock};

/// The reader waits while this many runs, or runs of this many bytes, are unfinished.
const MAX_RUNS: usize = 16;
const MAX_BYTES: usize = 64 << 20;

/// One shard's frames of a run.
#[derive(Default)]
pub(crate) struct Share {
    pub(crate) frames: Vec<u8>,
    /// Where each frame ends in the run. It is empty if the share is the whole run.
    pub(crate) positions: Vec<u32>,
    /// Whether some of its frames have keys on several shards.
    pub(crate) borrows: bool,
}

#[derive(Default)]
pub(crate) struct Dealt {
    /// By shard.
    pub(crate) shares: Vec<Share>,
    pub(crate) is_tangled: bool,
}

/// The error that a frame got, and its position: where it ends in its run.
pub(crate) type Refusal = (u32, String);

/// What a shard is to do next.
pub(crate) enum Task {
    /// Replay it, and then call [`ReplayQueue::finish`].
    Replay(Share),
    /// Deal the run with this number, and then call [`ReplayQueue::publish`].
    Deal(u64, Run),
}

struct Unfinished {
    weight: usize,
    dealt: Option<Dealt>,
    /// How many shards have yet to finish it.
    shards_left: usize,
}

#[derive(Default)]
struct State {
    /// The number of the first of `runs`.
    first: u64,
    runs: VecDeque<Unfinished>,
    /// The last of those, which no shard has taken to deal.
    undealt: VecDeque<Run>,
    /// By shard: the number of the run that it finishes next.
    next: Vec<u64>,
    /// The earliest in the files of each, with the number of its run.
    damage: Option<(u64, ReadError)>,
    refusal: Option<(u64, Refusal)>,
}

impl State {
    fn has_room(&self) -> bool {
        self.runs.len() < MAX_RUNS
            && self.runs.iter().map(|run| run.weight).sum::<usize>() < MAX_BYTES
    }

    fn is_tangled(&self, index: usize) -> bool {
        self.runs.get(index).and_then(|run| run.dealt.as_ref()).is_some_and(|it| it.is_tangled)
    }

    fn take_share(&mut self, shard: usize) -> Option<Share> {
        let index = (self.next[shard] - self.first) as usize;
        if index > 0 && (self.is_tangled(index - 1) || self.is_tangled(index)) {
            return None;
        }
        Some(std::mem::take(&mut self.runs.get_mut(index)?.dealt.as_mut()?.shares[shard]))
    }
}

/// Each method that returns a [`ShardSet`] has its caller wake those shards.
pub(crate) struct ReplayQueue {
    state: Mutex<State>,
    /// The reader waits on it for runs to finish.
    drained: Condvar,
    /// The shards that have no task until they are woken. It changes only under the lock.
    idle: AtomicShardSet,
}

impl ReplayQueue {
    pub(crate) fn new(shards: usize) -> Self {
        let (state, idle) =
            (State { next: vec![0; shards], ..State::default() }, AtomicShardSet::default());
        (0..shards).for_each(|shard| idle.insert(shard));
        Self { state: Mutex::new(state), drained: Condvar::new(), idle }
    }

    fn await_state(&self, patience: Duration, holds: fn(&State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.drained.wait_timeout_while(lock(&self.state), patience, |it| !holds(it));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Whether another run may be pushed, now or within `patience`.
    pub(crate) fn await_room(&self, patience: Duration) -> bool {
        self.await_state(patience, State::has_room).has_room()
    }

    /// Whether all runs are finished, now or within `patience`.
    pub(crate) fn await_end(&self, patience: Duration) -> bool {
        self.await_state(patience, |state| state.runs.is_empty()).runs.is_empty()
    }

    #[must_use]
    pub(crate) fn push(&self, run: Run) -> ShardSet {
        let mut state = lock(&self.state);
        // The load has failed already.
        if state.damage.is_some() {
            return ShardSet::default();
        }
        let shards_left = state.next.len();
        state.runs.push_back(Unfinished { weight: run.weight(), dealt: None, shards_left });
        state.undealt.push_back(run);
        // Shard 0 comes last, as it has the most to do in tangled runs.
        self.idle.get().iter().last().inspect(|&it| self.idle.remove(it)).into_iter().collect()
    }

    /// The first invalid record in the finished runs.
    pub(crate) fn take_damage(&self) -> Option<ReadError> {
        lock(&self.state).damage.take().map(|(_, error)| error)
    }

    /// The first error that a frame of the finished runs got, and how many runs have followed its own.
    pub(crate) fn take_refusal(&self) -> Option<(usize, Refusal)> {
        let mut state = lock(&self.state);
        let pushed = state.first + state.runs.len() as u64;
        state.refusal.take().map(|(number, refusal)| ((pushed - 1 - number) as usize, refusal))
    }

    /// For a shard that has done its last task. After `None` it is idle.
    pub(crate) fn next_task(&self, shard: usize) -> Option<Task> {
        if self.idle.get().contains(shard) {
            return None;
        }
        let mut state = lock(&self.state);
        if let Some(share) = state.take_share(shard) {
            return Some(Task::Replay(share));
        }
        let number = state.first + (state.runs.len() - state.undealt.len()) as u64;
        let run = state.undealt.pop_front();
        if run.is_none() {
            self.idle.insert(shard);
        }
        Some(Task::Deal(number, run?))
    }

    #[must_use]
    pub(crate) fn publish(&self, number: u64, dealt: Result<Dealt, ReadError>) -> ShardSet {
        let mut state = lock(&self.state);
        let dealt = dealt.unwrap_or_else(|error| {
            if state.damage.as_ref().is_none_or(|&(known, _)| number < known) {
                state.damage = Some((number, error));
            }
            let shares = state.next.iter().map(|_| Share::default()).collect();
            Dealt { shares, is_tangled: false }
        });
        let index = (number - state.first) as usize;
        state.runs[index].dealt = Some(dealt);
        self.rouse(&state, number)
    }

    /// The shard has replayed its share.
    #[must_use]
    pub(crate) fn finish(&self, shard: usize, refusal: Option<Refusal>) -> ShardSet {
        let mut state = lock(&self.state);
        let number = state.next[shard];
        state.next[shard] += 1;
        state.refusal =
            state.refusal.take().into_iter().chain(refusal.map(|it| (number, it))).min();
        let index = (number - state.first) as usize;
        state.runs[index].shards_left -= 1;
        if state.runs[index].shards_left > 0 {
            return ShardSet::default();
        }
        let was_barrier = state.is_tangled(0) || state.is_tangled(1);
        state.runs.pop_front();
        state.first += 1;
        // Waking the reader less often saves switches where it shares a CPU with a shard.
        if state.runs.len() <= MAX_RUNS / 2 {
            self.drained.notify_one();
        }
        if was_barrier { self.rouse(&state, state.first) } else { ShardSet::default() }
    }

    /// Ends the idleness of the shards that have come to the run with this number.
    fn rouse(&self, state: &State, number: u64) -> ShardSet {
        let waiting = self.idle.get().iter().filter(|&shard| state.next[shard] == number);
        waiting.inspect(|&shard| self.idle.remove(shard)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shards take steps in a random order, and only while they are awake. A run is its own number.
    #[test]
    fn shares_keep_their_order_tangled_runs_stand_alone_and_nobody_sleeps_for_ever() {
        const RUNS: u8 = 60;
        for seed in 0..300 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let shards = random.choice([1, 2, 3, 64]).unwrap();
            let tangled = Vec::from_iter((0..RUNS).map(|_| random.u8(..4) == 0));
            let (queue, mut awake, mut pushed) = (ReplayQueue::new(shards), ShardSet::default(), 0);
            let mut tasks = Vec::from_iter((0..shards).map(|_| None));
            let (mut finished, mut refusals) = (vec![0; shards], Vec::new());
            while finished.iter().any(|&count| count < RUNS) {
                let least = *finished.iter().min().unwrap();
                let may_push = pushed < RUNS && lock(&queue.state).has_room();
                if may_push && (awake.is_empty() || random.usize(..shards * 4) == 0) {
                    assert!(usize::from(pushed - least) < MAX_RUNS);
                    awake = awake.union(queue.push(vec![pushed].into()));
                    pushed += 1;
                    continue;
                }
                let shard = random.choice(Vec::from_iter(awake.iter())).expect("a shard is awake");
                match tasks[shard].take() {
                    Some(Task::Deal(number, run)) => {
                        let frames = run.into_frames().unwrap();
                        let share = |_| Share { frames: frames.clone(), ..Share::default() };
                        let (shares, is_tangled) =
                            ((0..shards).map(share).collect(), tangled[number as usize]);
                        awake =
                            awake.union(queue.publish(number, Ok(Dealt { shares, is_tangled })));
                    }
                    Some(Task::Replay(_)) => {
                        let place = (finished[shard], random.u32(..));
                        let refusal =
                            (random.u8(..20) == 0).then(|| (place.1, format!("{place:?}")));
                        refusals.extend(refusal.as_ref().map(|_| place));
                        awake = awake.union(queue.finish(shard, refusal));
                        finished[shard] += 1;
                    }
                    None => {
                        tasks[shard] = queue.next_task(shard).or_else(|| {
                            awake.remove(shard);
                            None
                        })
                    }
                }
                if let Some(Task::Replay(share)) = &tasks[shard] {
                    let run = finished[shard];
                    assert_eq!(share.frames, [run], "seed {seed}");
                    let overlapping = &tangled[least.into()..=run.into()];
                    assert!(run == least || !overlapping.contains(&true), "seed {seed}");
                }
            }
            assert!(queue.await_end(Duration::ZERO));
            let first = refusals.iter().min().map(|place @ &(run, position)| {
                (usize::from(RUNS - 1 - run), (position, format!("{place:?}")))
            });
            assert_eq!(queue.take_refusal(), first);
        }
    }
}
