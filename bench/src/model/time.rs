//! Virtual time: coroutines on one thread, of which the one that is furthest behind runs.
//!
//! A task's code takes no time. It spends time by waiting, and all tasks that are due earlier run
//! meanwhile. So all code runs in the order of virtual time, and sees nothing from its future.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr;
use std::rc::Rc;

use corosensei::{Coroutine, Yielder};

pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1000;
pub const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub const SECOND: Nanos = 1000 * MILLISECOND;

/// An entry of the agenda is a time, with a task's number in so many bits below it.
const TASK_BITS: u32 = 8;
const FINISHED: u64 = u64::MAX;

pub struct Time {
    now: Cell<Nanos>,
    /// How far the running task has moved the clock since it last waited.
    skipped: Cell<Nanos>,
    /// When each task is due, as the leaves of a binary tree whose other nodes hold the earlier of
    /// their children. The root is at 1.
    agenda: Box<[Cell<u64>]>,
    task: Cell<usize>,
    /// Null unless a task runs.
    yielder: Cell<*const Yielder<(), ()>>,
}

impl Time {
    pub fn new(tasks: usize) -> Rc<Self> {
        assert!(tasks < 1 << TASK_BITS);
        Rc::new(Self {
            now: Cell::new(SECOND),
            skipped: Cell::new(0),
            agenda: vec![Cell::new(FINISHED); 2 * tasks.next_power_of_two()].into(),
            task: Cell::new(0),
            yielder: Cell::new(ptr::null()),
        })
    }

    pub fn now(&self) -> Nanos {
        self.now.get()
    }

    /// Moves the clock on without letting another task run. It counts towards the next [`Time::spend`].
    pub fn skip(&self, nanos: Nanos) -> Nanos {
        self.skipped.update(|skipped| skipped + nanos);
        self.now.set(self.now() + nanos);
        self.now()
    }

    pub fn running_task(&self) -> Option<usize> {
        (!self.yielder.get().is_null()).then(|| self.task.get())
    }

    /// Runs the tasks to their ends. They are numbered from 0.
    pub fn run(self: &Rc<Self>, bodies: impl Iterator<Item = impl FnOnce() + 'static>) {
        let mut tasks: Vec<Coroutine<(), (), ()>> = Vec::new();
        for body in bodies {
            self.enter(tasks.len(), entry(tasks.len(), self.now()));
            let time = self.clone();
            tasks.push(Coroutine::new(move |yielder, ()| {
                time.yielder.set(yielder);
                body();
                time.yielder.set(ptr::null());
                time.enter(time.task.get(), FINISHED);
            }));
        }
        while self.agenda[1].get() != FINISHED {
            tasks[self.go_to_earliest()].resume(());
        }
    }

    /// For the running task. Returns at `time`, or earlier if another task hastens it.
    pub fn wait_until(&self, time: Nanos) {
        let task = self.running_task().expect("only a task waits");
        self.enter(task, entry(task, time));
        if self.go_to_earliest() != task {
            let yielder = self.yielder.replace(ptr::null());
            // SAFETY: the pointer is set only while its task runs, and lives as long as that task.
            unsafe { &*yielder }.suspend(());
            self.yielder.set(yielder);
        }
    }

    pub fn spend(&self, nanos: Nanos) {
        if nanos > 0 {
            self.wait_until(self.now() + nanos.saturating_sub(self.skipped.get()));
        }
    }

    /// Ends the wait of a task by `time` at the latest.
    pub fn hasten(&self, task: usize, time: Nanos) {
        let due = self.agenda[self.agenda.len() / 2 + task].get();
        if due != FINISHED {
            self.enter(task, due.min(entry(task, time)));
        }
    }

    fn go_to_earliest(&self) -> usize {
        let earliest = self.agenda[1].get();
        self.now.set(self.now().max(earliest >> TASK_BITS));
        self.skipped.set(0);
        self.task.set(earliest as usize % (1 << TASK_BITS));
        self.task.get()
    }

    fn enter(&self, task: usize, mut entry: u64) {
        let mut node = self.agenda.len() / 2 + task;
        while node > 1 {
            self.agenda[node].set(entry);
            entry = entry.min(self.agenda[node ^ 1].get());
            node /= 2;
        }
        self.agenda[1].set(entry);
    }
}

fn entry(task: usize, time: Nanos) -> u64 {
    time << TASK_BITS | task as u64
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn tasks_run_in_the_order_of_their_own_clocks() {
        for tasks in [1, 2, 5, 64] {
            let (time, seen) = (Time::new(tasks), Rc::new(RefCell::new(Vec::new())));
            time.run((0..tasks).map(|task| {
                let (time, seen) = (time.clone(), seen.clone());
                move || {
                    let (mut random, mut own) = (fastrand::Rng::with_seed(task as u64), SECOND);
                    for _ in 0..100 {
                        let nanos = random.u64(..50);
                        time.spend(nanos);
                        own += nanos;
                        assert_eq!((time.now(), time.running_task()), (own, Some(task)));
                        seen.borrow_mut().push(own);
                    }
                }
            }));
            assert_eq!(seen.borrow().len(), 100 * tasks);
            assert!(seen.borrow().is_sorted());
        }
    }

    #[test]
    fn a_wait_can_be_shortened_but_not_lengthened() {
        let (time, ends) = (Time::new(3), Rc::new(RefCell::new(Vec::new())));
        time.run([1000, 20, 10].into_iter().enumerate().map(|(task, nanos)| {
            let (time, ends) = (time.clone(), ends.clone());
            move || {
                time.spend(nanos);
                ends.borrow_mut().push((task, time.now() - SECOND));
                (0..task).for_each(|other| time.hasten(other, SECOND + 500));
            }
        }));
        assert_eq!(*ends.borrow(), [(2, 10), (1, 20), (0, 500)]);
    }
}
