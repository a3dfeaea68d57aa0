//! Virtual time, and the points at which a simulated shard gives way to the others.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use corosensei::{Coroutine, Yielder};
use pinion_store::Garbage;

use crate::base::ShardSet;
use crate::base::events::{Event, Mailbox};
use crate::base::host::{Host, MILLISECOND, Nanos, SECOND};

pub(super) type Task = Coroutine<(), (), ()>;

pub(super) struct World {
    pub(super) time: Cell<Nanos>,
    pub(super) random: RefCell<fastrand::Rng>,
    pub(super) asleep: Cell<ShardSet>,
    /// Wake-ups that no shard has acted on yet.
    pub(super) rung: Cell<ShardSet>,
    pub(super) stalls: Cell<usize>,
    /// The partitions that have been sent work.
    pub(super) addressed: Cell<ShardSet>,
    /// How often a thread has come to a partition while another had stalled with it.
    pub(super) collisions: Cell<usize>,
    /// By partition: the task that is running it.
    holders: RefCell<HashMap<usize, *const Yielder<(), ()>>>,
    /// One step in this many stalls. With 0 nothing stalls, and time stands still.
    stall_odds: u32,
    running: Cell<*const Yielder<(), ()>>,
}

pub(super) fn change(set: &Cell<ShardSet>, change: impl FnOnce(&mut ShardSet)) {
    let mut shards = set.get();
    change(&mut shards);
    set.set(shards);
}

impl World {
    pub(super) fn new(seed: u64, stall_odds: u32) -> Rc<Self> {
        Rc::new(Self {
            time: Cell::new(SECOND),
            random: RefCell::new(fastrand::Rng::with_seed(seed)),
            asleep: Cell::default(),
            rung: Cell::default(),
            stalls: Cell::new(0),
            addressed: Cell::default(),
            collisions: Cell::new(0),
            holders: RefCell::default(),
            stall_odds,
            running: Cell::new(std::ptr::null()),
        })
    }

    pub(super) fn one_in(&self, odds: u32) -> bool {
        odds > 0 && self.random.borrow_mut().u32(..odds) == 0
    }

    pub(super) fn spawn(self: &Rc<Self>, body: impl FnOnce() + 'static) -> Task {
        let world = self.clone();
        Coroutine::new(move |yielder, ()| {
            world.running.set(yielder);
            body();
            world.running.set(std::ptr::null());
        })
    }

    /// Returns to the scheduler from inside a task.
    pub(super) fn give_way(&self) {
        let yielder = self.running.replace(std::ptr::null());
        // SAFETY: the pointer is set only while its task runs, and lives as long as that task.
        unsafe { yielder.as_ref() }.expect("called from a task").suspend(());
        self.running.set(yielder);
    }
}

/// One shard's view of the world.
pub(super) struct Simulated(pub(super) Rc<World>);

impl Host for Simulated {
    /// Often the same as the last reading, so that stamps and horizons tie.
    fn now(&self) -> Nanos {
        let world = &self.0;
        if world.stall_odds > 0 {
            let step = if world.one_in(300) { MILLISECOND } else { world.one_in(2).into() };
            let step = if world.one_in(2000) { SECOND } else { step };
            world.time.set(world.time.get() + step);
        }
        world.time.get()
    }

    fn glance(&self) -> Nanos {
        self.0.time.get()
    }

    fn wall_offset(&self) -> i64 {
        1_700_000_000 * SECOND as i64
    }

    fn wake(&self, shard: usize) {
        change(&self.0.rung, |rung| rung.insert(shard));
    }

    fn has_hung_up(&self, _: i32) -> bool {
        false
    }

    fn dispose(&self, _: Garbage) {}

    fn stop(&self) {}

    fn note(&self, event: Event) {
        let (world, mut holders) = (&self.0, self.0.holders.borrow_mut());
        match event {
            Event::Send(Mailbox::Partition(to)) => change(&world.addressed, |set| set.insert(to)),
            Event::Entered(shard) => {
                let other = holders.insert(shard, world.running.get());
                assert!(other.is_none(), "two threads run partition {shard}");
            }
            Event::Swap(shard) => match holders.get(&shard) {
                Some(&holder) if holder == world.running.get() => drop(holders.remove(&shard)),
                Some(_) => world.collisions.update(|count| count + 1),
                None => {}
            },
            _ => {}
        }
    }

    fn may_stall(&self) {
        if self.0.one_in(self.0.stall_odds) {
            self.0.stalls.set(self.0.stalls.get() + 1);
            self.0.give_way();
        }
    }
}
