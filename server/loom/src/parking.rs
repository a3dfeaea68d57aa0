//! The handshake around a parked partition: one holder at a time, and no work left behind.

use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread::{self, Thread, spawn};

use crate::base::ShardSet;
use crate::explore;
use crate::mesh::{AskedBy, Inbox, Mesh, Port, Sleepers, Spot};

const OWNER: usize = 0;

/// Loom fails the check if two threads reach `ran` without one happening before the other.
struct Partition {
    inbox: Inbox<usize>,
    ran: UnsafeCell<Vec<usize>>,
}

impl Partition {
    /// Returns how many messages it has run so far.
    fn run(&self) -> usize {
        let senders = self.inbox.take_senders().iter();
        let new = senders.flat_map(|from| std::iter::from_fn(move || self.inbox.receive(from)));
        let new = Vec::from_iter(new);
        // SAFETY: loom checks that this access is exclusive.
        self.ran.with_mut(|ran| unsafe {
            (*ran).extend(new);
            (*ran).len()
        })
    }
}

#[derive(Clone)]
struct Server {
    mesh: Arc<Mesh<usize>>,
    spot: Arc<Spot<Partition>>,
    sleepers: Arc<Sleepers>,
}

impl Server {
    fn new() -> Self {
        let (mesh, spot) = (Mesh::new(3, 2), Arc::new(Spot::vacant()));
        let inbox = Port::new(mesh.clone(), OWNER).inbox();
        let _ = spot.park(Box::new(Partition { inbox, ran: UnsafeCell::default() }));
        Self { mesh, spot, sleepers: Arc::new(Sleepers::new(1)) }
    }

    /// Queues a message, and then takes the engine's steps for it.
    fn send_and_visit(&self, shard: usize, owner: &Thread) {
        assert!(Port::new(self.mesh.clone(), shard).send(OWNER, shard));
        self.visit(owner);
    }

    fn visit(&self, owner: &Thread) {
        while let Some(partition) = self.spot.take_or_knock() {
            partition.run();
            match self.spot.park(partition) {
                AskedBy::Nobody => return,
                AskedBy::Visitor => {}
                AskedBy::Owner => return self.call(owner),
            }
        }
    }

    fn call(&self, owner: &Thread) {
        self.sleepers.call(OWNER);
        self.sleepers.wake(ShardSet::only(OWNER), |_| owner.unpark());
    }

    /// A lost call leaves the owner asleep for good, which loom reports as a deadlock.
    fn sleep_until_called(&self) {
        while !self.sleepers.take_call(OWNER) {
            self.sleepers.announce_sleep(OWNER);
            if !self.sleepers.is_called(OWNER) {
                thread::park();
            }
            self.sleepers.announce_waking(OWNER);
        }
    }

    /// Returns how many messages had run when the owner had the partition.
    fn do_chores(&self) -> usize {
        let partition = self.spot.take_or_reserve().unwrap_or_else(|| {
            self.sleep_until_called();
            self.spot.take_or_reserve().expect("no visitor takes what is reserved")
        });
        let count = partition.run();
        if self.spot.park(partition) == AskedBy::Visitor {
            self.visit(&thread::current());
        }
        count
    }

    /// What has run, once all threads have ended.
    fn ran(&self) -> Vec<usize> {
        let partition = self.spot.try_take().expect("it is parked, and not reserved");
        let mut ran = partition.ran.into_inner();
        ran.sort_unstable();
        ran
    }
}

#[test]
fn work_that_finds_the_partition_taken_is_run_by_its_holder() {
    explore(4, || {
        let (server, nobody) = (Server::new(), thread::current());
        let (other, doorbell) = (server.clone(), nobody.clone());
        let second = spawn(move || other.send_and_visit(2, &doorbell));
        server.send_and_visit(1, &nobody);
        second.join().unwrap();
        assert_eq!(server.ran(), [1, 2]);
    });
}

#[test]
fn the_wish_of_a_thread_that_knocks_reaches_a_holder() {
    fn visit(spot: &Spot<u64>) {
        while let Some(mut reached) = spot.take_or_knock() {
            *reached = spot.take_wish().max(*reached);
            if spot.park(reached) == AskedBy::Nobody {
                return;
            }
        }
    }
    explore(4, || {
        let spot = Arc::new(Spot::vacant());
        let _ = spot.park(Box::new(0));
        let other = spot.clone();
        let second = spawn(move || {
            other.wish(7);
            visit(&other);
        });
        spot.wish(3);
        visit(&spot);
        second.join().unwrap();
        assert_eq!(spot.try_take(), Some(Box::new(7)));
    });
}

#[test]
fn an_owner_that_reserves_and_sleeps_gets_the_partition_and_the_work_that_was_turned_away() {
    explore(2, || {
        let server = Server::new();
        let for_owner = server.clone();
        let owner = spawn(move || for_owner.do_chores());
        let (other, doorbell) = (server.clone(), owner.thread().clone());
        let second = spawn(move || other.send_and_visit(2, &doorbell));
        server.send_and_visit(1, owner.thread());
        second.join().unwrap();
        owner.join().unwrap();
        assert_eq!(server.ran(), [1, 2]);
    });
}

#[test]
fn a_call_that_races_the_owners_sleep_shows_it_the_callers_work() {
    explore(4, || {
        let server = Server::new();
        let for_owner = server.clone();
        let owner = spawn(move || {
            for_owner.sleep_until_called();
            for_owner.do_chores()
        });
        assert!(Port::new(server.mesh.clone(), 1).send(OWNER, 1));
        server.call(owner.thread());
        assert_eq!(owner.join().unwrap(), 1);
    });
}
