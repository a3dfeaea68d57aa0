//! The mesh's sleep handshake: a shard with work to do never stays asleep.
//!
//! A lost wake-up leaves the sleeper parked for good, which loom reports as a deadlock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use loom::thread::{self, JoinHandle, Thread, spawn};

use crate::base::ShardSet;
use crate::explore;
use crate::host::Clock;
use crate::shard::Shard;

/// Runs a shard's loop until it has run so many parts. Its doorbell is the thread's `unpark`.
fn serve(mut shard: Shard, parts: usize) -> JoinHandle<()> {
    spawn(move || {
        while shard.ran.len() < parts {
            sleep_unless(&shard, || shard.has_work());
            shard.turn();
        }
    })
}

fn sleep_unless(shard: &Shard, has_work: impl Fn() -> bool) {
    shard.sleepers.announce_sleep(shard.index);
    if !has_work() {
        thread::park();
    }
    shard.sleepers.announce_waking(shard.index);
}

fn wake(sender: &mut Shard, sleeper: &Thread) {
    sender.sleepers.wake(ShardSet::only(0), |_| sleeper.unpark());
}

#[test]
fn a_round_wakes_its_owner() {
    explore(3, || {
        let [owner, mut origin] = Shard::all(Clock::new(1));
        let owner = serve(owner, 1);
        origin.launch(&[0]);
        wake(&mut origin, owner.thread());
        owner.join().unwrap();
    });
}

/// A full queue to another shard keeps a stamp open, so its owner may fall asleep with the part.
#[test]
fn a_nudge_wakes_the_owner_of_a_round_that_is_sealed_late() {
    explore(3, || {
        let [owner, mut origin] = Shard::all(Clock::new(1));
        let owner = serve(owner, 1);
        let stamp = origin.queue(&[0]);
        wake(&mut origin, owner.thread());
        stamp.seal(&*origin.clock);
        wake(&mut origin, owner.thread());
        owner.join().unwrap();
    });
}

/// Only the sender that clears the sleeper's flag rings, and it must do so for both.
#[test]
fn neither_of_two_nudges_is_lost() {
    explore(3, || {
        let [sleeper, first, second] = Shard::all(Clock::new(1));
        let news = Arc::new([(); 2].map(|()| AtomicBool::default()));
        let heard = news.clone();
        let sleeper = spawn(move || {
            let has_heard_both = || heard.iter().all(|flag| flag.load(Relaxed));
            while !has_heard_both() {
                sleep_unless(&sleeper, has_heard_both);
            }
        });
        let doorbell = sleeper.thread().clone();
        let tell = move |mut sender: Shard, index: usize| {
            news[index].store(true, Relaxed);
            wake(&mut sender, &doorbell);
        };
        let tell_too = tell.clone();
        spawn(move || tell_too(second, 1));
        tell(first, 0);
        sleeper.join().unwrap();
    });
}
