//! The guarantee at the head of `stamp.rs`: no shard passes a round that is still on its way.

use loom::thread::spawn;

use crate::explore;
use crate::host::{Clock, Nanos};
use crate::shard::Shard;
use crate::stamp::Stamp;

/// Explores `test` under a clock whose readings all differ, and under one whose readings tie.
fn with_each_clock(preemptions: usize, test: fn(Clock)) {
    for ties in [1, 2] {
        explore(preemptions, move || test(Clock::new(ties)));
    }
}

fn time_of(stamp: &Stamp) -> Nanos {
    assert!(stamp.is_sealed());
    stamp.before(Nanos::MAX).unwrap()
}

#[test]
fn a_turn_runs_a_round_exactly_if_it_is_stamped_before_the_horizon() {
    with_each_clock(4, |clock| {
        let [mut origin, mut owner] = Shard::all(clock);
        let owner = spawn(move || [(); 2].map(|()| (owner.turn(), owner.ran.clone())));
        let stamp = origin.launch(&[1]);
        let (turns, time) = (owner.join().unwrap(), time_of(&stamp));
        for (horizon, ran) in turns {
            let due = Vec::from_iter((time < horizon).then_some((time, 0)));
            assert_eq!(ran, due, "stamp {time}, horizon {horizon}");
        }
    });
}

#[test]
fn the_guarantee_holds_for_two_owners_that_both_raise_the_floor() {
    with_each_clock(2, |clock| {
        let [mut origin, first, second] = Shard::all(clock);
        let owners = [first, second].map(|mut owner| spawn(move || (owner.turn(), owner.ran)));
        let stamp = origin.launch(&[1, 2]);
        let (turns, time) = (owners.map(|owner| owner.join().unwrap()), time_of(&stamp));
        for (horizon, ran) in turns {
            let due = Vec::from_iter((time < horizon).then_some((time, 0)));
            assert_eq!(ran, due, "stamp {time}, horizon {horizon}");
        }
    });
}

#[test]
fn two_shards_run_their_crossing_rounds_in_one_order() {
    with_each_clock(4, |clock| {
        let run = |mut shard: Shard| {
            shard.launch(&[0, 1]);
            shard.turn();
            shard
        };
        let [first, second] = Shard::all(clock);
        let second = spawn(move || run(second));
        let mut shards = [run(first), second.join().unwrap()];
        for shard in &mut shards {
            while shard.has_work() {
                shard.turn();
            }
        }
        let [first, second] = shards.map(|shard| shard.ran);
        assert!(first.len() == 2 && first.is_sorted(), "{first:?}");
        assert_eq!(first, second);
    });
}
